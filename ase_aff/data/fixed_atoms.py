"""Zeros that a program writes for the force on an atom that it held fixed, or never came to."""

from collections.abc import Sequence

import numpy as np
from ase import Atoms
from ase.constraints import FixAtoms
from ase.data import covalent_radii

from ase_aff.errors import AFFError
from ase_aff.geometry.cells import check_cell, is_finite
from ase_aff.geometry.neighbours import neighbours

# In eV/Å. The coarsest tables of gradients end at 1e-6 hartree/bohr, and a grid leaves some net force.
_LAST_DIGIT = 5e-5
_UNBALANCED = 0.03
_NO_CHANCE = 1e-4
_REACH = 5.0  # Å
_LARGE_ATOM = 1.4  # Å, as a covalent radius. The pull of one that is larger reaches further


def fixed_atoms(frames: Sequence[Atoms], forces: Sequence[np.ndarray | None]) -> dict[int, str]:
    """The frames whose `forces`, each (N, 3) in eV/Å or None, hold such zeros; and on which atoms, in words.

    Near a constrained minimum the zeros look true, so one frame that gives an atom away speaks for all.
    """
    zeros = {
        index: one == 0 for index, one in enumerate(forces) if one is not None and one.any() and not one.all()
    }
    false: dict[bytes, np.ndarray] = {}  # by the order of the elements
    for index in zeros:
        key = frames[index].numbers.tobytes()
        false[key] = _false_zeros(frames[index], np.asarray(forces[index])) | false.get(key, False)
    found = {}
    for index, zero in zeros.items():
        held = false[frames[index].numbers.tobytes()]
        if atoms := np.flatnonzero(held.any(axis=1) & (zero | ~held).all(axis=1)).tolist():
            which = f"atom {atoms[0]}" + (f" and {len(atoms) - 1} more" if atoms[1:] else "")
            found[index] = f"the force on {which} is written as zero, as for a fixed or constrained atom"
    return found


def is_pulled(atoms: Atoms) -> np.ndarray:
    """(N, 3) booleans: false wherever symmetry or distance makes the true force vanish."""
    try:
        check_cell(atoms, "")
    except AFFError:  # a molecule may have a cell that means nothing, and any other frame is refused for it
        atoms = Atoms(atoms.numbers, atoms.positions)
    width = max(1.0, covalent_radii[atoms.numbers].max() / _LARGE_ATOM)
    pairs = neighbours(atoms.positions, atoms.cell.array, atoms.pbc, _REACH * width)
    pull = np.zeros((len(atoms), 3))
    weights = atoms.numbers[pairs.second] * np.exp(-((pairs.distances / width) ** 2) / 2)
    np.add.at(pull, pairs.first, weights[:, None] * pairs.vectors)
    return np.abs(pull) > 0.01


def _false_zeros(atoms: Atoms, forces: np.ndarray) -> np.ndarray:
    """The components (N, 3) that are zero, though neither symmetry nor chance can have made them so."""
    zero = forces == 0
    whole = zero.all(axis=1)
    net = np.abs(forces.sum(axis=0))
    is_lacking = zero & (net > max(_UNBALANCED, 0.1 * np.abs(forces).max()))  # fixed along one axis
    if not (whole.any() or is_lacking.any()) or not is_finite(atoms):
        return is_lacking
    unexplained = zero & is_pulled(atoms)
    chance = min(1, _LAST_DIGIT / np.median(np.abs(forces[~zero]))) ** unexplained[whole].sum()
    is_fixed = whole & unexplained.any(axis=1) & (chance < _NO_CHANCE)
    is_fixed |= whole & (net.max() > _UNBALANCED)
    for constraint in atoms.constraints:
        if isinstance(constraint, FixAtoms):
            is_fixed[constraint.index] |= (whole & unexplained.any(axis=1))[constraint.index]
    return is_fixed[:, None] | is_lacking & unexplained
