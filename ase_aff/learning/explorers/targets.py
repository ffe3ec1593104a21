"""What a run is to learn beyond its first well: reactions, conformers and the user's coordinates."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property
from itertools import combinations
from typing import Any, Self

import numpy as np
from ase import Atoms

from ase_aff.domains.base import Domain, IsWhole
from ase_aff.domains.elements import Elements
from ase_aff.domains.one_molecule import OneMolecule
from ase_aff.errors import AFFError
from ase_aff.geometry.geometries import Geometries, batched
from ase_aff.minima.torsions import conformer_torsions
from ase_aff.molecule.bonds import bond_ratios, radius_sums
from ase_aff.molecule.states import BondGraph, is_between, linked_groups
from ase_aff.molecule.structure import Molecule
from ase_aff.molecule.thresholds import BONDED, HYDROGEN_BOND
from ase_aff.paths.ends import Ends
from ase_aff.paths.reactions import bond_changes, reaction_coordinate, with_margins
from ase_aff.sampling.coordinates import Coordinate
from ase_aff.sampling.replicas import pace_of

_REACTION_WEIGHT = 3.0  # against 1 for a torsion
# The fraction of a span without a label, beyond which it has not been crossed. A walker slips quickly
# down the side of a sharp barrier, and leaves few labels there.
_WIDEST_GAP = 1 / 3


@dataclass(frozen=True, eq=False)
class Targets:
    """A run's atoms, and what is to be driven; false if nothing is. All is in the first start's numbering.

    Attributes:
        starts: The starting geometries, which may differ in their atoms if any is periodic. The
            other fields are `drive` in run.json.
        products: Positions (N, 3) of the products, and of any guesses at saddles.
        coordinates: As the user wrote them.
        conformers: Whether to drive every torsion.
    """

    starts: list[Atoms]
    products: list[np.ndarray] = field(default_factory=list)
    coordinates: list[str] = field(default_factory=list)
    conformers: bool = False

    @classmethod
    def read(
        cls, start: Atoms, ends: Ends, coordinates: str | Iterable[str] | None, conformers: bool
    ) -> Self:
        """Check what the user asked for, before any call of the reference."""
        texts = [coordinates] if isinstance(coordinates, str) else list(coordinates or ())
        targets = cls([start], [*ends.products, *ends.saddles], texts, bool(conformers))
        if ends.saddles and len(targets.guesses) < len(ends.saddles):
            raise AFFError(
                "The guess at the saddle does not lie between the start and the product: it has no bond half "
                "made, or it changes one that they share. Check the files; give an intermediate as a product."
            )
        for coordinate in targets.own_coordinates:
            coordinate.check_defined(start)
        if not targets.weights and conformers:
            raise AFFError(
                f"{start.get_chemical_formula()} has no single bond that turns and no ring that puckers. "
                "Leave out --conformers, or name a torsion with --coordinate."
            )
        return targets

    def __bool__(self) -> bool:
        return bool(self.products or self.coordinates or self.conformers)

    def stored(self) -> dict[str, Any]:
        return {"products": self.products, "coordinates": self.coordinates, "conformers": self.conformers}

    @property
    def start(self) -> Atoms:
        return self.starts[0]

    @cached_property
    def is_periodic(self) -> bool:
        """Whether the model is local. A lone molecule has lost its cell on the way in."""
        return any(atoms.pbc.any() for atoms in self.starts)

    @cached_property
    def pace(self) -> float:
        """How many times as slowly as a molecule's hydrogens the quickest atoms vibrate."""
        return min(map(pace_of, self.starts)) if self.is_periodic else 1.0

    def like_start(self, labels: list[Atoms]) -> list[Atoms]:
        """Those of a run's labels in which a coordinate means what it does in the start."""
        if not self.is_periodic:
            return labels
        numbers, cell = self.start.numbers, self.start.cell
        computed = (frame for frame in labels if "call" in frame.info)
        return [
            one for one in computed if np.array_equal(one.numbers, numbers) and np.allclose(one.cell, cell)
        ]

    @cached_property
    def positions(self) -> np.ndarray:
        """(M, N, 3) of all the geometries given."""
        return np.array([*(atoms.positions for atoms in self.starts), *self.products])

    @cached_property
    def molecule(self) -> Molecule:
        """That of the starting frames, in any state driven to."""
        return Molecule.from_frames(self.start.numbers, self.positions, self.states)

    @cached_property
    def domain(self) -> Domain:
        if self.is_periodic:
            return Elements(np.concatenate([one.numbers for one in self.starts]), max(self.starts, key=len))
        return OneMolecule(self.molecule)

    @cached_property
    def is_whole(self) -> IsWhole:
        """Which geometries may be labelled. Fragments may go as far apart as a distance is driven."""
        if self.is_periodic:
            return self.domain.integrity(batched(self.starts))
        reaches = [one.limits[1] for one in self.own_coordinates if one.kind == "distance"]
        return self.domain.integrity(
            [Geometries(self.start.numbers, self.positions)], reach=max(reaches, default=0.0)
        )

    @cached_property
    def states(self) -> list[BondGraph]:
        """Those of the starting frames and all that are driven to; or none, if no bond is to change."""
        if self.is_periodic:
            return []
        driven_to = [*(product for *_, product in self.reactions), *self._states_driven_to()]
        if not driven_to:
            return []
        starting = Molecule.from_frames(self.start.numbers, self.positions[: len(self.starts)])
        return [*starting.states, *driven_to]

    @cached_property
    def wells(self) -> list[BondGraph]:
        """The start and the products, less those that are guesses at a saddle between two others."""
        numbers = self.start.numbers
        states = [BondGraph.of(numbers, positions) for positions in (self.start.positions, *self.products)]
        return [states[0]] + [
            state
            for state in states[1:]
            if not any(
                is_between(numbers, state.positions, first, second)
                for first, second in combinations([other for other in states if other is not state], 2)
            )
        ]

    @cached_property
    def guesses(self) -> list[np.ndarray]:
        """The positions (N, 3) of those guesses."""
        return [one for one in self.products if not any(one is well.positions for well in self.wells)]

    @cached_property
    def reactions(self) -> list[tuple[Coordinate, BondGraph, BondGraph]]:
        """Each product with the earlier well from which the fewest bonds change, the nearest first."""
        if not self.products:
            return []
        reached, waiting, reactions = self.wells[:1], self.wells[1:], []
        while waiting:
            origin, product = min(
                ((one, other) for one in reached for other in waiting),
                key=lambda pair: (pair[0].adjacency != pair[1].adjacency).sum(),
            )
            waiting.remove(product)
            reached.append(product)
            if (origin.adjacency != product.adjacency).any():  # or it is a further conformer
                coordinate = reaction_coordinate(self.start.numbers, origin.positions, product.positions)
                reactions.append((coordinate, origin, product))
        return reactions

    @cached_property
    def weights(self) -> dict[Coordinate, float]:
        """Every coordinate to drive, with a weight for how many labels it gets."""
        weights = {with_margins(coordinate): _REACTION_WEIGHT for coordinate, *_ in self.reactions}
        weights |= dict.fromkeys(self.own_coordinates, 1.0)
        if self.conformers:
            for well in self.wells:
                for torsion, weight in conformer_torsions(self.start.numbers, well.positions).items():
                    weights.setdefault(torsion, weight)
        return weights

    @cached_property
    def main_coordinates(self) -> list[Coordinate]:
        """Those that the labels must span: the reactions, then all others but rotors and puckers."""
        others = list(self.weights.items())[len(self.reactions) :]
        return [reaction[0] for reaction in self.reactions] + [one for one, weight in others if weight == 1]

    def describe(self) -> list[str]:
        """A sentence for each thing that is driven."""
        numbers = self.start.numbers
        lines = [f"The reaction {bond_changes(numbers, *ends)}." for _, *ends in self.reactions]
        if self.products and self.guesses:
            lines.append(f"Of the geometries given, {len(self.guesses)} will serve as a guess at a saddle.")
        for one in list(self.weights)[len(self.reactions) :]:
            assert one.span is not None
            first, last = (one.scale * end for end in one.span)
            reach = "all the way round" if one.is_full_turn else f"from {first:.3g} to {last:.3g} {one.unit}"
            lines.append(f"Driving {one.name(numbers)} {reach}.")
        return lines

    def uncrossed(self, labelled: np.ndarray) -> list[str]:
        """The names of the coordinates along which labels at positions (M, N, 3) leave a gap."""
        numbers, names = self.start.numbers, []
        wells = [well.positions for _, *ends in self.reactions for well in ends]
        if wells:
            everything = np.array([*wells, *labelled])
            groups = linked_groups(numbers, everything, np.zeros(len(everything), bool), renumber=False)
        for index, coordinate in enumerate(self.main_coordinates):
            low, high = coordinate.limits
            values = np.sort(np.r_[low, np.clip(coordinate.values(labelled), low, high), high])
            is_unlinked = index < len(self.reactions) and groups[2 * index] != groups[2 * index + 1]
            if is_unlinked or np.diff(values).max() > _WIDEST_GAP * (high - low):
                names.append(coordinate.name(numbers))
        return names

    @cached_property
    def own_coordinates(self) -> list[Coordinate]:
        return [Coordinate.parse(text, len(self.start)).in_cell(self.start) for text in self.coordinates]

    def _states_driven_to(self) -> list[BondGraph]:
        """The start with a bond made or broken, for each distance whose range would do that."""
        numbers, start, states = self.start.numbers, self.wells[0], []
        ratios = bond_ratios(numbers, start.positions)
        for coordinate in (one for one in self.own_coordinates if one.kind == "distance"):
            pair = coordinate.terms[0]
            if all(
                (end < BONDED * radius_sums(numbers)[pair]) == start.adjacency[pair]
                for end in coordinate.limits
            ):
                continue
            adjacency = start.adjacency.copy()
            for hydrogen in (atom for atom in pair if numbers[atom] == 1):
                # A hydrogen has one partner: it leaves the old one, or goes on along a hydrogen bond.
                acceptors = np.where(start.adjacency[hydrogen] | (numbers <= 6), np.inf, ratios[hydrogen])
                adjacency[hydrogen] = adjacency[:, hydrogen] = False
                if start.adjacency[pair] and acceptors.min() < HYDROGEN_BOND:
                    adjacency[hydrogen, acceptors.argmin()] = adjacency[acceptors.argmin(), hydrogen] = True
            adjacency[pair] = adjacency[pair[::-1]] = not start.adjacency[pair]
            states.append(BondGraph(adjacency, start.positions))
        return states
