"""Reproduce the paper of the atomized model (Li, Zhou, Sebastian, Wu and Gu, 2022), in its kcal/mol and Å.

    python -m benchmarks.paper table [CASE ...]   Table 1 and the learning curves; earlier cases are kept
    python -m benchmarks.paper covariance         Fig. 1

The data differ from the paper's. Benzene, uracil and naphthalene are from rMD17, which relabels frames of
the MD17 that the paper used, and pentadecane (independent hot frames) stands in for its hexadecane (one
dense run). Aspirin and glucose are the paper's own runs. benchmarks/atomized.py has the other comparisons.
"""

import argparse
import json
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, field

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator

import ase_aff
from ase_aff.domains.assembly import build_dataset
from ase_aff.evaluation.plots import log_axis
from ase_aff.models.atomized.kernel import Descriptors, Kernel
from ase_aff.models.atomized.permutations import sets_of, visited_group
from ase_aff.molecule.structure import Molecule
from benchmarks.common import frames_of, have, peak_memory_gb, result_file, write_table

UNIT = "kcal/mol"
CURVE_SIZES = (100, 200, 400)

# The paper's Table 1: frames, energy MAE, force MAE, training seconds (on a cluster), P_CI, L_CI.
PUBLISHED = {
    "naphthalene": (1600, 0.07, 0.11, 68, 0.985, 1.36),
    "benzene": (1200, 0.04, 0.173, 23, 0.85, 0.7),
    "uracil": (1600, 0.10, 0.239, 16, 0.978, 2.37),
    "aspirin": (1200, 0.06, 0.0028, 32, 0.998, 0.08),
    "glucose": (1000, 0.09, 0.0003, 32, 1.0, 0.03),
    "hexadecane": (600, 0.008, 0.0008, 37, 0.99, 0.05),
}


@dataclass(frozen=True)
class Case:
    published: str
    files: tuple[str, ...]
    n_train: int
    n_test: int
    split: str = "given"  # or, for a dense trajectory, "random" or "time"
    options: dict = field(default_factory=dict)

    def frames(self):
        """The first frames to train on, and test frames spread evenly over the rest."""
        frames = [atoms for name in self.files for atoms in frames_of(name)]
        if self.split == "random":
            frames = [frames[index] for index in np.random.default_rng(0).permutation(len(frames))]
        tested = np.linspace(self.n_train, len(frames) - 1, self.n_test, dtype=int)
        return frames[: self.n_train], [frames[index] for index in tested]


def rmd17(name, n_train, n_test):
    return Case(name, (f"rmd17/{name}_train.npz", f"rmd17/{name}_test.npz"), n_train, n_test)


ASPIRIN, GLUCOSE = ("paper/aspirin_qchem.npz",), ("paper/glucose_alpha.npz",)
CASES = {
    "aspirin": Case("aspirin", ASPIRIN, 1200, 500, "random"),
    "aspirin-time": Case("aspirin", ASPIRIN, 1200, 200, "time"),
    "glucose": Case("glucose", GLUCOSE, 1000, 500, "random"),
    "glucose-gaussian": Case("glucose", GLUCOSE, 1000, 500, "random", {"kernel": "gaussian"}),
    "glucose-time": Case("glucose", GLUCOSE, 1000, 200, "time"),
    "glucose-time-cv": Case("glucose", GLUCOSE, 1000, 200, "time", {"estimator": "cross-validation"}),
    "uracil": rmd17("uracil", 1600, 400),
    # At the paper's sizes these two would need about 9 GB each.
    "naphthalene": rmd17("naphthalene", 1000, 150),
    "benzene": rmd17("benzene", 1000, 100),
    "pentadecane": Case(
        "hexadecane", ("alkanes/pentadecane_train.xyz", "alkanes/pentadecane_test.xyz"), 400, 100
    ),
}


def has_curve(case):
    return case.split != "time" and not case.options


def measure(name):
    """Train and test one case, and keep the result."""
    case = CASES[name]
    training, test = case.frames()
    # On a random split of a dense run the test frames are near copies; the table gives their share.
    warnings.filterwarnings("ignore", message=r"\d+ of \d+ test frames")
    options = {"method": "atomized", **case.options}
    result = {"curve": {"sizes": [], "training_seconds": [], "forces": [], "energy": []}}
    if has_curve(case):
        sizes = [size for size in CURVE_SIZES if size < case.n_train]
        result["curve"] = ase_aff.learning_curve(training, test[:100], sizes=sizes, **options).to_dict(
            unit=UNIT
        )
    started = time.process_time()
    model = ase_aff.train(training, max_frames=case.n_train, **options)
    result |= {"seconds": time.process_time() - started, "memory_gb": peak_memory_gb()}
    result |= ase_aff.evaluate(model, test).to_dict(unit=UNIT) | {"hyperparameters": model.hyperparameters}
    result_file(f"paper_{name}.json").write_text(json.dumps(result))


def table(names):
    for name in names:
        if have(*CASES[name].files):
            with ProcessPoolExecutor(1) as fresh:  # so that each case has its own peak memory
                fresh.submit(measure, name).result()
    kept = {name: result_file(f"paper_{name}.json") for name in CASES}
    results = {name: json.loads(path.read_text()) for name, path in kept.items() if path.exists()}
    header = [
        "Case",
        "Split",
        "Frames",
        "PE sets",
        "Energy MAE",
        "Force MAE",
        "Training, CPU s",
        "P_CI",
        "L_CI",
    ]
    header += ["Energy P_CI", "Near copies", "Peak GB"]
    write_table("paper_table", header, [table_row(name, result) for name, result in results.items()])
    print("Published figures are in brackets.")
    plot_curves({name: result for name, result in results.items() if has_curve(CASES[name])})


