"""Derivatives of a form xᵀ K z by the kernel's numbers, eq. 11, without forming ∂K."""

from typing import NamedTuple

import numpy as np

from ase_aff.models.conservative.kernel import Kernel, Sparsity
from ase_aff.models.conservative.observations import Observations
from ase_aff.models.lanes import WIDE, in_bundles, load_wide, store, wide_zeros
from ase_aff.resources import compiled, in_parallel


class Gradient(NamedTuple):
    """Derivatives by the logarithms of a kernel's numbers.

    Attributes:
        relevances: (relevances,)
        amplitudes: (terms,)
        noises: (2,) of the forces, then of the energies.
    """

    relevances: np.ndarray
    amplitudes: np.ndarray
    noises: np.ndarray


def quadratic_gradient(
    kernel: Kernel, frames: Observations, vectors: np.ndarray, factors: np.ndarray
) -> Gradient:
    """The gradient of Σ factor · zᵀ K z, over `vectors` (k, M, C) and their `factors` (k,)."""
    squares = factors @ [np.square(frames.project(vector)).sum(axis=0) for vector in vectors]
    return _summed(kernel, *quadratic_parts(kernel, frames, vectors, factors), squares)


def quadratic_parts(
    kernel: Kernel, frames: Observations, vectors: np.ndarray, factors: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Its parts (lanes, relevances) and (lanes, terms), with the vectors dealt out to the lanes in turn."""
    rows = np.stack([_rows(kernel, frames, vector) for vector in vectors])
    scaled = rows.copy()
    scaled[..., 1] *= factors[:, None, None]
    left, right = (in_bundles(side).reshape(-1, *rows.shape[2:], WIDE) for side in (scaled, rows))
    triangle = np.column_stack(np.tril_indices(len(frames)))
    pairs = np.concatenate([first + triangle for first in range(0, len(left), len(frames))])
    return _by_lane(kernel, left, right, pairs, np.where(pairs[:, 0] == pairs[:, 1], 1.0, 2.0))


def bilinear_gradient(kernel: Kernel, frames: Observations, left: np.ndarray, right: np.ndarray) -> Gradient:
    """The gradient of xᵀ K z, for x `left` (M, C), and z `right` (n, C) on the first n frames alone."""
    first = frames.take(slice(len(right)))
    spread = np.repeat(_rows(kernel, frames, left)[..., None], WIDE, axis=-1)
    bundles = in_bundles(_rows(kernel, first, right))
    pairs = np.column_stack(np.divmod(np.arange(len(spread) * len(bundles)), len(bundles)))
    products = (first.project(left[: len(right)]) * first.project(right)).sum(axis=0)
    return _summed(kernel, *_by_lane(kernel, spread, bundles, pairs, np.ones(len(pairs))), products)


def _summed(kernel: Kernel, relevances: np.ndarray, amplitudes: np.ndarray, products: np.ndarray) -> Gradient:
    """From the lanes' parts, and the two vectors' products (C,), which the noise weighs."""
    noises = np.square([kernel.force_noise, kernel.energy_noise]) * [products[:-1].sum(), products[-1]]
    return Gradient(relevances.sum(axis=0), amplitudes.sum(axis=0), 2 * noises)


def _rows(kernel: Kernel, frames: Observations, vector: np.ndarray) -> np.ndarray:
    """(M, F + 1, 2): each feature's value and its w from a vector (M, C), and last the vector's β."""
    rows = np.zeros((len(frames), len(kernel.structure.features) + 1, 2))
    gradients = vector[:, :-1].reshape(len(frames), -1, 3)
    rows[:, :-1, 0], rows[:, -1, 1] = frames.values, vector[:, -1]
    rows[:, :-1, 1] = kernel.structure.features.from_atoms(frames.jacobian, gradients)
    return rows


def _by_lane(
    kernel: Kernel, left: np.ndarray, right: np.ndarray, pairs: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Parts (lanes, relevances) and (lanes, terms), summed over weighted pairs (n, 2) of bundles of rows."""
    sparsity = kernel.structure.sparsity
    parts = in_parallel(
        lambda part, parts: _accumulate(
            np.array_split(pairs, parts)[part],
            np.array_split(weights, parts)[part],
            left,
            right,
            kernel.relevances[sparsity.row_relevance],
            kernel.pairing_amplitudes,
            sparsity,
        ),
        len(pairs),
    )
    by_nonzero, by_pairing = (np.sum(arrays, axis=0).T for arrays in zip(*parts, strict=True))
    return (
        kernel.relevances * [np.bincount(sparsity.row_relevance, lane) for lane in by_nonzero],
        np.array([np.bincount(kernel.structure.pairing_term, lane) for lane in by_pairing]),
    )


@compiled
def _accumulate(
    pairs: np.ndarray,
    weights: np.ndarray,
    left: np.ndarray,
    right: np.ndarray,
    row_relevances: np.ndarray,
    amplitudes: np.ndarray,
    sparsity: Sparsity,
) -> tuple[np.ndarray, np.ndarray]:
    """The derivatives of eq. 11 by each non-zero of Λ, and by each pairing's log amplitude."""
    link_a, link_b, pairing_starts, row_link = sparsity[:4]
    n_rows = 2 * left.shape[1]
    by_nonzero, by_pairing = np.zeros((len(row_link), WIDE)), np.zeros((len(amplitudes), WIDE))
    by_link = np.empty((4 * len(link_a), WIDE))
    for pair in range(len(pairs)):
        first_a, first_b = pairs[pair, 0] * n_rows, pairs[pair, 1] * n_rows
        for link in range(len(link_a)):
            row_a, row_b = first_a + 2 * link_a[link], first_b + 2 * link_b[link]
            delta = load_wide(left, row_a) - load_wide(right, row_b)
            w_a, w_b = load_wide(left, row_a + 1), load_wide(right, row_b + 1)
            store(by_link, 4 * link, delta * delta)
            store(by_link, 4 * link + 1, w_a * w_b)
            store(by_link, 4 * link + 2, delta * w_a)
            store(by_link, 4 * link + 3, delta * w_b)
        beta_a, beta_b = load_wide(left, first_a + n_rows - 1), load_wide(right, first_b + n_rows - 1)
        for pairing in range(len(amplitudes)):
            s = h = q_a = q_b = wide_zeros()
            for nonzero in range(pairing_starts[pairing], pairing_starts[pairing + 1]):
                relevance, row = row_relevances[nonzero], 4 * row_link[nonzero]
                s += relevance * load_wide(by_link, row)
                h += relevance * load_wide(by_link, row + 1)
                q_a += relevance * load_wide(by_link, row + 2)
                q_b += relevance * load_wide(by_link, row + 3)
            u = 1.0 / (1.0 + 0.5 * s)
            scale = weights[pair] * amplitudes[pairing] * u
            first, second, third = beta_a * beta_b, u * (h + beta_a * q_b - q_a * beta_b), u * u * q_a * q_b
            store(
                by_pairing, pairing, load_wide(by_pairing, pairing) + scale * (first + second - 2.0 * third)
            )
            of_h = scale * u
            of_s = of_h * (3.0 * third - second - 0.5 * first)
            of_q_a, of_q_b = of_h * (-2.0 * u * q_b - beta_b), of_h * (beta_a - 2.0 * u * q_a)
            for nonzero in range(pairing_starts[pairing], pairing_starts[pairing + 1]):
                row = 4 * row_link[nonzero]
                change = load_wide(by_nonzero, nonzero) + of_s * load_wide(by_link, row)
                change += of_h * load_wide(by_link, row + 1)
                change += of_q_a * load_wide(by_link, row + 2)
                store(by_nonzero, nonzero, change + of_q_b * load_wide(by_link, row + 3))
    return by_nonzero, by_pairing
