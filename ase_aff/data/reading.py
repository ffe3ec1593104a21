"""Reading frames from files, with their labels in eV and Å."""

import os
from collections.abc import Iterable
from pathlib import Path

import ase.io
from ase import Atoms
from ase.io.formats import parse_filename

from ase_aff.data.formats.contents import Contents
from ase_aff.data.formats.npz import read_npz
from ase_aff.data.labels import attach_labels, labels_of
from ase_aff.data.units import Units
from ase_aff.errors import AFFError
from ase_aff.files import PathLike


def read_frames(
    paths: PathLike | Iterable[PathLike],
    *,
    energy_unit: str | None = None,
    length_unit: str | None = None,
    energy_key: str | None = None,
    forces_key: str | None = None,
) -> list[Atoms]:
    """Read the frames of one molecule."""
    frames = []
    for given in [paths] if isinstance(paths, str | os.PathLike) else paths:
        name, index = parse_filename(os.fspath(given))
        index = slice(index, index + 1 or None) if isinstance(index, int) else index or slice(None)
        try:
            if name.endswith(".npz"):
                contents = read_npz(Path(name), index, energy_key, forces_key)
            else:
                contents = Contents("ASE", dict(list(enumerate(ase.io.read(name, ":")))[index]))
        except OSError as error:
            raise AFFError(f"Cannot read {name}: {error}") from error
        units = contents.stated.over(Units.parse(energy_unit, length_unit)).over(contents.usual)
        to_energy, to_length, to_force = units.factors()
        for number, atoms in contents.frames.items():
            energy, forces = labels_of(atoms, energy_key=energy_key, forces_key=forces_key)
            atoms.positions *= to_length
            atoms.info["origin"] = f"frame {number} of {name}"
            frames.append(
                attach_labels(
                    atoms,
                    None if energy is None else energy * to_energy,
                    None if forces is None else forces * to_force,
                )
            )
    return frames
