"""The options of every command that reads labelled frames."""

from __future__ import annotations

import argparse
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ase import Atoms

# Each is a keyword of read_frames.
_OPTIONS: dict[str, dict[str, Any]] = {
    "energy_unit": {"metavar": "UNIT", "help": "eV, kcal/mol, kJ/mol or hartree, where a file does not say"},
    "length_unit": {"metavar": "UNIT", "help": "angstrom or bohr, where a file does not say"},
    "forces_unit": {"metavar": "UNIT", "help": "such as hartree/bohr, if not the energy's over the length's"},
    "energy_key": {"metavar": "KEY", "help": "the name under which the energy is stored"},
    "forces_key": {"metavar": "KEY", "help": "the name under which the forces are stored"},
    "dipole_unit": {"metavar": "UNIT", "help": "debye, e*angstrom or e*bohr, if not e times the length's"},
    "dipole_key": {"metavar": "KEY", "help": "the name under which the dipole is stored"},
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


def read_from(args: argparse.Namespace, paths: str | Sequence[str]) -> list[Atoms]:
    from ase_aff.readers.reading import read_frames

    return read_frames(paths, **reading_options(args))
