"""Any neutral atoms of a few elements, in any order, and in any cell or none."""

from collections.abc import Iterable, Sequence
from typing import Self

import numpy as np
from ase import Atoms
from ase.data import chemical_symbols, covalent_radii

from ase_aff.data.container import Tree
from ase_aff.data.dataset import Dataset
from ase_aff.domains.base import Domain, IsWhole
from ase_aff.errors import AFFError, WrongMoleculeError
from ase_aff.geometry.cells import check_cell
from ase_aff.geometry.electrons import ElectronicState, charge_of, statement_of
from ase_aff.geometry.geometries import Geometries, copy_geometry
from ase_aff.geometry.neighbours import neighbours
from ase_aff.molecule.matching import COINCIDENT, check_finite

MAX_ELEMENTS = 8
# No pair may be nearer than this share of the least distance seen, or of its covalent radii's sum.
_CRUSHED = 0.75
_NEAR = 1.0  # Å: how far the matcher looks for atoms that might come to coincide
# A fingerprint counts the neighbours at this many distances, up to this one in Å.
_BINS, _REACH = 24, 5.0
_DIMENSIONS = 96


class Elements(Domain):
    """Never renumbers or wraps atoms. It has no spin, which frames of several sizes cannot share."""

    keeps_cell = True

    def __init__(self, numbers: Iterable[int], example: Atoms, largest_frame: int | None = None) -> None:
        self.numbers = np.unique(list(numbers))
        self.name = symbols_of(self.numbers)
        if len(self.numbers) > MAX_ELEMENTS:
            raise AFFError(
                f"The frames have {len(self.numbers)} elements ({self.name}), and a model can have "
                f"{MAX_ELEMENTS} at most. Train on the frames of the elements that you need."
            )
        if 0 in self.numbers:
            raise AFFError("The frames have atoms of no element (X). Give each its element, or remove them.")
        self.largest_frame = largest_frame or len(example)
        self.freedoms = max(3 * self.largest_frame - 3, 1)
        self._example = copy_geometry(example)

    @classmethod
    def found_in(cls, data: Dataset, more: Iterable[int] = ()) -> Self:
        """That of the frames, and of any more atomic numbers."""
        numbers = {*more, *(number for stack in data.stacks for number in stack.numbers.tolist())}
        largest = max(len(stack.numbers) for stack in data.stacks)
        return cls(numbers, max(data.stacks, key=len).frame(0), largest)

    @classmethod
    def from_stored(cls, tree: Tree, data: Dataset) -> Self:
        """The inverse of `stored`."""
        return cls.found_in(data, tree["elements"]["numbers"].tolist())

    def stored(self) -> Tree:
        return {"elements": {"numbers": self.numbers}}

    def require_molecule(self, feature: str) -> None:
        raise AFFError(
            f"{feature} needs the bonds of one molecule, and a local model of {self.name} knows of no bonds. "
            "Use a model of that molecule alone, trained on frames with no periodic neighbours."
        )

    def matcher(self, *, follows_a_run: bool = False) -> "_Matcher":
        return _Matcher(self.numbers)

    def unwrap(self, atoms: Atoms) -> np.ndarray:
        return atoms.get_positions()

    def image_gap(self, atoms: Atoms, unwrapped: np.ndarray) -> float:
        return np.inf

    def integrity(self, seen: Sequence[Geometries], reach: float = 0.0) -> IsWhole:
        """Bonds may break and form, so only a crushed geometry is not whole."""
        radii = covalent_radii[self.numbers]
        closest = radii[:, None] + radii
        for batch in seen:
            kinds = self.numbers.searchsorted(batch.numbers)
            for pairs in batch.pairs(closest.max()):
                np.minimum.at(closest, (kinds[pairs.first], kinds[pairs.second]), pairs.distances)
        least = _CRUSHED * closest

        def is_whole(positions: np.ndarray, atoms: Atoms | None = None) -> bool:
            assert atoms is not None
            try:
                check_geometry(Atoms(positions=positions, cell=atoms.cell, pbc=atoms.pbc), "")
            except AFFError:
                return False
            kinds = self.numbers.searchsorted(atoms.numbers)
            pairs = neighbours(positions, atoms.cell.array, atoms.pbc, least.max())
            return bool((pairs.distances >= least[kinds[pairs.first], kinds[pairs.second]]).all())

        return is_whole

    def fingerprints(self, frames: Sequence[Geometries]) -> np.ndarray:
        """The composition, and each pair of elements' radial distribution, which a supercell shares."""
        count, rows = len(self.numbers), []
        for batch in frames:
            kinds = self.numbers.searchsorted(batch.numbers)
            for pairs in batch.pairs(_REACH):
                # Each distance is shared between two bins and fades at the last, so that nothing jumps.
                scaled = pairs.distances / _REACH
                bins, upper = np.divmod(np.minimum(scaled * (_BINS - 1), _BINS - 1.000001), 1)
                places = (kinds[pairs.first] * count + kinds[pairs.second]) * _BINS + bins.astype(int)
                weights, size = 1 - scaled, count**2 * _BINS
                radial = np.bincount(places, weights * (1 - upper), size)
                radial = radial + np.bincount(places + 1, weights * upper, size)
                rows.append(np.r_[radial, np.bincount(kinds, minlength=count)] / len(kinds))
        points = np.array(rows)
        if points.shape[1] > _DIMENSIONS:
            projection = np.random.default_rng(0).normal(size=(points.shape[1], _DIMENSIONS))
            points = points @ projection / np.sqrt(_DIMENSIONS)
        return points - points.mean(axis=0)

    def example(self) -> Atoms:
        return self._example.copy()

    def renumbered(self, order: np.ndarray, state: ElectronicState) -> Self:
        return self

    def covers(self, other: Domain) -> bool:
        return bool(np.isin(other.numbers, self.numbers).all())

    def describe(self) -> dict[str, str]:
        return {"Elements": f"{self.name}, in any number and any cell"}


