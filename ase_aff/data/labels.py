"""The labels of a frame as one value, and finding them in an `Atoms`."""

import math
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, Self

import numpy as np
from ase import Atoms
from ase.calculators.singlepoint import SinglePointCalculator
from ase.geometry import find_mic
from ase.neighborlist import neighbor_list
from ase.stress import full_3x3_to_voigt_6_stress
from scipy.linalg import orthogonal_procrustes

from ase_aff.data.consistency import theory_of
from ase_aff.errors import AFFError, UnreadableInputError
from ase_aff.geometry.electrons import state_of

_SAME_SHAPE = 0.02  # Å
_IMAGES_MATTER = 5.0  # Å
# In lower case. REF_ is MACE's prefix.
STANDARD_KEYS = {
    "energy": ("energy", "ref_energy"),
    "forces": ("forces", "force", "ref_forces", "ref_force"),
    "dipole": ("dipole", "ref_dipole", "dipole_moment"),
    "stress": ("stress", "ref_stress", "virial", "virials", "ref_virial", "ref_virials"),
}
_NO_VIRIAL = -1e6  # what GPUMD's tools write for a frame that has none
_MOST_SMEARING = 1.0  # between an energy and its free energy, in eV for each atom
# In a calculator's settings: the keys that name its method, and the words for one that goes beyond the SCF.
_METHOD_KEYS = ("theory", "method", "xc", "correlation", "extra", "orcasimpleinput", "orcablocks")
_BEYOND_SCF = re.compile(
    r"mp[2-5]|mplevl|ccs?d|cc2|cctyp|qcisd|2(gp)?-?plyp|dsd-|casscf|mcscf|excit|(?<![a-z])(td|cis|eom|adc|tce)"
)


class MalformedLabel(UnreadableInputError):
    """A label that is not numbers of the right shape."""


@dataclass(frozen=True, eq=False)
class Labels:
    """What a calculation gave for one frame of N atoms. Any may be None.

    Attributes:
        energy: In eV.
        forces: (N, 3) in eV/Å, with no constraint applied.
        dipole: (3,) in e·Å, about the origin of the positions.
        stress: (6,) in eV/Å³, with ASE's order and sign.
        theory: The level of theory, or "" if it is not known.
    """

    energy: float | None = None
    forces: np.ndarray | None = None
    dipole: np.ndarray | None = None
    stress: np.ndarray | None = None
    theory: str = ""

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> Self:
        """The inverse of `as_json`. Other keys are ignored."""
        values: dict[str, Any] = {name: stored.get(name) for name in STANDARD_KEYS}
        values |= {name: np.array(value) for name, value in values.items() if isinstance(value, list)}
        return cls(**values, theory=stored["theory"])

    def as_json(self) -> dict[str, Any]:
        return {name: np.asarray(value).tolist() for name, value in vars(self).items()}

    @property
    def results(self) -> dict[str, Any]:
        """Those that there are, as an ASE calculator holds them."""
        return {name: value for name in STANDARD_KEYS if (value := getattr(self, name)) is not None}

    @property
    def can_train(self) -> bool:
        return self.energy is not None or self.forces is not None

    def attach(self, atoms: Atoms) -> Atoms:
        """Make these the only labels of `atoms`, and return it."""
        results = self.results
        stale = {key for name in ("energy", "forces", "stress", *results) for key in STANDARD_KEYS[name]}
        for store in (atoms.info, atoms.arrays):
            for key in list(store):
                if str(key).lower() in stale or str(key).lower() == "free_energy":
                    del store[key]
        if self.theory:
            atoms.info["theory"] = self.theory
        atoms.calc = SinglePointCalculator(atoms, **results) if results else None
        return atoms

    def in_order(self, order: np.ndarray) -> Self:
        """Those of `atoms[order]`."""
        return self if self.forces is None else replace(self, forces=self.forces[order])

    def scaled(self, factors: Mapping[str, float]) -> Self:
        """Each times the factor under its name."""
        return replace(self, **{name: value * factors[name] for name, value in self.results.items()})


def labels_of(
    atoms: Atoms, origin: str = "the frame", keys: Mapping[str, str] | None = None, stress_unit: float = 1.0
) -> Labels:
    """The stored labels. No calculation is started.

    keys: the names under which labels are stored, as in {"energy": "dft_energy"}, if not the usual ones.
    stress_unit: that of a stored stress, in the energy's unit over the length's cubed.
    """
    stored, keys = _stored(atoms, origin), keys or {}
    energy = _label(stored, "energy", keys.get("energy"), (), origin)
    if "energy" not in keys and (energy is None or has_smearing(atoms)):
        free_energy = _label(stored, "energy", "free_energy", (), origin)
        if energy is not None and abs(energy - np.asarray(free_energy)) > _MOST_SMEARING * len(atoms):
            raise _rivals("energy", ["energy", "free_energy"], origin)
        energy = free_energy
    return Labels(
        energy=None if energy is None else float(energy),
        forces=_label(stored, "forces", keys.get("forces"), (len(atoms), 3), origin),
        dipole=_true_dipole(atoms, _optional(stored, "dipole", keys.get("dipole"), 3, origin), origin),
        stress=_stress(atoms, stored, keys.get("stress"), stress_unit, origin),
        theory=theory_of(atoms),
    )


def has_smearing(atoms: Atoms) -> bool:
    """Whether a periodic frame has a free energy unlike its energy. The forces belong to the former.

    A molecule's `free_energy` is as likely to be that of its vibrations.
    """
    if not atoms.pbc.any():
        return False
    stored = [*getattr(atoms.calc, "results", {}).items(), *atoms.info.items()]
    numbers = {str(key).lower(): value for key, value in stored if isinstance(value, Real)}
    return {"energy", "free_energy"} <= set(numbers) and numbers["energy"] != numbers["free_energy"]


