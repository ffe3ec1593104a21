"""Isomorphisms of coloured bond graphs that keep handedness, by colour refinement.

An atom's colour is a hash of its surroundings. Where atoms still share a colour, one is singled out and
the colours are refined again. Handedness is part of the hash, so it prunes the search at the root and
a chain's thousands of ways to swap hydrogens are never tried.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from itertools import combinations, permutations

import numpy as np

_EVEN_PERMUTATIONS = [p for p in permutations(range(4)) if sum(a > b for a, b in combinations(p, 2)) % 2 == 0]


def _scramble(values: np.ndarray) -> np.ndarray:
    values = (values ^ (values >> np.uint64(31))) * np.uint64(0x9E3779B97F4A7C15)
    return (values ^ (values >> np.uint64(29))) * np.uint64(0xBF58476D1CE4E5B9)


_CORNER_WEIGHTS = _scramble(np.arange(1, 5, dtype=np.uint64)) | np.uint64(1)


class Graph:
    """Atoms of given kinds (N,), the kinds of their bonds (N, N), and right-handed quartets (C, 4)."""

    def __init__(self, kinds: np.ndarray, adjacency: np.ndarray, quartets: np.ndarray | None = None) -> None:
        self.colours = _scramble(kinds.astype(np.uint64) + np.uint64(1))
        self.adjacency = adjacency.astype(np.uint64)
        self._ends = self.adjacency.nonzero()
        self._bond_kinds = self.adjacency[self._ends]
        quartets = np.empty((0, 4), dtype=int) if quartets is None else quartets
        self._turns = quartets[:, _EVEN_PERMUTATIONS].reshape(-1, 4)

    def refine(self, colours: np.ndarray, rounds: int = 1) -> np.ndarray:
        for _ in range(rounds):
            surroundings = colours.copy()
            np.add.at(surroundings, self._ends[0], self._bond_kinds * _scramble(colours)[self._ends[1]])
            np.add.at(surroundings, self._turns[:, 0], _scramble(colours[self._turns] @ _CORNER_WEIGHTS))
            colours = _scramble(surroundings)
        return colours

    def settle(self, colours: np.ndarray) -> tuple[np.ndarray, int]:
        """Refine until no colour splits; return the colours and the rounds that took."""
        rounds, count = 0, 0
        while (new_count := len(np.unique(colours))) > count:
            colours, count = self.refine(colours), new_count
            rounds += 1
        return colours, rounds

    def is_kept_by(self, permutation: np.ndarray) -> bool:
        """Whether a permutation (N,) of like atoms keeps every bond and every handedness."""
        first, second = self._ends
        if not np.array_equal(self.adjacency[permutation[first], permutation[second]], self._bond_kinds):
            return False
        moved = self._turns[(permutation[self._turns] != self._turns).any(axis=1)]
        return set(map(bytes, permutation[moved])) == set(map(bytes, moved))


@dataclass(frozen=True, eq=False)
class Level:
    """The colours of a pattern once the atoms of all earlier levels are singled out."""

    colours: np.ndarray
    rounds: int
    atom: int | None  # the next to single out; None once every atom has its own colour


# Given a level, the other graph's colours and its atoms that could stand for the level's: which to try first.
Preference = Callable[[Level, np.ndarray, np.ndarray], Iterable[int]]


def _same_index_first(level: Level, colours: np.ndarray, candidates: np.ndarray) -> Iterable[int]:
    return sorted(candidates, key=lambda candidate: candidate != level.atom)


def single_out(colours: np.ndarray, atom: int) -> np.ndarray:
    marked = colours.copy()
    marked[atom] ^= np.uint64(1)
    return marked


class Pattern:
    """A graph prepared once for being looked for in others."""

    def __init__(self, graph: Graph) -> None:
        self.levels: list[Level] = []
        degrees = graph.adjacency.sum(axis=1)
        colours = graph.colours
        while True:
            colours, rounds = graph.settle(colours)
            _, kinds, counts = np.unique(colours, return_inverse=True, return_counts=True)
            shared = np.flatnonzero(counts[kinds] > 1)
            atom = int(shared[degrees[shared].argmax()]) if len(shared) else None
            self.levels.append(Level(colours, rounds, atom))
            if atom is None:
                break
            colours = single_out(colours, atom)

    def find_in(self, other: Graph, prefer: Preference = _same_index_first) -> np.ndarray | None:
        """For each of our atoms the one of `other` that stands for it, or None if the graphs differ."""
        return self.complete(other, 0, other.colours, prefer)

    def complete(
        self, other: Graph, depth: int, colours: np.ndarray, prefer: Preference = _same_index_first
    ) -> np.ndarray | None:
        """Finish a search from `colours`, in which the atoms of the first `depth` levels are singled out."""
        level = self.levels[depth]
        colours = other.refine(colours, level.rounds)
        if not np.array_equal(np.sort(colours), np.sort(level.colours)):
            return None
        if level.atom is None:
            return np.argsort(colours)[np.argsort(np.argsort(level.colours))]
        for candidate in prefer(level, colours, np.flatnonzero(colours == level.colours[level.atom])):
            found = self.complete(other, depth + 1, single_out(colours, candidate), prefer)
            if found is not None:
                return found
        return None
