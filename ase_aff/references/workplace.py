"""Moving a user's calculator into a call's own folder, with the files that it names.

Only what is named comes along, and as a copy: a link to an old output in the user's folder would be
written through by every worker at once.

`_names_in` is the one place in the package that reads bytecode. It is a guess, kept as users rely on it.
"""

import os
import re
import shutil
from collections.abc import Iterator
from contextlib import ExitStack, chdir, contextmanager, suppress
from itertools import accumulate
from pathlib import Path
from types import FunctionType
from typing import Any

from ase.calculators.calculator import FileIOCalculator

from ase_aff.references.wrappers import calculators_in, held_by, leaves

_LARGEST_COPY = 2**24  # bytes; anything larger, such as a model's weights, is linked
_MOST_FILES = 200
_WORD = re.compile(r"""[^\s"'=,;<>|&()@]+""")
_REDIRECTED = re.compile(r">\s*\S+")


@contextmanager
def working_in(folder: Path, outermost: Any) -> Iterator[None]:
    """Within this block the calculator works in `folder`, and finds what it names in the current folder."""
    folder, home, calculators = folder.resolve(), Path.cwd(), calculators_in(outermost)
    names = {name for calculator in calculators for name in _names_in(calculator)}
    paths = sorted(Path(name) for name in map(os.path.normpath, names) if _is_input(name, folder))
    # Deep enough that ../name stays within the folder.
    levels = max((path.parts.count("..") for path in paths), default=0)
    depth = Path(*home.parts[max(1, len(home.parts) - levels) :])
    # Calculators that the user kept apart stay apart, or one would restart from another's files.
    movable = [calculator for calculator in calculators if hasattr(calculator, "directory")]
    directories = [os.path.normpath(str(calculator.directory)) for calculator in movable]
    places = {
        directory: folder / (f"part-{number}" if number else "") / depth
        for number, directory in enumerate(dict.fromkeys(directories))
    }
    with ExitStack() as stack:
        for place in dict.fromkeys([folder / depth, *places.values()]):
            _make_folder(place, stack)
            for path in paths:
                _bring(home / path, Path(os.path.normpath(place / path)), stack)
        for calculator, directory in zip(movable, directories, strict=True):
            calculator.directory = places[directory]
        with chdir(folder / depth):
            yield


def _names_in(calculator: Any) -> set[str]:
    """All that may be a relative path: in its settings, in its command, and in the code of its class."""
    values = list(held_by(calculator))
    # The names in the code of one that drives a program are those of its inputs and outputs.
    if not isinstance(calculator, FileIOCalculator):
        kinds = [kind for kind in type(calculator).__mro__ if not kind.__module__.startswith("ase.")]
        for method in (one for kind in kinds for one in vars(kind).values() if isinstance(one, FunctionType)):
            code = method.__code__
            values += leaves([one for one in code.co_consts if one is not method.__doc__])
            values += leaves([method.__globals__.get(name) for name in code.co_names], depth=2)
    texts = {os.fsdecode(value) for value in values if isinstance(value, str | os.PathLike)}
    names = texts | {word for text in texts for word in _WORD.findall(_REDIRECTED.sub("", text))}
    return names - {str(getattr(calculator, "directory", ""))}


def _is_input(name: str, folder: Path) -> bool:
    path = Path(name)
    with suppress(OSError):  # most names are no paths, and some are too long to be
        if not path.is_absolute() and path.exists():
            return not any(place.is_relative_to(path.resolve()) for place in (folder, Path.cwd()))
    return False


def _bring(source: Path, target: Path, stack: ExitStack) -> None:
    """Copy or link `source`, and leave it to `stack` to remove what the calculator does not change."""
    if os.path.lexists(target) or not os.access(source, os.R_OK):
        return
    _make_folder(target.parent, stack)
    # A program looks for its own files beside its real path.
    if not _is_small(source) or source.is_file() and _is_program(source):
        target.symlink_to(source)
        stack.callback(target.unlink, missing_ok=True)
    elif source.is_dir():
        _make_folder(target, stack)
        for member in source.iterdir():
            _bring(member, target / member.name, stack)
    else:
        shutil.copy2(source, target)
        stack.callback(_remove_if_unchanged, target, target.stat().st_mtime_ns)


def _is_program(file: Path) -> bool:
    """By content, since on some file systems every file is executable."""
    with file.open("rb") as stream:
        return file.suffix == ".py" or stream.read(4).startswith((b"#!", b"\x7fELF", b"\xcf\xfa\xed\xfe"))


def _is_small(path: Path) -> bool:
    if not path.is_dir():
        return path.is_file() and path.stat().st_size <= _LARGEST_COPY
    totals = accumulate(member.lstat().st_size for member in path.rglob("*"))
    return all(count < _MOST_FILES and total <= _LARGEST_COPY for count, total in enumerate(totals))


def _make_folder(path: Path, stack: ExitStack) -> None:
    if not path.exists():
        _make_folder(path.parent, stack)
        path.mkdir()
        stack.callback(_remove_if_empty, path)


def _remove_if_unchanged(path: Path, modified_ns: int) -> None:
    with suppress(OSError):
        if path.stat().st_mtime_ns == modified_ns:
            path.unlink()


def _remove_if_empty(path: Path) -> None:
    with suppress(OSError):
        path.rmdir()
