"""Finding the energy, the forces and the dipole that an `Atoms` carries."""

import math
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
from ase import Atoms
from ase.calculators.singlepoint import SinglePointCalculator
from ase.geometry import find_mic
from scipy.linalg import orthogonal_procrustes

from ase_aff.errors import AFFError, UnreadableInputError
from ase_aff.geometry.electrons import state_of

_SAME_SHAPE = 0.02  # Å
# In lower case. REF_ is MACE's prefix.
STANDARD_KEYS = {
    "energy": ("energy", "ref_energy"),
    "forces": ("forces", "force", "ref_forces", "ref_force"),
    "dipole": ("dipole", "ref_dipole", "dipole_moment"),
}
# In a calculator's settings: the keys that name its method, and the words for one that goes beyond the SCF.
_METHOD_KEYS = ("theory", "method", "xc", "correlation", "extra", "orcasimpleinput", "orcablocks")
_BEYOND_SCF = re.compile(
    r"mp[2-5]|mplevl|ccs?d|cc2|cctyp|qcisd|2(gp)?-?plyp|dsd-|casscf|mcscf|excit|(?<![a-z])(td|cis|eom|adc|tce)"
)


class MalformedLabel(UnreadableInputError):
    """A label that is not numbers of the right shape."""


def labels_of(
    atoms: Atoms, *, energy_key: str | None = None, forces_key: str | None = None, origin: str = "the frame"
) -> tuple[float | None, np.ndarray | None]:
    """The stored energy and raw forces (N, 3), each None if absent. No calculation is started."""
    stored = _stored(atoms, origin)
    energy = _label(stored, "energy", energy_key, (), origin)
    if energy is None and energy_key is None:
        energy = _label(stored, "energy", "free_energy", (), origin)
    forces = _label(stored, "forces", forces_key, (len(atoms), 3), origin)
    return None if energy is None else float(energy), forces


def dipole_of(atoms: Atoms, key: str | None = None, origin: str = "the frame") -> np.ndarray | None:
    """The stored dipole (3,) about the origin of the positions, or None.

    Unless its key is named, whatever is not plainly one finite vector counts as none.
    """
    stored = _stored(atoms, origin)
    try:
        dipole = _label(stored, "dipole", key, (3,), origin)
    except AFFError:
        if key is not None:
            raise
        return None
    if dipole is None or not np.isfinite(dipole).all():
        return None
    if "dipole" in getattr(atoms.calc, "results", {}) and goes_beyond_scf(
        getattr(atoms.calc, "parameters", None)
    ):
        return None
    calculated = getattr(atoms.calc, "atoms", None)
    if calculated is not None and "dipole" in atoms.calc.results:
        shifts = atoms.positions - calculated.positions
        if shifts.any() and (charge := state_of(atoms, origin).charge):  # an ion, moved since
            return dipole + charge * shifts[0] if np.ptp(shifts, axis=0).max() < 1e-8 else None
    return dipole


def goes_beyond_scf(settings: Any) -> bool:
    """Whether a calculator's settings name a correlated method or an excited state.

    ASE's calculators give the dipole of the ground state's SCF all the same.
    """
    for key, value in settings.items() if isinstance(settings, Mapping) else ():
        is_off = isinstance(value, str | int | None) and str(value).lower() in ("", "none", "false", "0")
        words = f"{key} {value}" if str(key).lower() in _METHOD_KEYS else str(key)
        if not is_off and (_BEYOND_SCF.search(words.lower()) or goes_beyond_scf(value)):
            return True
    return False


def carried_dipole(dipole: np.ndarray, charge: int, old: np.ndarray, new: np.ndarray) -> np.ndarray | None:
    """A dipole (3,) at positions `old` (N, 3), carried to `new`; or None if that is no rigid move."""
    if old.shape != new.shape:
        return None
    before, after = old - old.mean(axis=0), new - new.mean(axis=0)
    turn = orthogonal_procrustes(before, after)[0]
    if np.abs(before @ turn - after).max() > _SAME_SHAPE:
        return None
    return (dipole - charge * old.mean(axis=0)) @ turn + charge * new.mean(axis=0)


