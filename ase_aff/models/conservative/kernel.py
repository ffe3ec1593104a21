"""The covariance function of the energy, eq. 2 and 3, as one sparse matrix.

Every term pairs each of its copies, in frame a, with each of its representatives, in frame b. Such a
*pairing* p compares feature f of a with feature g of b along a few *links* l = (f, g), so that

    s_p = Σ_l Λ_pl (x_a[f] - x_b[g])²,

where the matrix Λ (pairings, links) holds the relevances. Terms overlap, so Λ has far fewer links than
non-zeros. The code for K and its derivatives does the work of a link once, for all the pairings that use it.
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
    """One small GP of eq. 1, shared by all equivalent pieces of the molecule.

    Attributes:
        family: Its key in `terms.FAMILIES`.
        copies: (copies, size) lists of feature indices.
        n_representatives: How many of the first copies stand for the rest: one for each distinct set of
            features. The others are reorderings or mirror images of these.
    """

    family: str
    copies: np.ndarray
    n_representatives: int

    @property
    def size(self) -> int:
        return self.copies.shape[1]


class Sparsity(NamedTuple):
    """Where Λ is not zero, listed once by rows and once by columns.

    Attributes:
        link_a: (links,) the feature of frame a.
        link_b: (links,) the feature of frame b.
        pairing_starts: (pairings + 1,) where each row begins in the next three arrays.
        row_link: (nonzeros,) the link of each non-zero.
        row_pairing: (nonzeros,) its pairing.
        row_relevance: (nonzeros,) its index in `Kernel.relevances`.
        link_starts: (links + 1,) where each column begins in the next two arrays.
        column_pairing: (nonzeros,) the pairing of each non-zero.
        column_relevance: (nonzeros,) its index in `Kernel.relevances`.
    """

    link_a: np.ndarray
    link_b: np.ndarray
    pairing_starts: np.ndarray
    row_link: np.ndarray
    row_pairing: np.ndarray
    row_relevance: np.ndarray
    link_starts: np.ndarray
    column_pairing: np.ndarray
    column_relevance: np.ndarray


class IndexLists(NamedTuple):
    """Lists of `indices` end to end, and where each of them `starts` (lists + 1,)."""

    starts: np.ndarray
    indices: np.ndarray


class SharedRows(NamedTuple):
    """Λ in fewer non-zeros, for the posterior mean: each pairing is a sum of *rows* that it shares.

    The pairings of a term with one representative form a *bunch*. Its copies are mirror images, or a methyl
    group's turns, so many of them have the same features in the same places.

    Attributes:
        term: (bunches,) the term of each.
        first_rows: (bunches + 1,) where each begins among the rows.
        first_pairings: (bunches + 1,) and among the pairings.
        row_starts: (rows + 1,) where each row begins in the next three arrays.
        feature_a: (nonzeros,) the feature of frame a.
        feature_b: (nonzeros,) that of frame b, as an index into `used_b`.
        relevance: (nonzeros,) the index in `Kernel.relevances`.
        used_b: Frame b's features in the order of their first use, so that memory is read nearly in turn.
        rows_of: For each pairing, its rows, counted from the first of the bunch.
        pairings_of: For each row, its pairings, likewise.
    """

    term: np.ndarray
    first_rows: np.ndarray
    first_pairings: np.ndarray
    row_starts: np.ndarray
    feature_a: np.ndarray
    feature_b: np.ndarray
    relevance: np.ndarray
    used_b: np.ndarray
    rows_of: IndexLists
    pairings_of: IndexLists

    @property
    def work(self) -> int:
        """That of one pair of frames, in non-zeros. Adding a row to a pairing costs about one."""
        return len(self.relevance) + len(self.rows_of.indices)


def starts_of(sizes: Sequence[int] | np.ndarray) -> np.ndarray:
    """The boundaries of consecutive ranges of the given sizes."""
    return np.concatenate([[0], np.cumsum(sizes)]).astype(INDEX)


class KernelStructure:
    """All of the kernel that does not depend on hyperparameters.

    Attributes:
        relevance_starts: (terms + 1,) where each term begins in `Kernel.relevances`.
        pairing_term: (pairings,) the term of each pairing.
    """

    def __init__(self, n_atoms: int, features: Features, terms: Sequence[Term]) -> None:
        self.n_atoms, self.features, self.terms = n_atoms, features, tuple(terms)
        self.relevance_starts = starts_of([term.size for term in terms])
        self.pairing_term = np.repeat(
            range(len(terms)), [len(term.copies) * term.n_representatives for term in terms]
        )

    @cached_property
    def sparsity(self) -> Sparsity:
        """A row for each pairing."""
        rows = [
            (copy, representative, start + np.arange(term.size))
            for term, start in zip(self.terms, self.relevance_starts, strict=False)
            for copy in term.copies
            for representative in term.copies[: term.n_representatives]
        ]
        of_a, of_b, row_relevance = (np.concatenate(arrays) for arrays in zip(*rows, strict=True))
        links, row_link = np.unique(of_a * (of_b.max() + 1) + of_b, return_inverse=True)
        sizes = [len(row[0]) for row in rows]
        row_pairing = np.repeat(np.arange(len(rows)), sizes)
        by_link = np.argsort(row_link, kind="stable")
        arrays = (
            *np.divmod(links, of_b.max() + 1),
            starts_of(sizes),
            row_link,
            row_pairing,
            row_relevance,
            starts_of(np.bincount(row_link)),
            row_pairing[by_link],
            row_relevance[by_link],
        )
        return Sparsity(*(array.astype(INDEX) for array in arrays))

    @cached_property
    def shared(self) -> SharedRows:
        nonzeros, terms, uses = [], [], []
        for number, (term, start) in enumerate(zip(self.terms, self.relevance_starts, strict=False)):
            places, users = zip(*_agreements(term.copies), strict=True)
            features = [term.copies[mask.argmax(), some] for some, mask in zip(places, users, strict=True)]
            nonzeros += [
                (own, representative[some], start + some)
                for representative in term.copies[: term.n_representatives]
                for own, some in zip(features, places, strict=True)
            ]
            terms += [number] * term.n_representatives
            uses += [np.array(users)] * term.n_representatives
        of_a, of_b, relevance = (np.concatenate(arrays) for arrays in zip(*nonzeros, strict=True))
        used, firsts, among_used = np.unique(of_b, return_index=True, return_inverse=True)
        order = firsts.argsort()
        return SharedRows(
            term=np.array(terms),
            first_rows=starts_of([len(matrix) for matrix in uses]),
            first_pairings=starts_of([len(matrix.T) for matrix in uses]),
            row_starts=starts_of([len(row[0]) for row in nonzeros]),
            feature_a=of_a.astype(INDEX),
            feature_b=order.argsort()[among_used].astype(INDEX),
            relevance=relevance.astype(INDEX),
            used_b=used[order],
            rows_of=_true_in_rows([matrix.T for matrix in uses]),
            pairings_of=_true_in_rows(uses),
        )


def _agreements(copies: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Sets of places, each with a mask (copies,) of those that agree there. They cover every entry once."""
    # In each place, every copy is named by the first that has the same feature.
    names = np.array([(features[:, None] == features).argmax(axis=1) for features in copies.T])
    for pattern in np.unique(names, axis=0):
        places = np.flatnonzero((names == pattern).all(axis=1))
        for name in np.unique(pattern):
            yield places, pattern == name


