"""From raw variances to variances that match the errors on held-out frames, eq. 17."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ase_aff.models.validation import Z_95
from ase_aff.resources import compiled

# The model knows gradients at every frame, the inducing points only values at a few, so its error grows
# faster than their variance. A power fitted per model is too noisy, and is pulled low by that noise.
_POWER = 1.5
_MOST_GROWTH = 16.0  # of the energy's variance against the forces': the way from the data has an end
_USUAL_FLOOR = 0.15  # as a share of the mean variance
# Å: an energy error over the root sum of the atoms' force errors, for data that has no energies.
_USUAL_ENERGY_LENGTH = 0.08
_LONE_ENERGY_LENGTH = 0.025  # the same for data that has no forces, whose fit knows little of them
# Its least value for a cluster, over the root of the molecules. A run lingers in one arrangement, so held-out
# frames cannot show the error that all the molecules share in another.
_CLUSTER_ENERGY_LENGTH = 0.032


@dataclass(frozen=True, eq=False)
class Calibration:
    """The numbers of eq. 17.

    Attributes:
        floor: c₀, which keeps the variance above zero at an inducing point.
        family_scales: (families,) c, on each family's raw variance.
        power: That of their sum.
        atom_scales: (N,) g, in (eV/Å)², the same within a PE set.
        energy_scale: The energy's variance over the sum of the atoms', in Å².
        typical_sum: The median of that sum, in (eV/Å)², beyond which the ratio grows in step with it.
    """

    floor: float
    family_scales: np.ndarray
    power: float
    atom_scales: np.ndarray
    energy_scale: float
    typical_sum: float = np.inf

    def variances(self, raw: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Those of the energy (n,) and of each atom's force components (n, N), from raw (n, N, families)."""
        return _variances(
            raw,
            self.floor,
            self.family_scales,
            self.power,
            self.atom_scales,
            self.energy_scale,
            self.typical_sum,
        )

    @classmethod
    def fit(
        cls,
        raw: np.ndarray,
        force_errors: np.ndarray,
        energy_errors: np.ndarray,
        pe_sets: Sequence[Sequence[int]],
        n_molecules: int = 1,
    ) -> "Calibration":
        """Maximise the likelihood of held-out errors.

        Args:
            raw: (n, N, families) the raw variances of the held-out frames.
            force_errors: (n, N, 3) NaN where there is no label.
            energy_errors: (n,) likewise.
            pe_sets: The atoms that share a scale.
            n_molecules: How many a cluster has.
        """
        from scipy.optimize import minimize  # slow to import, and not needed to use a model

        squares = np.square(force_errors).mean(axis=2) + 1e-16
        if np.isnan(squares).all():  # the energies must stand in for the forces
            squares[:] = (energy_errors[:, None] / _LONE_ENERGY_LENGTH) ** 2 / squares.shape[1] + 1e-16
        known = np.isfinite(squares[:, 0])
        squares = squares[known]
        set_of = np.empty(squares.shape[1], int)
        for label, atoms in enumerate(pe_sets):
            set_of[list(atoms)] = label
        n_families = raw.shape[2]
        units = 1 / (n_families * raw.mean(axis=(0, 1)) + 1e-30)
        # Priors on the logarithms of the overall size, the floor, and each family's and PE set's scale.
        precisions = np.r_[0, 0.5, np.full(n_families, 0.5), np.full(len(pe_sets), 4.0)]

        def candidate(logs: np.ndarray) -> "Calibration":
            (size, floor), family_scales, set_scales = np.split(np.exp(logs), [2, 2 + n_families])
            atom_scales = size * squares.mean() * set_scales[set_of]
            return cls(float(_USUAL_FLOOR * floor), units * family_scales, _POWER, atom_scales, 1.0)

        def loss(logs: np.ndarray) -> float:
            variances = candidate(logs).variances(raw[known])[1]
            return (np.log(variances) + squares / variances).sum() + precisions @ logs**2 / 2

        bounds = [(-20, 20)] * len(precisions)
        best = candidate(minimize(loss, np.zeros(len(precisions)), method="L-BFGS-B", bounds=bounds).x)
        best = replace(best, typical_sum=float(np.median(best.variances(raw)[1].sum(axis=1))))
        ratios = (energy_errors**2 / best.variances(raw)[0])[np.isfinite(energy_errors)]
        likeliest = (ratios.sum() + _USUAL_ENERGY_LENGTH**2) / (len(ratios) + 1)
        # With few energies the errors are seldom normal, so the interval is also made to hold its share.
        covering = np.quantile(ratios, 0.95, method="higher") / Z_95**2 if len(ratios) else 0
        least = _CLUSTER_ENERGY_LENGTH**2 * n_molecules if n_molecules > 1 else 0
        return replace(best, energy_scale=float(max(likeliest, covering, least)))


@compiled
def _variances(
    raw: np.ndarray,
    floor: float,
    family_scales: np.ndarray,
    power: float,
    atom_scales: np.ndarray,
    energy_scale: float,
    typical_sum: float,
) -> tuple[np.ndarray, np.ndarray]:
    by_atom = atom_scales * (floor + (raw * family_scales).sum(axis=2) ** power)
    # An energy's error is a force's times the way from the data, and both grow together.
    total = by_atom.sum(axis=1)
    return energy_scale * total * np.minimum(np.maximum(total / typical_sum, 1), _MOST_GROWTH), by_atom