def attach_labels(
    atoms: Atoms, energy: float | None, forces: np.ndarray | None, dipole: np.ndarray | None = None
) -> Atoms:
    """Make these the only labels of `atoms`, and return it."""
    stale = (*STANDARD_KEYS["energy"], *STANDARD_KEYS["forces"], "free_energy")
    for store in (atoms.info, atoms.arrays):
        for key in list(store):
            if str(key).lower() in stale + STANDARD_KEYS["dipole"] * (dipole is not None):
                del store[key]
    labelled = any(label is not None for label in (energy, forces, dipole))
    atoms.calc = (
        SinglePointCalculator(atoms, energy=energy, forces=forces, dipole=dipole) if labelled else None
    )
    return atoms


def keys_of(atoms: Atoms) -> list[str]:
    """The keys under which a label might be, for messages."""
    keys = [*getattr(atoms.calc, "results", {}), *atoms.info, *atoms.arrays]
    return [str(key) for key in keys if key not in ("numbers", "positions", "origin", "theory")]


def _stored(atoms: Atoms, origin: str) -> list[tuple[str, str, Any]]:
    """Every (place, key, value). Results are read directly, since `get_forces` applies constraints."""
    results = getattr(atoms.calc, "results", {})
    calculated = getattr(atoms.calc, "atoms", None)
    if results and calculated is not None and not _same_geometry(atoms, calculated):
        raise AFFError(
            f"The calculator of {origin} holds results for another geometry: the atoms were moved, or "
            "several frames share one calculator. Give each frame its own SinglePointCalculator."
        )
    places = {"calc.results": results, "info": atoms.info, "arrays": atoms.arrays}
    return [(place, str(key), value) for place, store in places.items() for key, value in store.items()]


def _same_geometry(atoms: Atoms, other: Atoms) -> bool:
    if atoms.numbers.tolist() != other.numbers.tolist():
        return False
    if atoms.positions.tobytes() == other.positions.tobytes():
        return True
    shifts = atoms.positions - other.positions
    if not np.isfinite(shifts).all():
        return True
    # Centring a molecule, or wrapping it into its cell, leaves its labels true.
    return bool(find_mic(shifts - shifts[0], atoms.cell, atoms.pbc)[1].max() < 1e-8)


def _label(
    stored: list[tuple[str, str, Any]], label: str, key: str | None, shape: tuple[int, ...], origin: str
) -> np.ndarray | None:
    names = STANDARD_KEYS[label] if key is None else (key.lower(),)
    found = [entry for entry in stored if entry[1].lower() in names and entry[2] is not None]
    if len(found) == 1:
        return _as_array(found[0][2], shape, f"{found[0][1]!r} of {origin}")
    found = [entry for entry in found if entry[1] == key] or found
    candidates = {
        f"{place}[{name!r}]": _as_array(value, shape, f"{name!r} of {origin}") for place, name, value in found
    }
    if not candidates:
        return None
    first, *others = candidates.values()
    # Text formats round per-atom columns to eight decimals.
    if not all(np.allclose(first, other, rtol=0, atol=1e-6, equal_nan=True) for other in others):
        raise AFFError(
            f"There are different candidates for the {label} of {origin}: {', '.join(candidates)}. "
            f"Name one with --{label}-key ({label}_key= of read_frames), or remove the others."
        )
    return first


def _as_array(value: Any, shape: tuple[int, ...], what: str) -> np.ndarray:
    wanted = (
        f"3 numbers for each of {shape[0]} atoms" if shape[1:] else "3 numbers" if shape else "one number"
    )
    try:
        array = np.array(value, dtype=float)
    except (TypeError, ValueError):
        raise MalformedLabel(f"{what} is {str(value)[:40]!r}, but should be {wanted}. Correct it.") from None
    flat = array.size == math.prod(shape) and (array.ndim == 1 or len(shape) < 2)
    if np.asarray(value).dtype == bool or not (array.shape == shape or flat):
        held = "no number" if np.asarray(value).dtype == bool else f"shape {array.shape}"
        raise MalformedLabel(f"{what} has {held}, but should be {wanted}. Correct it, or name another key.")
    return array.reshape(shape)
