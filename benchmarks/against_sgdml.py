"""Speed against sGDML on rMD17 aspirin, on the same frames and cores in one run.

make bench         250 and 1000 frames; about seven minutes and 5 GB
make bench-quick   50 and 200 frames; about two minutes
"""

import argparse
import subprocess
import sys
import time
from itertools import cycle

import numpy as np
from matplotlib.figure import Figure
from scipy.linalg import blas

import ase_aff
from ase_aff.resources import in_parallel, thread_count
from benchmarks.common import (
    frames_of,
    in_new_process,
    peak_memory_gb,
    result_file,
    timed_training,
    write_table,
)

TRAINING, TEST = "rmd17/aspirin_train.npz", "rmd17/aspirin_test.npz"
OURS, THEIRS = "ase-aff calculator", "sGDML calculator"
STEPS = """
import sys, time, ase_aff, ase, numpy
model = ase_aff.load(sys.argv[1])
atoms = ase.Atoms(model._data.numbers, model._data.positions[0], calculator=ase_aff.AFFCalculator(model))
atoms.get_forces()
started = time.perf_counter()
for move in numpy.random.default_rng(0).normal(0, 1e-4, (int(sys.argv[2]), len(atoms), 3)):
    atoms.positions += move
    atoms.get_forces()
print(time.perf_counter() - started)
"""


def seconds_per_call(work, seconds=0.3, rounds=5):
    """The median over several rounds, after a first call that may compile."""
    work()
    times = []
    for _ in range(rounds):
        started, calls = time.perf_counter(), 0
        while (elapsed := time.perf_counter() - started) < seconds:
            work()
            calls += 1
        times.append(elapsed / calls)
    return float(np.median(times))


def step_seconds(calculator, frames):
    """What dynamics asks of a calculator: forces at new positions."""
    atoms, geometries = frames[0].copy(), cycle([frame.positions for frame in frames])
    atoms.calc = calculator

    def step():
        atoms.positions = next(geometries)
        atoms.get_forces()

    return seconds_per_call(step)


def train_peer(n_frames, symmetries):
    """Its fit alone is timed, not its search for symmetries."""
    from benchmarks import peer

    fit = peer.prepare_training(
        frames_of(TRAINING)[:n_frames], symmetries=symmetries, processes=thread_count()
    )
    started = time.perf_counter()
    model = fit()
    return model, time.perf_counter() - started, peak_memory_gb(), peer.force_mae(model, frames_of(TEST))


def peer_steps(model, times, name):
    """Seconds a step through its calculator, and by the fastest of its other ways."""
    from benchmarks import peer

    model, frames = peer.repeated(model, times), frames_of(TEST)[:50]
    steps = {f"{name} calculator": step_seconds(peer.calculator(model, result_file("peer.npz")), frames)}
    row = frames[0].positions.reshape(1, -1)
    ways = {
        way: seconds_per_call(lambda predict=predict: predict(row), rounds=3)
        for way, predict in peer.predictors(model, thread_count())
    }
    fastest = min(ways, key=ways.get)
    return steps | {f"{name} at its fastest ({fastest})": ways[fastest]}


def our_steps(model, test):
    """With and without uncertainty in turns, so that a slow spell of the machine falls on both."""
    calculators = [ase_aff.AFFCalculator(model, uncertainty=wanted) for wanted in (True, False)]
    turns = [[step_seconds(calculator, test[:50]) for calculator in calculators] for _ in range(3)]
    with_uncertainty, without = np.median(turns, axis=0)
    return {
        OURS: with_uncertainty,
        f"{OURS}, no uncertainty": without,
        "ase-aff predict, per frame": seconds_per_call(lambda: model.predict(test[:200])) / 200,
    }


def processes(model_file, steps, count):
    """Wall seconds of `count` new processes at once, and the slowest one's seconds in its loop."""
    command = [sys.executable, "-c", STEPS, str(model_file), str(steps)]
    started = time.perf_counter()
    running = [subprocess.Popen(command, stdout=subprocess.PIPE) for _ in range(count)]
    looping = max(float(process.communicate()[0]) for process in running)
    return time.perf_counter() - started, looping


def training_seconds(n_frames, count):
    """Wall seconds of `count` trainings at once, each taking every core."""
    script = f"import ase_aff, benchmarks.common as c; ase_aff.train(c.frames_of({TRAINING!r})[:{n_frames}])"
    started = time.perf_counter()
    for process in [subprocess.Popen([sys.executable, "-c", script]) for _ in range(count)]:
        if process.wait():
            sys.exit("A training process failed.")
    return time.perf_counter() - started