def table_row(name, result):
    case, forces = CASES[name], result["forces"]
    ours = (
        case.n_train,
        result["energy"]["mae"],
        forces["mae"],
        result["seconds"],
        forces["coverage"],
        forces["interval_length"],
    )
    cells = [
        f"{mine:{style}}" + ("" if case.split == "time" else f" [{theirs:{style}}]")
        for mine, theirs, style in zip(
            ours, PUBLISHED[case.published], ("d", ".2g", ".3g", ".0f", ".1%", ".3g"), strict=True
        )
    ]
    copies = len(result["near_copies"]) / case.n_test
    extras = [f"{result['energy']['coverage']:.0%}", f"{copies:.0%}", f"{result['memory_gb']:.1f}"]
    return [name, case.split, cells[0], len(result["pe_sets"]), *cells[1:], *extras]


def plot_curves(results):
    """The paper's learning curves, and its figure of the intervals' length and coverage."""
    if not results:
        return
    panels = {
        "Force MAE, kcal/mol/Å": ("forces", "mae", 2),
        "Energy MAE, kcal/mol": ("energy", "mae", 1),
        "Normalised length": ("forces", "normalised_length", None),
        "Coverage gap": ("forces", "coverage_gap", None),
        "Training time, s": (None, None, 3),
    }
    figure = Figure(figsize=(2.6 * len(results) + 1, 10), layout="constrained")
    grid = figure.subplots(len(panels), len(results), sharex="col", squeeze=False)
    for column, (name, result) in zip(grid.T, results.items(), strict=True):
        case, curve = CASES[name], result["curve"]
        sizes, published = [*curve["sizes"], case.n_train], PUBLISHED[case.published]
        for axes, (kind, score, place) in zip(column, panels.values(), strict=True):
            times = [*curve["training_seconds"], result["seconds"]]
            values = [each[score] for each in (*curve[kind], result[kind])] if kind else times
            axes.plot(sizes, values, "o-", label="measured")
            if place:
                axes.plot(published[0], published[place], "*", markersize=11, label="published")
            axes.set_xscale("log")
            if score == "coverage_gap":
                axes.set_ylim(min(-0.06, *values), max(0.08, *values))
                axes.axhline(0, color="0.6", linewidth=0.8)
            else:
                log_axis(axes, "y")
            axes.set_xticks(sizes, list(map(str, sizes)))
            axes.xaxis.set_minor_locator(NullLocator())
        column[0].set_title(name if name == case.published else f"{name}\n(paper: {case.published})")
        column[-1].set_xlabel("Training frames")
    for axes, label in zip(grid[:, 0], panels, strict=True):
        axes.set_ylabel(label)
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=2)
    figure.savefig(result_file("paper_curves.png"), dpi=90)


def covariance():
    """Fig. 1: the forces' covariance on three frames, with the atoms sorted by PE set."""
    names = ("benzene", "uracil", "aspirin", "naphthalene", "glucose")
    figure = Figure(figsize=(13, 8.4), layout="constrained")
    *whole, single = figure.subplots(2, 3).ravel()
    rows = []
    for axes, name in zip(whole, names, strict=True):
        data = build_dataset(CASES[name].frames()[0][:400]).only_stack()
        group = visited_group(Molecule.from_frames(data.numbers, data.positions), data.positions)
        kernel, sets = Kernel("matern", 10.0, group), sets_of(group)
        size = kernel.with_itself(Descriptors.from_positions(data.positions[:3])).forces(np.concatenate(sets))
        size = np.abs(size) / np.abs(size).max()
        picture = axes.imshow(size, cmap="Blues", vmax=0.6, interpolation="nearest")
        axes.set(title=f"{name}: {len(sets)} PE sets, 3 frames", xticks=[], yticks=[])
        owners = np.tile(np.repeat(np.arange(len(sets)), [3 * len(atoms) for atoms in sets]), 3)
        same = owners[:, None] == owners
        rows.append([name, len(group), len(sets), float(size[same].mean() / size[~same].mean())])
        if name == "uracil":
            block = np.abs(kernel.with_itself(Descriptors.from_positions(data.positions[:5])).forces(sets[0]))
            single.imshow(block / block.max(), cmap="Blues", vmax=0.6)
            single.set(title="uracil: one atom's own block, 5 frames", xticks=[], yticks=[])
    figure.colorbar(picture, ax=figure.axes, shrink=0.5, extend="max", label="|covariance| over its largest")
    figure.savefig(result_file("paper_covariance.png"), dpi=80)
    write_table(
        "paper_covariance",
        ["Molecule", "Permutations", "PE sets", "Mean absolute covariance, within sets over between"],
        rows,
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("part", nargs="?", choices=["table", "covariance"], help="default: both")
    parser.add_argument("cases", nargs="*", metavar="CASE", help=", ".join(CASES))
    args = parser.parse_args()
    if unknown := set(args.cases) - set(CASES):
        parser.error(f"there is no case {', '.join(unknown)}")
    if args.part != "table":
        covariance()
    if args.part != "covariance":
        table(args.cases or CASES)
