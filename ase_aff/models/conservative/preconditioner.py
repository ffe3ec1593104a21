"""An approximate inverse of the covariance, eq. 13, in memory linear in the number of frames.

K ≈ Q Qᵀ + B. Q is a Nyström factor on a few inducing frames, and B keeps, of what Q leaves, the blocks
within each PE set, which is the atomized force field's own approximation.
"""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from scipy.linalg import lapack

from ase_aff.models.algebra import add_gram, cholesky, cholesky_solve, whiten
from ase_aff.models.conservative.covariance import (
    Placement,
    Plan,
    fill,
    label_covariance,
    make_plan,
    number_components,
)
from ase_aff.models.conservative.kernel import Kernel, starts_of
from ase_aff.models.conservative.observations import Observations
from ase_aff.models.conservative.solver import Problem
from ase_aff.progress import Progress
from ase_aff.resources import compiled, in_parallel

# Rows of a block. A larger PE set is split by atom, and a longer data set by frame.
BLOCK_ROWS = 3200


class Preconditioner:
    """Serves both the solve on all frames and the one without the held-out ones.

    In the symbols of eq. 13, `_factors` holds the blocks of U, `_low_rank` (rows, about `rank`) is V, and
    `_inner` is the Cholesky factor of I + VᵀV. Rows are sorted by block, as `_order` lists them.
    """

    def __init__(self, problem: Problem, rank: int, progress: Progress) -> None:
        kernel, plan, frames, pe_sets, held_out = problem
        n_frames, n_components = frames.labels.shape
        groups = _atom_groups(pe_sets, n_frames)
        group_of = np.repeat(groups, 3)[:n_components]
        present = np.column_stack([*[frames.has_forces] * (n_components - 1), frames.has_energy])
        spans = np.array_split(np.arange(n_frames), -(-3 * n_frames // BLOCK_ROWS))
        index = np.arange(present.size).reshape(present.shape)
        # Within a block rows go by frame, so held-out frames trail and the factor's leading part is
        # the factor without them.
        blocks = [
            index[span][present[span] & (group_of == group)]
            for span in spans
            for group in range(groups.max() + 1)
        ]
        blocks = [block for block in blocks if len(block)]
        self._order = np.concatenate(blocks)
        self._rows = [
            slice(*bounds) for bounds in pairwise(starts_of([len(block) for block in blocks]).tolist())
        ]
        self._held_out = self._order >= (n_frames - sum(held_out)) * n_components

        stage, steps = "Preparing the solver", len(blocks) + 3
        progress(stage, 0, steps)
        self._low_rank = _nystroem(kernel, plan, frames, self._order, rank)
        progress(stage, 1, steps)
        self._factors = _packed_blocks(kernel, frames, groups, spans, blocks)
        noises = np.where(
            self._order % n_components < n_components - 1, kernel.force_noise, kernel.energy_noise
        )
        for done, (rows, packed) in enumerate(zip(self._rows, self._factors, strict=True)):
            progress(stage, 2 + done, steps)
            _factorise(packed, self._low_rank[rows], noises[rows] ** 2)
        inner = np.eye(self._low_rank.shape[1])
        add_gram(inner, self._low_rank.T, 1.0)
        self._inner = cholesky(inner.copy())
        add_gram(inner, self._low_rank[self._held_out].T, -1.0)
        self._inner_without = cholesky(inner)
        progress(stage, steps, steps)

    def apply(self, residual: np.ndarray, hold_out: bool) -> np.ndarray:
        """About K⁻¹ times a residual (M, C); with `hold_out`, for K without the held-out frames."""
        vector, dropped = residual.ravel()[self._order], self._held_out & hold_out
        blocks = [
            (vector[rows], dropped[rows], self._low_rank[rows], packed)
            for rows, packed in zip(self._rows, self._factors, strict=True)
        ]

        def inwards(part: int, parts: int) -> np.ndarray:
            reduced = np.zeros(len(self._inner))
            for piece, unused, low_rank, packed in blocks[part::parts]:
                _solve_forwards(packed, piece)
                piece[unused] = 0
                reduced += piece @ low_rank
            return reduced

        def outwards(part: int, parts: int) -> None:
            for piece, unused, low_rank, packed in blocks[part::parts]:
                piece -= low_rank @ solved
                piece[unused] = 0
                _solve_backwards(packed, piece)

        inner = self._inner_without if hold_out else self._inner
        solved = cholesky_solve(inner, np.sum(in_parallel(inwards, len(blocks)), axis=0))
        in_parallel(outwards, len(blocks))
        result = np.zeros(residual.shape)
        result.ravel()[self._order] = vector
        return result


# SciPy's packed solver holds the GIL, so blocks could not run side by side.
@compiled
def _solve_forwards(packed: np.ndarray, vector: np.ndarray) -> None:
    """Replace the vector by U⁻ᵀ times it."""
    for i in range(len(vector)):
        column = packed[i * (i + 1) // 2 :]
        vector[i] = (vector[i] - np.dot(column[:i], vector[:i])) / column[i]


@compiled
def _solve_backwards(packed: np.ndarray, vector: np.ndarray) -> None:
    """Replace the vector by U⁻¹ times it."""
    for i in range(len(vector) - 1, -1, -1):
        column = packed[i * (i + 1) // 2 :]
        value = vector[i] = vector[i] / column[i]
        for k in range(i):
            vector[k] -= value * column[k]


def _atom_groups(pe_sets: Sequence[Sequence[int]], n_frames: int) -> np.ndarray:
    """The block of each atom, and last that of the energies."""
    groups: list[Sequence[int]] = []
    for atoms in pe_sets:
        groups += [atoms] if 3 * n_frames * len(atoms) <= BLOCK_ROWS else [[atom] for atom in atoms]
    labels = np.full(sum(map(len, groups)) + 1, len(groups))
    for label, atoms in enumerate(groups):
        labels[list(atoms)] = label
    return labels


def _nystroem(kernel: Kernel, plan: Plan, frames: Observations, order: np.ndarray, rank: int) -> np.ndarray:
    """Q, with its rows in the given order of components. The frames are shuffled, so any will do."""
    n_inducing = int(np.clip(rank * len(frames) // frames.independent.sum(), 1, len(frames)))
    # Evenly through a list with the frames that have forces first, so that each kind has its share.
    listed = np.argsort(~frames.has_forces, kind="stable")
    inducing = frames.take(listed[np.linspace(0, len(frames), n_inducing, endpoint=False).astype(int)])
    width = int(inducing.independent.sum())
    starts, widths = np.zeros((2, *frames.labels.shape), int)
    starts.ravel()[order], widths.ravel()[order] = np.arange(len(order)) * width, width
    cross = np.empty((len(order), width))
    pairs = np.divmod(np.arange(len(frames) * n_inducing), n_inducing)
    placement = Placement(starts, widths, number_components(inducing.independent))
    fill(cross, placement, kernel, plan, frames, inducing, pairs)
    whiten(cross, cholesky(label_covariance(kernel, plan, inducing)).T)
    return cross


def _packed_blocks(
    kernel: Kernel,
    frames: Observations,
    groups: np.ndarray,
    spans: list[np.ndarray],
    blocks: list[np.ndarray],
) -> list[np.ndarray]:
    """Each block's triangle in LAPACK's packed form."""
    starts, widths = np.zeros((2, *frames.labels.shape), int)
    columns = number_components(np.zeros(frames.labels.shape, bool))
    bounds = np.cumsum([0, *(len(block) * (len(block) + 1) // 2 for block in blocks)])
    for block, first in zip(blocks, bounds, strict=False):
        rows = np.arange(len(block))
        starts.ravel()[block] = first + rows * (rows + 1) // 2
        widths.ravel()[block], columns.ravel()[block] = rows + 1, rows
    packed, plan = np.zeros(bounds[-1]), make_plan(kernel.structure, groups)
    for span in spans:
        pairs = tuple(span[side] for side in np.tril_indices(len(span)))
        fill(packed, Placement(starts, widths, columns), kernel, plan, frames, frames, pairs)
    return np.split(packed, bounds[1:-1])


def _factorise(packed: np.ndarray, low_rank: np.ndarray, noise_variances: np.ndarray) -> None:
    """Turn a block of K into its U, and the same rows of Q into those of V, in place."""
    block = lapack.dtpttr(len(low_rank), packed)[0].T
    block[np.diag_indices_from(block)] += noise_variances
    add_gram(block, low_rank, -1.0)
    packed[:] = lapack.dtrttp(cholesky(block))[0]
    whiten(low_rank.T, block)
