"""Levenberg and Marquardt's steps of the mixing, with the linear unknowns solved again after each."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from ase.units import GPa

from ase_aff.models.algebra import cholesky, cholesky_solve, invert
from ase_aff.models.local.examples import STRAIN, Example, volumes_vary
from ase_aff.models.local.normal_equations import NormalEquations, normal_equations, offset_rows
from ase_aff.models.local.potential import Sums, sum_sites
from ase_aff.models.local.prior import Prior
from ase_aff.models.local.surface import Surface

_OFFSET_PRECISION = 1e-2  # 1/eV², which only holds what the compositions cannot tell apart
_ROUNDING = 1e-6  # of single precision's sums, as a share of the diagonal
_TRIES = 3
_LEAST_OFFSET, _LEAST_SIGMAS = 0.3 * GPa, 5  # for an offset of the stress to count
_SUSPECT_STRESS = 0.01  # its precision then, since what shifts a stress seldom does so by a constant
_LEAST_FRAMES = 12  # with a stress, before their energies may contradict them


@dataclass(frozen=True, eq=False)
class Estimate:
    """The state of a fit.

    Attributes:
        offsets: (E + 1,) of each element's energy in eV, and of the labels' normal stresses in eV/Å³.
        start: The mixing in use at the start, on which its prior is centred.
        noise: The variance of a force component in (eV/Å)², to which the precisions are relative.
        optimism: The noise over what the fitted frames show of it. Near copies among them hide most of it.
        has_stress_offset: Whether that offset is free, or held at 0.
    """

    surface: Surface
    offsets: np.ndarray
    start: np.ndarray
    of_weights: Prior
    of_mixing: Prior
    noise: float = 0.01
    damping: float = 1e-3
    optimism: float = 1.0
    has_stress_offset: bool = False

    @classmethod
    def first(cls, surface: Surface) -> Self:
        basis = surface.basis
        priors = Prior.of_weights(basis), Prior.of_mixing(basis)
        return cls(surface, np.zeros(basis.n_elements + 1), surface.mixing[surface.in_use], *priors)

    @property
    def moved(self) -> np.ndarray:
        """How far the mixing in use is from its start."""
        return self.surface.mixing[self.surface.in_use] - self.start

    def with_optimism(self, optimism: float) -> Self:
        return replace(self, optimism=optimism, noise=self.noise * optimism / self.optimism)

    def loss(self, misfit: float) -> float:
        return (
            misfit / self.noise
            + self.of_weights.penalty(self.surface.weights.ravel())
            + self.of_mixing.penalty(self.moved)
        )

    def residuals(self, example: Example, sums: Sums | None = None) -> np.ndarray:
        """A frame's labels (3N + 7,) less their predictions, which `sums` may hold already."""
        basis = self.surface.basis
        sums = sums or sum_sites(self.surface, example.pairs(basis.cutoff), example.elements)
        predicted = np.r_[sums.by_position.ravel(), sums.by_strain, sums.energies.sum()]
        return example.labels - predicted - offset_rows(example, basis.n_elements) @ self.offsets

    def error(self, examples: list[Example]) -> float:
        """The mean absolute error of all labels, each in the units of a force."""
        weighted = [self.residuals(example) * np.sqrt(example.precisions) for example in examples]
        return float(np.nanmean(np.abs(np.concatenate(weighted)))) + 1e-12

    def equations(self, examples: list[Example], linear: bool) -> NormalEquations:
        if self.has_stress_offset:
            examples = [replace(example, strain_precision=_SUSPECT_STRESS) for example in examples]
        return normal_equations(self.surface, self.offsets, examples, linear)

    def solve(
        self, equations: NormalEquations, damping: float = 0.0, slack: float = 1.0
    ) -> tuple[np.ndarray, np.ndarray]:
        """The step (P,) to the posterior's mode, and the Cholesky factor L of its precision."""
        n_weights, n_linear = self.surface.weights.size, self.surface.weights.size + len(self.offsets)
        matrix, right = equations.matrix / self.noise, equations.gradient / self.noise
        diagonal = np.einsum("ii->i", matrix)
        diagonal *= 1 + slack * 1e-12
        parts = [(self.of_weights, 0, self.surface.weights.ravel())]
        if len(right) > n_linear:
            parts.append((self.of_mixing, n_linear, self.moved))
            diagonal += slack * _ROUNDING * equations.stiffness / self.noise
            diagonal[n_linear:] += damping * equations.stiffness[n_linear:] / self.noise
        for prior, first, values in parts:
            precision = prior.matrix
            matrix[first + precision.row, first + precision.col] += precision.data
            right[first : first + len(values)] -= precision @ values
        of_offsets = np.full(len(self.offsets), _OFFSET_PRECISION)
        of_offsets[-1] = _OFFSET_PRECISION if self.has_stress_offset else 1e30
        diagonal[n_weights:n_linear] += of_offsets
        right[n_weights:n_linear] -= of_offsets * self.offsets
        try:
            return cholesky_solve(cholesky(matrix), right), matrix
        except np.linalg.LinAlgError:
            if slack > 1e6:
                raise
        del matrix, diagonal
        return self.solve(equations, damping, 10 * slack)  # rounding had made it indefinite

    def stepped(self, step: np.ndarray) -> Self:
        surface = self.surface
        weights, offsets, moves = np.split(step, np.cumsum([surface.weights.size, len(self.offsets)]))
        mixing = surface.mixing.copy()
        mixing[surface.in_use] += moves if len(moves) else 0
        surface = Surface(surface.basis, mixing, surface.weights + weights.reshape(surface.weights.shape))
        return replace(self, surface=surface, offsets=self.offsets + offsets)


