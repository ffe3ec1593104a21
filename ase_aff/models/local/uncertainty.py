"""How unlike the training frames a site is (eq. 27), and the errors that go with that (eq. 28)."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ase_aff.geometry.neighbours import Pairs
from ase_aff.models.lanes import BROAD, load_broad, total
from ase_aff.models.validation import Z_95
from ase_aff.resources import compiled

_SKETCH = 2 * BROAD  # random directions, which give a leverage to within a quarter
_RIDGE = 1e-6  # of a feature's mean square
_MOST_GROWTH = 16.0  # of the energy's variance against the forces': the way from the data has an end
_USUAL_ENERGY_LENGTH = 0.08  # Å: an energy's error over the root sum of the atoms' force errors
# The prior on the logarithms of the floor, the power and the forces' share.
_USUAL_LOGS, _LOG_PRECISIONS = np.log([0.3, 0.8, 0.1]), np.array([0.5, 10.0, 0.5])


def sketches_of(moments: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Directions (E, F + 1, 32) along which a site's squared features add up to about its leverage.

    moments: (E, F + 1, F + 1) the mean products of the features of each element's training sites, and of a
    last one that is always 1. Without that, an atom with no neighbours would seem the most usual of all.
    """
    sketches = []
    for moment in moments:
        # The least size lets a feature that was always 0, as for two elements that never met, stand out.
        sizes = np.sqrt(moment.diagonal() + 1e-6 * np.median(moment.diagonal()) + 1e-30)
        values, axes = np.linalg.eigh(moment / np.outer(sizes, sizes))
        directions = rng.normal(size=(len(moment), _SKETCH)) / np.sqrt(len(moment) * _SKETCH)
        sketches.append(axes / np.sqrt(np.abs(values) + _RIDGE) @ directions / sizes[:, None])
    return np.array(sketches)


@compiled
def leverages(sketches: np.ndarray, elements: np.ndarray, features: np.ndarray) -> np.ndarray:
    """(S,) of sites with these elements (S,) and features (S, F). That of a training site is 1 or so."""
    result = np.empty(len(elements))
    for site, element in enumerate(elements):
        sketch, last = sketches[element], features.shape[1]
        first, second = load_broad(sketch, 2 * last), load_broad(sketch, 2 * last + 1)
        for index, feature in enumerate(features[site]):
            first += feature * load_broad(sketch, 2 * index)
            second += feature * load_broad(sketch, 2 * index + 1)
        result[site] = total(first * first + second * second)
    return result


@compiled
def shared_with_neighbours(values: np.ndarray, pairs: Pairs, cutoff: float) -> np.ndarray:
    """Half of each atom's own value (N,) and half of its near neighbours', whose energies push it too."""
    sums, weights = 1e-9 * values, np.full(len(values), 1e-9)
    for pair, (first, second) in enumerate(zip(pairs.first, pairs.second)):  # noqa: B905 (Numba has no strict)
        distance = np.sqrt(
            pairs.vectors[pair, 0] ** 2 + pairs.vectors[pair, 1] ** 2 + pairs.vectors[pair, 2] ** 2
        )
        weight = (1 - distance / cutoff) ** 4
        sums[first] += weight * values[second]
        weights[first] += weight
    return (values + sums / weights) / 2


@dataclass(frozen=True, eq=False)
class Trial:
    """A labelled frame of N atoms, as a model predicts it.

    Attributes:
        elements, leverages: (N,)
        forces, force_errors: (N, 3) in eV/Å, the errors NaN if it has no label.
        energy_error: In eV, or NaN likewise.
        stress_errors: (6,) in eV/Å³, or NaN likewise.
    """

    elements: np.ndarray
    leverages: np.ndarray
    forces: np.ndarray
    force_errors: np.ndarray
    energy_error: float
    stress_errors: np.ndarray


