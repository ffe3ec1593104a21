"""Closing a molecule's states under their own symmetries.

If a hydrogen moves to make a methyl group, that group's three hydrogens are alike, so any of them may be
the one that moves back. With those copies of the states added, every numbering of a geometry that fits
gives the same energy.
"""

from collections.abc import Callable, Sequence
from itertools import combinations

import numpy as np

from ase_aff.molecule.graph import Graph, Pattern
from ase_aff.molecule.handedness import mirrored, neighbour_quartets, right_handed
from ase_aff.molecule.mapping import is_relay
from ase_aff.molecule.states import BondGraph
from ase_aff.molecule.symmetry import Permutations, find_generators, pair_orbit_labels

# The values of a bond in a graph's adjacency. They are far apart, so that no sum of one equals the other.
LASTING, CHANGING = 1, 1009
_MOST_COPIES = 200  # of one state: each is kept in memory, and tried in recognising a frame


def bond_kinds(adjacencies: Sequence[np.ndarray] | np.ndarray) -> np.ndarray:
    """The union (N, N) of states, with 0 for no bond."""
    return np.where(np.all(adjacencies, axis=0), LASTING, np.where(np.any(adjacencies, axis=0), CHANGING, 0))


def copies_of(
    adjacencies: Sequence[np.ndarray], generators: Permutations, limit: float = np.inf
) -> list[np.ndarray]:
    """The distinct graphs that the permutations make of some, those first. Stops once over `limit`."""
    found = {adjacency.tobytes(): adjacency for adjacency in adjacencies}
    queue = list(found.values())
    for adjacency in queue:
        if len(queue) > limit:
            break
        for generator in generators:
            copy = adjacency[np.ix_(generator, generator)]
            if found.setdefault(copy.tobytes(), copy) is copy:
                queue.append(copy)
    return queue


def numberings_of(
    graph: np.ndarray, generators: Permutations, starts: Permutations = (), limit: float = np.inf
) -> tuple[np.ndarray, np.ndarray]:
    """Orders (K, N) that lay a graph (N, N) on each of its distinct copies (K, N, N), the identity first.

    The copies are those that the permutations make of the graph, and of its copies under `starts`.
    It stops once there are over `limit`.
    """
    orders, copies = list[np.ndarray](), dict[bytes, np.ndarray]()
    waiting = [np.arange(len(graph)), *starts]
    for order in waiting:
        if len(orders) > limit:
            break
        back = np.argsort(order)
        copy = graph[np.ix_(back, back)]
        if copy.tobytes() not in copies:
            copies[copy.tobytes()] = copy
            orders.append(order)
            waiting += [generator[order] for generator in generators]
    return np.array(orders), np.array(list(copies.values()))


def one_way(states: Sequence[np.ndarray], generators: np.ndarray) -> list[np.ndarray]:
    """The fewest adjacencies, each near another, of which the permutations make every state and change."""
    labels = pair_orbit_labels(generators)
    chosen = list(states[:1])

    def changes(copy: np.ndarray) -> int:
        return min(int((copy != one).sum()) for one in chosen)

    def kinds_of_change(adjacencies: Sequence[np.ndarray]) -> set[int]:
        return set(labels[bond_kinds(adjacencies) == CHANGING].tolist())

    def way_to(copies: list[np.ndarray]) -> np.ndarray:
        """A relay ends in a copy of what a direct transfer would give, but by other bonds."""
        return copies[0] if any(is_relay(one, copies[0]) for one in chosen) else min(copies, key=changes)

    waiting = [copies_of([state], generators) for state in states[1:]]
    while waiting:
        nearest = [way_to(copies) for copies in waiting]
        index = min(range(len(waiting)), key=lambda index: changes(nearest[index]))
        chosen.append(nearest[index])
        del waiting[index]
    # A product that is its reactant renumbered is no further state, but it is a further change.
    for copy in sorted(copies_of(states, generators), key=changes):
        if kinds_of_change([*chosen, copy]) > kinds_of_change(chosen):
            chosen.append(copy)
    return chosen


def close(
    numbers: np.ndarray, given: Sequence[BondGraph], quartets_of: Callable[[np.ndarray], np.ndarray]
) -> tuple[list[np.ndarray], bool]:
    """The adjacencies of the states and their copies; and whether those are all, or too many to take.

    quartets_of: the right-handed quartets (C, 4) of the centres that a union of states leaves alone.
    """
    states = copies = copies_of([state.adjacency for state in given], [])
    if len(states) == 1:
        return copies, True
    # A state alone has handedness at every centre, so it may match one that reacts with one that does not.
    own = _symmetries(
        numbers, [state.adjacency for state in given], [_own_quartets(state) for state in given]
    )
    taken: list[np.ndarray] = []
    while True:  # new copies free further centres of their handedness, which allows further permutations
        before, is_closed = bond_kinds(copies), True
        candidates = own + _symmetries(numbers, states, [quartets_of(before)] * len(states))
        for candidate in sorted(candidates, key=lambda one: _urgency(one, states[0])):
            if all(
                len(copies_of([state], [*taken, candidate], _MOST_COPIES)) <= _MOST_COPIES for state in states
            ):
                taken.append(candidate)
            else:
                is_closed = False
        copies = copies_of(states, taken)
        if np.array_equal(bond_kinds(copies), before):
            return copies, is_closed


def _urgency(permutation: np.ndarray, first: np.ndarray) -> tuple[bool, int]:
    """The first state's own symmetries go first, so that any of its like molecules may react."""
    is_foreign = not np.array_equal(first[np.ix_(permutation, permutation)], first)
    return is_foreign, int(np.count_nonzero(permutation != np.arange(len(permutation))))


def _own_quartets(state: BondGraph) -> np.ndarray:
    centres = np.flatnonzero(state.adjacency.sum(axis=1) == 4)
    return right_handed(neighbour_quartets(state.adjacency, centres), state.positions)


def _symmetries(
    numbers: np.ndarray, states: Sequence[np.ndarray], quartets: Sequence[np.ndarray]
) -> list[np.ndarray]:
    """Permutations that turn a state into itself or into another, given each one's quartets."""
    graphs = list(zip(states, quartets, strict=True))
    found = [generator for graph in graphs for generator in find_generators(numbers, *graph)]
    patterns = [Pattern(Graph(numbers, *graph)) for graph in graphs]
    for first, second in combinations(range(len(states)), 2):
        for hand in (quartets[second], mirrored(quartets[second])):
            if (permutation := patterns[first].find_in(Graph(numbers, states[second], hand))) is not None:
                found.append(permutation)
                break
    return found
