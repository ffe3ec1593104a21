"""From what a user names, be it a file, a slice of one, a folder or a pattern, to files and their readers."""

import glob
import os
import re
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from pathlib import Path

from ase.io.formats import get_compression

from ase_aff.data.container import FORMAT_NAME, HDF5_SIGNATURE
from ase_aff.errors import AFFError, UnreadableInputError
from ase_aff.files import PathLike
from ase_aff.readers.formats.contents import Contents
from ase_aff.readers.formats.model_frames import read_model_frames
from ase_aff.readers.formats.npz import read_npz
from ase_aff.readers.formats.through_ase import BINARY_FORMATS, read_through_ase
from ase_aff.readers.formats.xyz import looks_like_xyz, read_xyz
from ase_aff.readers.limits import check_unpacked_size, within_limits
from ase_aff.readers.programs.qchem.scratch import is_scratch, read_scratch
from ase_aff.readers.programs.signatures import Program, program_in, read_output
from ase_aff.readers.programs.xyz_pairs import half_in, read_pair
from ase_aff.readers.starts.files import looks_like_start, read_start
from ase_aff.readers.text import encoding_of, head_of

_XYZ_SUFFIXES = (".xyz", ".extxyz")
_DATA_SUFFIXES = (*_XYZ_SUFFIXES, ".traj", ".db", ".npz")


@dataclass(frozen=True)
class Source:
    path: Path
    index: slice | str  # text is a database query
    found: bool = False  # in a folder or by a pattern, not named by the user

    def read(self, jobs: Collection[int], choosing: bool, **keys: str | None) -> Contents:
        """`choosing` says that a level of theory will be picked from all that an output holds.

        keys: those of `read_frames` that name the labels.
        """
        try:
            check_unpacked_size(self.path)
            return within_limits(self._read(keys, jobs, choosing), self.path)
        except AFFError as error:
            raise UnreadableInputError(*error.args) from error.__cause__
        except Exception as error:  # ASE's readers fail on damaged files in every possible way
            if isinstance(error, OSError) and error.strerror:
                raise UnreadableInputError(f"Cannot read {self.path}: {error.strerror}.") from error
            raise UnreadableInputError(
                f"Cannot read {self.path}: {str(error) or type(error).__name__}. It seems damaged or cut "
                "off; copy or write it again."
            ) from error

    def _read(self, keys: dict[str, str | None], jobs: Collection[int], choosing: bool) -> Contents:
        kind = _kind(self.path)
        if kind == "other":
            return read_through_ase(self.path, b"" if self.path.is_dir() else head_of(self.path), self.index)
        if isinstance(self.index, str):
            raise AFFError(f"@{self.index} after {self.path} is not a slice. Write it like @::10 or @0:500.")
        if kind == "npz":
            return read_npz(self.path, self.index, **keys)
        if kind == "model":
            return read_model_frames(self.path, self.index)
        if kind == "start":
            return read_start(self.path, self.index)
        if isinstance(kind, Program):
            return read_output(self.path, kind, self.index, jobs, choosing)
        if kind == "xyz" and (half := half_in(self.path)):
            return read_pair(half, self.index)
        return (read_scratch if kind == "scratch" else read_xyz)(self.path, self.index)

    @property
    def program(self) -> Program | None:
        """The one that wrote this file, if it is an output."""
        try:
            kind = _kind(self.path)
        except Exception:  # reading it says why
            return None
        return kind if isinstance(kind, Program) else None


def find_sources(paths: PathLike | Iterable[PathLike]) -> list[Source]:
    given = list(paths) if isinstance(paths, Iterable) and not isinstance(paths, str | bytes) else [paths]
    if not given:
        raise AFFError("No file was given to read frames from.")
    for path in given:
        if not isinstance(path, str | os.PathLike):
            raise AFFError(f"Frames are read from paths, not from {type(path).__name__}.")
    sources = [source for path in given for source in _expand(os.path.expanduser(path))]  # type: ignore  # noqa: PTH111
    return _each_run_once(sources) if len(sources) > 1 else sources


def _each_run_once(sources: list[Source]) -> list[Source]:
    """A file of positions brings its forces with it, and a folder's files of velocities are of no use."""
    paths = {source.path for source in sources}

    def is_spare(source: Source) -> bool:
        half = half_in(source.path) if _suffix(source.path) == ".xyz" else None
        if half is None or half.holds == "position":
            return False
        partner = half.partner()
        return partner.path in paths if partner else source.found and half.holds != "force"

    return [source for source in sources if not is_spare(source)]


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
    paths = [match for match in matches if not match.is_dir()]
    # A pattern such as jobs/* also matches the inputs, geometries and scratch files beside the outputs.
    if outputs := set(_outputs_among(paths)):
        stems = {path.parent / _stem(path) for path in outputs}
        data = (path for path in paths if _suffix(path) in _DATA_SUFFIXES)
        outputs |= {
            path for path in data if _suffix(path) != ".xyz" or path.parent / _stem(path) not in stems
        }
        paths = [path for path in paths if path in outputs]
    files = [Source(path, index, found=True) for path in paths]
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
    """Its outputs, at any depth; failing those its AIMD scratch folders, and then its data files."""
    visible = (
        path
        for path in folder.rglob("*")
        if not any(part[0] == "." for part in path.relative_to(folder).parts)
    )
    files = _in_natural_order(path for path in visible if path.is_file())
    members = (
        _outputs_among(files)
        or [path.parent for path in files if path.name == "NucCarts"]
        or [path for path in files if path.parent == folder and _suffix(path) in _DATA_SUFFIXES]
        or [path for path in files if get_compression(path.name)[0] == "OUTCAR"]
        # Reading one of these names the program, and says what to do.
        or [path for path in files if Source(path, slice(None)).program][:1]
    )
    if not members:
        raise UnreadableInputError(
            f"The folder {folder} holds no program's output and no {', '.join(_DATA_SUFFIXES)} file. "
            "Name the files to read."
        )
    return members


def _outputs_among(paths: list[Path]) -> list[Path]:
    """The logs that can be read; failing those, files such as .engrad, which repeat a log's last step."""
    programs = {path: Source(path, slice(None)).program for path in paths}
    readable = {path: program for path, program in programs.items() if program and program.parser}
    return [path for path, program in readable.items() if program.is_log] or list(readable)


def _stem(path: Path) -> str:
    """What a job's files have in common."""
    return Path(get_compression(path.name)[0]).stem.removesuffix("_trj").removesuffix(".xyz")


def _in_natural_order(paths: Iterable[Path]) -> list[Path]:
    """With job2 before job10."""
    return sorted(paths, key=lambda path: re.sub(r"\d+", lambda digits: digits[0].zfill(20), str(path)))


def _suffix(path: Path) -> str:
    return Path(get_compression(path.name.lower())[0]).suffix


def _kind(path: Path) -> str | Program:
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
    if program := program_in(text):
        return program
    if looks_like_start(text):  # after the outputs, which echo their inputs
        return "start"
    return "xyz" if _suffix(path) in _XYZ_SUFFIXES else "other"
