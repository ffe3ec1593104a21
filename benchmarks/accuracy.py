"""Errors and calibration of the default model, trained on the first frames of each training file.

python -m benchmarks.accuracy            every case; forty minutes on one thread
python -m benchmarks.accuracy 50 250     those with these numbers of frames
"""

import sys

import numpy as np
from scipy.stats import spearmanr

import ase_aff
from benchmarks.common import RMD17, frames_of, have, timed_training, write_table

CASES = [
    *((f"rmd17/{name}_train.npz", size, [f"rmd17/{name}_test.npz"]) for size in (50, 1000) for name in RMD17),
    ("rmd17/aspirin_train.npz", 250, ["rmd17/aspirin_test.npz"]),
    ("alkanes/octane_train.xyz", 100, ["alkanes/octane_test.xyz"]),
    ("alkanes/pentadecane_train.xyz", 100, ["alkanes/pentadecane_test.xyz"]),
    ("acac/train_300K.xyz", 500, ["acac/test_MD_300K.xyz", "acac/test_MD_600K.xyz"]),
]
HEADER = ["Test set", "Frames", "Force MAE", "Force RMSE", "Energy MAE", "Force coverage", "Energy coverage"]


def scores(model, frames):
    """In meV and meV/Å, and last the rank correlation of a frame's uncertainty with its error."""
    result, prediction = ase_aff.evaluate(model, frames), model.predict(frames)
    errors = prediction.forces - [frame.get_forces() for frame in frames]
    by_frame = (np.square(array).mean(axis=(1, 2)) for array in (prediction.forces_uncertainty, errors))
    return [
        *(1000 * error for error in (result.forces.mae, result.forces.rmse, result.energy.mae)),
        *(f"{part.coverage:.1%}" for part in (result.forces, result.energy)),
        f"{spearmanr(*by_frame).statistic:.2f}",
    ]


def main(sizes):
    rows = []
    for source, size, tests in CASES:
        if (not sizes or size in sizes) and have(source, *tests):
            model, seconds, memory = timed_training(source, size)
            for test in tests:
                rows.append([test, size, *scores(model, frames_of(test)), seconds, memory])
                print(*rows[-1], file=sys.stderr, flush=True)
    write_table("accuracy", [*HEADER, "Spearman", "Training, s", "Memory, GB"], rows)


if __name__ == "__main__":
    main([int(size) for size in sys.argv[1:]])
