"""The molecule that a model is for: its states, its symmetry, and which pairs of atoms may be bonded."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np
from ase.symbols import Symbols
from scipy.sparse.csgraph import shortest_path
from scipy.spatial.distance import cdist

from ase_aff.molecule.bonds import adjacency_of, bonded_fraction, covalent_pairs
from ase_aff.molecule.closure import LASTING, bond_kinds, close, copies_of, one_way
from ase_aff.molecule.graph import Graph
from ase_aff.molecule.handedness import FLAT, neighbour_quartets, normalised_volume, right_handed
from ase_aff.molecule.states import BondGraph, states_in
from ase_aff.molecule.symmetry import find_generators, orbit, orbit_labels, pair_orbit_labels, subgroup
from ase_aff.molecule.thresholds import FIRM

_SMALL_GROUP = 24


def formula_of(numbers: np.ndarray) -> str:
    return Symbols(numbers).get_chemical_formula()


@dataclass(frozen=True, eq=False)
class Molecule:
    """The bonds and symmetry of one molecule or cluster of N atoms, in one state or several.

    Attributes:
        numbers: (N,) atomic numbers.
        bonds: (B, 2) the pairs that are bonded in any state or copy of one, the lower index first.
        generators: (G, N) of the permutations, which keep all handedness or flip it all.
        reference: (N, 3) a frame of the first state, with typical bond lengths.
        bonded_fraction: (N, N) the share of the frames in which each pair was bonded.
        centres: (C,) the atoms with four lasting bonds in a tetrahedron.
        state_bonds: (S, B) which bonds each state has; no row if no bond changes. Of states that a
            permutation turns into each other, one is listed.
        state_frames: (S, N, 3) a frame of each.
        is_closed: Whether the permutations include every state's own, so that all numberings of a
            geometry that fit are equivalent.
    """

    numbers: np.ndarray
    bonds: np.ndarray
    generators: np.ndarray
    reference: np.ndarray
    bonded_fraction: np.ndarray
    centres: np.ndarray
    state_bonds: np.ndarray = field(default_factory=lambda: np.zeros((0, 0), bool))
    state_frames: np.ndarray = field(default_factory=lambda: np.zeros((0, 0, 3)))
    is_closed: bool = True

    @classmethod
    def from_frames(
        cls, numbers: np.ndarray, positions: np.ndarray, states: Sequence[BondGraph] = ()
    ) -> Self:
        """Find the molecule in unwrapped frames (M, N, 3) in one atom order, and its states if not given."""
        numbers = np.array(numbers, dtype=int)
        positions = np.asarray(positions, dtype=float)
        fraction = bonded_fraction(numbers, positions)
        states = states or states_in(numbers, positions, fraction)
        reference = states[0].positions

        def handed(kinds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            centres = _tetrahedral_centres(numbers, kinds, positions)
            return centres, right_handed(neighbour_quartets(kinds > 0, centres), reference)

        adjacencies, is_closed = close(numbers, states, lambda kinds: handed(kinds)[1])
        kinds = bond_kinds(adjacencies)
        centres, quartets = handed(kinds)
        bonds, generators = np.argwhere(np.triu(kinds)), find_generators(numbers, kinds, quartets)
        if len(adjacencies) == 1:
            return cls(numbers, bonds, generators, reference, fraction, centres)
        distinct, seen = [], set[bytes]()
        for state in states:
            if state.adjacency.tobytes() not in seen:
                distinct.append(state)
                seen |= {copy.tobytes() for copy in copies_of([state.adjacency], generators)}
        state_bonds = np.array([state.adjacency[tuple(bonds.T)] for state in distinct])
        frames = np.array([state.positions for state in distinct])
        return cls(numbers, bonds, generators, reference, fraction, centres, state_bonds, frames, is_closed)

    def renumbered(self, order: np.ndarray) -> Self:
        """The same molecule with its atoms taken in this order (N,)."""
        new = order.argsort()
        return replace(
            self,
            numbers=self.numbers[order],
            bonds=np.sort(new[self.bonds], axis=1),
            generators=new[self.generators[:, order]],
            reference=self.reference[order],
            bonded_fraction=self.bonded_fraction[np.ix_(order, order)],
            centres=np.sort(new[self.centres]),
            state_frames=self.state_frames[:, order] if self.is_reactive else self.state_frames,
        )

    @property
    def is_reactive(self) -> bool:
        """Whether any bond changes."""
        return len(self.state_bonds) > 0

    @cached_property
    def states(self) -> list[BondGraph]:
        """One of each kind of state."""
        if not self.is_reactive:
            return [BondGraph(self.adjacency, self.reference)]
        rows = zip(self.state_bonds, self.state_frames, strict=True)
        return [BondGraph(adjacency_of(self.bonds[row], len(self.numbers)), frame) for row, frame in rows]

    @cached_property
    def state_copies(self) -> np.ndarray:
        """The adjacency (copies, N, N) of every state that the permutations make of those."""
        if not self.is_reactive:
            return self.adjacency[None]
        return np.array(copies_of([state.adjacency for state in self.states], self.generators))

    @cached_property
    def state_generators(self) -> list[np.ndarray]:
        """Those (G, N) of each state's own permutations, if the molecule's do not include them all."""
        states = [] if self.is_closed else self.states
        return [find_generators(self.numbers, state.adjacency, self.quartets) for state in states]

    @cached_property
    def one_way(self) -> "Molecule":
        """The molecule with one of each set of equivalent ways to react, and the symmetry that leaves."""
        if not self.is_reactive:
            return self
        # With no lasting skeleton there is little to gain, and a small group is better learnt whole.
        identity = tuple(range(len(self.numbers)))
        if (
            LASTING not in self.bond_kinds
            and len(orbit(identity, self.generators, _SMALL_GROUP)) <= _SMALL_GROUP
        ):
            return self
        states = one_way([state.adjacency for state in self.states], self.generators)
        kinds = bond_kinds(states)
        bonds = np.argwhere(np.triu(kinds))
        return replace(
            self,
            bonds=bonds,
            generators=find_generators(self.numbers, kinds, self.quartets),
            state_bonds=np.array([state[tuple(bonds.T)] for state in states]),
            state_frames=np.repeat(self.reference[None], len(states), axis=0),
        )

    @cached_property
    def changing(self) -> np.ndarray:
        """The bonds (N, N) that some state lacks. They may have any length."""
        return self.adjacency & ~self.state_copies.all(axis=0)

    @cached_property
    def firm(self) -> np.ndarray:
        """The bonds (N, N) without which a geometry is not this molecule."""
        return self.adjacency & ~self.changing & ~self._in_orbit(self.bonded_fraction < FIRM) & self._covalent

    @cached_property
    def ever_bonded(self) -> np.ndarray:
        """The pairs (N, N) that may come within bonding distance, since they or their equivalents have."""
        return self.adjacency | self._in_orbit(self.bonded_fraction > 0)

    @cached_property
    def forbidden(self) -> np.ndarray:
        """The pairs (N, N) whose bond would make a geometry another molecule."""
        return ~self.ever_bonded & self._covalent

    @cached_property
    def bond_kinds(self) -> np.ndarray:
        """The adjacency (N, N) with lasting and changing bonds told apart, as the permutations keep it."""
        return bond_kinds(self.state_copies)

    @property
    def _covalent(self) -> np.ndarray:
        return covalent_pairs(self.numbers)

    def _in_orbit(self, pairs: np.ndarray) -> np.ndarray:
        labels = pair_orbit_labels(self.generators)
        return np.isin(labels, labels[pairs])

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
    def are_apart(self) -> np.ndarray:
        """The pairs (N, N) that no chain of bonds joins, in any state."""
        return self.bond_distances == len(self.numbers)

    @cached_property
    def fragments(self) -> tuple[tuple[int, ...], ...]:
        """The atoms of each molecule of a cluster. Those that react with each other count as one."""
        return tuple(dict.fromkeys(tuple(np.flatnonzero(~row).tolist()) for row in self.are_apart))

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
        backbone = find_generators(self._kinds_with_rotors_locked(), self.bond_kinds, self.quartets)
        moved = (backbone != np.arange(len(self.numbers))).sum(axis=1)
        return subgroup(np.vstack([backbone[np.argsort(-moved, kind="stable")], self.generators]), max_order)

    def _kinds_with_rotors_locked(self) -> np.ndarray:
        """Elements, with like terminal atoms marked so that none can trade places on their own."""
        marks = np.zeros(len(self.numbers), dtype=int)
        # Marking by place in the reference makes the backbone's symmetries send like places to like.
        remoteness = cdist(self.reference, self.reference).sum(axis=1).round(3)
        for atom, neighbours in enumerate(self.neighbours):
            ends = [end for end in neighbours if len(self.neighbours[end]) == 1]
            for element in set(self.numbers[ends]):
                twins = sorted((e for e in ends if self.numbers[e] == element), key=lambda e: -remoteness[e])
                # Handedness already tells a centre's last two twins apart.
                for mark, twin in enumerate(twins[: -2 if atom in self.centres else -1], start=1):
                    marks[twin] = mark
        return self.numbers + marks * (self.numbers.max() + 1)


def _tetrahedral_centres(numbers: np.ndarray, kinds: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """Atoms of four lasting bonds that are rarely flat; those that the graph finds alike count as one."""
    adjacency = kinds > 0
    atoms = np.flatnonzero((adjacency.sum(axis=1) == 4) & (kinds.max(axis=1) == LASTING))
    shapes = normalised_volume(neighbour_quartets(adjacency, atoms), positions)
    graph = Graph(numbers, kinds)
    colours = graph.settle(graph.colours)[0][atoms]
    return atoms[np.array([np.quantile(shapes[:, colours == c], 0.2) > FLAT for c in colours], dtype=bool)]
