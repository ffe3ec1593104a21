"""Compute energies, forces and any stress for frames, such as those that a run flagged, ready for `train`.

Repeating the command computes only what is missing.

example:
  ase-aff label flagged.xyz --reference xtb -o labelled.xyz
  ase-aff train run.traj labelled.xyz -o better.aff
"""

import argparse
import shlex

from ase_aff.cli.display import progress_bars
from ase_aff.cli.options import keywords_for
from ase_aff.cli.reading import add_reading_options, read_from
from ase_aff.cli.reference import add_reference_options, reference_from, show_pending


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "inputs", nargs="+", metavar="FRAMES", help="files of one molecule's geometries, or of periodic ones"
    )
    parser.add_argument(
        "-o", "--output", default="labelled.xyz", metavar="FILE", help=".xyz or .traj (default: labelled.xyz)"
    )
    parser.add_argument("--overwrite", action="store_true", help="replace a file that `label` did not write")
    parser.add_argument("--energy-only", action="store_true", help="ask for energies alone, with no forces")
    add_reference_options(parser)
    add_reading_options(parser)


def run(args: argparse.Namespace) -> None:
    from ase_aff import label
    from ase_aff.wording import counted

    reference = reference_from(args)
    with progress_bars(args.quiet) as progress:
        frames = read_from(args, args.inputs)
        result = label(frames, reference, progress=progress, **keywords_for(label, args))
    if result.frames:
        print(f"{args.output} holds {counted(len(result.frames), 'labelled frame')}.")
    if result.n_failures:
        print(f"{counted(result.n_failures, 'call')} failed. Repeat this command to try again.")
    if result.pending:
        show_pending(result.pending)
    else:
        print(f"Next:\n  ase-aff train EARLIER_FRAMES {shlex.quote(args.output)} -o better.aff")
