"""Dropping the features of a term, or whole terms, that cost more work than they explain."""

from bisect import bisect_right

import numpy as np

from ase_aff.models.ascent import membership
from ase_aff.models.conservative.kernel import KernelStructure, Term
from ase_aff.models.conservative.terms import FAMILIES

# The work of a pairing apart from its non-zeros, in non-zeros.
_PAIRING_WORK = 6


def worth_keeping(
    structure: KernelStructure, ties: np.ndarray, scores: np.ndarray, share: float
) -> np.ndarray:
    """A mask (relevances,) that saves most work for at most a `share` of the Fisher information.

    That is the variance of the `scores` (k, relevances). Relevances with one label in `ties` (relevances,)
    stay or go together.
    """
    sizes, tied = [term.size for term in structure.terms], membership(ties)
    rows = structure.shared
    information, work = (
        tied @ (sums / tied.sum(axis=0))
        for sums in ((scores @ tied).var(axis=0), np.bincount(rows.relevance) @ tied)
    )
    overheads = _PAIRING_WORK * np.bincount(structure.pairing_term)
    essential = np.repeat([FAMILIES[term.family].is_essential for term in structure.terms], sizes)

    def kept_at(price: float) -> np.ndarray:
        """All that earns its work, at so much information for a non-zero."""
        profits = np.maximum(information - price * work, 0)
        pays = np.bincount(np.repeat(range(len(sizes)), sizes), profits) > price * overheads
        return essential | ((profits > 0) & np.repeat(pays, sizes))

    prices = np.r_[-1.0, np.unique(information / work)]  # at the first, all is kept
    count = bisect_right(
        prices, share * information.sum(), key=lambda price: information[~kept_at(price)].sum()
    )
    return kept_at(prices[count - 1])


def pruned(
    structure: KernelStructure, ties: np.ndarray, keep: np.ndarray
) -> tuple[KernelStructure, np.ndarray]:
    """The structure with only the relevances `keep`, and the factor (terms,) on each old amplitude.

    Copies that no longer differ are merged, which the factor makes up for. A term that has gone has 0.
    """
    terms: list[Term] = []
    factors = np.zeros(len(structure.terms))
    for number, term in enumerate(structure.terms):
        places = slice(*structure.relevance_starts[number : number + 2])
        if (kept := keep[places]).any():
            copies = term.copies[:, kept]
            first = np.sort(np.unique(copies, axis=0, return_index=True)[1])
            # Two orders of the same features stand for each other only if their λ match.
            sets = np.sort(copies[: term.n_representatives] * (ties.max() + 1) + ties[places][kept], axis=1)
            representatives = np.sort(np.unique(sets, axis=0, return_index=True)[1])
            order = np.r_[representatives, np.setdiff1d(first, representatives)]
            terms.append(Term(term.family, copies[order], len(representatives)))
            factors[number] = len(copies) * term.n_representatives / (len(order) * len(representatives))
    return KernelStructure(structure.n_atoms, structure.features, terms), factors
