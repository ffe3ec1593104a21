"""The covariance function of the energy, as one sparse matrix.

Every term pairs each of its images, in frame a, with each of its representatives, in frame b. Such a
*pairing* p compares feature f of a with feature g of b along a few *links* l = (f, g), and

    cov(E_a, E_b) = Σ_p amplitude_p u_p,    u_p = 1 / (1 + s_p / 2),    s_p = Σ_l Λ_pl (x_a[f] - x_b[g])².

Terms overlap, so there are far fewer links than *cells*, the non-zeros of Λ. Compiled code does the work
of a link once and shares it between all the pairings that use it.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ase_aff.molecule.features import Features

# Unsigned, so that compiled code need not test for negative indices.
INDEX = np.uint32


@dataclass(frozen=True, eq=False)
class Term:
    """One small GP, shared by all equivalent copies of a piece of the molecule."""

    family: str
    images: np.ndarray  # (images, size): lists of feature indices
    n_representatives: int  # the first images, one for each distinct set of features

    @property
    def size(self) -> int:
        return self.images.shape[1]


class Sparsity(NamedTuple):
    """Where Λ is not zero, by rows and by columns."""

    link_a: np.ndarray  # (links,): the feature of frame a
    link_b: np.ndarray
    pairing_starts: np.ndarray  # (pairings + 1,): ranges of cells
    cell_link: np.ndarray  # (cells,)
    cell_pairing: np.ndarray
    link_starts: np.ndarray  # (links + 1,): ranges of the two arrays below
    column_cell: np.ndarray  # (cells,): the cells sorted by link
    column_pairing: np.ndarray


def starts_of(sizes: Sequence[int] | np.ndarray) -> np.ndarray:
    """The boundaries of consecutive ranges of the given sizes."""
    return np.concatenate([[0], np.cumsum(sizes)]).astype(INDEX)


class Structure:
    """All of the kernel that does not depend on hyperparameters."""

    def __init__(self, n_atoms: int, features: Features, terms: Sequence[Term]) -> None:
        self.n_atoms, self.features, self.terms = n_atoms, features, tuple(terms)
        self.weight_starts = starts_of([term.size for term in terms])
        counts = [len(term.images) * term.n_representatives for term in terms]
        self.pairing_term = np.repeat(np.arange(len(terms)), counts)
        keys, weights = [], []
        for term, count, start in zip(terms, counts, self.weight_starts, strict=False):
            keys.append(
                (term.images[:, None] * len(features) + term.images[: term.n_representatives]).ravel()
            )
            weights.append(np.tile(start + np.arange(term.size), count))
        self.cell_weight = np.concatenate(weights)
        links, cell_link = np.unique(np.concatenate(keys), return_inverse=True)
        sizes = np.diff(self.weight_starts)[self.pairing_term]
        cell_pairing = np.repeat(np.arange(len(sizes)), sizes)
        by_link = np.argsort(cell_link, kind="stable")
        arrays = (
            *np.divmod(links, len(features)),
            starts_of(sizes),
            cell_link,
            cell_pairing,
            starts_of(np.bincount(cell_link)),
            by_link,
            cell_pairing[by_link],
        )
        self.sparsity = Sparsity(*(array.astype(INDEX) for array in arrays))


@dataclass(frozen=True, eq=False)
class Kernel:
    structure: Structure
    weights: np.ndarray  # λ of each feature of each term, term after term
    amplitudes: np.ndarray  # (terms,), eV²
    force_noise: float  # eV/Å
    energy_noise: float  # eV

    @cached_property
    def cell_weights(self) -> np.ndarray:
        return self.weights[self.structure.cell_weight]

    @cached_property
    def column_weights(self) -> np.ndarray:
        return self.cell_weights[self.structure.sparsity.column_cell]

    @cached_property
    def pairing_amplitudes(self) -> np.ndarray:
        return self.amplitudes[self.structure.pairing_term]

    @cached_property
    def term_weights(self) -> list[np.ndarray]:
        return np.split(self.weights, self.structure.weight_starts[1:-1])
