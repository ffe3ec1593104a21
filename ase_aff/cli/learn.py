"""Grow a model by active learning: explore with it, label where it is unsure, and refit.

Repeating the command resumes the run, whatever stopped it.

example:
  ase-aff learn start.xyz --reference xtb --temperature 500 --labels 100 -d run
  ase-aff learn start.xyz --reference pyscf --functional b3lyp --basis 6-31g* --workers 4
  ase-aff learn --smiles "CC(=O)O" --reference xtb
  ase-aff learn reactant.xyz --product product.xyz --reference pyscf --labels 150
  ase-aff learn start.xyz --conformers --reference xtb
  ase-aff learn start.xyz --reference pyscf --guide xtb --labels 40
  ase-aff learn bulk.cif slab.xyz --reference mycalc:make --temperature 900 --pressure 0
  ase-aff learn aimd.out --reference qchem --template rem.in --threshold 0.1
"""

import argparse
import shlex
from functools import partial
from pathlib import Path

from ase_aff.cli.conformers import print_conformers
from ase_aff.cli.display import print_table, progress_bars
from ase_aff.cli.options import add_confine, add_fit_options, add_number, add_pressure, add_seed, keywords_for
from ase_aff.cli.reading import add_reading_options, read_from
from ase_aff.cli.reference import add_reference_options, reference_from, show_pending


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    start = parser.add_mutually_exclusive_group(required=True).add_argument
    start(
        "inputs",
        nargs="*",
        default=[],
        metavar="START",
        help="one molecule, any periodic cells, or frames that have labels",
    )
    start("--smiles", metavar="TEXT", help="start from this molecule, built by RDKit, in place of a file")
    add(
        "--product",
        nargs="+",
        action="extend",
        metavar="FILE",
        help="learn the reaction to this, in any atom order",
    )
    add("--product-smiles", action="append", metavar="TEXT", help="the same, built by RDKit")
    add(
        "--saddle", action="append", metavar="FILE", help="a guess at the saddle, which settles the mechanism"
    )
    add("--keep-order", action="store_true", help="the product's own numbering is the mechanism")
    add(
        "--coordinate",
        "--coordinates",
        dest="coordinates",
        action="append",
        metavar="TEXT",
        help='learn along "dihedral 0 1 2 3" or "distance 2 7 from 1.0 to 2.5"; may be repeated',
    )
    add(
        "--conformers",
        action="store_true",
        help="learn about every bond that turns and every ring that puckers",
    )
    add("-d", "--directory", default="run", metavar="FOLDER", help="the run folder (default: run)")
    number = partial(add_number, add)
    number("--labels", "N", "the budget, in all (default: as before, or 100)")
    number("--temperature", "K", "to explore at (default: as before, or 300)", "temperature_K")
    add_pressure(add, "to explore crystals and liquids at (default: as before, or 0)")
    number(
        "--threshold",
        "EV_PER_A",
        "label only geometries whose force uncertainty is above this (default: the most uncertain)",
    )
    number(
        "--stable-time",
        "PS",
        "stop when this much dynamics raises no flag (default: 20 with --threshold, else never)",
        "stable_time_ps",
    )
    number("--target-error", "EV_PER_A", "stop when the mean force error on a new batch is at most this")
    number("--batch-size", "N", "labels between refits (default: growing)")
    number("--walkers", "N", "trajectories that explore (default: 4)")
    number(
        "--timestep", "FS", "of the walkers (default: 1, or up to 5 for heavy atoms in a cell)", "timestep_fs"
    )
    add_fit_options(add)
    add_confine(add, "default: as before, or chosen for several molecules")
    add_seed(parser)
    add_reference_options(parser)
    add_reading_options(parser)


def run(args: argparse.Namespace) -> None:
    from ase_aff import learn
    from ase_aff.readers.starts.smiles import atoms_from_smiles

    reference = reference_from(args)
    with progress_bars(args.quiet, keep=False) as progress:
        start = read_from(args, args.inputs) if args.inputs else atoms_from_smiles(args.smiles)
        result = learn(start, reference, progress=progress, **keywords_for(learn, args))
    reason, *barriers = result.message.splitlines()
    print(f"\n{reason}")
    if result.pending:
        show_pending(result.pending)
        return
    print(f"The reference gave {result.n_labels} labels; {result.n_failures} of its calls failed.")
    print("Mean force error in meV/Å:")
    print_table(
        [(one.n_labels, _shown(one.batch_error), _shown(one.validation_error)) for one in result.rounds],
        header=("labels", "new batch, before learning it", "held out"),
    )
    for barrier in barriers:
        print(f"\n{barrier}")
    if result.conformers:
        print_conformers(result.conformers)
    folder = Path(args.directory)
    print(f"\n{folder} holds model.aff, labels.db, run.log and progress.png. Next:")
    given = [str(folder / "model.aff"), args.inputs[0] if args.inputs else f"{folder / 'labels.db'}@0"]
    if way := _way_to_profile(args):
        print(f"  ase-aff profile {shlex.join([*given, *way])} --temperature 300")
    else:
        print(f"  ase-aff {'conformers' if result.conformers else 'md'} {shlex.join(given)}")


def _way_to_profile(args: argparse.Namespace) -> list[str]:
    """The flags with which `profile` follows what was learnt."""
    if args.product:
        words = [word for file in args.product for word in ("--product", file)]
    elif args.product_smiles:
        words = ["--product-smiles", args.product_smiles[-1]]
    else:
        return ["--coordinate", args.coordinates[0]] if args.coordinates else []
    if args.saddle:
        words += ["--saddle", args.saddle[-1]]
    return [*words, "--keep-order"] if args.keep_order else words


def _shown(error: float | None) -> str:
    from ase_aff.wording import in_milli

    return "-" if error is None else in_milli(error)