@dataclass(frozen=True, eq=False)
class Calibration:
    """The numbers of eq. 28.

    Attributes:
        scales: (E,) g, in (eV/Å)².
        floor, power, force_share: c, p, and b in (Å/eV)².
        typical_leverage: The median of held-out sites, by which a leverage is divided.
        independent, coherent: In Å², the shares of the energy's variance that grow as N and as N².
        typical_variance: In (eV/Å)², the training frames' usual mean, beyond which those shares grow with it.
    """

    scales: np.ndarray
    floor: float
    power: float
    force_share: float
    typical_leverage: float
    independent: float = 0.0
    coherent: float = 0.0
    typical_variance: float = np.inf

    def of_forces(self, elements: np.ndarray, leverages: np.ndarray, forces: np.ndarray) -> np.ndarray:
        """The variance (N,) of each atom's force components."""
        unusual = (leverages / self.typical_leverage) ** self.power
        return self.scales[elements] * (
            self.floor + unusual + self.force_share * np.square(forces).sum(axis=1)
        )

    def of_energy(self, variances: np.ndarray) -> float:
        """The variance of a frame's energy, given those (N,) of `of_forces`."""
        # An energy's error is a force's times the way from the data, and both grow together.
        growth = min(max(variances.mean() / self.typical_variance, 1), _MOST_GROWTH)
        return float(
            growth * (self.independent * variances.sum() + self.coherent * np.sqrt(variances).sum() ** 2)
        )

    @classmethod
    def fit(cls, trials: list[Trial], n_elements: int) -> "Calibration":
        """For held-out forces: the likeliest shape, scaled until the 95% intervals hold that share."""
        from scipy.optimize import minimize  # slow to import, and not needed to use a model

        elements, leverages, forces, errors = (
            np.concatenate([getattr(trial, name) for trial in trials])
            for name in ("elements", "leverages", "forces", "force_errors")
        )
        if np.isnan(errors).all():  # the energies must stand in for the forces
            of_frames = [
                trial.energy_error / _USUAL_ENERGY_LENGTH / len(trial.elements) ** 0.5 for trial in trials
            ]
            errors = np.repeat(of_frames, [3 * len(trial.elements) for trial in trials]).reshape(-1, 3)
        known = np.isfinite(errors[:, 0])
        elements, leverages, forces, errors = elements[known], leverages[known], forces[known], errors[known]
        if not known.any():  # stresses alone say nothing of these errors
            return cls(np.ones(n_elements), 1.0, 1.0, 0.0, 1.0)
        # Forces that vanish by symmetry are right in any model, and say nothing of its errors.
        telling = np.abs(errors) > 1e-4 * np.abs(errors).mean()
        squares = np.square(errors).sum(axis=1)
        size, typical = squares.mean() / 3 + 1e-12, float(np.median(leverages)) + 1e-12
        precisions = np.r_[_LOG_PRECISIONS, 0, np.full(n_elements, 4.0)]

        def candidate(logs: np.ndarray) -> Calibration:
            floor, power, share = np.exp(_USUAL_LOGS + logs[:3]).tolist()
            return cls(size * np.exp(logs[3] + logs[4:]), floor, power, share, typical)

        def loss(logs: np.ndarray) -> float:
            variances = candidate(logs).of_forces(elements, leverages, forces)
            # The atoms of a frame err together, so each frame counts as a few.
            misfit = (telling.sum(axis=1) * np.log(variances) + squares / variances).mean() * 10 * len(trials)
            return (misfit + precisions @ logs**2) / 2

        bounds = [(-4, 4), (-0.7, 0.25), (-8, 3), *[(-15, 15)] * (n_elements + 1)]
        best = candidate(minimize(loss, np.zeros(len(bounds)), method="L-BFGS-B", bounds=bounds).x)
        ratios = (errors**2 / best.of_forces(elements, leverages, forces)[:, None])[telling]
        if len(ratios):
            best = replace(best, scales=best.scales * np.quantile(ratios, 0.95) / Z_95**2)
        return best

    def with_energies(self, held_out: list[Trial], fitted: list[Trial]) -> Self:
        """The held-out energies are few, and may lack a kind of frame, so the fitted ones are covered too."""
        from scipy.stats import t as student

        trials = [*held_out, *fitted]
        variances = [self.of_forces(one.elements, one.leverages, one.forces) for one in trials]
        usual_size, typical = np.median([(len(one), one.mean()) for one in variances], axis=0).tolist()
        # Frames of one size cannot tell the two shares apart, so they are equal at the usual size.
        shape = replace(self, independent=1.0, coherent=1 / usual_size, typical_variance=typical)
        ratios = np.square([one.energy_error for one in trials]) / list(map(shape.of_energy, variances))
        honest, flattered = (one[np.isfinite(one)] for one in np.split(ratios, [len(held_out)]))
        likeliest = (honest.sum() + _USUAL_ENERGY_LENGTH**2) / (len(honest) + 1)
        # Few energies leave their spread in doubt, and their errors are seldom normal.
        # Held-out frames share the runs and molecules of fitted ones, so nearly all of them must be covered.
        shares = (honest, 0.99), (flattered, 0.95)
        covering = [np.quantile(one, share, method="higher") for one, share in shares if len(one)]
        scale = float(max([likeliest * student.ppf(0.975, len(honest) + 1) ** 2, *covering]) / Z_95**2)
        return replace(shape, independent=scale, coherent=scale * shape.coherent)
