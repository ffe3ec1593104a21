"""Recognising a molecule in one frame: which atom is which, or that it is an isomer.

An order lists, for each of the molecule's atoms, its index in the frame. A frame is still the molecule
with bonds badly stretched, atoms colliding or a proton shared. It is an isomer once a bond is gone and
another has formed, a ring has opened or closed, or a stereocentre is inverted, unless that makes another
of the molecule's states or lies between them.
"""

from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from itertools import chain, islice

import numpy as np
from scipy.spatial.distance import cdist

from ase_aff.molecule.bonds import (
    adjacency_of,
    bond_ratios,
    bond_ratios_by_chunk,
    count_fragments,
    pair_ratios,
    radius_sums,
)
from ase_aff.molecule.graph import Graph, Level, Pattern
from ase_aff.molecule.handedness import (
    FLAT,
    neighbour_quartets,
    normalised_volume,
    right_handed,
    signed_volumes,
)
from ase_aff.molecule.states import BondGraph
from ase_aff.molecule.structure import Molecule
from ase_aff.molecule.thresholds import BONDED, BROKEN, FLUNG_OFF, FORMED, OPENED, UNSTABLE

# How many of the longest bonds, and of the shortest other pairs, of each kind are in doubt.
_DOUBTFUL_BONDS = 3
_DOUBTFUL_PAIRS = 12


