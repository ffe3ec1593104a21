"""From novelty to standard deviations that match the errors on held-out frames."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

# The model knows gradients at every frame, the landmarks only values at a few, so its error grows faster
# than their variance. A power fitted per model is too noisy, and is pulled low by that noise.
_POWER = 1.5
_USUAL_FLOOR = 0.15  # as a share of the mean variance
# Å: an energy error over the root sum of the atoms' force errors, for data that has no energies.
_USUAL_ENERGY_LENGTH = 0.08


@dataclass(frozen=True, eq=False)
class Calibration:
    """Force components on an atom have the variance scale · (floor + (exposures · coefficients)^power)."""

    floor: float
    coefficients: np.ndarray  # (families,)
    power: float
    atom_scales: np.ndarray  # (N,)
    energy_scale: float  # the energy's variance over the sum of the atoms'

    def variances(self, exposures: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Those of the energy (n,) and of each atom's force components (n, N)."""
        by_atom = self.atom_scales * (self.floor + (exposures @ self.coefficients) ** self.power)
        return self.energy_scale * by_atom.sum(axis=1), by_atom

    @classmethod
    def fit(
        cls,
        exposures: np.ndarray,
        force_errors: np.ndarray,
        energy_errors: np.ndarray,
        pe_sets: Sequence[Sequence[int]],
    ) -> "Calibration":
        """Maximise the likelihood of errors (n, N, 3) and (n,), which is NaN where there is no label."""
        from scipy.optimize import minimize  # slow to import, and not needed to use a model

        squares = np.square(force_errors).mean(axis=2) + 1e-16
        set_of = np.empty(squares.shape[1], int)
        for label, atoms in enumerate(pe_sets):
            set_of[list(atoms)] = label
        n_families = exposures.shape[2]
        units = 1 / (n_families * exposures.mean(axis=(0, 1)) + 1e-30)
        # Priors on the logarithms of the overall size, the floor, the coefficients and each set's scale.
        precisions = np.r_[0, 0.5, np.full(n_families, 0.5), np.full(len(pe_sets), 4.0)]

        def candidate(logs: np.ndarray, energy_scale: float = 1.0) -> "Calibration":
            (size, floor), coefficients, scales = np.split(np.exp(logs), [2, 2 + n_families])
            atom_scales = size * squares.mean() * scales[set_of]
            return cls(float(_USUAL_FLOOR * floor), units * coefficients, _POWER, atom_scales, energy_scale)

        def loss(logs: np.ndarray) -> float:
            variances = candidate(logs).variances(exposures)[1]
            return (np.log(variances) + squares / variances).sum() + precisions @ logs**2 / 2

        bounds = [(-20, 20)] * len(precisions)
        best = minimize(loss, np.zeros(len(precisions)), method="L-BFGS-B", bounds=bounds).x
        ratios = (energy_errors**2 / candidate(best).variances(exposures)[0])[np.isfinite(energy_errors)]
        return candidate(best, float((ratios.sum() + _USUAL_ENERGY_LENGTH**2) / (len(ratios) + 1)))
