"""The trained conservative potential, and its predictions."""

from collections import Counter
from dataclasses import replace
from functools import cached_property, reduce
from typing import Self

import numpy as np

from ase_aff.data.container import Tree
from ase_aff.data.dataset import Dataset, Stack
from ase_aff.domains.base import Domain
from ase_aff.models.conservative.holdout import calibrated
from ase_aff.models.conservative.inducing import RawVariance
from ase_aff.models.conservative.mean import PosteriorMean
from ase_aff.models.conservative.solution import Solution, fitted_frames
from ase_aff.models.conservative.walls import Walls
from ase_aff.models.potential import Potential
from ase_aff.models.prediction import Prediction, joined
from ase_aff.models.validation import HeldOut, Validation
from ase_aff.resources import in_parallel

# Jacobian entries held at once in a batch.
_BATCH_ENTRIES = 1_000_000


class ConservativePotential(Potential):
    """An energy that is a sum of small GPs, with forces that are its exact gradient."""

    def __init__(self, data: Stack, solution: Solution) -> None:
        self._data, self.solution = data, solution
        self._features = solution.kernel.structure.features
        self.format_version = 3 if len(solution.repeats) else 2

    @cached_property
    def _mean(self) -> PosteriorMean:
        frames = fitted_frames(self._data, self.solution.numberings, self.solution.repeats)
        values, jacobian = self._features.evaluate(frames.positions)
        return PosteriorMean.from_duals(self.solution.kernel, values, jacobian, self.solution.duals)

    @cached_property
    def _raw_variance(self) -> RawVariance:
        return RawVariance(self.solution.kernel, self._mean.values, self.solution.inducing_points)

    def predict(self, positions: np.ndarray, uncertainty: bool) -> Prediction:
        size = max(8, _BATCH_ENTRIES // len(self._features.entry_atoms))
        if len(positions) > size:
            return joined(
                [self.predict(positions[k : k + size], uncertainty) for k in range(0, len(positions), size)]
            )
        solution, positions = self.solution, np.ascontiguousarray(positions)
        posterior = self._blended if len(solution.numberings) > 1 else self._posterior
        energies, gradients, *variances = posterior(positions, uncertainty)
        wall_energies, wall_forces = solution.walls.evaluate(positions)
        energy_sigmas = force_sigmas = None
        if uncertainty:
            # A wall is no prediction, so all that it adds is in doubt.
            energy_sigmas = np.sqrt(variances[0] + wall_energies**2)
            force_sigmas = np.sqrt(variances[1][:, :, None] + wall_forces**2)
        energies = energies + wall_energies + solution.constant
        return Prediction(energies, wall_forces - gradients, energy_sigmas, force_sigmas, wall_energies > 0)

    def _posterior(self, positions: np.ndarray, uncertainty: bool) -> list[np.ndarray]:
        """The GP's energies (n,) and gradients (n, N, 3); and if asked, their variances (n,) and (n, N)."""
        values, jacobian = self._features.evaluate(positions)
        rows, *raw = self._sums(values, jacobian, uncertainty)
        gradients = self._features.to_atoms(jacobian, rows[:, :-1], positions.shape[1])
        return [rows[:, -1], gradients, *(self.solution.calibration.variances(*raw) if uncertainty else ())]

    def _blended(self, positions: np.ndarray, uncertainty: bool) -> list[np.ndarray]:
        """The same, as the sum of eq. 18 over the numberings that fit."""
        frames, orders, shares, share_gradients = self.solution.numberings.shares(positions)
        energies, *others = self._posterior(positions[frames[:, None], orders], uncertainty)
        back = np.arange(len(frames))[:, None], orders.argsort(axis=1)
        firsts = np.searchsorted(frames, np.arange(len(positions)))
        parts = [one[back] if one.ndim > 1 else one for one in (energies, *others)]
        sums = [np.add.reduceat((shares * one.T).T, firsts) for one in parts]
        sums[1] += np.add.reduceat((energies - sums[0][frames])[:, None, None] * share_gradients, firsts)
        return sums

    def _sums(self, values: np.ndarray, jacobian: np.ndarray, uncertainty: bool) -> list[np.ndarray]:
        """The mean's rows (n, F + 1) and, if asked, the raw variances: together, so threads wake once."""
        mean, variance = self._mean, self._raw_variance if uncertainty else None

        def partial_sums(part: int, parts: int) -> list[np.ndarray]:
            rows = mean.partial_sum(values, part, parts)
            return [rows, variance.evaluate(values, jacobian, part, parts)] if variance else [rows]

        by_thread = in_parallel(partial_sums, mean.threads_worth_using(len(values)))
        return [reduce(np.add, arrays) for arrays in zip(*by_thread, strict=True)]

    def hessian(self, positions: np.ndarray) -> np.ndarray:
        numberings, result = self.solution.numberings, self.solution.walls.hessian(positions)
        if len(numberings) == 1:
            return result + self._posterior_hessian(positions)
        _, orders, shares, share_gradients = numberings.shares(positions[None])
        energies, gradients = self._posterior(positions[orders], False)
        energies, share_hessians = energies - shares @ energies, numberings.share_hessians(positions)
        for index, order in enumerate(orders):  # the product rule, on eq. 18
            back = (3 * order.argsort()[:, None] + np.arange(3)).ravel()
            mixed = np.outer(share_gradients[index], gradients[index].ravel()[back])
            own = self._posterior_hessian(positions[order])[np.ix_(back, back)]
            result += shares[index] * own + mixed + mixed.T + energies[index] * share_hessians[index]
        return result

    def _posterior_hessian(self, positions: np.ndarray) -> np.ndarray:
        values, jacobian = self._features.evaluate(positions[None])
        feature_gradients = self._mean.evaluate(values)[1][0]
        displacements = np.eye(positions.size).reshape(-1, *positions.shape)
        dense_jacobian = self._features.from_atoms(
            np.repeat(jacobian, len(displacements), axis=0), displacements
        ).T
        # The chain rule: Jᵀ H J, and the gradient times the second derivatives of the features.
        return self._mean.hessian(values[0], dense_jacobian) + self._features.hessian(
            positions, feature_gradients
        )

    def without_walls(self) -> Self:
        return type(self)(self._data, replace(self.solution, walls=Walls.none()))

    def finished(self, domain: Domain, held_out: HeldOut, seen: np.ndarray) -> tuple[Self, Validation]:
        calibration, validation = calibrated(held_out, domain.molecule)
        solution = replace(self.solution, calibration=calibration, walls=Walls.around(domain.molecule, seen))
        return type(self)(self._data, solution), validation

    def describe(self) -> dict[str, str]:
        solution, kernel = self.solution, self.solution.kernel
        families = Counter(term.family for term in kernel.structure.terms)
        rows = {
            "Terms": ", ".join(f"{count} {family}" for family, count in families.items()),
            "Features": str(len(self._features)),
            "Fitted noise": f"{1000 * kernel.force_noise:.2g} meV/Å, {1000 * kernel.energy_noise:.2g} meV",
            "Walls": "on" if len(solution.walls.pairs) else "off",
            "Solver": solution.solver,
        }
        if len(solution.numberings) > 1:
            rows["Numberings"] = str(len(solution.numberings))
        return rows

    def stored(self) -> Tree:
        return self.solution.stored()


def from_stored(tree: Tree, dataset: Dataset) -> ConservativePotential:
    data = dataset.only_stack()
    return ConservativePotential(data, Solution.from_stored(tree, len(data.numbers)))
