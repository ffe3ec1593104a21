"""Error against step time beside other programs, on rMD17 aspirin, on the same frames and cores in one run.

make bench         up to 250 frames; 5 GB
make bench-quick   up to 50 frames

Each peer's settings are searched at 50 frames, against frames from the end of the training file.
They are kept in results/: delete them to search again.
"""

import argparse
import json
import sys
import time
from importlib import import_module

from matplotlib.figure import Figure

import ase_aff
from ase_aff.evaluation.plots import log_axis
from benchmarks.common import frames_of, in_new_process, result_file, write_table
from benchmarks.peers.search import best_settings, force_mae
from benchmarks.timing import seconds_per_call, step_seconds

TRAINING, TEST = "rmd17/aspirin_train.npz", "rmd17/aspirin_test.npz"
MODULES = {"sGDML": "sgdml", "kernelforge GDML": "kernelforge", "FCHL19": "kernelforge", "GAP": "gap"}
SEARCH_FRAMES, VALIDATION_FRAMES, TEST_FRAMES = 50, 30, 200
HEADER = ["Program", "Frames", "Training, s", "Force MAE", "ASE step, ms", "Fastest step, ms", "Settings"]


def row(program, fit, n_frames, settings):
    frames, test = frames_of(TRAINING)[:n_frames], frames_of(TEST)[:TEST_FRAMES]
    started = time.perf_counter()
    calculator, other_ways = fit(frames, **settings)
    seconds = time.perf_counter() - started
    error, step = force_mae(calculator, test), step_seconds(calculator, test[0])
    others = [seconds_per_call(lambda way=way: way(test[0].positions), rounds=3) for way in other_ways()]
    described = ", ".join(f"{name} {value:g}" for name, value in settings.items())
    cells = [program, n_frames, seconds, 1000 * error, 1000 * step, 1000 * min([step, *others]), described]
    print(*cells, file=sys.stderr, flush=True)
    return cells


def fit_ours(frames):
    """The calculator gives the uncertainty, which no peer does. Its fastest way is to leave that out."""
    model = ase_aff.train(frames)
    return ase_aff.AFFCalculator(model), lambda: [
        lambda positions: model._parts.potential.predict(positions[None], False)
    ]


def our_rows(sizes):
    ase_aff.train(frames_of(TRAINING)[:10], solver="iterative").predict(frames_of(TEST)[0])  # compiles
    return [row("ase-aff", fit_ours, n_frames, {}) for n_frames in (12, *sizes)]


def peer_named(program):
    return import_module(f"benchmarks.peers.{MODULES[program]}").PEERS[program]


def settings_of(program):
    path, frames = result_file(f"settings of {program}.json"), frames_of(TRAINING)
    if not path.exists():
        best = best_settings(peer_named(program), frames[:SEARCH_FRAMES], frames[-VALIDATION_FRAMES:])
        path.write_text(json.dumps(best))
    return json.loads(path.read_text())


def peer_rows(program, sizes):
    fit, settings = peer_named(program).fit, settings_of(program)
    return [row(program, fit, n_frames, settings) for n_frames in sizes]


def plot(rows):
    figure = Figure(figsize=(9, 4), layout="constrained")
    panels = figure.subplots(1, 2, sharex=True, sharey=True)
    titles = "Through ASE, ours with uncertainty", "Each program's fastest way"
    for axes, column, title in zip(panels, (4, 5), titles, strict=True):
        for program in dict.fromkeys(cells[0] for cells in rows):
            points = [(cells[column], cells[3], cells[1]) for cells in rows if cells[0] == program]
            axes.plot(*list(zip(*points, strict=True))[:2], "o-", label=program)
            for step, error, n_frames in points:
                axes.annotate(n_frames, (step, error), (4, 3), textcoords="offset points", fontsize=8)
        axes.set(title=title, xlabel="One step, ms", xmargin=0.1)
        log_axis(axes, "x")
        log_axis(axes, "y")
    panels[0].set_ylabel("Force MAE, meV/Å")
    figure.legend(handles=panels[0].lines, title="Numbers are training frames", loc="outside right")
    figure.savefig(result_file("peers.png"), dpi=100)


def main(sizes):
    rows = in_new_process(our_rows, sizes)
    for program in MODULES:  # each in a process of its own, since each brings its own BLAS
        rows += in_new_process(peer_rows, program, sizes)
    write_table("peers", HEADER, rows)
    plot(rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--quick", action="store_true")
    main((25, 50) if parser.parse_args().quick else (25, 50, 250))
