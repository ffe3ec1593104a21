"""Sums over frames for a step of Gauss and Newton, in memory that does not grow with the frames.

The unknowns are the weights (E, F), the offsets of the elements' energies (E,) and of the stress, and then
the mixing (E, E, n, channels in use). All but the mixing are *linear*.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ase_aff.models.algebra import add_gram
from ase_aff.models.local.examples import ENERGY, STRAIN, Example
from ase_aff.models.local.jacobian import Jacobian
from ase_aff.models.local.surface import Surface
from ase_aff.resources import compiled, in_parallel

BATCH_ROWS = 4000


@dataclass(frozen=True, eq=False)
class NormalEquations:
    """Of the weighted residuals r and their Jacobian J, for P unknowns.

    Attributes:
        matrix: (P, P) JᵀJ.
        gradient: (P,) Jᵀr.
        misfit: rᵀr.
        stiffness: (P,) the forces' part of the diagonal, which the large mean of the energies leaves alone.
    """

    matrix: np.ndarray
    gradient: np.ndarray
    misfit: float
    stiffness: np.ndarray


def normal_equations(
    surface: Surface, offsets: np.ndarray, examples: list[Example], linear: bool
) -> NormalEquations:
    """About this surface and these offsets (E + 1,); for the linear unknowns alone, or for all."""
    jacobian, size = Jacobian(surface, linear), len(_columns(surface, linear, range(len(offsets) - 1)))
    total, stiffness = np.zeros((size + 1, size + 1)), np.zeros(size + 1)  # the residuals are a last column
    by_elements: dict[tuple[int, ...], list[Example]] = {}
    for example in examples:
        by_elements.setdefault(tuple(np.unique(example.elements)), []).append(example)
    for present, members in by_elements.items():
        columns = np.append(_columns(surface, linear, present), size)
        # A step of the mixing need only be roughly right, and single precision doubles the speed.
        of_forces = np.zeros((len(columns), len(columns)), np.float64 if linear else np.float32)
        of_rest = total if len(columns) == size + 1 else np.zeros(of_forces.shape)
        for batch in _batches(members):
            force_rows, other_rows = _rows(jacobian, offsets, batch, columns, of_forces.dtype)
            add_gram(of_forces, force_rows.T, 1.0)
            add_gram(of_rest, other_rows.T, 1.0)
        stiffness[columns] += of_forces.diagonal()
        of_rest += of_forces
        if of_rest is not total:
            total[np.ix_(columns, columns)] += of_rest
    _mirror(total)
    return NormalEquations(total[:-1, :-1], total[-1, :-1], total[-1, -1], stiffness[:-1])


def _columns(surface: Surface, linear: bool, present: range | tuple[int, ...]) -> np.ndarray:
    """The unknowns that a frame of these elements depends on."""
    basis = surface.basis
    has = np.isin(np.arange(basis.n_elements), present)
    features = np.r_[np.ones(len(basis.invariants), bool), has.repeat(basis.n_radial)]
    mixing = np.outer(has, has).repeat(0 if linear else basis.n_radial * basis.invariants.counts.sum())
    return np.flatnonzero(np.r_[np.outer(has, features).ravel(), has, True, mixing])


def _batches(examples: list[Example]) -> Iterator[list[Example]]:
    batch, rows = [], 0
    for count, example in enumerate(examples, 1):
        batch.append(example)
        rows += len(example.labels)
        if rows >= BATCH_ROWS or count == len(examples):
            yield batch
            batch, rows = [], 0


def _rows(
    jacobian: Jacobian,
    offsets: np.ndarray,
    batch: list[Example],
    columns: np.ndarray,
    dtype: np.dtype,
) -> tuple[np.ndarray, np.ndarray]:
    """The weighted rows of the forces, in `dtype`, and those of the stresses and energies."""
    surface = jacobian.surface
    n_linear = surface.weights.size + len(offsets)
    linear, mixed = np.split(columns[:-1], [np.searchsorted(columns[:-1], n_linear)])
    mixed = np.flatnonzero(surface.in_use)[mixed - n_linear]
    known = [np.flatnonzero(np.isfinite(example.labels)) for example in batch]
    of_forces = [rows[rows < 3 * len(example)] for rows, example in zip(known, batch, strict=True)]
    of_rest = [rows[rows >= 3 * len(example)] for rows, example in zip(known, batch, strict=True)]
    force_starts, other_starts = (np.cumsum([0, *map(len, rows)]) for rows in (of_forces, of_rest))
    force_rows = np.empty((force_starts[-1], len(columns)), dtype)
    other_rows = np.empty((other_starts[-1], len(columns)))
    turns = itertools.count()

    def fill(part: int, parts: int) -> None:
        while (index := next(turns)) < len(batch):
            example = batch[index]
            by_weights, by_mixing = jacobian(example.pairs(surface.basis.cutoff), example.elements)
            by_offsets = offset_rows(example, len(offsets) - 1)
            residuals = example.labels - by_weights @ surface.weights.ravel() - by_offsets @ offsets
            blocks = by_weights, by_offsets, linear, by_mixing, mixed, residuals, np.sqrt(example.precisions)
            _gather(of_forces[index], *blocks, force_rows[force_starts[index] :])
            _gather(of_rest[index], *blocks, other_rows[other_starts[index] :])

    in_parallel(fill, len(batch))
    return force_rows, other_rows


def offset_rows(example: Example, n_elements: int) -> np.ndarray:
    """The derivatives (3N + 7, E + 1) of a frame's labels by the offsets."""
    rows = np.zeros((len(example.labels), n_elements + 1))
    rows[ENERGY, :-1] = np.bincount(example.elements, minlength=n_elements)
    rows[STRAIN][:3, -1] = np.nan_to_num(example.volume)
    return rows


@compiled
def _gather(
    rows: np.ndarray,
    by_weights: np.ndarray,
    by_offsets: np.ndarray,
    linear: np.ndarray,
    by_mixing: np.ndarray,
    mixed: np.ndarray,
    residuals: np.ndarray,
    scales: np.ndarray,
    result: np.ndarray,
) -> None:
    """Fill the first rows of `result` with the scaled `linear` and `mixed` columns, and the residuals."""
    n_weights = by_weights.shape[1]
    for index, row in enumerate(rows):
        own, scale = result[index], scales[row]
        for place, column in enumerate(linear):
            own[place] = scale * (
                by_weights[row, column] if column < n_weights else by_offsets[row, column - n_weights]
            )
        for place, column in enumerate(mixed):
            own[len(linear) + place] = scale * by_mixing[row, np.uint64(column)]
        own[-1] = scale * residuals[row]


@compiled
def _mirror(lower: np.ndarray) -> None:
    for first in range(0, len(lower), 32):  # in strips that stay in the cache
        for column in range(min(first + 32, len(lower))):
            for row in range(max(first, column + 1), min(first + 32, len(lower))):
                lower[column, row] = lower[row, column]
