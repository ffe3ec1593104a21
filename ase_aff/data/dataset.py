"""Labelled frames as arrays. None is ragged: a data set is a list of stacks, each of the same atoms."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from ase import Atoms

from ase_aff.data.container import Tree, stored_fields
from ase_aff.data.labels import Labels
from ase_aff.geometry.electrons import ElectronicState, set_state
from ase_aff.geometry.geometries import Geometries

_BY_FRAME = ("positions", "cells", "energies", "forces", "dipoles", "stresses")


@dataclass(frozen=True, eq=False)
class Stack(Geometries):
    """M labelled geometries. A molecule's are unwrapped, and have no cell.

    Attributes:
        forces: (M, N, 3) in eV/Å, NaN where a frame has none.
        energies: (M,) in eV, NaN where a frame has none.
        origins: Where each frame came from, as messages name it.
        theory: The level of theory, where the files state it.
        charge, spin: The net charge and the unpaired electrons, where the frames state them.
        dipoles: (M, 3) in e·Å about the origin, NaN where a frame has none; or None if none has.
        stresses: (M, 6) in eV/Å³, NaN where a frame has none; or None if none has, or there are no cells.
    """

    forces: np.ndarray
    energies: np.ndarray
    origins: tuple[str, ...]
    theory: str = ""
    charge: int | None = None
    spin: int | None = None
    dipoles: np.ndarray | None = None
    stresses: np.ndarray | None = None

    @classmethod
    def of(
        cls,
        numbers: np.ndarray,
        positions: np.ndarray,
        labels: Sequence[Labels],
        origins: Sequence[str],
        state: ElectronicState,
        cells: np.ndarray | None = None,
        pbc: np.ndarray | None = None,
    ) -> Self:
        """From each frame's labels, which are in the atom order of `numbers`."""

        def column(name: str, *shape: int) -> np.ndarray:
            missing = np.full(shape, np.nan)
            return np.array([one.results.get(name, missing) for one in labels])

        dipoles, stresses = column("dipole", 3), column("stress", 6)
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
            cells=cells,
            pbc=pbc,
            stresses=None if cells is None or np.isnan(stresses).all() else stresses,
        )

    @classmethod
    def from_stored(cls, stored: dict[str, Any]) -> Self:
        """The inverse of `stored_fields`. Format 1 has the charge and spin only in the level of theory."""
        return cls(**vars(ElectronicState.in_theory(stored["theory"])) | stored)

    @property
    def state(self) -> ElectronicState:
        return ElectronicState(self.charge, self.spin)

    @property
    def has_forces(self) -> np.ndarray:
        """(M,) booleans."""
        return np.isfinite(self.forces[:, 0, 0])

    @property
    def has_stress(self) -> np.ndarray:
        """(M,) booleans."""
        return np.zeros(len(self), bool) if self.stresses is None else np.isfinite(self.stresses[:, 0])

    def frame(self, index: int) -> Atoms:
        """One frame with its labels, level of theory, charge and spin."""

        def row(column: np.ndarray | None) -> Any:
            return None if column is None or np.isnan(column[index]).any() else column[index].copy()

        atoms = Atoms(self.numbers, self.positions[index], cell=row(self.cells), pbc=self.pbc)
        labels = Labels(
            row(self.energies), row(self.forces), row(self.dipoles), row(self.stresses), self.theory
        )
        return set_state(labels.attach(atoms), self.state)

    def renumbered(self, orders: np.ndarray) -> "Stack":
        """With each frame's like atoms exchanged by its own order (M, N)."""
        rows = np.arange(len(self))[:, None], orders
        return replace(self, positions=self.positions[rows], forces=self.forces[rows])

    def take(self, indices: Sequence[int] | np.ndarray) -> "Stack":
        """The given frames, in the given order."""
        chosen = np.asarray(indices, dtype=int)
        columns = {name: column[chosen] for name, column in stored_fields(self).items() if name in _BY_FRAME}
        return replace(self, origins=tuple(self.origins[index] for index in chosen), **columns)


class Dataset:
    """M frames in stacks that share one level of theory, charge and spin. They are counted stack by stack.

    Attributes:
        origins, energies, has_forces, has_stress: (M,) as for a stack.
        sizes: (M,) each frame's number of atoms.
    """

    def __init__(self, *stacks: Stack) -> None:
        self.stacks = stacks
        self.theory, self.state = stacks[0].theory, stacks[0].state
        self.origins = tuple(origin for stack in stacks for origin in stack.origins)
        self.energies = np.concatenate([stack.energies for stack in stacks])
        self.has_forces = np.concatenate([stack.has_forces for stack in stacks])
        self.has_stress = np.concatenate([stack.has_stress for stack in stacks])
        self.sizes = np.concatenate([np.full(len(stack), len(stack.numbers)) for stack in stacks])
        self._places = [(stack, row) for stack in stacks for row in range(len(stack))]

    @classmethod
    def from_stored(cls, stored: Tree) -> Self:
        """From a model file's `training/`, which is a molecule's one stack or else numbered stacks."""
        return cls(*map(Stack.from_stored, [stored] if "positions" in stored else stored.values()))

    def __len__(self) -> int:
        return len(self._places)

    def only_stack(self) -> Stack:
        """For the code that knows of one molecule alone."""
        (stack,) = self.stacks
        return stack

    def frame(self, index: int) -> Atoms:
        stack, row = self._places[index]
        return stack.frame(row)

    def elements_first(self, order: Iterable[int]) -> list[int]:
        """The same frames, led by the first to have each element, so that any few of them lack none."""
        seen: set[int] = set()
        leading: list[int] = []
        rest: list[int] = []
        for index in order:
            own = set(self._places[index][0].numbers.tolist())
            (rest if own <= seen else leading).append(index)
            seen |= own
        return leading + rest

    def take(self, indices: Sequence[int] | np.ndarray) -> "Dataset":
        """The given frames, in the given order within each stack."""
        rows: dict[Stack, list[int]] = {}
        for index in indices:
            stack, row = self._places[index]
            rows.setdefault(stack, []).append(row)
        return Dataset(*(stack.take(own) for stack, own in rows.items()))
