"""List a molecule's conformers with a model: their energies, free energies, degeneracies and populations.

Writes a table, the geometries and a picture into a folder, with any that the model is unsure of.

example:
  ase-aff learn start.xyz --conformers --reference xtb --labels 150
  ase-aff conformers run/model.aff start.xyz --temperature 350
"""

import argparse
import shlex
from pathlib import Path
from typing import TYPE_CHECKING

from ase_aff.cli.display import print_table, progress_bars
from ase_aff.cli.options import add_number, add_result_folder, add_seed, check_folder, keywords_for

if TYPE_CHECKING:
    from ase_aff.minima.result import Conformers

_MOST_ROWS = 40


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("model", metavar="MODEL", help="a .aff file")
    add("start", metavar="START", help="a file whose last frame is any geometry of the molecule")
    add_number(add, "--temperature", "K", "of the populations (default: 298.15)", "temperature_K")
    add_number(
        add,
        "--threshold",
        "EV_PER_A",
        "mark conformers whose force uncertainty is above this (default: the model's own, up to 0.15)",
    )
    add_result_folder(add, "conformers")
    add_seed(parser)


def run(args: argparse.Namespace) -> None:
    from ase_aff import conformers
    from ase_aff.minima.result import FILE_NAMES

    folder: Path = args.directory
    check_folder(folder, FILE_NAMES, overwrite=args.overwrite or (folder / "conformers.csv").exists())
    with progress_bars(args.quiet) as progress:
        found = conformers(args.model, args.start, progress=progress, **keywords_for(conformers, args))
    written = found.write(folder)
    print_conformers(found)
    print(f"\n{folder} holds {', '.join(path.name for path in written)}.")
    if found.flagged:
        flagged = shlex.quote(str(folder / "flagged.xyz"))
        print(f"To improve the model:\n  ase-aff label {flagged} --reference ...")
        print(f"  ase-aff train {shlex.quote(args.model)} labelled.xyz -o better.aff")


def print_conformers(found: "Conformers") -> None:
    from ase_aff.sampling.thermochemistry import SOFT_MODES
    from ase_aff.wording import with_error

    print(f"\nConformers at {found.temperature_K:g} K, in meV above the lowest, with one standard deviation:")
    rows = [
        (
            index,
            with_error(found.energies[index], found.energy_uncertainties[index]),
            f"{1000 * found.free_energies[index]:.1f}",
            found.degeneracies[index],
            f"{found.populations[index]:.1%}",
            " ".join(f"{round(angles[index]):4d}" for angles in found.torsions.values()),
            "unsure" if found.unsure[index] else "",
        )
        for index in range(min(len(found), _MOST_ROWS))
    ]
    print_table(rows, header=("", "Energy", "Free energy", "Degeneracy", "Population", "Torsions, °"))
    if len(found) > len(rows):
        print(
            f"  and {len(found) - len(rows)} more, with {found.populations[len(rows) :].sum():.1%} together"
        )
    print(f"The torsions are {', '.join(name.split()[1] for name in found.torsions) or 'none'}.")
    print(f"A free energy is that of one copy, as a rigid rotor with harmonic modes.\n{SOFT_MODES}")
