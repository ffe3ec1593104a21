"""The CPU time of picking 300 frames from a long extxyz file, over that of `ase.io.read` on the same file."""

import argparse
import tempfile
import time
from pathlib import Path
from unittest.mock import patch

import ase.io
import numpy as np

import ase_aff
from ase_aff.data.labels import Labels
from ase_aff.demo import demo_frames
from benchmarks.common import write_table

PICKED = 300


def generate(path, n_frames):
    """The demo's frames over and over, each moved a little, with the energy that its forces then give."""
    rng, frames = np.random.default_rng(0), demo_frames()
    with path.open("w") as text:
        for index in rng.integers(len(frames), size=n_frames):
            source, atoms = frames[index], frames[index].copy()
            shifts = rng.normal(scale=1e-3, size=(len(atoms), 3))
            atoms.positions += shifts
            atoms.info.clear()
            energy = source.get_potential_energy() - np.vdot(source.get_forces(), shifts)
            ase.io.write(text, Labels(energy, source.get_forces()).attach(atoms), format="extxyz")


def pick(path):
    """All that `train` does before it fits: reading, aligning, checking the labels and choosing."""
    with patch("ase_aff.models.conservative.fit") as fit:
        ase_aff.train(path, max_frames=PICKED)
    assert len(fit.call_args.args[1]) == PICKED


def seconds(work):
    started = time.process_time()
    work()
    return time.process_time() - started


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("frames", nargs="?", type=int, default=100_000)
    n_frames = parser.parse_args().frames
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "run.xyz")
        generate(path, n_frames)
        times = {
            'ase.io.read(path, ":")': seconds(lambda: ase.io.read(path, ":")),
            f"train --frames {PICKED}, up to the fit": seconds(lambda: pick(path)),
            "read_frames, every frame": seconds(lambda: ase_aff.read_frames(path)),
            f"read_frames, a slice of {PICKED}": seconds(
                lambda: ase_aff.read_frames(f"{path}@::{n_frames // PICKED}")
            ),
        }
    plain = next(iter(times.values()))
    rows = [[task, spent, spent / plain] for task, spent in times.items()]
    write_table("long_xyz", [f"{n_frames:,} frames", "CPU s", "Over ase.io.read"], rows)


if __name__ == "__main__":
    main()
