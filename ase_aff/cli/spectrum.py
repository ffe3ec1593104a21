"""Compute an infrared spectrum with a model: harmonic lines, and at a temperature the spectrum from dynamics.

Writes tables and a plot into a folder, with any frames where the model was unsure. A model without
dipoles gives the vibrational density of states.

example:
  ase-aff spectrum ethanol.aff start.xyz --temperature 300
  ase-aff spectrum ethanol.aff start.xyz --isotope 3=D -d deuterated
"""

import argparse
import shlex
from pathlib import Path

from ase_aff.cli.conformers import print_conformers
from ase_aff.cli.display import print_table, progress_bars
from ase_aff.cli.options import (
    add_isotopes,
    add_number,
    add_result_folder,
    add_seed,
    check_folder,
    keywords_for,
    positive_float,
    positive_int,
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("model", metavar="MODEL", help="a .aff file")
    add("start", metavar="START", help="a file whose last frame is near the minimum")
    add_number(
        add, "--temperature", "K", "add the spectrum from dynamics at this temperature", "temperature_K"
    )
    add_isotopes(add)
    add("--conformers", action="store_true", help="average over them, by their populations")
    add("--time", type=positive_float, default=10.0, metavar="PS", help="of each replica (default: 10)")
    add("--replicas", type=positive_int, default=16, metavar="N", help="(default: 16)")
    add_number(add, "--timestep", "FS", "(default: 0.5)", "timestep_fs")
    add_number(
        add,
        "--threshold",
        "EV_PER_A",
        "count frames whose force uncertainty is above this as unsure (default: the model's own)",
    )
    add_result_folder(add, "spectrum")
    add_seed(parser)


def run(args: argparse.Namespace) -> None:
    from ase_aff import spectrum
    from ase_aff.spectra.result import FILE_NAMES

    folder: Path = args.directory
    check_folder(folder, FILE_NAMES, overwrite=args.overwrite or (folder / "lines.csv").exists())
    with progress_bars(args.quiet) as progress:
        keywords = keywords_for(spectrum, args) | {"isotopes": dict(args.isotope), "time_ps": args.time}
        result = spectrum(args.model, args.start, progress=progress, **keywords)
    written = result.write(folder)
    columns = {"Harmonic line, cm⁻¹": result.frequencies}
    if result.intensities is None:
        print(
            "\nThe model has no dipoles, so this is the vibrational density of states, not an infrared "
            "spectrum."
        )
    else:
        columns["Intensity, km/mol"] = result.intensities
    if result.conformers:
        print_conformers(result.conformers)
        print(f"Their {len(result.frequencies)} harmonic lines are in lines.csv.")
    else:
        rows = [[f"{value:.1f}" for value in row] for row in zip(*columns.values(), strict=True)]
        print_table(rows, header=list(columns))
    if result.temperature_K:
        print(
            f"\n{args.replicas} replicas ran {args.time:g} ps each at {result.temperature_K:g} K. Quantum "
            f"correction: {result.quantum_correction}. {result.unsure_share:.1%} of the run was over the "
            "threshold."
        )
    print(f"\n{folder} holds {', '.join(path.name for path in written)}.")
    if result.flagged:
        print(
            f"To improve the model: ase-aff label {shlex.quote(str(folder / 'flagged.xyz'))} --reference ..."
        )
