"""The molecule that a model is for."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from ase.symbols import Symbols
from scipy.sparse.csgraph import shortest_path
from scipy.spatial.distance import cdist

from ase_aff.molecule.bonds import adjacency_of, bonded_fraction
from ase_aff.molecule.graph import Graph
from ase_aff.molecule.handedness import FLAT, neighbour_quartets, plumpness, right_handed
from ase_aff.molecule.symmetry import find_generators, orbit_labels, subgroup

# Low enough to bond a hopping proton to both partners, high enough to ignore collisions.
_BONDED_SHARE = 0.1


def formula_of(numbers: np.ndarray) -> str:
    return Symbols(numbers).get_chemical_formula()


@dataclass(frozen=True, eq=False)
class Molecule:
    """The bonds and symmetry of one molecule or cluster. Every field is a plain array."""

    numbers: np.ndarray  # (N,)
    bonds: np.ndarray  # (B, 2), the lower index first
    generators: np.ndarray  # (G, N), of the permutations that keep all handedness or flip it all
    reference: np.ndarray  # (N, 3), a frame with typical bond lengths
    bonded_fraction: np.ndarray  # (N, N), the share of frames in which each pair was bonded
    centres: np.ndarray  # (C,), the atoms with four bonds in a tetrahedron

    @classmethod
    def from_frames(cls, numbers: np.ndarray, positions: np.ndarray) -> Self:
        """Find the molecule in unwrapped frames (M, N, 3) that share one atom order."""
        numbers = np.array(numbers, dtype=int)
        positions = np.asarray(positions, dtype=float)
        fraction = bonded_fraction(numbers, positions)
        adjacency = fraction > _BONDED_SHARE
        bonds = np.argwhere(np.triu(adjacency))
        lengths = np.linalg.norm(positions[:, bonds[:, 0]] - positions[:, bonds[:, 1]], axis=-1)
        reference = positions[np.square(lengths - np.median(lengths, axis=0)).sum(axis=1).argmin()].copy()
        centres = _tetrahedral_centres(numbers, adjacency, positions)
        quartets = right_handed(neighbour_quartets(adjacency, centres), reference)
        return cls(
            numbers, bonds, find_generators(numbers, adjacency, quartets), reference, fraction, centres
        )

    @cached_property
    def formula(self) -> str:
        return formula_of(self.numbers)

    @cached_property
    def adjacency(self) -> np.ndarray:
        return adjacency_of(self.bonds, len(self.numbers))

    @cached_property
    def neighbours(self) -> tuple[tuple[int, ...], ...]:
        return tuple(tuple(np.flatnonzero(row).tolist()) for row in self.adjacency)

    @cached_property
    def bond_distances(self) -> np.ndarray:
        """How many bonds apart each pair is, (N, N); N for atoms of different fragments."""
        steps = shortest_path(self.adjacency, directed=False, unweighted=True)
        return np.minimum(steps, len(self.numbers)).astype(int)

    @cached_property
    def quartets(self) -> np.ndarray:
        """The neighbours (C, 4) of each centre, right-handed in the reference frame."""
        return right_handed(neighbour_quartets(self.adjacency, self.centres), self.reference)

    @cached_property
    def pe_sets(self) -> tuple[tuple[int, ...], ...]:
        """The sets of permutationally equivalent atoms."""
        labels = orbit_labels(self.generators, len(self.numbers))
        return tuple(tuple(np.flatnonzero(labels == label).tolist()) for label in range(labels.max() + 1))

    def small_group(self, max_order: int) -> np.ndarray:
        """A subgroup (S, N), identity first: all of the group if it fits, else the backbone's part first."""
        backbone = find_generators(self._kinds_with_rotors_locked(), self.adjacency, self.quartets)
        moved = (backbone != np.arange(len(self.numbers))).sum(axis=1)
        return subgroup(np.vstack([backbone[np.argsort(-moved, kind="stable")], self.generators]), max_order)

    def _kinds_with_rotors_locked(self) -> np.ndarray:
        """Elements, with like terminal atoms marked so that none can trade places on their own."""
        marks = np.zeros(len(self.numbers), dtype=int)
        # Marking by place in the reference makes the backbone's symmetries send like places to like.
        remoteness = cdist(self.reference, self.reference).sum(axis=1)
        for atom, neighbours in enumerate(self.neighbours):
            ends = [end for end in neighbours if len(self.neighbours[end]) == 1]
            for element in set(self.numbers[ends]):
                twins = sorted((e for e in ends if self.numbers[e] == element), key=lambda e: -remoteness[e])
                # Handedness already tells a centre's last two twins apart.
                for mark, twin in enumerate(twins[: -2 if atom in self.centres else -1], start=1):
                    marks[twin] = mark
        return self.numbers + marks * (self.numbers.max() + 1)


def _tetrahedral_centres(numbers: np.ndarray, adjacency: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """Four-bonded atoms that are rarely flat, judged together where the graph cannot tell them apart."""
    atoms = np.flatnonzero(adjacency.sum(axis=1) == 4)
    shapes = plumpness(neighbour_quartets(adjacency, atoms), positions)
    graph = Graph(numbers, adjacency)
    colours = graph.settle(graph.colours)[0][atoms]
    return atoms[np.array([np.quantile(shapes[:, colours == c], 0.2) > FLAT for c in colours], dtype=bool)]