def solve_weights(estimate: Estimate, examples: list[Example], updates: int) -> Estimate:
    """The best linear unknowns for its mixing, after this many updates of their prior and of the noise."""
    return _updated(estimate, estimate.equations(examples, linear=True), examples, updates)


def descend(estimate: Estimate, examples: list[Example]) -> Estimate:
    """After one step that lowers the loss, if there is one to be found."""
    equations = estimate.equations(examples, linear=False)
    n_linear = len(equations.gradient) - len(estimate.start)
    step, factor = estimate.solve(equations)
    root = invert(np.ascontiguousarray(factor[n_linear:, n_linear:]))
    prior, _ = estimate.of_mixing.updated(estimate.moved + step[n_linear:], root)
    estimate = replace(estimate, of_mixing=prior)
    del factor, root
    for _ in range(_TRIES):
        trial = estimate.stepped(estimate.solve(equations, estimate.damping)[0])
        linear = trial.equations(examples, linear=True)
        step = trial.solve(linear)[0]
        if trial.stepped(step).loss(_misfit(linear, step)) < estimate.loss(equations.misfit):
            trial = replace(trial, damping=max(estimate.damping / 5, _ROUNDING))
            return _updated(trial, linear, examples, 2)
        estimate = replace(estimate, damping=10 * estimate.damping)
    return estimate


def _updated(
    estimate: Estimate, equations: NormalEquations, examples: list[Example], updates: int
) -> Estimate:
    n_weights, n_labels = estimate.surface.weights.size, sum(example.n_labels for example in examples)
    stressed = [example for example in examples if np.isfinite(example.labels[STRAIN]).all()]
    can_tell = len(stressed) >= _LEAST_FRAMES and volumes_vary(stressed)
    estimate = replace(estimate, has_stress_offset=can_tell)
    for _ in range(updates):
        step, factor = estimate.solve(equations)
        root = invert(factor)
        prior, determined = estimate.of_weights.updated(
            estimate.surface.weights.ravel() + step[:n_weights], root[:, :n_weights]
        )
        noise = _misfit(equations, step) / max(n_labels - determined, 0.1 * n_labels)
        estimate = replace(estimate, of_weights=prior, noise=max(estimate.optimism * noise, 1e-10))
    if abs(estimate.offsets[-1] + step[-1]) < max(_LEAST_OFFSET, _LEAST_SIGMAS * root[-1, -1]):
        estimate = replace(estimate, has_stress_offset=False)
    return estimate.stepped(estimate.solve(equations)[0])


def _misfit(equations: NormalEquations, step: np.ndarray) -> float:
    return equations.misfit - 2 * step @ equations.gradient + step @ equations.matrix @ step
