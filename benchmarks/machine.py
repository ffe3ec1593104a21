"""How the package shares a machine, and how near it comes to its limits, on 250 frames of rMD17 aspirin."""

import subprocess
import sys
import time

import numpy as np
from scipy.linalg import blas

import ase_aff
from ase_aff.resources import in_parallel, thread_count
from benchmarks.common import frames_of, result_file, timed_training, write_table
from benchmarks.timing import seconds_per_call, step_seconds

TRAINING, N_FRAMES = "rmd17/aspirin_train.npz", 250
STEPS = """
import sys, time, ase_aff, ase, numpy
model = ase_aff.load(sys.argv[1])
data = model._parts.data.only_stack()
atoms = ase.Atoms(data.numbers, data.positions[0], calculator=ase_aff.AFFCalculator(model))
atoms.get_forces()
started = time.perf_counter()
for move in numpy.random.default_rng(0).normal(0, 1e-4, (int(sys.argv[2]), len(atoms), 3)):
    atoms.positions += move
    atoms.get_forces()
print(time.perf_counter() - started)
"""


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
    mean = model._parts.potential._mean
    structure = mean.kernel.structure
    flop = len(mean.values) * (11 * len(structure.shared.relevance) + 16 * len(structure.pairing_term))
    product = seconds_per_call(lambda: mean.evaluate(mean.values), rounds=3) / len(mean.values)
    rows = [["Matrix multiply, GFLOP/s", gflops], ["Memory read, GB/s", bandwidth]]
    for name, seconds in (("Step without uncertainty", step), ("Solver's product", product)):
        rate, traffic = flop / seconds / 1e9, 2 * mean.values.nbytes / seconds / 1e9
        rows.append([f"{name}, GFLOP/s", f"{rate:.0f} ({rate / gflops:.0%})"])
        rows.append([f"{name}, GB/s of training data", f"{traffic:.1f} ({traffic / bandwidth:.0%})"])
    return rows


def main():
    model, model_file = timed_training(TRAINING, N_FRAMES)[0], result_file("machine.aff")
    model.save(model_file)
    step = step_seconds(ase_aff.AFFCalculator(model, uncertainty=False), frames_of(TRAINING)[0])
    processes(model_file, 0, 1)  # compiles
    rows = [
        ["A new process's first force, s", processes(model_file, 0, 1)[0]],
        ["Two runs at once, over one", processes(model_file, 3000, 2)[1] / processes(model_file, 3000, 1)[1]],
        ["Two trainings at once, over one", training_seconds(N_FRAMES, 2) / training_seconds(N_FRAMES, 1)],
        *machine_rows(model, step),
    ]
    write_table("machine", [f"On {thread_count()} threads", "Measured"], rows)


if __name__ == "__main__":
    main()
