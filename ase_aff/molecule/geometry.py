"""Copying a geometry: all that says which molecule it is, and nothing that was calculated for it."""

from copy import deepcopy

import numpy as np
from ase import Atoms

from ase_aff.molecule.electrons import STATE_ARRAYS, ElectronicState, set_state, state_of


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
    state: the charge and spin to take where the atoms state none.
    cell: whether to keep the cell and its periodicity.
    motion: whether to keep the momenta and the constraints.
    """
    copy = Atoms(atoms.numbers, atoms.positions if positions is None else positions)
    if cell:
        copy.cell, copy.pbc = atoms.cell, atoms.pbc
    for name in ("masses", "tags", *STATE_ARRAYS, *["momenta"] * motion):
        if atoms.has(name):
            copy.arrays[name] = atoms.arrays[name].copy()
    if motion:
        copy.constraints = deepcopy(atoms.constraints)
    known = state or ElectronicState()
    return set_state(copy, state_of(atoms, likely_charge=known.charge).over(known))
