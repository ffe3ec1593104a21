"""From what a user names, be it a file, a slice of one, a folder or a pattern, to files and their readers."""

import glob
import os
import re
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from pathlib import Path

from ase.io.formats import get_compression

from ase_aff.data.container import FORMAT_NAME, HDF5_SIGNATURE
from ase_aff.data.formats.contents import Contents
from ase_aff.data.formats.model_frames import read_model_frames
from ase_aff.data.formats.npz import read_npz
from ase_aff.data.formats.through_ase import BINARY_FORMATS, read_through_ase
from ase_aff.data.formats.xyz import looks_like_xyz, read_xyz
from ase_aff.data.limits import check_unpacked_size, within_limits
from ase_aff.data.qchem.output import SIGNATURE, parse_output
from ase_aff.data.qchem.scratch import is_scratch, read_scratch
from ase_aff.data.starts.files import looks_like_start, read_start
from ase_aff.data.text import encoding_of, head_of
from ase_aff.data.units import CONVERTED
from ase_aff.errors import AFFError, UnreadableInputError
from ase_aff.files import PathLike

_XYZ_SUFFIXES = (".xyz", ".extxyz")
_DATA_SUFFIXES = (*_XYZ_SUFFIXES, ".traj", ".db", ".npz")


@dataclass(frozen=True)
class Source:
    path: Path
    index: slice | str  # text is a database query
    found: bool = False  # in a folder or by a pattern, not named by the user

    def read(self, energy_key: str | None, forces_key: str | None, jobs: Collection[int]) -> Contents:
        try:
            check_unpacked_size(self.path)
            return within_limits(self._read(energy_key, forces_key, jobs), self.path)
        except AFFError as error:
            raise UnreadableInputError(*error.args) from error.__cause__
        except Exception as error:  # ASE's readers fail on damaged files in every possible way
            if isinstance(error, OSError) and error.strerror:
                raise UnreadableInputError(f"Cannot read {self.path}: {error.strerror}.") from error
            raise UnreadableInputError(
                f"Cannot read {self.path}: {str(error) or type(error).__name__}. It seems damaged or cut "
                "off; copy or write it again."
            ) from error

    def _read(self, energy_key: str | None, forces_key: str | None, jobs: Collection[int]) -> Contents:
        kind = _kind(self.path)
        if kind == "other":
            return read_through_ase(self.path, b"" if self.path.is_dir() else head_of(self.path), self.index)
        if isinstance(self.index, str):
            raise AFFError(f"@{self.index} after {self.path} is not a slice. Write it like @::10 or @0:500.")
        if kind == "npz":
            return read_npz(self.path, self.index, energy_key, forces_key)
        if kind == "model":
            return read_model_frames(self.path, self.index)
        if kind == "start":
            return read_start(self.path, self.index)
        if kind == "qchem":
            return _read_qchem(self.path, self.index, jobs)
        return (read_scratch if kind == "scratch" else read_xyz)(self.path, self.index)

    @property
    def is_qchem(self) -> bool:
        try:
            return _kind(self.path) == "qchem"
        except Exception:  # reading it says why
            return False


def find_sources(paths: PathLike | Iterable[PathLike]) -> list[Source]:
    given = list(paths) if isinstance(paths, Iterable) and not isinstance(paths, str | bytes) else [paths]
    if not given:
        raise AFFError("No file was given to read frames from.")
    for path in given:
        if not isinstance(path, str | os.PathLike):
            raise AFFError(f"Frames are read from paths, not from {type(path).__name__}.")
    return [source for path in given for source in _expand(os.path.expanduser(path))]  # type: ignore  # noqa: PTH111


