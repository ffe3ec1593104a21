"""Train a model on labelled frames of a molecule, or of crystals, liquids and surfaces. No setting is needed.

example:
  ase-aff train run.traj -o aspirin.aff
  ase-aff train aimd.xyz -o silicon.aff
  ase-aff train aimd.out more.xyz@::10 --frames 300 -o aspirin.aff
  ase-aff train dft.traj --guide xtb -o aspirin.aff
  ase-aff train ccsdt_energies.xyz --guide dft.aff -o better.aff
"""

import argparse
import shlex
import time
from importlib.util import find_spec
from pathlib import Path

from ase_aff.cli.display import print_table, progress_bars
from ase_aff.cli.info import guide_rows, model_rows, validation_rows
from ase_aff.cli.options import add_fit_options, add_number, add_seed, keywords_for
from ase_aff.cli.reading import add_reading_options, read_from
from ase_aff.files import check_writable
from ase_aff.models.methods import AUTO, METHODS

_FEW_FRAMES = 250  # up to which a guide is worth its longer training
METHOD_OPTIONS = [name for method in METHODS.values() for name in method.options]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("inputs", nargs="+", metavar="FRAMES", help="files or folders of labelled frames")
    parser.add_argument(
        "-o", "--output", metavar="MODEL", help="the model file to write (default: model.aff)"
    )
    parser.add_argument(
        "--overwrite", action="store_true", help="replace any file; a .aff file named by -o always is"
    )
    parser.add_argument(
        "--method",
        choices=[AUTO, *METHODS],
        default=AUTO,
        help="conservative is for one molecule, and local for any system of some elements; atomized is the "
        "paper's model, which does not conserve energy (default: local if periodic, else conservative)",
    )
    parser.add_argument(
        "--reactive",
        action="store_true",
        help="take isomers as one surface, even with no frames between them",
    )
    add_fit_options(parser.add_argument)
    parser.add_argument("--warm-start", metavar="MODEL", help="start from this model's hyperparameters")
    add_seed(parser)
    add_reading_options(parser)
    _add_method_options(parser)


def _add_method_options(parser: argparse.ArgumentParser) -> None:
    conservative = parser.add_argument_group("the conservative method")
    conservative.add_argument(
        "--no-walls",
        dest="walls",
        action="store_false",
        default=None,
        help="leave out the walls that hold the molecule together far from the data",
    )
    conservative.add_argument("--solver", choices=["auto", "dense", "iterative"], help="default: auto")

    local = parser.add_argument_group("the local method")
    add_number(local.add_argument, "--cutoff", "Å", "how far an atom sees (default: chosen from the frames)")

    atomized = parser.add_argument_group("the atomized method (a range or nugget not given is estimated)")
    atomized.add_argument("--kernel", choices=["matern", "gaussian"], help="default: matern")
    atomized.add_argument(
        "--estimator",
        choices=["likelihood", "cross-validation", "posterior"],
        help="how ranges and nuggets are estimated",
    )
    add = atomized.add_argument
    add_number(add, "--range", "X", "of the force kernel, in 1/Å", "kernel_range")
    add_number(add, "--nugget", "X", "added to the diagonal of the force correlation")
    add_number(add, "--energy-range", "X", "of the energy kernel")
    add_number(add, "--energy-nugget", "X", "the same for the energies")


def run(args: argparse.Namespace) -> None:
    output = args.output or "model.aff"
    # Naming a model file asks for it to be retrained; any other file there may be somebody's data.
    check_writable(output, overwrite=args.overwrite or Path(args.output or "").suffix == ".aff")

    from ase_aff import load, train

    started = time.perf_counter()
    keywords = keywords_for(train, args)
    keywords |= {name: getattr(args, name) for name in METHOD_OPTIONS if getattr(args, name) is not None}
    keywords["warm_start"] = load(args.warm_start) if args.warm_start else None
    frames = read_from(args, args.inputs)
    with progress_bars(args.quiet) as progress:
        model = train(frames, progress=progress, **keywords)
    model.save(output)

    used = f"{model.n_frames} of {len(frames)}" if model.n_frames < len(frames) else len(frames)
    seconds = time.perf_counter() - started
    print(f"\nWrote {output}: {model.formula}, {model.method}, from {used} frames in {seconds:.0f} s.")
    chosen = model_rows(model) if model.cutoff else []  # which stresses were used, and what it settled on
    print_table([*chosen, *validation_rows(model.validation), *guide_rows(model)])
    print("\nNext:")
    print_table(
        [
            ("Test it on other frames", f"ase-aff evaluate {shlex.quote(output)} test.xyz -o report.html"),
            ("Run dynamics", f"ase-aff md {shlex.quote(output)} start.xyz --temperature 300"),
            ("Use it from ASE", f"atoms.calc = ase_aff.AFFCalculator({output!r})"),
        ]
    )
    is_few = (
        model.n_frames <= _FEW_FRAMES
        and METHODS[model.method].takes_guide
        and not model.cutoff
        and "xtb" not in model.theory.lower()
    )
    if args.guide is None and not guide_rows(model) and is_few and find_spec("tblite"):
        print("\nWith so few labels, adding --guide xtb often cuts the error by a quarter to a half.")
