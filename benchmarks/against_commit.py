"""Training, a step and the force error beside those of an earlier commit, on rMD17 in one run.

python -m benchmarks.against_commit 4b3ff10 aspirin-250 aspirin-1000 naphthalene-1000
"""

import argparse
import json
import os
import shutil
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path
from subprocess import PIPE, Popen
from tempfile import TemporaryDirectory

import numpy as np

from benchmarks.common import TOP, data_file, result_file, write_table

TRAIN = """
import sys, time, ase_aff
frames, test = (ase_aff.read_frames(name, energy_unit="kcal/mol") for name in sys.argv[2:4])
ase_aff.train(frames[:10], solver="iterative")  # compiles
started, count = time.perf_counter(), int(sys.argv[4])
model = ase_aff.train(frames[:count], max_frames=count)
seconds = time.perf_counter() - started
model.save(sys.argv[1])
print([seconds, 1000 * float(ase_aff.evaluate(model, test).forces.mae)])
"""
STEP = """
import sys, ase_aff, timing
start = ase_aff.read_frames(sys.argv[2], energy_unit="kcal/mol")[0]
calculator = ase_aff.AFFCalculator(sys.argv[1])
for _ in sys.stdin:
    print(1000 * timing.step_seconds(calculator, start, seconds=0.03), flush=True)
"""
PROCESSES, TURNS = 9, 15  # of each program, and of each process


def invocation(tree, script, *arguments):
    """The keywords for `subprocess` that run the script with the package that is in the folder `tree`."""
    path = os.pathsep.join(map(str, (tree, TOP / "benchmarks")))
    command = [sys.executable, "-W", "ignore", "-c", script, *map(str, arguments)]
    return {"args": command, "cwd": tree, "env": os.environ | {"PYTHONPATH": path}}


def steps_of(models, test):
    """The ms of each tree's model, in short turns, so that a slow spell of the machine falls on all."""

    def turn(process):
        process.stdin.write(b"\n")
        return float(process.stdout.readline())

    with ExitStack() as stack:
        processes = [
            stack.enter_context(
                Popen(**invocation(tree, STEP, path, test), stdin=PIPE, stdout=PIPE, bufsize=0)
            )
            for tree, path in models.items()
        ]
        return np.median([[turn(process) for process in processes] for _ in range(TURNS)], axis=0)


def rows_of(case, earlier):
    name, n_frames = case.split("-")
    training, test = (data_file(f"rmd17/{name}_{part}.npz").resolve() for part in ("train", "test"))
    models = {earlier: earlier / "model.aff", TOP: result_file(f"{case}.aff")}
    seconds, errors = np.transpose(
        [
            json.loads(
                subprocess.run(
                    **invocation(tree, TRAIN, path, training, test, n_frames), stdout=PIPE, check=True
                ).stdout
            )
            for tree, path in models.items()
        ]
    )
    # Where a process's memory and threads happen to lie changes its speed by a tenth or more.
    pairs = np.array([steps_of(models, test) for _ in range(PROCESSES)])
    pairs = pairs[np.argsort(pairs[:, 0] / pairs[:, 1])]
    figures = {"Training, s": seconds, "Force MAE": errors}
    for which, index in (("worst", 0), ("median", PROCESSES // 2), ("best", -1)):
        figures[f"Step, ms: the {which} pair"] = pairs[index]
    return [[case, what, before, now, before / now] for what, (before, now) in figures.items()]


def main(commit, cases):
    with TemporaryDirectory() as folder:
        archive = Path(folder, "earlier.tar")
        subprocess.run(["git", "archive", "--output", archive, commit, "ase_aff"], cwd=TOP, check=True)
        shutil.unpack_archive(archive, folder)
        for case in cases:
            write_table(
                f"against_commit_{case}", ["Case", "", commit, "Now", "Ratio"], rows_of(case, Path(folder))
            )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("commit")
    parser.add_argument("cases", nargs="+", metavar="MOLECULE-FRAMES")
    main(**vars(parser.parse_args()))
