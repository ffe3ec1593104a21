"""From novelty to standard deviations that match the errors on held-out frames."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

# Å: an energy error over the root sum of the atoms' force errors, for data that has no energies.
_USUAL_ENERGY_LENGTH = 0.08


@dataclass(frozen=True, eq=False)
class Calibration:
    """The variance of a force component on atom i is atom_scale_i (floor + exposures · coefficients)."""

    floor: float
    coefficients: np.ndarray  # (families,)
    atom_scales: np.ndarray  # (N,)
    energy_scale: float  # the energy's variance over the sum of the atoms'

    def variances(self, exposures: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Those of the energy (n,) and of each atom's force components (n, N)."""
        by_atom = self.atom_scales * (self.floor + exposures @ self.coefficients)
        return self.energy_scale * by_atom.sum(axis=1), by_atom

    @classmethod
    def fit(
        cls,
        exposures: np.ndarray,
        force_errors: np.ndarray,
        energy_errors: np.ndarray,
        pe_sets: Sequence[Sequence[int]],
    ) -> Self:
        """Maximise the likelihood of errors (n, N, 3) and (n,), which is NaN where there is no label."""
        from scipy.optimize import minimize  # slow to import, and not needed to use a model

        squares = np.square(force_errors).mean(axis=2) + 1e-16
        set_of = np.empty(squares.shape[1], int)
        for label, atoms in enumerate(pe_sets):
            set_of[list(atoms)] = label
        basis = np.concatenate([np.ones((*squares.shape, 1)), exposures], axis=2)
        units = squares.mean() / (basis.mean(axis=(0, 1)) + 1e-300) / basis.shape[2]
        basis, size = basis * units, basis.shape[2]
        precisions = np.r_[np.full(size, 0.5), np.full(len(pe_sets), 4.0)]

        def loss(logs: np.ndarray) -> tuple[float, np.ndarray]:
            parts = basis * np.exp(logs[:size])
            shared = parts.sum(axis=2)
            variances = shared * np.exp(logs[size:])[set_of]
            slopes = 1 - squares / variances
            gradient = np.r_[
                np.einsum("na,nak->k", slopes / shared, parts), np.bincount(set_of, slopes.sum(axis=0))
            ]
            value = (np.log(variances) + squares / variances).sum() + precisions @ logs**2 / 2
            return value, gradient + precisions * logs

        bounds = [(-20, 20)] * len(precisions)
        best = np.exp(minimize(loss, np.zeros(len(precisions)), jac=True, method="L-BFGS-B", bounds=bounds).x)
        coefficients, atom_scales = best[:size] * units, best[size:][set_of]
        sums = (basis @ best[:size]) @ atom_scales
        ratios = (energy_errors**2 / sums)[np.isfinite(energy_errors)]
        energy_scale = (ratios.sum() + _USUAL_ENERGY_LENGTH**2) / (len(ratios) + 1)
        return cls(float(coefficients[0]), coefficients[1:], atom_scales, float(energy_scale))