class Recogniser:
    """Finds the order of a frame's atoms. Frames must be unwrapped and have the molecule's formula."""

    def __init__(self, molecule: Molecule) -> None:
        self.molecule = molecule
        numbers = molecule.numbers
        self._firm, self._never = molecule.firm, molecule.forbidden
        self._heavy = np.outer(numbers > 1, numbers > 1)
        # The distances between which each pair lies in an intact frame.
        bonding = np.where(self._firm, BONDED, BROKEN) * radius_sums(numbers)
        self._longest = np.where(molecule.adjacency & ~molecule.changing, bonding, np.inf)
        self._shortest = np.where(molecule.ever_bonded, 0, BONDED * radius_sums(numbers))
        np.fill_diagonal(self._shortest, 0)
        self._templates = [_Template(molecule, state) for state in molecule.states]
        self._changing = np.argwhere(np.triu(molecule.changing))
        self._in_state = molecule.state_copies[:, self._changing[:, 0], self._changing[:, 1]]

    def find_order(
        self, numbers: np.ndarray, positions: np.ndarray, hints: Sequence[np.ndarray]
    ) -> np.ndarray | None:
        """The order that fits best, a hint if that fits as well as any; None for an isomer."""
        for hint in hints:
            if self.fits_exactly(positions[hint]):
                return hint
        ratios = bond_ratios(numbers, positions)
        if self.molecule.is_reactive:
            orders = [hint for hint in hints if self._is_plausible(positions[hint])]
            orders = [order for order in orders if self._keeps_handedness(positions[order])]
            for template in self._templates:
                guesses = template.likely_bonds(numbers, ratios, np.inf)
                orders += self._first_order(template, numbers, positions, guesses, hints)
            orders.sort(key=lambda order: round(self._misfit(positions[order]), 9))
        else:
            (template,) = self._templates
            options = [hint[template.bonds] for hint in hints if self._is_plausible(positions[hint])]
            options.sort(key=lambda bonds: ratios[tuple(bonds.T)].sum())
            bound = ratios[tuple(options[0].T)].sum() if options else np.inf
            guesses = chain(template.likely_bonds(numbers, ratios, bound - 1e-9), options)
            orders = self._first_order(template, numbers, positions, guesses, hints)
        return next(chain(orders, (hint for hint in hints if self._is_scrambled(positions[hint]))), None)

    def fits_exactly(self, positions: np.ndarray) -> bool:
        """Whether positions in the molecule's order have just the bonds of a state, and its handedness."""
        if self.molecule.is_reactive:
            bonded = pair_ratios(self.molecule.numbers, positions[None], self._changing) < BONDED
            if not (bonded == self._in_state).all(axis=1).any():
                return False
        return self._has_its_bonds(positions) and bool(self._keeps_handedness(positions))

    def are_equivalent(self, order: np.ndarray, other: np.ndarray, positions: np.ndarray) -> bool:
        """Whether two orders of a frame differ only by one of the molecule's permutations."""
        permutation, kinds = np.argsort(order)[other], self.molecule.bond_kinds
        return np.array_equal(order, other) or (
            np.array_equal(kinds[np.ix_(permutation, permutation)], kinds)
            and bool(self._keeps_handedness(positions[order]))
        )

    def _misfit(self, positions: np.ndarray) -> float:
        """How far positions in the molecule's order are from having the bonds of the nearest state."""
        ratios = bond_ratios(self.molecule.numbers, positions)
        bondedness = np.clip((BROKEN - ratios) / (BROKEN - FORMED), 0, 1)
        return float(np.square(bondedness - self.molecule.state_copies).sum(axis=(1, 2)).min())

    def can_keep(self, positions: np.ndarray) -> np.ndarray:
        """Which frames (M, N, 3) can stay in this order, even if another would make the bonds shorter."""
        # Only those with a bond opened or formed need a closer look.
        is_strained = [
            (self._firm & (ratios > OPENED) | self._never & (ratios < FORMED)).any((1, 2))
            for ratios in bond_ratios_by_chunk(self.molecule.numbers, positions)
        ]
        fits = self._keeps_handedness(positions)
        for index in np.flatnonzero(np.concatenate(is_strained)):
            fits[index] &= self._is_plausible(positions[index])
        return fits

    def _keeps_handedness(self, positions: np.ndarray) -> np.ndarray:
        """For positions (..., N, 3), whether all the centres are kept or all flipped."""
        quartets = self.molecule.quartets
        if len(quartets) < 2:
            return np.ones(positions.shape[:-2], dtype=bool)
        return (signed_volumes(quartets, positions) > 0).sum(axis=-1) % len(quartets) == 0

    def _is_plausible(self, positions: np.ndarray) -> bool:
        """Whether positions in the molecule's order can be the molecule under strain."""
        ratios = bond_ratios(self.molecule.numbers, positions)
        if ratios.min() > UNSTABLE and self._has_another_skeleton(ratios):
            return False
        broken = self._firm & (ratios > BROKEN)
        if not broken.any():
            return True
        # One piece pulled off, and attached nowhere else, is a point on a dissociation curve.
        adjacency = self.molecule.adjacency
        return bool(
            broken.sum() == 2
            and not (ratios[self._never] < BONDED).any()
            and count_fragments(adjacency & ~broken) > count_fragments(adjacency)
        )

    def is_torn(self, positions: np.ndarray) -> bool:
        """Whether positions in the molecule's order are no intact molecule at all, this or another."""
        ratios = bond_ratios(self.molecule.numbers, positions)
        has_split = count_fragments(ratios < BROKEN) > count_fragments(self._firm)
        return (ratios.min() < UNSTABLE or has_split) and not self.fits_exactly(positions)

    def _has_another_skeleton(self, ratios: np.ndarray) -> bool:
        """Whether heavy atoms' bonds have opened or formed in a way that no one stray atom explains."""
        opened = self._heavy & self._firm & (ratios > OPENED)
        if opened.sum() > 2 * opened.sum(axis=1).max():
            return True
        # A hydrogen's new contact alone may be a shared proton; beside an opened bond it is a shift.
        formed = self._never & (ratios < FORMED) & (opened.any() or self._heavy)
        if not formed.any():
            return False
        # An atom pushed away from one neighbour comes close to the neighbours of its others.
        held = self.molecule.adjacency & (ratios < BONDED)
        lost = (self._firm & ~held).sum(axis=1)
        for stray in np.flatnonzero(lost):
            within_reach = held[held[stray]].any(axis=0) | (lost[stray] > 1)
            if formed.sum() == 2 * formed[stray, within_reach].sum():
                return False
        return True

    def _has_its_bonds(self, positions: np.ndarray) -> bool:
        distances = cdist(positions, positions)
        return bool(((distances <= self._longest) & (distances >= self._shortest)).all())

    def _is_scrambled(self, positions: np.ndarray) -> bool:
        """Whether it is the molecule shaken so hard that its bonds can no longer be read from distances."""
        ratios = bond_ratios(self.molecule.numbers, positions)
        return bool(ratios.min() < UNSTABLE and (ratios[self._firm] < FLUNG_OFF).all())

    def _first_order(
        self,
        template: "_Template",
        numbers: np.ndarray,
        positions: np.ndarray,
        guesses: Iterable[np.ndarray],
        hints: Sequence[np.ndarray],
    ) -> list[np.ndarray]:
        """The order from the first guess at the frame's bonds that gives one, or none."""
        orders = (self._order_from_bonds(template, numbers, positions, bonds, hints) for bonds in guesses)
        return list(islice((order for order in orders if order is not None), 1))

    def _order_from_bonds(
        self,
        template: "_Template",
        numbers: np.ndarray,
        positions: np.ndarray,
        bonds: np.ndarray,
        hints: Sequence[np.ndarray],
    ) -> np.ndarray | None:
        """An order that lays a state's bonds on the given ones, if there is a plausible one."""
        adjacency = adjacency_of(bonds, len(numbers))
        order = next((hint for hint in hints if adjacency[tuple(hint[template.bonds].T)].all()), None)
        if order is not None and self._keeps_handedness(positions[order]):
            return order if self._is_plausible(positions[order]) else None
        if order is None:
            order = template.search(template.plain_pattern, [Graph(numbers, adjacency)], positions)
        if order is None or not self._is_plausible(positions[order]):
            return None
        if not len(self.molecule.centres):
            return order
        quartets = neighbour_quartets(adjacency, order[self.molecule.centres])
        hands = [Graph(numbers, adjacency, right_handed(quartets, sign * positions)) for sign in (1, -1)]
        handed = template.search(template.handed_pattern, hands, positions)
        if handed is not None:
            return handed
        is_stereoisomer = (
            self._has_its_bonds(positions[order]) and normalised_volume(quartets, positions).min() > FLAT
        )
        return None if is_stereoisomer else order