def _true_in_rows(matrices: Sequence[np.ndarray]) -> IndexLists:
    counts = np.concatenate([matrix.sum(axis=1) for matrix in matrices])
    columns = np.concatenate([matrix.nonzero()[1] for matrix in matrices])
    return IndexLists(starts_of(counts), columns.astype(INDEX))


@dataclass(frozen=True, eq=False)
class Kernel:
    """A structure with its hyperparameters.

    Attributes:
        relevances: (relevances,) λ = 1 / length scale² for each feature of each term, term after term.
        amplitudes: (terms,) A of eq. 3, in eV².
        force_noise: The standard deviation of a force label, in eV/Å.
        energy_noise: That of an energy label, in eV.
    """

    structure: KernelStructure
    relevances: np.ndarray
    amplitudes: np.ndarray
    force_noise: float
    energy_noise: float

    def nonzeros(self) -> tuple[np.ndarray, np.ndarray]:
        """The values (nonzeros,) of Λ by rows, and by columns."""
        sparsity = self.structure.sparsity
        return self.relevances[sparsity.row_relevance], self.relevances[sparsity.column_relevance]

    @cached_property
    def pairing_amplitudes(self) -> np.ndarray:
        return self.amplitudes[self.structure.pairing_term]

    @cached_property
    def term_relevances(self) -> list[np.ndarray]:
        return np.split(self.relevances, self.structure.relevance_starts[1:-1])
