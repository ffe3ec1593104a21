"""Merge files of frames into one extxyz or .traj file, in eV and Å.

example:
  ase-aff convert jobs/ old.xyz@::10 -o frames.xyz
"""

import argparse
from collections import Counter

from ase_aff.cli.display import print_table
from ase_aff.cli.reading import add_reading_options, files_from


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "files", nargs="+", metavar="FILE", help="files, folders or patterns; FILE@::10 slices"
    )
    parser.add_argument("-o", "--output", required=True, help="the .xyz, .extxyz or .traj file to write")
    parser.add_argument("--overwrite", action="store_true", help="replace the output if it exists")
    add_reading_options(parser)


def run(args: argparse.Namespace) -> None:
    from ase_aff.data.consistency import theory_of
    from ase_aff.data.labels import labels_of
    from ase_aff.data.writing import format_for, write_frames
    from ase_aff.files import check_writable
    from ase_aff.wording import counted, listed

    format_for(args.output)
    check_writable(args.output, overwrite=args.overwrite)
    files = files_from(args, args.files)
    frames = [atoms for file in files for atoms in file.frames]
    write_frames(args.output, frames)

    columns = {"energy": "Energies", "forces": "Forces", "dipole": "Dipoles"}
    if any(labels_of(atoms).stress is not None for atoms in frames):
        columns["stress"] = "Stresses"
    rows = []
    for file in files:
        counts = Counter(name for atoms in file.frames for name in labels_of(atoms).results)
        figures = [len(file.frames), *(counts[name] for name in columns)]
        rows.append([file.name, file.format, *map(str, figures), file.units])
    print_table(rows, header=["File", "Format", "Frames", *columns.values(), "Read in"])
    theory = next(filter(None, map(theory_of, frames)), "")
    level = f" at {theory}" if theory else ""
    formulas = list(dict.fromkeys(atoms.get_chemical_formula() for atoms in frames))
    what = f"{counted(len(frames), 'frame')} of {listed(formulas, 3)}{level}"
    print(f"\nWrote {what} to {args.output}, in eV and Å.")