class _Template:
    """One of the molecule's states, prepared for being looked for in frames."""

    def __init__(self, molecule: Molecule, state: BondGraph) -> None:
        self._molecule, self._adjacency = molecule, state.adjacency
        self.bonds = np.argwhere(np.triu(state.adjacency))
        self._distances = cdist(state.positions, state.positions)

    def likely_bonds(self, numbers: np.ndarray, ratios: np.ndarray, bound: float) -> Iterator[np.ndarray]:
        """Guesses at the frame's bonds (B, 2) with a total bond ratio under `bound`, the least first.

        The first takes, for each pair of elements, as many of the closest pairs as the state has bonds.
        The others exchange one of those for another pair.
        """
        molecule = self._molecule
        pairs = np.column_stack(np.triu_indices(len(numbers), 1))
        lengths = ratios[tuple(pairs.T)]
        by_length = np.argsort(lengths)
        kinds = _pair_kinds(numbers, pairs)[by_length]
        chosen: list[int] = []
        exchanges = []
        for kind, count in zip(
            *np.unique(_pair_kinds(molecule.numbers, self.bonds), return_counts=True), strict=True
        ):
            bonds, others = np.split(by_length[kinds == kind], [count])
            others = others[: max(_DOUBTFUL_PAIRS, np.count_nonzero(lengths[others] < BROKEN))]
            chosen.extend(bonds)
            exchanges += [
                (lengths[new] - lengths[old], old, new) for old in bonds[-_DOUBTFUL_BONDS:] for new in others
            ]
        closest = np.array(chosen, dtype=int)
        allowance = bound - lengths[closest].sum()
        valences = _valences(molecule.numbers, self.bonds)
        for extra, old, new in [(0.0, -1, -1), *sorted(exchanges)]:
            if extra >= allowance:
                return
            guess = pairs[np.where(closest == old, new, closest)]
            if _valences(numbers, guess) == valences:
                yield guess

    def search(self, pattern: Pattern, graphs: list[Graph], positions: np.ndarray) -> np.ndarray | None:
        """Of the equivalent orders, take one that makes the frame look like the reference.

        That makes the choice a matter of geometry alone, whatever order the atoms came in.
        """
        distances = cdist(positions, positions)

        def most_alike_first(level: Level, colours: np.ndarray, candidates: np.ndarray) -> list[int]:
            wanted = _view(self._distances[level.atom], level.colours)
            return sorted(candidates, key=lambda atom: _unlikeness(_view(distances[atom], colours), wanted))

        orders = [
            order for graph in graphs if (order := pattern.find_in(graph, most_alike_first)) is not None
        ]
        return min(
            orders,
            key=lambda order: _unlikeness(distances[np.ix_(order, order)], self._distances),
            default=None,
        )

    @cached_property
    def plain_pattern(self) -> Pattern:
        return Pattern(Graph(self._molecule.numbers, self._adjacency))

    @cached_property
    def handed_pattern(self) -> Pattern:
        return Pattern(Graph(self._molecule.numbers, self._adjacency, self._molecule.quartets))


def _pair_kinds(numbers: np.ndarray, pairs: np.ndarray) -> np.ndarray:
    """One integer for each pair of elements."""
    return np.sort(numbers[pairs], axis=1) @ [1000, 1]


def _valences(numbers: np.ndarray, bonds: np.ndarray) -> bytes:
    """A quick fingerprint: how many atoms of each element have each number of bonds."""
    return np.sort(1000 * numbers + np.bincount(bonds.ravel(), minlength=len(numbers))).astype(int).tobytes()


def _view(distances: np.ndarray, colours: np.ndarray) -> np.ndarray:
    """One atom's distances to all, in an order that does not depend on how they are numbered."""
    return distances[np.lexsort((distances, colours))]


def _unlikeness(distances: np.ndarray, others: np.ndarray) -> float:
    # Near atoms count most: far ones move with every change of conformation.
    return float(np.square(1 / (1 + distances) - 1 / (1 + others)).sum())
