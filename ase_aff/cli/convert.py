"""Merge files of frames into one extxyz or .traj file, in eV and Å.

example:
  ase-aff convert jobs/ old.xyz@::10 -o frames.xyz
"""

import argparse

from ase_aff.cli.display import print_table
from ase_aff.cli.reading import add_reading_options, reading_options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "files", nargs="+", metavar="FILE", help="files, folders or patterns; FILE@::10 slices"
    )
    parser.add_argument("-o", "--output", required=True, help="the .xyz, .extxyz or .traj file to write")
    parser.add_argument("--overwrite", action="store_true", help="replace the output if it exists")
    add_reading_options(parser)


def run(args: argparse.Namespace) -> None:
    from ase_aff.data.consistency import formula_of, theory_of
    from ase_aff.data.labels import dipole_of, labels_of
    from ase_aff.data.writing import format_for, write_frames
    from ase_aff.files import check_writable
    from ase_aff.readers.reading import read_files
    from ase_aff.wording import counted

    format_for(args.output)
    check_writable(args.output, overwrite=args.overwrite)
    files = read_files(args.files, **reading_options(args))
    frames = [atoms for file in files for atoms in file.frames]
    write_frames(args.output, frames)

    rows = []
    for file in files:
        labels = [(*labels_of(atoms), dipole_of(atoms)) for atoms in file.frames]
        counts = [len(labels), *(sum(own[which] is not None for own in labels) for which in range(3))]
        rows.append([file.name, file.format, *map(str, counts), file.units])
    print_table(rows, header=["File", "Format", "Frames", "Energies", "Forces", "Dipoles", "Read in"])
    theory = next(filter(None, map(theory_of, frames)), "")
    level = f" at {theory}" if theory else ""
    what = f"{counted(len(frames), 'frame')} of {formula_of(frames[0])}{level}"
    print(f"\nWrote {what} to {args.output}, in eV and Å.")