def defect_of(atoms: Atoms, labels: Labels | None = None) -> str | None:
    """What makes a frame unusable whatever it is for, or None."""
    if not len(atoms):
        return "it has no atoms"
    for name, values in {"positions": atoms.positions, **(labels or Labels()).results}.items():
        if not math.isfinite(np.vdot(values, values)):  # quicker than np.isfinite
            return f"there is NaN or infinity in its {name}"
    return None


def _true_dipole(atoms: Atoms, dipole: np.ndarray | None, origin: str) -> np.ndarray | None:
    """A calculator's dipole may be of another density than its energy, or of an ion that has moved since."""
    if dipole is None or "dipole" not in getattr(atoms.calc, "results", {}):
        return dipole
    if goes_beyond_scf(getattr(atoms.calc, "parameters", None)):
        return None
    if (calculated := getattr(atoms.calc, "atoms", None)) is not None:
        shifts = atoms.positions - calculated.positions
        if shifts.any() and (charge := state_of(atoms, origin).charge):
            return dipole + charge * shifts[0] if np.ptp(shifts, axis=0).max() < 1e-8 else None
    return dipole


def goes_beyond_scf(settings: Any) -> bool:
    """Whether a calculator's settings name a correlated method or an excited state.

    ASE's calculators give the dipole of the ground state's SCF all the same.
    """
    if not isinstance(settings, Mapping):
        return False
    for key, value in settings.items():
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
            f"The calculator of {origin} holds results for another geometry: the atoms were moved, the "
            "cell was changed, or several frames share one calculator. Give each frame its own "
            "SinglePointCalculator."
        )
    places = {"calc.results": results, "info": atoms.info, "arrays": atoms.arrays}
    return [(place, str(key), value) for place, store in places.items() for key, value in store.items()]


def _same_geometry(atoms: Atoms, other: Atoms) -> bool:
    if atoms.numbers.tolist() != other.numbers.tolist():
        return False
    periodic = atoms.pbc & other.pbc
    # A molecule that is far from its images may be given another box.
    is_strained = periodic.any() and not np.allclose(atoms.cell[periodic], other.cell[periodic], 0, 1e-8)
    if is_strained and neighbor_list("S", other, _IMAGES_MATTER).any():
        return False
    if atoms.positions.tobytes() == other.positions.tobytes():
        return True
    shifts = atoms.positions - other.positions
    if not np.isfinite(shifts).all():
        return True
    # Centring a molecule, or wrapping it into its cell, leaves its labels true.
    return bool(find_mic(shifts - shifts[0], atoms.cell, atoms.pbc)[1].max() < 1e-8)


def _stress(
    atoms: Atoms, stored: list[tuple[str, str, Any]], key: str | None, unit: float, origin: str
) -> np.ndarray | None:
    """A key with "virial" in it holds minus the stress times the volume. Zeros and NaN stand for none."""
    if not atoms.pbc.any() or not (volume := atoms.cell.volume) > 0:
        return None
    names = STANDARD_KEYS["stress"] if key is None else (key.lower(),)
    candidates = {}
    for place, name, value in stored:
        if name.lower() in names and place != "arrays" and value is not None:
            tensor = _as_array(value, (6,), f"{name!r} of {origin}")
            if tensor.any() and np.isfinite(tensor).all() and tensor[0] != _NO_VIRIAL:
                candidates[f"{place}[{name!r}]"] = tensor * (-1 / volume if is_virial(name) else unit)
    if not candidates:
        return None
    first, *others = candidates.values()
    # A virial is often printed to few digits.
    if any(np.abs(first - other).max() > 1e-3 * (np.abs(first).max() + 1 / volume) for other in others):
        raise _rivals("stress", candidates, origin)
    return first


def is_virial(key: str) -> bool:
    return "virial" in key.lower()


def _optional(
    stored: list[tuple[str, str, Any]], label: str, key: str | None, size: int, origin: str
) -> np.ndarray | None:
    """Unless its key is named, whatever is not plainly one finite array of that size counts as none."""
    try:
        values = _label(stored, label, key, (size,), origin)
    except AFFError:
        if key is not None:
            raise
        return None
    return values if values is not None and np.isfinite(values).all() else None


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
        raise _rivals(label, candidates, origin)
    return first


def _rivals(label: str, candidates: Iterable[str], origin: str) -> AFFError:
    return AFFError(
        f"There are different candidates for the {label} of {origin}: {', '.join(candidates)}. "
        f"Name one with --{label}-key ({label}_key= of read_frames), or remove the others."
    )


def _as_array(value: Any, shape: tuple[int, ...], what: str) -> np.ndarray:
    wanted = f"{shape[-1]} numbers" if shape else "one number"
    if shape == (6,):
        wanted = "6 or 9 numbers"
    if shape[1:]:
        wanted += f" for each of {shape[0]} atoms"
    try:
        array = np.array(value, dtype=float)
    except (TypeError, ValueError):
        raise MalformedLabel(f"{what} is {str(value)[:40]!r}, but should be {wanted}. Correct it.") from None
    if shape == (6,) and array.size == 9:
        return full_3x3_to_voigt_6_stress(array.reshape(3, 3))
    flat = array.size == math.prod(shape) and (array.ndim == 1 or len(shape) < 2)
    if np.asarray(value).dtype == bool or not (array.shape == shape or flat):
        held = "no number" if np.asarray(value).dtype == bool else f"shape {array.shape}"
        raise MalformedLabel(f"{what} has {held}, but should be {wanted}. Correct it, or name another key.")
    return array.reshape(shape)
