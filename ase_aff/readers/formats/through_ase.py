"""Whatever else ASE reads: its trajectories and databases, LAMMPS's dumps, and formats taken on trust."""

import re
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import ase.db
import ase.io
from ase import Atoms
from ase.io.formats import filetype, get_compression, ioformats

from ase_aff.data.consistency import with_details
from ase_aff.data.units import CONVERTED, Units, unit_keys_in
from ase_aff.errors import AFFError
from ase_aff.files import require_whole_database
from ase_aff.readers.formats.contents import Contents
from ase_aff.readers.text import encoding_of, head_of, is_compressed, open_bytes, open_text

# ASE goes by the name's ending for these. The real ones are known by their content, and never get here.
_GUESSED_OUTPUTS = ("gaussian-out", "orca-output", "nwchem-out", "gamess-us-out")
_LAMMPS_ENERGIES = {"metal": "eV", "real": "kcal/mol"}
_TEXT_FORMATS = {b"ITEM: ": "lammps-dump-text"}
_GPAW_SETTING = re.compile(r"\b(xc|ecut|width)'?[:=] ?'?([\w.+-]+)")
BINARY_FORMATS = {
    b"- of UlmASE-Trajectory": "traj",
    b"AFFormatASE-Trajectory": "traj",
    b"SQLite format 3": "db",
}


def read_through_ase(path: Path, index: slice | str, known_format: str = "") -> Contents:
    """`index` may also be a query, for a database."""
    head = b"" if path.is_dir() else head_of(path)
    with _plain_copy(path, head) as plain:
        # An absolute path, or ASE takes a name that starts with "postgres" or "mysql" for a server.
        name = str(plain.absolute())
        try:
            known = (BINARY_FORMATS | _TEXT_FORMATS).items()
            by_magic = next((kind for magic, kind in known if head.startswith(magic)), None)
            format = known_format or by_magic or filetype(name)
        except ase.io.formats.UnknownFileTypeError:
            format = ""
        if format not in ioformats or format in _GUESSED_OUTPUTS and not known_format:
            raise AFFError(
                f"{path} is not in a format that can be recognised. Give the whole output of Q-Chem, "
                "Gaussian, ORCA, VASP, pw.x or CP2K; extxyz, .traj, .db or .npz; or another file that "
                "ase.io.read takes."
            )
        if format in ("db", "json"):
            return Contents(format, _database_frames(name, format, index))
        index = as_slice(index, path)
        if format == "traj":
            with ase.io.Trajectory(name) as trajectory:
                return Contents(format, {frame: trajectory[frame] for frame in range(len(trajectory))[index]})
        contents = _foreign_contents(path, plain, format)
    contents.frames = dict(list(contents.frames.items())[index])
    return contents


def as_slice(index: slice | str, path: Path) -> slice:
    """Only a database takes a query."""
    if isinstance(index, str):
        raise AFFError(f"@{index} after {path} is not a slice. Write it like @::10 or @0:500.")
    return index


def _foreign_contents(path: Path, plain: Path, format: str) -> Contents:
    try:
        frames = list(ase.io.iread(str(plain.absolute()), ":", format, do_not_split_by_at_sign=True))
        if not frames:
            raise ValueError("it found no frame")
    except Exception as error:  # which does not show whether the file or the reader is at fault
        raise AFFError(
            f"ASE's reader for {format} failed on {path}: {str(error) or type(error).__name__}. If the file "
            "is whole, write its geometries, energies and forces as extxyz."
        ) from error
    contents = Contents(format, dict(enumerate(frames)))
    if format == "bundletrajectory":  # it holds whatever was put in it, where ASE converts the other formats
        return contents
    contents.stated = CONVERTED
    for results in (getattr(atoms.calc, "results", {}) for atoms in frames):
        results.pop("dipole", None)  # ASE does not say of which density it is, or about which point
        if results.get("free_energy") is not None:  # with smearing, the forces are the slope of this one
            contents.free_energies |= results.get("energy") != results["free_energy"]
            results["energy"] = results["free_energy"]
    if format == "gpaw-out":
        settings = _GPAW_SETTING.findall(head_of(path).decode(errors="replace"))
        theory = with_details("GPAW", map(" ".join, dict(settings[::-1]).items()))  # as first printed
        for atoms in frames:
            atoms.info["theory"] = theory
    if format.startswith("lammps-dump"):
        _set_lammps_units(contents, path)
    contents.notes.append(
        f"it was read by ASE as {format}, a format that ase-aff has not checked on a real file, so compare "
        "a frame with the file"
    )
    return contents


def _set_lammps_units(contents: Contents, path: Path) -> None:
    """ASE takes every dump to be in `metal` units, and so leaves positions and forces as they are."""
    head = head_of(path).decode(errors="replace")
    columns = re.search(r"ITEM: ATOMS(.*)", head)
    if columns and not {"element", "mass"} & set(columns[1].split()):
        raise AFFError(
            f"The LAMMPS dump {path} has atom types but no elements. Dump the column element or mass too."
        )
    style = re.search(r"ITEM: UNITS\s+(\w+)", head)
    if style and style[1] not in _LAMMPS_ENERGIES:
        raise AFFError(f"The LAMMPS dump {path} is in {style[1]} units. Write it in real or metal units.")
    if style:
        energy = _LAMMPS_ENERGIES[style[1]]
        contents.stated = Units(energy, "angstrom", (energy, "angstrom"))
    else:
        contents.stated, contents.usual, contents.unit_is_a_guess = Units(), Units("eV"), True
    if not style or style[1] != "metal":  # the unit of time differs too
        for atoms in contents.frames.values():
            atoms.arrays.pop("momenta", None)


def _database_frames(name: str, format: str, index: slice | str) -> dict[int, Atoms]:
    if format == "db":
        require_whole_database(name)
    database = ase.db.connect(name, type=format, use_lock_file=False)
    rows = list(enumerate(database.select(index if isinstance(index, str) else None)))
    frames, units = {}, unit_keys_in(database.metadata)
    for frame, row in rows if isinstance(index, str) else rows[index]:
        frames[frame] = row.toatoms()
        frames[frame].info.update({**units, **row.data, **row.key_value_pairs})
    return frames


@contextmanager
def _plain_copy(path: Path, head: bytes) -> Iterator[Path]:
    """The file itself if ASE can open it, or else a copy, uncompressed and in UTF-8."""
    recode = encoding_of(head) != "utf-8" and (b"\0" not in head or encoding_of(head) != "cp1252")
    if path.is_dir() or not (recode or is_compressed(path)):
        yield path
        return
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, get_compression(path.name)[0])
        if recode:
            with open_text(path) as text, copy.open("w", encoding="utf-8") as text_copy:
                shutil.copyfileobj(text, text_copy)
        else:
            with open_bytes(path) as data, copy.open("wb") as data_copy:
                shutil.copyfileobj(data, data_copy)
        yield copy
