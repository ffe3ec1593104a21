"""Which atom of a product is which of its reactant: the numbering that changes the fewest bonds."""

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.sparse.csgraph import breadth_first_order
from scipy.spatial.distance import cdist

from ase_aff.molecule.handedness import neighbour_quartets, signed_volumes
from ase_aff.molecule.states import BondGraph

_BEAM = 4000  # partial numberings of the heavy atoms that the search carries along
_FINALISTS = 200  # equally good ones, among which the geometry decides


def fewest_changes(
    numbers: np.ndarray, known: BondGraph, other: BondGraph, kinds: np.ndarray | None = None
) -> np.ndarray:
    """The order (N,) of `other`'s atoms that suits `known` best. Both list the elements as `numbers` does.

    Among numberings that change equally few bonds, it takes one that keeps the handedness; then one
    with no four-membered ring at the saddle, which orbital symmetry mostly forbids; then the one that
    moves the atoms least.

    kinds: (N,) equal for atoms that may stand for each other, in both; by default the elements.
    """
    kinds = numbers if kinds is None else kinds
    ours, theirs = (1 / (1 + cdist(one.positions, one.positions)) for one in (known, other))
    heavy, hydrogens = np.flatnonzero(numbers > 1), np.flatnonzero(numbers == 1)

    def completed(skeleton: np.ndarray) -> np.ndarray:
        here, there = np.ix_(hydrogens, heavy), np.ix_(hydrogens, skeleton)
        changes = cdist(known.adjacency[here], other.adjacency[there], "cityblock")
        order = np.arange(len(numbers))
        order[heavy] = skeleton
        costs = changes + 0.01 * cdist(ours[here], theirs[there], "sqeuclidean")
        costs[kinds[hydrogens, None] != kinds[hydrogens]] = np.inf
        order[hydrogens] = hydrogens[linear_sum_assignment(costs)[1]]
        return with_same_hands(kinds, known, other, order)

    def rank(order: np.ndarray) -> tuple[int, int, int, float]:
        unlikeness = float(np.square(ours - theirs[np.ix_(order, order)]).sum())
        changes = changed_bonds(known, other, order)
        union = known.adjacency | other.adjacency[np.ix_(order, order)]
        return len(changes), len(_inverted(known, other, order)), _four_rings(union, changes), unlikeness

    return min(map(completed, _best_skeletons(numbers, kinds, known.adjacency, other.adjacency)), key=rank)


def changed_bonds(known: BondGraph, other: BondGraph, order: np.ndarray) -> np.ndarray:
    """The pairs (C, 2) that are bonded in just one of the two, with `other` in the given order."""
    return np.argwhere(np.triu(known.adjacency != other.adjacency[np.ix_(order, order)]))


def with_same_hands(kinds: np.ndarray, known: BondGraph, other: BondGraph, order: np.ndarray) -> np.ndarray:
    """The order, with like terminal atoms exchanged where an untouched centre would else be inverted."""
    order, is_end = order.copy(), known.adjacency.sum(axis=1) == 1
    twins = {}
    for centre in _untouched_centres(known, other, order):
        ends = np.flatnonzero(known.adjacency[centre] & is_end)
        twins[centre] = next(([a, b] for a in ends for b in ends if a < b and kinds[a] == kinds[b]), [])
    # The centres that no exchange can mend tell whether `other` is the mirror image.
    fixed = [centre for centre, pair in twins.items() if not pair]
    inverted = set(_inverted(known, other, order, mirror=False))
    is_mirrored = bool(fixed) and inverted.issuperset(fixed)
    for centre, pair in twins.items():
        if pair and (centre in inverted) != is_mirrored:
            order[pair] = order[pair[::-1]]
    return order


def is_one_step(before: np.ndarray, after: np.ndarray) -> bool:
    """Whether no atom loses more than one bond or gains more than one between two adjacencies (N, N)."""
    return bool(max((before & ~after).sum(axis=1).max(), (after & ~before).sum(axis=1).max()) <= 1)


