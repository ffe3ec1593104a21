"""The covariance function of the energy, as one sparse matrix.

Every term pairs each of its images, in frame a, with each of its representatives, in frame b. Such a
*pairing* p compares feature f of a with feature g of b along a few *links* l = (f, g), and

    cov(E_a, E_b) = Σ_p amplitude_p u_p,    u_p = 1 / (1 + s_p / 2),    s_p = Σ_l Λ_pl (x_a[f] - x_b[g])².

Terms overlap, so there are far fewer links than *cells*, the non-zeros of Λ. Compiled code does the work
of a link once and shares it between all the pairings that use it.
"""

from collections.abc import Iterator, Sequence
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
    cell_weight: np.ndarray  # which of the kernel's weights it holds
    link_starts: np.ndarray  # (links + 1,): ranges of the arrays below, which list the cells by link
    column_pairing: np.ndarray
    column_weight: np.ndarray


def starts_of(sizes: Sequence[int] | np.ndarray) -> np.ndarray:
    """The boundaries of consecutive ranges of the given sizes."""
    return np.concatenate([[0], np.cumsum(sizes)]).astype(INDEX)


class Structure:
    """All of the kernel that does not depend on hyperparameters."""

    def __init__(self, n_atoms: int, features: Features, terms: Sequence[Term]) -> None:
        self.n_atoms, self.features, self.terms = n_atoms, features, tuple(terms)
        self.weight_starts = starts_of([term.size for term in terms])
        self.pairing_term = np.repeat(
            range(len(terms)), [len(term.images) * term.n_representatives for term in terms]
        )

    @cached_property
    def sparsity(self) -> Sparsity:
        """A row for each pairing."""
        return _sparsity(
            [
                (image, representative, start + np.arange(term.size))
                for term, start in zip(self.terms, self.weight_starts, strict=False)
                for image in term.images
                for representative in term.images[: term.n_representatives]
            ]
        )

    @cached_property
    def shared(self) -> tuple[Sparsity, np.ndarray, np.ndarray]:
        """The same matrix in fewer cells, with each row's parent and term.

        Mirror images, or a methyl group's turns, differ in a few features only. What such pairings have
        in common becomes a parent row, whose term is -1; a row with no parent has the parent -1.
        """
        rows: list[tuple[np.ndarray, np.ndarray, np.ndarray]] = []
        parents, terms = [], []
        for number, (term, start) in enumerate(zip(self.terms, self.weight_starts, strict=False)):
            weights = start + np.arange(term.size)
            for images, common in _alike(term.images):
                for representative in term.images[: term.n_representatives]:
                    parent = len(rows) if common.any() else -1
                    if common.any():
                        rows.append((images[0, common], representative[common], weights[common]))
                        parents.append(-1)
                        terms.append(-1)
                    rows += [(image[~common], representative[~common], weights[~common]) for image in images]
                    parents += [parent] * len(images)
                    terms += [number] * len(images)
        return _sparsity(rows), np.array(parents), np.array(terms)


def _sparsity(rows: Sequence[tuple[np.ndarray, np.ndarray, np.ndarray]]) -> Sparsity:
    """From each row's features of a, features of b, and indices of weights."""
    of_a, of_b, cell_weight = (np.concatenate(arrays) for arrays in zip(*rows, strict=True))
    links, cell_link = np.unique(of_a * (of_b.max() + 1) + of_b, return_inverse=True)
    sizes = [len(row[0]) for row in rows]
    cell_pairing = np.repeat(np.arange(len(rows)), sizes)
    by_link = np.argsort(cell_link, kind="stable")
    arrays = (
        *np.divmod(links, of_b.max() + 1),
        starts_of(sizes),
        cell_link,
        cell_pairing,
        cell_weight,
        starts_of(np.bincount(cell_link)),
        cell_pairing[by_link],
        cell_weight[by_link],
    )
    return Sparsity(*(array.astype(INDEX) for array in arrays))


def _alike(images: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Groups of images that mostly agree, each with a mask of where all its members do."""
    while len(images):
        close = (images == images[0]).mean(axis=1) > 0.6
        yield images[close], (images[close] == images[0]).all(axis=0) & (close.sum() > 1)
        images = images[~close]


@dataclass(frozen=True, eq=False)
class Kernel:
    structure: Structure
    weights: np.ndarray  # λ of each feature of each term, term after term
    amplitudes: np.ndarray  # (terms,), eV²
    force_noise: float  # eV/Å
    energy_noise: float  # eV

    def entries(self, sparsity: Sparsity) -> tuple[np.ndarray, np.ndarray]:
        """The non-zeros of Λ by rows and by columns."""
        return self.weights[sparsity.cell_weight], self.weights[sparsity.column_weight]

    @cached_property
    def pairing_amplitudes(self) -> np.ndarray:
        return self.amplitudes[self.structure.pairing_term]

    @cached_property
    def term_weights(self) -> list[np.ndarray]:
        return np.split(self.weights, self.structure.weight_starts[1:-1])
