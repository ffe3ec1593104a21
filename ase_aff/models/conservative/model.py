"""The trained conservative model, and its predictions."""

from collections import Counter
from functools import cached_property, reduce
from typing import Self

import numpy as np

from ase_aff.data.dataset import Dataset
from ase_aff.models.base import Model, Prediction, State
from ase_aff.models.conservative.inducing import RawVariance
from ase_aff.models.conservative.mean import PosteriorMean
from ase_aff.models.conservative.solution import Solution
from ase_aff.models.validation import Validation
from ase_aff.molecule import Molecule
from ase_aff.resources import in_parallel

# Jacobian entries held at once in a batch.
_BATCH_ENTRIES = 1_000_000


class ConservativeModel(Model):
    """An energy that is a sum of small GPs, with forces that are its exact gradient."""

    method = "conservative"
    conserves_energy = True

    def __init__(self, molecule: Molecule, data: Dataset, validation: Validation, solution: Solution) -> None:
        super().__init__(molecule, data, validation)
        self._solution = solution
        self._features = solution.kernel.structure.features

    @cached_property
    def _mean(self) -> PosteriorMean:
        values, jacobian = self._features.evaluate(self._data.positions)
        return PosteriorMean.from_duals(self._solution.kernel, values, jacobian, self._solution.duals)

    @cached_property
    def _raw_variance(self) -> RawVariance:
        return RawVariance(self._solution.kernel, self._mean.values, self._solution.inducing_points)

    def _predict(self, positions: np.ndarray, uncertainty: bool) -> Prediction:
        size = max(8, _BATCH_ENTRIES // len(self._features.entry_atoms))
        if len(positions) > size:
            batches = [
                self._predict(positions[k : k + size], uncertainty) for k in range(0, len(positions), size)
            ]
            columns = zip(*(vars(batch).values() for batch in batches), strict=True)
            return Prediction(*(None if parts[0] is None else np.concatenate(parts) for parts in columns))  # type: ignore[arg-type]

        solution, positions = self._solution, np.ascontiguousarray(positions)
        values, jacobian = self._features.evaluate(positions)
        rows, *raw = self._sums(values, jacobian, uncertainty)
        energies, feature_gradients = rows[:, -1], rows[:, :-1]
        wall_energies, wall_forces = solution.walls.evaluate(positions)
        forces = wall_forces - self._features.to_atoms(jacobian, feature_gradients, positions.shape[1])
        energy_sigmas = force_sigmas = None
        if uncertainty:
            of_energy, of_atoms = solution.calibration.variances(*raw)
            # A wall is no prediction, so all that it adds is in doubt.
            energy_sigmas = np.sqrt(of_energy + wall_energies**2)
            force_sigmas = np.sqrt(of_atoms[:, :, None] + wall_forces**2)
        energies = energies + wall_energies + solution.constant
        return Prediction(energies, forces, energy_sigmas, force_sigmas, wall_energies > 0)

    def _sums(self, values: np.ndarray, jacobian: np.ndarray, uncertainty: bool) -> list[np.ndarray]:
        """The mean's rows (n, F + 1) and, if asked, the raw variances: together, so threads wake once."""
        mean, variance = self._mean, self._raw_variance if uncertainty else None

        def partial_sums(part: int, parts: int) -> list[np.ndarray]:
            rows = mean.partial_sum(values, part, parts)
            return [rows, variance.evaluate(values, jacobian, part, parts)] if variance else [rows]

        by_thread = in_parallel(partial_sums, mean.threads_worth_using(len(values)))
        return [reduce(np.add, arrays) for arrays in zip(*by_thread, strict=True)]

    def _hessian(self, positions: np.ndarray) -> np.ndarray:
        values, jacobian = self._features.evaluate(positions[None])
        feature_gradients = self._mean.evaluate(values)[1][0]
        displacements = np.eye(positions.size).reshape(-1, *positions.shape)
        dense_jacobian = self._features.from_atoms(
            np.repeat(jacobian, len(displacements), axis=0), displacements
        ).T
        # The chain rule: Jᵀ H J, and the gradient times the second derivatives of the features.
        return (
            self._mean.hessian(values[0], dense_jacobian)
            + self._features.hessian(positions, feature_gradients)
            + self._solution.walls.hessian(positions)
        )

    def _describe(self) -> dict[str, str]:
        solution, kernel = self._solution, self._solution.kernel
        families = Counter(term.family for term in kernel.structure.terms)
        return {
            "Terms": ", ".join(f"{count} {family}" for family, count in families.items()),
            "Features": str(len(self._features)),
            "Fitted noise": f"{1000 * kernel.force_noise:.2g} meV/Å, {1000 * kernel.energy_noise:.2g} meV",
            "Walls": "on" if len(solution.walls.pairs) else "off",
            "Solver": solution.solver,
        }

    def _state(self) -> State:
        return self._solution.to_state()

    @classmethod
    def _from_state(cls, molecule: Molecule, data: Dataset, validation: Validation, state: State) -> Self:
        return cls(molecule, data, validation, Solution.from_state(state, len(molecule.numbers)))