def machine_rows(model, step):
    """How near the step and the solver's product, which is a batch of steps, come to the machine's limits."""
    square, large = np.ones((2500, 2500), order="F"), np.ones(60_000_000)
    gflops = 2 * len(square) ** 3 / seconds_per_call(lambda: blas.dgemm(1.0, square, square), rounds=3) / 1e9

    def read(part, parts):
        return np.array_split(large, parts)[part].max()

    bandwidth = large.nbytes / seconds_per_call(lambda: in_parallel(read, thread_count())) / 1e9
    mean = model._mean
    sparsity, _, terms = mean.kernel.structure.shared
    flop = len(mean.values) * (8 * len(sparsity.row_link) + 8 * len(sparsity.link_a) + 14 * len(terms))
    product = seconds_per_call(lambda: mean.evaluate(mean.values), rounds=3) / len(mean.values)
    rows = [["Matrix multiply, GFLOP/s", gflops], ["Memory read, GB/s", bandwidth]]
    for name, seconds in (("Step without uncertainty", step), ("Solver's product", product)):
        rate, traffic = flop / seconds / 1e9, 2 * mean.values.nbytes / seconds / 1e9
        rows.append([f"{name}, GFLOP/s", f"{rate:.0f} ({rate / gflops:.0%})"])
        rows.append([f"{name}, GB/s of training data", f"{traffic:.1f} ({traffic / bandwidth:.0%})"])
    return rows


def plot(training, steps):
    figure = Figure(figsize=(10, 3.8), layout="constrained")
    left, right = figure.subplots(1, 2)
    for program, n_frames, seconds, _, error in training:
        left.plot(seconds, error, "o", color="C0" if program == "ase-aff" else "C1")
        left.annotate(
            f"{program}, {n_frames}", (seconds, error), (6, 0), textcoords="offset points", va="center"
        )
    left.set(xlabel="Training, s", ylabel="Force MAE, meV/Å", title="Training, by number of frames")
    left.margins(0.4, 0.1)
    left.set(xlim=0, ylim=0)
    for offset, name in ((-0.2, OURS), (0.2, THEIRS)):
        heights = [1000 * by_name[name] for by_name in steps.values()]
        right.bar_label(right.bar(np.arange(len(steps)) + offset, heights, 0.4, label=name), fmt="%.2g")
    right.set_xticks(range(len(steps)), [f"{n_frames} frames" for n_frames in steps])
    right.set(ylabel="Time, ms", title="One step, ours with uncertainty")
    right.margins(y=0.1)
    right.legend()
    figure.savefig(result_file("against_sgdml.png"), dpi=110)


def main(small):
    test, training, steps, models = frames_of(TEST), [], {}, {}
    ase_aff.train(test[:10], solver="iterative")  # compiles
    for n_frames in (small, 4 * small):
        models[n_frames], seconds, memory = timed_training(TRAINING, n_frames)
        error = ase_aff.evaluate(models[n_frames], test).forces.mae
        training.append(["ase-aff", n_frames, seconds, memory, 1000 * error])
        steps[n_frames] = our_steps(models[n_frames], test)
    for name, symmetries in (("sGDML", True), ("GDML", False)):
        model, seconds, memory, error = in_new_process(train_peer, small, symmetries)
        training.append([name, small, seconds, memory, 1000 * error])
        for times in (1, 4):
            steps[times * small] |= in_new_process(peer_steps, model, times, name)

    write_table(
        "against_sgdml_training", ["Program", "Frames", "Training, s", "Memory, GB", "Force MAE"], training
    )
    rows = [
        [name, n_frames, 1000 * seconds, by_name[THEIRS] / seconds]
        for n_frames, by_name in steps.items()
        for name, seconds in by_name.items()
    ]
    write_table("against_sgdml_steps", ["Step", "Frames", "ms", "Times faster than sGDML's calculator"], rows)
    plot(training, steps)

    model_file = result_file("largest.aff")
    models[4 * small].save(model_file)
    rows = [
        ["A new process's first force, s", processes(model_file, 0, 1)[0]],
        ["Two runs at once, over one", processes(model_file, 3000, 2)[1] / processes(model_file, 3000, 1)[1]],
        ["Two trainings at once, over one", training_seconds(small, 2) / training_seconds(small, 1)],
        *machine_rows(models[4 * small], steps[4 * small][f"{OURS}, no uncertainty"]),
    ]
    write_table("against_machine", [f"On {thread_count()} threads", "Measured"], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--quick", action="store_true")
    main(50 if parser.parse_args().quick else 250)
