"""A system of DeePMD-kit: a folder of type.raw and type_map.raw, with set.*/NAME.npy or NAME.raw."""

from pathlib import Path

import numpy as np
from ase import Atoms

from ase_aff.errors import AFFError
from ase_aff.readers.elements import nucleus_of
from ase_aff.readers.formats.contents import Contents
from ase_aff.readers.limits import check_atoms, chosen_frames
from ase_aff.readers.text import number, open_text


def is_deepmd(path: Path) -> bool:
    return (path / "type.raw").is_file()


def read_deepmd(folder: Path, index: slice) -> Contents:
    if not (folder / "type_map.raw").is_file():
        raise AFFError(
            f"The DeePMD folder {folder} has no type_map.raw, so its elements are unknown. Write that file, "
            "with the symbols of types 0, 1 and so on."
        )
    elements = np.array([nucleus_of(word)[0] for word in _words(folder / "type_map.raw")])
    types = np.array(_words(folder / "type.raw"), dtype=int)
    check_atoms(len(types), str(folder))
    sets = [_arrays(part, len(types)) for part in sorted(folder.glob("set.*")) or [folder]]
    starts = np.cumsum([0, *(len(arrays["coord"]) for arrays in sets)])
    contents = Contents("DeePMD", keys_applied=True, holds_forces=True)
    for frame in chosen_frames(starts[-1], index, folder):
        part = int(np.searchsorted(starts, frame, side="right")) - 1
        row = {name: np.array(array[frame - starts[part]], float) for name, array in sets[part].items()}
        own_types = row.get("real_atom_types", types).astype(int)
        if own_types.max() >= len(elements):
            raise AFFError(f"{folder} has atoms of type {own_types.max()}. Add it to its type_map.raw.")
        real = own_types >= 0  # the others are padding
        atoms = Atoms(elements[own_types[real]], row["coord"].reshape(-1, 3)[real])
        if not (folder / "nopbc").exists():
            if "box" not in row:
                raise AFFError(f"{folder} has no box. Add one, or an empty file named nopbc for molecules.")
            atoms.cell, atoms.pbc = row["box"].reshape(3, 3), True
        atoms.info |= {name: row[name] for name in ("energy", "virial") if name in row}
        if "force" in row:
            atoms.arrays["forces"] = row["force"].reshape(-1, 3)[real]
        contents.frames[frame] = atoms
    return contents


def _words(path: Path) -> list[str]:
    with open_text(path) as stream:
        return stream.read().split()


def _arrays(part: Path, n_atoms: int) -> dict[str, np.ndarray]:
    """Those that are there, with a row for each frame."""
    widths = {"coord": 3 * n_atoms, "force": 3 * n_atoms, "real_atom_types": n_atoms}
    arrays: dict[str, np.ndarray] = {}
    for name, width in (widths | {"box": 9, "virial": 9, "energy": 1}).items():
        if (path := part / f"{name}.npy").is_file():
            values = np.load(path, mmap_mode="r", allow_pickle=False)
        elif (path := part / f"{name}.raw").is_file():
            values = np.array(list(map(number, _words(path))))
        elif name == "coord":
            raise AFFError(f"{part} has no coord.npy or coord.raw. Copy the whole DeePMD folder.")
        else:
            continue
        if values.size != width * len(arrays.get("coord", range(values.size // width))):
            raise AFFError(
                f"{path} has {values.size} numbers, which is not {width} for each frame. Check that it is "
                "whole, and belongs with this type.raw."
            )
        arrays[name] = values.reshape(-1, width)
    return arrays
