"""Labelled frames of one molecule, as arrays."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, Self

import numpy as np
from ase import Atoms

from ase_aff.data.labels import Labels
from ase_aff.geometry.electrons import ElectronicState, set_state


@dataclass(frozen=True, eq=False)
class Dataset:
    """M unwrapped frames of N atoms, in one atom order.

    Attributes:
        numbers: (N,) atomic numbers.
        positions: (M, N, 3) in Å.
        forces: (M, N, 3) in eV/Å, NaN where a frame has none.
        energies: (M,) in eV, NaN where a frame has none.
        origins: Where each frame came from, as messages name it.
        theory: The level of theory, where the files state it.
        charge, spin: The net charge and the unpaired electrons, where the frames state them.
        dipoles: (M, 3) in e·Å about the origin, NaN where a frame has none; or None if none has.
    """

    numbers: np.ndarray
    positions: np.ndarray
    forces: np.ndarray
    energies: np.ndarray
    origins: tuple[str, ...]
    theory: str = ""
    charge: int | None = None
    spin: int | None = None
    dipoles: np.ndarray | None = None

    @classmethod
    def of(
        cls,
        numbers: np.ndarray,
        positions: np.ndarray,
        labels: Sequence[Labels],
        origins: Sequence[str],
        state: ElectronicState,
    ) -> Self:
        """From each frame's labels, which are in the atom order of `numbers`."""

        def column(name: str, *shape: int) -> np.ndarray:
            missing = np.full(shape, np.nan)
            return np.array([one.results.get(name, missing) for one in labels])

        dipoles = column("dipole", 3)
        return cls(
            numbers=numbers,
            positions=positions,
            forces=column("forces", len(numbers), 3),
            energies=column("energy"),
            origins=tuple(origins),
            theory=next((one.theory for one in labels if one.theory), ""),
            charge=state.charge,
            spin=state.spin,
            dipoles=None if np.isnan(dipoles).all() else dipoles,
        )

    @classmethod
    def from_stored(cls, stored: dict[str, Any]) -> Self:
        """The inverse of `stored`. Format 1 has the charge and spin only within the level of theory."""
        return cls(**vars(ElectronicState.in_theory(stored["theory"])) | stored)

    def stored(self) -> dict[str, Any]:
        """What a model file holds of it."""
        return {one.name: value for one in fields(self) if (value := getattr(self, one.name)) is not None}

    @property
    def state(self) -> ElectronicState:
        return ElectronicState(self.charge, self.spin)

    @property
    def has_forces(self) -> np.ndarray:
        """(M,) booleans."""
        return np.isfinite(self.forces[:, 0, 0])

    def frame(self, index: int) -> Atoms:
        """One frame with its labels, level of theory, charge and spin."""

        def row(column: np.ndarray | None) -> Any:
            return None if column is None or np.isnan(column[index]).any() else column[index].copy()

        labels = Labels(row(self.energies), row(self.forces), row(self.dipoles), theory=self.theory)
        return set_state(labels.attach(Atoms(self.numbers, self.positions[index])), self.state)

    def __len__(self) -> int:
        return len(self.positions)

    def renumbered(self, orders: np.ndarray) -> "Dataset":
        """With each frame's like atoms exchanged by its own order (M, N)."""
        rows = np.arange(len(self))[:, None], orders
        return replace(self, positions=self.positions[rows], forces=self.forces[rows])

    def take(self, indices: Sequence[int] | np.ndarray) -> "Dataset":
        """The given frames, in the given order."""
        chosen = np.asarray(indices, dtype=int)
        return replace(
            self,
            positions=self.positions[chosen],
            forces=self.forces[chosen],
            energies=self.energies[chosen],
            origins=tuple(self.origins[index] for index in chosen),
            dipoles=None if self.dipoles is None else self.dipoles[chosen],
        )
