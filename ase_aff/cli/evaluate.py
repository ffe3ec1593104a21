"""Test a model on labelled frames, and say whether to trust it.

example:
  ase-aff evaluate aspirin.aff test.xyz
  ase-aff evaluate aspirin.aff test.xyz -o report.html --json scores.json --learning-curve
"""

import argparse
import warnings
from pathlib import Path
from typing import TYPE_CHECKING

from ase_aff.cli.display import print_table, progress_bars
from ase_aff.cli.options import add_seed, positive_int
from ase_aff.cli.reading import add_reading_options, read_from
from ase_aff.errors import AFFError
from ase_aff.files import check_writable

if TYPE_CHECKING:
    from ase_aff import Evaluation, LearningCurve


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", metavar="MODEL", help="a .aff file")
    parser.add_argument(
        "inputs", nargs="+", metavar="FRAMES", help="test frames with any of energy, forces and stress"
    )
    parser.add_argument("-o", "--output", metavar="HTML", help="write a self-contained report with plots")
    parser.add_argument("--json", metavar="JSON", help="write the scores and the verdict")
    parser.add_argument(
        "--overwrite", action="store_true", help="replace any file; a .html or .json file always is"
    )
    parser.add_argument(
        "--report-unit",
        choices=["meV", "eV", "kcal/mol"],
        help="the unit of the results (default: meV, and eV in JSON)",
    )
    parser.add_argument(
        "--learning-curve",
        nargs="*",
        type=positive_int,
        metavar="N",
        help="also train on N of the model's own frames, for each N (default: all, a half, a quarter, ...)",
    )
    add_seed(parser)
    add_reading_options(parser)


def run(args: argparse.Namespace) -> None:
    if args.output and Path(args.output).suffix == ".json":
        raise AFFError(f"-o writes an HTML page. For JSON, use --json {args.output}.")
    if args.output and args.output == args.json:
        raise AFFError("-o and --json name the same file. Give each its own.")
    for path, suffix in ((args.output, ".html"), (args.json, ".json")):
        if path:
            check_writable(path, overwrite=args.overwrite or Path(path).suffix == suffix)

    from ase_aff import evaluate, learning_curve, load
    from ase_aff.evaluation.curve import checked_sizes, curve_table
    from ase_aff.evaluation.evaluation import summarise
    from ase_aff.evaluation.tables import LEGEND

    model, unit, curve = load(args.model), args.report_unit or "meV", None
    sizes = checked_sizes(args.learning_curve or None, model.n_frames)
    frames = read_from(args, args.inputs)
    with progress_bars(args.quiet) as progress:
        evaluation = evaluate(model, frames, progress=progress)
        verdict, description, tables = summarise(evaluation, unit)
        print(f"\n{verdict.headline}", *verdict.reasons, sep="\n  - ")
        print(f"\n{description}")
        for table in tables:
            _show(table)
        print("", *LEGEND, sep="\n")
        if args.learning_curve is not None:
            warnings.filterwarnings("ignore", message=r"\d+ of \d+ test frames")  # said once already
            try:
                curve = learning_curve(model, frames, sizes=sizes, seed=args.seed, progress=progress)
            except (AFFError, KeyboardInterrupt):
                _write(args, evaluation, unit, None)  # the scores stand without the curve
                raise
            _show(curve_table(curve, unit))
    _write(args, evaluation, unit, curve)


def _write(
    args: argparse.Namespace, evaluation: "Evaluation", unit: str, curve: "LearningCurve | None"
) -> None:
    if args.json:
        evaluation.write_json(args.json, unit=args.report_unit or "eV", curve=curve)
    if args.output:
        inputs = args.inputs[0] + (f" and {len(args.inputs) - 1} more" if args.inputs[1:] else "")
        evaluation.write_html(args.output, unit=unit, curve=curve, title=f"{args.model} on {inputs}")
    if written := [path for path in (args.output, args.json) if path]:
        print(f"\nWrote {' and '.join(written)}.")


def _show(table: list[list[str]]) -> None:
    print()
    print_table(table)
