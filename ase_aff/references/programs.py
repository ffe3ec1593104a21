"""Running a program on an input made from the user's template, with no shell."""

import os
import shlex
import shutil
import subprocess
from collections.abc import Sequence
from contextlib import nullcontext
from pathlib import Path

from ase import Atoms

from ase_aff.errors import AFFError, ReferenceFailedError
from ase_aff.files import PathLike
from ase_aff.readers.programs.parser import Parser
from ase_aff.readers.text import open_text

INPUT, OUTPUT = "job.in", "job.out"


def read_template(path: PathLike) -> str:
    try:
        with open_text(Path(path)) as stream:
            return stream.read()
    except OSError as error:
        raise AFFError(f"Cannot read the template {path}: {error.strerror}.") from error


class Command:
    """The words that start a program.

    given: a path, a line to split into words, or a list of words.
    option: how users name another, for messages.
    """

    def __init__(self, given: PathLike | Sequence[str], program: str, option: str) -> None:
        self._program, self._option = program, option
        if isinstance(given, str | os.PathLike):
            text = os.fspath(given)
            try:
                given = [text] if Path(text).is_file() else shlex.split(text)
            except ValueError as error:
                raise AFFError(f"Cannot split the {program} command {text!r} into words: {error}.") from error
        if not given:
            raise AFFError(f"The {program} command is empty. Give the program's name or path.")
        # A job runs in a folder of its own, where a relative path would point nowhere.
        self._words = [str(Path(word).absolute()) if Path(word).is_file() else word for word in given]

    def check(self) -> None:
        if shutil.which(self._words[0]) is None:
            raise ReferenceFailedError(
                f"Cannot run {self._words[0]}: there is no such executable. Put {self._program} on the PATH, "
                f"or name it with {self._option}."
            )

    def run(self, folder: Path, text: str, arguments: list[str], parser: type[Parser]) -> list[Atoms]:
        """The frames in the output for an input's text. The output is printed, unless `arguments` name it."""
        (folder / INPUT).write_text(text, encoding="utf-8")
        with nullcontext() if OUTPUT in arguments else (folder / OUTPUT).open("w") as printed:
            words = [*self._words, *arguments]
            status = subprocess.run(words, cwd=folder, stdout=printed, check=False).returncode
        try:
            return parser(folder / OUTPUT).result()[0]
        except (AFFError, OSError) as error:
            said = (folder / "output.log").read_text(errors="replace").strip()
            said = "" if "MPI_ABORT" in said else said[-300:]  # then the program gave its own reason
            raise ReferenceFailedError(
                f"{self._program} ended with status {status}. {error} {said}".strip()
            ) from error
