"""From what a user names, be it a file, a slice of one, a folder or a pattern, to files and their readers."""

import glob
import os
import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from ase.io.formats import get_compression

from ase_aff.data.container import FORMAT_NAME, HDF5_SIGNATURE, damaged, read_tree
from ase_aff.data.dataset import Dataset
from ase_aff.data.units import CONVERTED
from ase_aff.errors import AFFError, UnreadableInputError
from ase_aff.files import PathLike
from ase_aff.readers.formats.contents import Contents
from ase_aff.readers.formats.deepmd import is_deepmd, read_deepmd
from ase_aff.readers.formats.npz import read_npz
from ase_aff.readers.formats.through_ase import BINARY_FORMATS, as_slice, read_through_ase
from ase_aff.readers.formats.xyz import looks_like_xyz, read_xyz
from ase_aff.readers.limits import check_atoms, check_unpacked_size
from ase_aff.readers.options import ReadingOptions
from ase_aff.readers.programs.cp2k import logs_of, read_trajectory
from ase_aff.readers.programs.qchem.scratch import is_scratch, read_scratch
from ase_aff.readers.programs.signatures import Program, program_in, read_output
from ase_aff.readers.programs.xyz_pairs import half_in, read_pair
from ase_aff.readers.starts.files import read_start, start_format
from ase_aff.readers.text import encoding_of, head_of

_XYZ_SUFFIXES = (".xyz", ".extxyz")
_DATA_SUFFIXES = (*_XYZ_SUFFIXES, ".traj", ".db", ".npz")


class _File:
    """A file or a folder that is about to be read, with its first bytes and their text."""

    def __init__(self, path: Path, index: slice | str, options: ReadingOptions) -> None:
        self.path, self.index, self.options = path, index, options
        self.head = b"" if path.is_dir() else head_of(path)
        self.text = self.head.decode(encoding_of(self.head), errors="replace")
        if not self.text.strip() and not path.is_dir():
            raise AFFError(
                f"{path} is empty. Check that the calculation ran and that the file was copied whole."
            )

    @property
    def reader(self) -> "_Read":
        return next((read for matches, read in _FORMATS if matches(self)), _read_through_ase)

    @property
    def frames(self) -> slice:
        return as_slice(self.index, self.path)

    @cached_property
    def program(self) -> Program | None:
        return program_in(self.text)


def _is_model(file: _File) -> bool:
    is_ours = file.head.startswith(HDF5_SIGNATURE) and FORMAT_NAME.encode() in file.head
    return is_ours or _suffix(file.path) == ".aff"


def _read_model(file: _File) -> Contents:
    """Its training frames."""
    try:
        data = Dataset.from_stored(read_tree(file.path)["training"])
    except (KeyError, TypeError) as error:
        raise damaged(file.path, f"a part is missing or out of place ({error})") from error
    frames = {frame: data.frame(frame) for frame in range(len(data))[file.frames]}
    return Contents("ase-aff model", frames, CONVERTED, keys_applied=True, holds_forces=True)


def _read_through_ase(file: _File) -> Contents:
    return read_through_ase(file.path, file.index)


def _read_xyz(file: _File) -> Contents:
    half = half_in(file.path)
    if half is None:
        return read_xyz(file.path, file.frames)
    return (read_trajectory if half.program == "CP2K" else read_pair)(half, file.frames)


def _read_output(file: _File) -> Contents:
    assert file.program is not None
    return read_output(file.path, file.program, file.frames, file.options)


_Read = Callable[[_File], Contents]
# How to know each format, and how to read it. The first that matches is taken, and ASE gets the rest.
_FORMATS: list[tuple[Callable[[_File], object], _Read]] = [
    (lambda file: is_scratch(file.path), lambda file: read_scratch(file.path, file.frames)),
    (lambda file: is_deepmd(file.path), lambda file: read_deepmd(file.path, file.frames)),
    (lambda file: file.path.is_dir(), _read_through_ase),
    (
        lambda file: file.head.startswith(b"PK\x03\x04"),
        lambda file: read_npz(file.path, file.frames, file.options),
    ),
    (_is_model, _read_model),
    (lambda file: file.head.startswith(tuple(BINARY_FORMATS)), _read_through_ase),
    (lambda file: looks_like_xyz(file.text), _read_xyz),
    (lambda file: file.program, _read_output),  # before the inputs, which outputs echo
    (lambda file: start_format(file.text), lambda file: read_start(file.path, file.text, file.frames)),
    (lambda file: _suffix(file.path) in _XYZ_SUFFIXES, _read_xyz),
]


@dataclass(frozen=True)
class Source:
    path: Path
    index: slice | str  # text is a database query
    found: bool = False  # in a folder or by a pattern, not named by the user

    def read(self, options: ReadingOptions) -> Contents:
        try:
            check_unpacked_size(self.path)
            file = _File(self.path, self.index, options)
            contents = file.reader(file)
            for frame, atoms in contents.frames.items():
                check_atoms(len(atoms), f"frame {frame} of {self.path}")
            return contents
        except AFFError as error:
            raise UnreadableInputError(*error.args) from error.__cause__
        except Exception as error:  # ASE's readers fail on damaged files in every possible way
            if isinstance(error, OSError) and error.strerror:
                raise UnreadableInputError(f"Cannot read {self.path}: {error.strerror}.") from error
            raise UnreadableInputError(
                f"Cannot read {self.path}: {str(error) or type(error).__name__}. It seems damaged or cut "
                "off; copy or write it again."
            ) from error

    @property
    def program(self) -> Program | None:
        """The one that wrote this file, if it is an output."""
        try:
            file = _File(self.path, self.index, ReadingOptions())
            return file.program if file.reader is _read_output else None
        except Exception:  # reading it says why
            return None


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
    """Less what another file brings with it or repeats, and a folder's files of velocities."""
    paths = {source.path for source in sources}
    unpacked = {Path(get_compression(str(path))[0]) for path in paths}

    def is_spare(source: Source) -> bool:
        name = get_compression(source.path.name)[0]
        if "vasprun.xml" in name:
            return source.path.with_name(name.replace("vasprun.xml", "OUTCAR")) in unpacked
        half = half_in(source.path) if _suffix(source.path) == ".xyz" else None
        if half is not None and half.program == "CP2K" and paths.intersection(logs_of(half)):
            return True
        if half is None or half.holds == "position":
            return False
        partner = half.partner()
        return partner.path in paths if partner else source.found and half.holds != "force"

    return [source for source in sources if not is_spare(source)]


def _expand(text: str) -> list[Source]:
    name, index = _split_index(text)
    if name and os.path.exists(name):  # noqa: PTH110 (Path.exists raises for a name that is too long)
        path = Path(name)
        if path.is_dir() and not (is_scratch(path) or is_deepmd(path) or (path / "metadata.json").exists()):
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
    """Its outputs, at any depth; failing those its AIMD scratch or DeePMD folders, then its data files."""
    visible = (
        path
        for path in folder.rglob("*")
        if not any(part[0] == "." for part in path.relative_to(folder).parts)
    )
    files = _in_natural_order(path for path in visible if path.is_file())
    members = (
        _outputs_among(files)
        or [path.parent for path in files if path.name in ("NucCarts", "type.raw")]
        or [path for path in files if path.parent == folder and _suffix(path) in _DATA_SUFFIXES]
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
