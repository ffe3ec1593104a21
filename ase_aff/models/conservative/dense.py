"""The direct solver: one Cholesky factor of the whole covariance."""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import lapack

from ase_aff.models.algebra import cholesky, cholesky_solve
from ase_aff.models.conservative.covariance import label_covariance
from ase_aff.models.conservative.observations import Observations
from ase_aff.models.conservative.solver import Problem, Solver, blocks_to_reach, independent_components
from ase_aff.progress import Progress

_HELD_OUT_FRAMES = 100


class DenseSolver(Solver):
    """Forms K and factors it. Blocks of frames are left out one at a time, in closed form."""

    name = "dense"
    tunes_on_held_out = True

    def memory(self, n_atoms: int, n_frames: int) -> float:
        return 8 * 1.3 * (independent_components(n_atoms) * n_frames) ** 2

    def blocks_to_hold_out(self, sizes: Sequence[int]) -> int:
        return blocks_to_reach(_HELD_OUT_FRAMES, sizes)

    def solve(self, problem: Problem, progress: Progress) -> tuple[np.ndarray, np.ndarray]:
        kernel, plan, frames, _, held_out = problem
        progress("Solving", 0, 1)
        factor = cholesky(label_covariance(kernel, plan, frames))
        duals = cholesky_solve(factor, frames.labels[frames.independent])
        last = frames.take(slice(len(frames) - sum(held_out), None))
        residuals = _left_out_residuals(factor, duals, last, held_out)
        progress("Solving", 1, 1)
        return frames.expand(duals), residuals


def _left_out_residuals(
    factor: np.ndarray, duals: np.ndarray, last: Observations, held_out: Sequence[int]
) -> np.ndarray:
    """Eq. 12 for each block of the last frames, as (len(last), C).

    They come last because the trailing corner of K⁻¹, which is all that leaving out needs, follows from the
    same corner of the factor.
    """
    first = len(factor) - int(last.independent.sum())
    if first == len(factor):  # frames on which a guide failed have no labels at all
        return np.zeros(last.labels.shape)
    inverse_root = np.triu(lapack.dtrtri(factor[first:, first:])[0])
    bounds = np.cumsum(last.independent.sum(axis=1))[np.cumsum(held_out) - 1][:-1]
    by_block = [
        np.linalg.solve(rows @ rows.T, part)
        for rows, part in zip(np.split(inverse_root, bounds), np.split(duals[first:], bounds), strict=True)
    ]
    residuals = last.expand(np.concatenate(by_block))
    # The components that K leaves out follow from the rest, since a residual has no rigid part.
    for frame in np.flatnonzero(last.has_forces):
        residual, rigid, left_out = residuals[frame, :-1], last.rigid[frame], ~last.independent[frame, :-1]
        residual[left_out] = -np.linalg.solve(rigid[left_out].T, rigid.T @ residual)
    return residuals
