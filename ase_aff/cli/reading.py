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
    "energy_key": {"metavar": "KEY", "help": "the name under which the energy is stored"},
    "forces_key": {"metavar": "KEY", "help": "the name under which the forces are stored"},
}


def add_reading_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("reading the frames")
    for name, settings in _OPTIONS.items():
        group.add_argument(f"--{name.replace('_', '-')}", **settings)


def reading_options(args: argparse.Namespace) -> dict[str, Any]:
    return {name: getattr(args, name) for name in _OPTIONS}


def read_from(args: argparse.Namespace, paths: str | Sequence[str]) -> list[Atoms]:
    from ase_aff.data.reading import read_frames

    return read_frames(paths, **reading_options(args))
