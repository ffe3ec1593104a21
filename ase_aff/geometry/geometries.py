"""Geometries as arrays; copying one, telling it from another, and moving it rigidly."""

from collections.abc import Iterable, Iterator
from copy import deepcopy
from dataclasses import dataclass, field
from itertools import groupby

import numpy as np
from ase import Atoms

from ase_aff.geometry.cells import has_volume
from ase_aff.geometry.electrons import (
    STATE_ARRAYS,
    STATE_KEYS,
    ElectronicState,
    guess_of,
    set_guess,
    set_state,
    state_of,
)
from ase_aff.geometry.neighbours import Pairs, neighbours

# A rotation with under about a thousandth of the largest moment of inertia is a linear molecule's bend.
_LINEAR = 0.03


@dataclass(frozen=True, eq=False)
class Geometries:
    """n geometries of the same N atoms, in one order.

    Attributes:
        numbers: (N,) atomic numbers.
        positions: (n, N, 3) in Å.
        cells, pbc: (n, 3, 3) in Å and (3,) booleans; or None if no axis is periodic.
    """

    numbers: np.ndarray
    positions: np.ndarray
    cells: np.ndarray | None = field(default=None, kw_only=True)
    pbc: np.ndarray | None = field(default=None, kw_only=True)

    def __len__(self) -> int:
        return len(self.positions)

    def pairs(self, cutoff: float) -> Iterator[Pairs]:
        """Each geometry's neighbours within this many Å."""
        for row, positions in enumerate(self.positions):
            yield neighbours(positions, None if self.cells is None else self.cells[row], self.pbc, cutoff)


def batched(frames: Iterable[Atoms]) -> list[Geometries]:
    """Each run of frames with the same atoms and periodic axes, and either all or none with a volume."""
    batches = []
    for _, run in groupby(frames, lambda one: (one.numbers.tobytes(), one.pbc.tobytes(), has_volume(one))):
        alike = list(run)
        numbers, pbc = alike[0].numbers.copy(), alike[0].pbc.copy() if alike[0].pbc.any() else None
        cells = None if pbc is None else np.array([atoms.cell.array for atoms in alike])
        batches.append(Geometries(numbers, np.array([one.positions for one in alike]), cells=cells, pbc=pbc))
    return batches


def copy_geometry(
    atoms: Atoms,
    positions: np.ndarray | None = None,
    *,
    state: ElectronicState | None = None,
    cell: bool = True,
    motion: bool = False,
) -> Atoms:
    """The atoms with their masses, tags, charge and spin, but with no labels and no other `info`.

    positions: (N, 3) in Å, to take the place of the atoms' own.
    state: the charge and spin to take where the atoms state none, or only a guess.
    cell: whether to keep the cell and its periodicity.
    motion: whether to keep the momenta and the constraints.
    """
    copy = Atoms(numbers=atoms.numbers, positions=atoms.positions if positions is None else positions)
    if cell:
        copy.cell, copy.pbc = atoms.cell, atoms.pbc
    for name in ("masses", "tags", *STATE_ARRAYS, "momenta"):
        if atoms.has(name) and (motion or name != "momenta"):
            copy.arrays[name] = atoms.arrays[name].copy()
    if motion:
        copy.constraints = deepcopy(atoms.constraints)
    if state is None and copy.pbc.any() and copy.has("initial_magmoms"):
        # A crystal's moments are no spin, and those of a molecule in a box go on stating its own.
        copy.info = {key: atoms.info[key] for key in STATE_KEYS if key in atoms.info}
        return copy
    known = state or ElectronicState()
    known = state_of(atoms, likely_charge=known.charge, guesses=False).with_defaults(known)
    return set_guess(set_state(copy, known), guess_of(atoms, known))


def geometry_key(atoms: Atoms) -> bytes:
    """Equal for frames that one reference call can answer. The cell counts along its periodic axes."""
    vectors = np.vstack([atoms.positions, atoms.cell[atoms.pbc]])
    return atoms.numbers.tobytes() + atoms.pbc.tobytes() + (vectors.round(6) + 0.0).tobytes()


def shifts_and_turns(centred: np.ndarray) -> np.ndarray:
    """The displacements (..., N, 3, 6) of three translations and three rotations of positions (..., N, 3)."""
    shifts = [np.broadcast_to(axis, centred.shape) for axis in np.eye(3)]
    return np.stack([*shifts, *(np.cross(axis, centred) for axis in np.eye(3))], axis=-1)


def rigid_motions(masses: np.ndarray, positions: np.ndarray, periodic: bool = False) -> np.ndarray:
    """Orthonormal translations and, unless periodic, rotations (3N, 3 to 6), in mass-weighted coordinates."""
    motions = np.sqrt(masses)[:, None, None] * shifts_and_turns(positions - masses @ positions / masses.sum())
    shifts, turns = np.split(motions.reshape(-1, 6), 2, axis=1)
    if periodic:
        return shifts / np.sqrt(masses.sum())
    axes, sizes, _ = np.linalg.svd(turns, full_matrices=False)
    return np.hstack([shifts / np.sqrt(masses.sum()), axes[:, sizes > _LINEAR * sizes[0]]])
