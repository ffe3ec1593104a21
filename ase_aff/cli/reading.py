"""The options of every command that reads labelled frames."""

from __future__ import annotations

import argparse
import sys
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ase import Atoms

    from ase_aff.readers.reading import FileRead

# Each is a keyword of read_frames.
_OPTIONS: dict[str, dict[str, Any]] = {
    "energy_unit": {"metavar": "UNIT", "help": "eV, kcal/mol, kJ/mol or hartree, where a file does not say"},
    "length_unit": {"metavar": "UNIT", "help": "angstrom or bohr, where a file does not say"},
    "forces_unit": {"metavar": "UNIT", "help": "such as hartree/bohr, if not the energy's over the length's"},
    "energy_key": {"metavar": "KEY", "help": "the name under which the energy is stored"},
    "forces_key": {"metavar": "KEY", "help": "the name under which the forces are stored"},
    "dipole_unit": {"metavar": "UNIT", "help": "debye, e*angstrom or e*bohr, if not e times the length's"},
    "dipole_key": {"metavar": "KEY", "help": "the name under which the dipole is stored"},
    "stress_unit": {"metavar": "UNIT", "help": "such as GPa; --stress-unit=-kbar if pressure is positive"},
    "stress_key": {"metavar": "KEY", "help": "the name under which the stress, or the virial, is stored"},
    "gradients": {"action": "store_true", "help": "the stored forces are gradients: negate them"},
    "formula": {"help": "keep only the frames of this molecule, such as C2H6O"},
    "job": {
        "type": int,
        "action": "append",
        "metavar": "N",
        "help": "keep only this job of a program's output, counted from 1; may be repeated",
    },
    "theory": {"metavar": "TEXT", "help": "keep only the frames whose level of theory is, or contains, TEXT"},
    "same_theory": {"action": "store_true", "help": "merge levels of theory that differ only in name"},
    "skip_bad": {"action": "store_true", "help": "leave out bad frames and files, and say how many"},
}


def add_reading_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("reading the frames")
    for name, settings in _OPTIONS.items():
        group.add_argument(f"--{name.replace('_', '-')}", **settings)


def reading_options(args: argparse.Namespace) -> dict[str, Any]:
    return {name: getattr(args, name) for name in _OPTIONS}


def files_from(args: argparse.Namespace, paths: str | Sequence[str]) -> list[FileRead]:
    """Read them, and say which labels were taken where there was a choice."""
    from ase_aff.readers.options import ReadingOptions
    from ase_aff.readers.reading import read_files
    from ase_aff.wording import listed

    files = read_files(paths, ReadingOptions(**reading_options(args)))
    if not getattr(args, "quiet", False):
        for choice in sorted({choice for file in files for choice in file.choices}):
            names = [file.name for file in files if choice in file.choices]
            print(f"In {listed(names, 3)}, {choice}.", file=sys.stderr)
    return files


def read_from(args: argparse.Namespace, paths: str | Sequence[str]) -> list[Atoms]:
    return [atoms for file in files_from(args, paths) for atoms in file.frames]
