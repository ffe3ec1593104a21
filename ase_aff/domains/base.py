"""What a model is for. Shared code asks a domain, and knows nothing of bonds or of atom order itself."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from typing import Protocol, Self

import numpy as np
from ase import Atoms

from ase_aff.data.container import Tree
from ase_aff.errors import AFFError
from ase_aff.geometry.electrons import ElectronicState
from ase_aff.geometry.geometries import Geometries, batched
from ase_aff.molecule.structure import Molecule


class Matcher(Protocol):
    """Follows one `Atoms` after another, and refuses any that its domain does not hold.

    Attributes:
        is_ambiguous: Whether the last frame's energy depends on how the run got there.
    """

    is_ambiguous: bool

    def positions(self, atoms: Atoms) -> tuple[np.ndarray, np.ndarray]:
        """Positions (N, 3) in the domain's order, and the index (N,) in `atoms` of each."""

    def check_state(self, atoms: Atoms) -> None:
        """Refuse atoms that state a charge or spin which the domain does not have."""


class IsWhole(Protocol):
    def __call__(self, positions: np.ndarray, atoms: Atoms | None = None) -> bool:
        """Whether positions (N, 3) in the domain's order are sound enough to be worth a label.

        They have the elements and the cell of `atoms`, which a molecule does without.
        """


class Domain(ABC):
    """The geometries that a model accepts, and the order of the atoms in its arrays.

    Attributes:
        name: What messages call it, such as "C9H8O4" or "Cu, O".
        numbers: The distinct atomic numbers, in rising order.
        largest_frame: The most atoms in one of its training frames.
        freedoms: That frame's internal degrees of freedom.
        keeps_cell: Whether it takes any atoms of its elements, in any cell. If not, it is for one set of
            atoms, and a cell only serves to unwrap them.
        groups: The sets of equivalent atoms, if it is for one set of atoms.
        bonds: (B, 2) the pairs that are bonded in any state.
        changing_bonds: (C, 2) those of them that some state lacks.
        is_reactive: Whether there are any such.
        is_cluster: Whether it has several molecules, which may drift apart.
        molecule, n_atoms: The bonds and symmetry, and the size of every frame. Only a domain that passes
            `require_molecule` has them.
    """

    name: str
    numbers: np.ndarray
    largest_frame: int
    freedoms: int
    keeps_cell = False
    groups: tuple[tuple[int, ...], ...] = ()
    bonds = changing_bonds = np.zeros((0, 2), int)
    is_reactive = is_cluster = False
    molecule: Molecule
    n_atoms: int

    @abstractmethod
    def require_molecule(self, feature: str) -> None:
        """Refuse a feature that needs one molecule's bonds, such as "--conformers", if there are none."""

    @abstractmethod
    def matcher(self, *, follows_a_run: bool = False) -> Matcher:
        """What turns one `Atoms` after another into positions in the domain's order, or refuses it."""

    def batches(self, frames: Atoms | Iterable[Atoms]) -> list[tuple[Geometries, np.ndarray]]:
        """Each run of like frames in the domain's order, with the index (n, N) in its frame of each atom."""
        from ase_aff.domains.assembly import gather_frames  # brings ase.io, which dynamics can start without

        (given, origins), matcher, matches = gather_frames(frames), self.matcher(), []
        for atoms, origin in zip(given, origins, strict=True):
            try:
                matches.append(matcher.positions(atoms))
            except AFFError as error:
                raise type(error)(f"Cannot predict for {origin}. {error}") from None
        if not matches:
            raise AFFError("There are no frames to predict for. Give one Atoms or a list of them.")
        if self.keeps_cell:
            return [(one, np.indices(one.positions.shape[:2])[1]) for one in batched(given)]
        positions, orders = map(np.array, zip(*matches, strict=True))
        return [(Geometries(given[0].numbers[orders[0]], positions), orders)]

    def match(self, frames: Atoms | Iterable[Atoms]) -> tuple[np.ndarray, np.ndarray]:
        """The positions (n, N, 3) and indices (n, N) of `batches`, for frames of one size."""
        batches, orders = zip(*self.batches(frames), strict=True)
        return np.concatenate([one.positions for one in batches]), np.concatenate(orders)

    @abstractmethod
    def unwrap(self, atoms: Atoms) -> np.ndarray:
        """The positions (N, 3) of atoms in any order, with no molecule split by a cell that it ignores."""

    @abstractmethod
    def image_gap(self, atoms: Atoms, unwrapped: np.ndarray) -> float:
        """The least distance in Å to a periodic image that a model ignores, or infinity."""

    @abstractmethod
    def integrity(self, seen: Sequence[Geometries], reach: float = 0.0) -> IsWhole:
        """A test with room around the frames seen, and for molecules `reach` Å apart."""

    @abstractmethod
    def fingerprints(self, frames: Sequence[Geometries]) -> np.ndarray:
        """A vector (n, D) for each frame, which rigid motions and renumbering leave unchanged."""

    @abstractmethod
    def example(self) -> Atoms:
        """A typical geometry."""

    @abstractmethod
    def renumbered(self, order: np.ndarray, state: ElectronicState) -> Self:
        """The same with its atoms taken in this order (N,), and with this charge and spin."""

    @abstractmethod
    def covers(self, other: "Domain") -> bool:
        """Whether a model for this domain can guide one for another, which is numbered alike."""

    @abstractmethod
    def describe(self) -> dict[str, str]:
        """Its rows of `ase-aff info`."""

    @abstractmethod
    def stored(self) -> Tree:
        """Its groups in a model file."""