def is_relay(before: np.ndarray, after: np.ndarray) -> bool:
    """Whether it is one step in which no changing bond lies in a strained ring, of three or four atoms."""
    changes, union = np.argwhere(np.triu(before != after)), before | after
    is_strained = (union[changes[:, 0]] & union[changes[:, 1]]).any() or _four_rings(union, changes)
    return is_one_step(before, after) and not is_strained


def _four_rings(adjacency: np.ndarray, bonds: np.ndarray) -> int:
    """How many of the bonds (B, 2) lie in a ring of four atoms."""
    (first, second), degrees = bonds.T, adjacency.sum(axis=1)
    walks = np.linalg.matrix_power(adjacency.astype(int), 3)[first, second]
    return int((walks > degrees[first] + degrees[second] - 1).sum())  # that many only go back and forth


def _untouched_centres(known: BondGraph, other: BondGraph, order: np.ndarray) -> np.ndarray:
    keeps_bonds = (known.adjacency == other.adjacency[np.ix_(order, order)]).all(axis=1)
    return np.flatnonzero(keeps_bonds & (known.adjacency.sum(axis=1) == 4))


def _inverted(known: BondGraph, other: BondGraph, order: np.ndarray, mirror: bool = True) -> np.ndarray:
    """The untouched centres of the other hand: in `other` or, if that has fewer, in its mirror image."""
    centres = _untouched_centres(known, other, order)
    quartets = neighbour_quartets(known.adjacency, centres)
    flipped = signed_volumes(quartets, known.positions) * signed_volumes(quartets, other.positions[order]) < 0
    return centres[~flipped if mirror and 2 * flipped.sum() > len(flipped) else flipped]


def _best_skeletons(
    numbers: np.ndarray, kinds: np.ndarray, ours: np.ndarray, theirs: np.ndarray
) -> np.ndarray:
    """Rows of `theirs`' atoms to stand for our heavy atoms, found by a beam search along our bonds."""
    heavy = np.flatnonzero(numbers > 1)
    elements = kinds[heavy]
    isotopes = (kinds[:, None] == np.unique(kinds[numbers == 1])).astype(int)
    our_hydrogens, their_hydrogens = (one[heavy] @ isotopes for one in (ours, theirs))
    ours, theirs = (one[np.ix_(heavy, heavy)].astype(np.int16) for one in (ours, theirs))
    sequence: list[int] = []
    for root in np.argsort(-ours.sum(axis=1), kind="stable"):
        if root not in sequence:
            sequence += breadth_first_order(ours, root, return_predecessors=False).tolist()

    beam, costs = np.zeros((1, 0), int), np.zeros(1, int)
    for depth, atom in enumerate(sequence):
        is_free = ~(beam[:, :, None] == np.arange(len(heavy))).any(axis=1)
        rows, choices = np.nonzero(is_free & (elements == elements[atom]))
        changed = np.abs(theirs[choices[:, None], beam[rows]] - ours[atom, sequence[:depth]]).sum(axis=1)
        costs = costs[rows] + changed + np.abs(their_hydrogens[choices] - our_hydrogens[atom]).sum(axis=1)
        beam = np.column_stack([beam[rows], choices])
        # Bonds to atoms that are yet to be placed must change wherever their numbers differ.
        placed = np.zeros((len(beam), len(heavy)), np.int16)
        np.put_along_axis(placed, beam, 1, axis=1)
        their_loose = np.take_along_axis((1 - placed) @ theirs, beam, axis=1)
        our_loose = ours[np.ix_(sequence[: depth + 1], sequence[depth + 1 :])].sum(axis=1)
        kept = np.argsort(costs + np.abs(their_loose - our_loose).sum(axis=1), kind="stable")[:_BEAM]
        beam, costs = beam[kept], costs[kept]
    return heavy[beam[costs == costs.min()][:_FINALISTS][:, np.argsort(sequence).astype(int)]]