def _expand(text: str) -> list[Source]:
    name, index = _split_index(text)
    if name and os.path.exists(name):  # noqa: PTH110 (Path.exists raises for a name that is too long)
        path = Path(name)
        if path.is_dir() and not is_scratch(path) and not (path / "metadata.json").exists():
            return [Source(member, index, found=True) for member in _folder_members(path)]
        return [Source(path, index)]
    matches = _in_natural_order(map(Path, glob.glob(name, recursive=True)))  # noqa: PTH207
    if not matches:
        problem = "No file matches" if re.search(r"[*?[]", name) else "There is no file"
        raise UnreadableInputError(f"{problem} {name}. Check the name and the working folder.")
    files = [Source(match, index, found=True) for match in matches if not match.is_dir()]
    # A pattern such as jobs/* also matches the inputs and logs that lie beside the outputs.
    if outputs := {source.path for source in files if source.is_qchem}:
        files = [
            source for source in files if source.path in outputs or _suffix(source.path) in _DATA_SUFFIXES
        ]
    folders = [] if "**" in name else [match for match in matches if match.is_dir()]
    return files + [
        Source(source.path, index, found=True) for folder in folders for source in _expand(str(folder))
    ]


def _split_index(text: str) -> tuple[str, slice | str]:
    name, at, index = text.rpartition("@")
    if not at or os.path.exists(text) or os.sep in index:  # noqa: PTH110
        return text, slice(None)
    if re.fullmatch(r"-?\d+", index):
        return name, slice(int(index), int(index) + 1 or None)
    if re.fullmatch(r"(-?\d+)?:(-?\d+)?(:(-?0*[1-9]\d*)?)?", index):
        return name, slice(*(int(bound) if bound else None for bound in index.split(":")))
    return (name, index) if os.path.exists(name) else (text, slice(None))  # noqa: PTH110


def _folder_members(folder: Path) -> list[Path]:
    """Its Q-Chem outputs, at any depth; failing those its AIMD scratch folders, and then its data files."""
    visible = (
        path
        for path in folder.rglob("*")
        if not any(part[0] == "." for part in path.relative_to(folder).parts)
    )
    files = _in_natural_order(path for path in visible if path.is_file())
    members = (
        [path for path in files if Source(path, slice(None)).is_qchem]
        or [path.parent for path in files if path.name == "NucCarts"]
        or [path for path in files if path.parent == folder and _suffix(path) in _DATA_SUFFIXES]
    )
    if not members:
        raise UnreadableInputError(
            f"The folder {folder} holds no Q-Chem output and no {', '.join(_DATA_SUFFIXES)} file. "
            "Name the files to read."
        )
    return members


def _in_natural_order(paths: Iterable[Path]) -> list[Path]:
    """With job2 before job10."""
    return sorted(paths, key=lambda path: re.sub(r"\d+", lambda digits: digits[0].zfill(20), str(path)))


def _suffix(path: Path) -> str:
    return Path(get_compression(path.name.lower())[0]).suffix


def _kind(path: Path) -> str:
    """The reader for a path, by its content where that shows it."""
    if path.is_dir():
        return "scratch" if is_scratch(path) else "other"
    head = head_of(path)
    text = head.decode(encoding_of(head), errors="replace")
    if not text.strip():
        raise AFFError(f"{path} is empty. Check that the calculation ran and that the file was copied whole.")
    if head.startswith(b"PK\x03\x04"):
        return "npz"
    if _suffix(path) == ".aff" or head.startswith(HDF5_SIGNATURE) and FORMAT_NAME.encode() in head:
        return "model"
    if head.startswith(tuple(BINARY_FORMATS)):
        return "other"
    if looks_like_xyz(text):
        return "xyz"
    if SIGNATURE.search(text):
        return "qchem"
    if looks_like_start(text):  # after the outputs, which echo their inputs
        return "start"
    if re.search(r"(?im)^\s*\$molecule\s*$", text):
        raise AFFError(f"{path} is a Q-Chem input. Give the output of that job.")
    return "xyz" if _suffix(path) in _XYZ_SUFFIXES else "other"


def _read_qchem(path: Path, index: slice, jobs: Collection[int]) -> Contents:
    frames, notes = parse_output(path)
    chosen = [(frame, atoms) for frame, atoms in enumerate(frames) if not jobs or atoms.info["job"] in jobs]
    present = {atoms.info["job"]: atoms.info["theory"] for atoms in frames}
    if missing := sorted(set(jobs) - set(present)):
        choices = "".join(f"\n  job {job}: {theory}" for job, theory in present.items())
        raise AFFError(f"{path} has no frames in job {missing[0]}. Choose among:{choices}")
    return Contents(
        "Q-Chem", dict(chosen[index]), CONVERTED, keys_applied=True, holds_forces=True, notes=notes
    )
