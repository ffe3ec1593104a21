"""NumPy archives in the layouts of sGDML, revised MD17 and PhysNet."""

from pathlib import Path

import numpy as np
from ase import Atoms
from ase.data import chemical_symbols

from ase_aff.data.labels import STANDARD_KEYS, Labels
from ase_aff.data.units import UNIT_KEY, Units, pop_stated_units
from ase_aff.errors import AFFError
from ase_aff.readers.formats.contents import Contents
from ase_aff.readers.limits import check_atoms, chosen_frames
from ase_aff.readers.options import ReadingOptions
from ase_aff.readers.text import open_bytes

# The keys of atomic numbers, positions, energies and forces.
_LAYOUTS = {
    "sGDML": ("z", "R", "E", "F"),
    "rMD17": ("nuclear_charges", "coords", "energies", "forces"),
    "PhysNet": ("Z", "R", "E", "F"),
}


def read_npz(path: Path, index: slice, options: ReadingOptions) -> Contents:
    energy_key, forces_key, dipole_key = options.energy_key, options.forces_key, options.dipole_key
    with open_bytes(path) as stream, np.load(stream, allow_pickle=False) as archive:
        keys = {key.lower(): key for key in archive.files}

        def array(key: str, required: bool = True) -> np.ndarray | None:
            if key.lower() not in keys:
                if required:
                    raise AFFError(f"{path} has no array {key!r}. Name one of {', '.join(archive.files)}.")
                return None
            try:
                return archive[key if key in archive.files else keys[key.lower()]]
            except ValueError as error:
                raise AFFError(
                    f"Cannot read {key!r} in {path}: it is damaged, or holds pickled objects, which are "
                    "never loaded. Save it again as a plain array."
                ) from error

        layout = next((name for name, (z, r, *_) in _LAYOUTS.items() if {z, r.lower()} <= set(keys)), None)
        if layout is None:
            known = " or ".join(f"{', '.join(names)} ({name})" for name, names in _LAYOUTS.items())
            raise AFFError(f"{path} holds the arrays {', '.join(archive.files)}. Save them as {known}.")
        numbers, positions = (np.asarray(array(key)) for key in _LAYOUTS[layout][:2])
        # PhysNet's keys are sGDML's but for a capital, with counts, charges and dipoles beside them.
        if layout == "sGDML" and "Z" in archive and (numbers.ndim == 2 or {"N", "Q", "D"} & set(archive)):
            layout = "PhysNet"
        counts, charges = (array(key, required=False) if layout == "PhysNet" else None for key in "NQ")
        energies = array(energy_key or _LAYOUTS[layout][2], required=energy_key is not None)
        forces = array(forces_key or _LAYOUTS[layout][3], required=forces_key is not None)
        usual_key = next((key for key in ("dipoles", *STANDARD_KEYS["dipole"]) if key in keys), "")
        usual_key = usual_key or "D" * (layout == "PhysNet")
        dipoles = array(dipole_key or usual_key, required=dipole_key is not None)
        stated = pop_stated_units(
            {key: _text(array(key)) for key in keys if UNIT_KEY.fullmatch(key)}, str(path)
        )

    if numbers.ndim not in (1, 2) or not np.isin(numbers, range(len(chemical_symbols))).all():
        raise AFFError(f"{_LAYOUTS[layout][0]!r} in {path} should list one atomic number for each atom.")
    width = numbers.shape[-1]
    positions = _per_atom(positions, width, "positions", path)
    forces = None if forces is None else _per_atom(forces, width, "forces", path)
    numbers = _per_frame(np.atleast_2d(numbers).astype(int), len(positions))
    counts, charges = (
        None if values is None else _per_frame(values.ravel(), len(positions)) for values in (counts, charges)
    )
    energies = None if energies is None else energies.astype(float).ravel()
    for name, values in {
        "energies": energies,
        "sets of forces": forces,
        "sets of atomic numbers": numbers,
        "counts of atoms": counts,
        "charges": charges,
    }.items():
        if values is not None and len(values) != len(positions):
            raise AFFError(
                f"{path} has {len(positions)} geometries but {len(values)} {name}, so they cannot be "
                "paired. Save it again with one for each geometry."
            )
    if dipoles is not None and (dipoles.shape != (len(positions), 3) or dipoles.dtype.kind != "f"):
        if dipole_key is not None:
            raise AFFError(f"{dipole_key!r} in {path} should hold 3 numbers for each of its geometries.")
        dipoles = None
    usual = Units("eV" if layout == "PhysNet" else "kcal/mol")
    contents = Contents(f"{layout} npz", stated=stated, usual=usual, unit_is_a_guess=True, keys_applied=True)
    for frame in chosen_frames(len(positions), index, path):
        # Frames of fewer atoms than the arrays have room for are padded.
        count = int(np.count_nonzero(numbers[frame]) if counts is None else counts[frame])
        check_atoms(count, f"frame {frame} of {path}")
        if not 0 < count <= width or not numbers[frame, :count].all() or numbers[frame, count:].any():
            contents.damaged[frame] = f"it should list {count} atomic numbers, and only zeros after them"
            continue
        info = {} if charges is None else {"charge": charges[frame].item()}
        contents.frames[frame] = Labels(
            None if energies is None else energies[frame],
            None if forces is None else forces[frame, :count],
            None if dipoles is None else dipoles[frame],
        ).attach(Atoms(numbers[frame, :count], positions[frame, :count], info=info))
    return contents


def _per_frame(values: np.ndarray, n_frames: int) -> np.ndarray:
    """What is given once holds for every frame."""
    return np.broadcast_to(values, (n_frames, *values.shape[1:])) if len(values) == 1 else values


def _text(array: np.ndarray | None) -> str:
    values = np.ravel(array if array is not None else []).tolist()
    return ",".join(value.decode() if isinstance(value, bytes) else str(value) for value in values)


def _per_atom(values: np.ndarray, n_atoms: int, name: str, path: Path) -> np.ndarray:
    if values.shape[1:] not in ((n_atoms, 3), (3 * n_atoms,)) and values.shape != (n_atoms, 3):
        raise AFFError(
            f"{path} lists {n_atoms} atoms, but its {name} have shape {values.shape}. "
            f"Save them with shape (frames, {n_atoms}, 3)."
        )
    return values.astype(float).reshape(-1, n_atoms, 3)