class _Matcher:
    """Checks a geometry again only once it has moved far enough for atoms to have met."""

    is_ambiguous = False

    def __init__(self, known: np.ndarray) -> None:
        self._known = known
        self._accepted_statement: list = []
        self._setting = b""
        self._order = np.arange(0)
        self._anchor, self._slack = np.zeros((0, 3)), 0.0

    def positions(self, atoms: Atoms) -> tuple[np.ndarray, np.ndarray]:
        setting = atoms.numbers.tobytes() + atoms.pbc.tobytes()
        vectors = np.concatenate([atoms.positions, atoms.cell.array])
        if not (setting == self._setting and np.abs(vectors - self._anchor).max() < self._slack):
            self._check_elements(atoms)
            closest = check_geometry(atoms, "This geometry")
            # Two atoms and two cell vectors that each move this far along every axis close no gap.
            self._setting, self._anchor, self._slack = setting, vectors, (closest - COINCIDENT) / 48**0.5
            if len(atoms) != len(self._order):
                self._order = np.arange(len(atoms))
        self.check_state(atoms)
        return vectors[:-3].copy(), self._order

    def check_state(self, atoms: Atoms) -> None:
        if (statement := statement_of(atoms)) != self._accepted_statement:
            check_neutral(atoms, "this geometry")
            self._accepted_statement = statement

    def _check_elements(self, atoms: Atoms) -> None:
        unknown = np.setdiff1d(atoms.numbers, self._known)
        if len(unknown) or not len(atoms):
            found = f"include {symbols_of(unknown)}" if len(atoms) else "are empty"
            raise WrongMoleculeError(
                f"The model is for {symbols_of(self._known)}, but these atoms {found}. Use a model that "
                "was trained on all of their elements."
            )


def symbols_of(numbers: np.ndarray) -> str:
    return ", ".join(sorted(chemical_symbols[number] for number in numbers))


def check_geometry(atoms: Atoms, subject: str, apart: float = COINCIDENT) -> float:
    """Refuse a broken cell, and atoms nearer than `apart` Å. Returns the least distance, or at most 1 Å."""
    check_finite(atoms, subject)
    check_cell(atoms, subject)
    pairs = neighbours(atoms.positions, atoms.cell.array, atoms.pbc, _NEAR)
    closest = float(pairs.distances.min(initial=_NEAR))
    if closest < apart:
        pair = pairs.distances.argmin()
        first, second = sorted((pairs.first[pair], pairs.second[pair]))
        raise AFFError(
            f"{subject} has overlapping atoms: {first} and {second} are {closest:.1g} Å apart"
            f"{', counting periodic images' if atoms.pbc.any() else ''}. Move one, or remove it if it is "
            "a duplicate; and check that the positions are in Å."
        )
    return closest


def check_neutral(atoms: Atoms, origin: str) -> None:
    if charge := charge_of(atoms, origin):
        raise WrongMoleculeError(
            f"The net charge of {origin} is {charge:+d}, and a local model is for neutral systems alone. Add "
            "counter-ions; or if it is neutral, correct its info or initial charges."
        )
