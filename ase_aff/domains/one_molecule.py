"""One molecule or cluster, with its bonds, symmetry, charge and spin."""

from collections import Counter
from collections.abc import Sequence
from typing import Self

import numpy as np
from ase import Atoms

from ase_aff.data.container import Tree, stored_fields
from ase_aff.data.dataset import Dataset, Stack
from ase_aff.domains.base import Domain, IsWhole
from ase_aff.errors import AFFError
from ase_aff.geometry.electrons import ElectronicState
from ase_aff.geometry.geometries import Geometries, copy_geometry
from ase_aff.molecule.alignment import align_frames
from ase_aff.molecule.bonds import bond_ratios
from ase_aff.molecule.fingerprints import fingerprints, freedoms
from ase_aff.molecule.integrity import Integrity
from ase_aff.molecule.matching import Matcher, check_size
from ase_aff.molecule.periodic import image_distances, is_condensed, is_periodic, unwrap
from ase_aff.molecule.states import BondGraph
from ase_aff.molecule.structure import Molecule, formula_of
from ase_aff.molecule.thresholds import OVERLAPPING
from ase_aff.wording import counted, named

KnownStates = Sequence[BondGraph]


class OneMolecule(Domain):
    """Accepts frames of one formula and its bonds, in any atom order, and unwraps them from any cell."""

    # These need no molecule, and so serve before one is found.
    align = staticmethod(align_frames)
    unwrap = staticmethod(unwrap)

    @staticmethod
    def fingerprints(frames: Sequence[Geometries]) -> np.ndarray:
        return fingerprints(np.concatenate([one.positions for one in frames]))

    def __init__(self, molecule: Molecule, state: ElectronicState | None = None) -> None:
        self.molecule, self._state = molecule, state or ElectronicState()
        self.name, self.is_reactive = molecule.formula, molecule.is_reactive
        self.numbers = np.unique(molecule.numbers)
        self.n_atoms = self.largest_frame = len(molecule.numbers)
        self.freedoms, self.groups = freedoms(self.n_atoms), molecule.pe_sets
        self.bonds, self.changing_bonds = molecule.bonds, np.argwhere(np.triu(molecule.changing))
        self.is_cluster = len(molecule.fragments) > 1

    @classmethod
    def found_in(cls, data: Stack, more: np.ndarray | None = None, states: KnownStates = ()) -> Self:
        """That of the frames and of any more positions (n, N, 3), with the states that they show or these."""
        seen = data.positions if more is None else np.concatenate([data.positions, more])
        return cls(Molecule.from_frames(data.numbers, seen, states), data.state)

    @classmethod
    def from_stored(cls, tree: Tree, data: Dataset) -> Self:
        """The inverse of `stored`. The charge and spin are kept with the frames."""
        return cls(Molecule(**tree["molecule"]), data.state)

    def stored(self) -> Tree:
        return {"molecule": stored_fields(self.molecule)}

    def require_molecule(self, feature: str) -> None:
        pass

    def matcher(self, *, follows_a_run: bool = False) -> Matcher:
        return Matcher(self.molecule, self._state, follows_a_run=follows_a_run)

    def image_gap(self, atoms: Atoms, unwrapped: np.ndarray) -> float:
        return image_distances(atoms, unwrapped).min() if is_periodic(atoms) else np.inf

    def integrity(self, seen: Sequence[Geometries], reach: float = 0.0) -> IsWhole:
        integrity = Integrity(self.molecule, np.concatenate([one.positions for one in seen]), reach)
        return lambda positions, atoms=None: integrity.holds(positions)

    def example(self) -> Atoms:
        return Atoms(self.molecule.numbers, self.molecule.reference)

    def renumbered(self, order: np.ndarray, state: ElectronicState) -> Self:
        return type(self)(self.molecule.renumbered(order), state)

    def covers(self, other: Domain) -> bool:
        forbidden, firm = self.molecule.forbidden, self.molecule.firm
        return not any(
            (state.adjacency & forbidden).any() or (firm & ~state.adjacency).any()
            for state in other.molecule.states
        )

    def describe(self) -> dict[str, str]:
        molecule = self.molecule
        rows = {"Molecule": f"{self.name}: {self.n_atoms} atoms, {counted(len(molecule.bonds), 'bond')}"}
        if self.is_cluster:
            counts = Counter(formula_of(molecule.numbers[list(atoms)]) for atoms in molecule.fragments)
            rows["A cluster of"] = ", ".join(f"{count} {formula}" for formula, count in counts.items())
        rows["Charge and spin"] = str(self._state)
        if self.is_reactive:
            states = f"{len(molecule.states)} distinct, {len(molecule.state_copies)} with their equivalents"
            rows["Bonds that change"] = ", ".join(named(molecule.numbers, one) for one in self.changing_bonds)
            rows["States"] = states if molecule.is_closed else f"{states}, which are not all"
        return rows


def isolated(frame: Atoms, origin: str, state: ElectronicState | None = None) -> Atoms:
    """The molecule in one piece with no cell, constraint or label, and in `state` where it states none."""
    check_size(frame, origin)
    positions = unwrap(frame)
    if is_condensed(frame, positions):
        raise AFFError(f"{origin} is a crystal or another periodic system. Give one molecule or cluster.")
    if len(frame) > 1 and (closest := bond_ratios(frame.numbers, positions)).min() < OVERLAPPING:
        first, second = np.unravel_index(closest.argmin(), closest.shape)
        raise AFFError(
            f"Atoms {first} and {second} of {origin} overlap. Check the geometry, and that it is in Å."
        )
    return copy_geometry(frame, positions, state=state, cell=False)
