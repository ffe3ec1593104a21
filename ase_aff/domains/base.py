"""What a model is for. Shared code asks a domain, and knows nothing of bonds or of atom order itself."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from typing import Self

import numpy as np
from ase import Atoms

from ase_aff.data.container import Tree
from ase_aff.errors import AFFError
from ase_aff.geometry.electrons import ElectronicState
from ase_aff.molecule.matching import Matcher
from ase_aff.molecule.structure import Molecule

# Says whether positions (N, 3), in the domain's order, are sound enough to be worth a label.
IsWhole = Callable[[np.ndarray], bool]


class Domain(ABC):
    """The geometries that a model accepts, and the order of the atoms in its arrays.

    Attributes:
        name: What messages call it, such as "C9H8O4".
        n_atoms: The size of a frame.
        freedoms: A frame's internal degrees of freedom.
        keeps_cell: Whether the cell is part of a geometry. If not, it only serves to unwrap the atoms.
        groups: The sets of equivalent atoms.
        bonds: (B, 2) the pairs that are bonded in any state.
        changing_bonds: (C, 2) those of them that some state lacks.
        is_reactive: Whether there are any such.
        is_cluster: Whether it has several molecules, which may drift apart.
        molecule: The bonds and symmetry, for the molecular methods and for reactions alone.
    """

    name: str
    n_atoms: int
    freedoms: int
    groups: tuple[tuple[int, ...], ...]
    bonds: np.ndarray
    changing_bonds: np.ndarray
    is_reactive: bool
    keeps_cell = False
    is_cluster: bool
    molecule: Molecule

    @abstractmethod
    def matcher(self, *, follows_a_run: bool = False) -> Matcher:
        """What turns one `Atoms` after another into positions in the domain's order, or refuses it."""

    def match(self, frames: Atoms | Iterable[Atoms]) -> tuple[np.ndarray, np.ndarray]:
        """Positions (n, N, 3) in the domain's order, and the index (n, N) in its frame of each atom."""
        from ase_aff.domains.assembly import gather_frames  # brings ase.io, which dynamics can start without

        matcher, matches = self.matcher(), []
        for atoms, origin in zip(*gather_frames(frames), strict=True):
            try:
                matches.append(matcher.positions(atoms))
            except AFFError as error:
                raise type(error)(f"Cannot predict for {origin}. {error}") from None
        if not matches:
            raise AFFError("There are no frames to predict for. Give one Atoms or a list of them.")
        positions, orders = zip(*matches, strict=True)
        return np.array(positions), np.array(orders)

    @abstractmethod
    def unwrap(self, atoms: Atoms) -> np.ndarray:
        """The positions (N, 3) of atoms in any order, with no split left by a periodic cell."""

    @abstractmethod
    def image_gap(self, atoms: Atoms, unwrapped: np.ndarray) -> float:
        """The least distance in Å to a periodic image that a model ignores, or infinity."""

    @abstractmethod
    def integrity(self, seen: np.ndarray, reach: float = 0.0) -> IsWhole:
        """A test with room around the frames (M, N, 3) seen, and for molecules `reach` Å apart."""

    @abstractmethod
    def fingerprints(self, positions: np.ndarray) -> np.ndarray:
        """A vector (n, D) for each frame (n, N, 3), which rigid motions and renumbering leave unchanged."""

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
