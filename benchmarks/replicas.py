"""How much quicker `sample` steps a replica than ASE's Langevin steps the calculator.

Eight replicas have their uncertainty computed every tenth step. Langevin runs the calculator as it comes,
with the uncertainty at every step, and also with none at all. All three take turns, and the best turn counts.
"""

import time

import numpy as np
from ase import units
from ase.md.langevin import Langevin

import ase_aff
from benchmarks.common import frames_of

REPLICAS, STEPS, TURNS = 8, 500, 5


def ms_per_step(name: str, n_frames: int) -> np.ndarray:
    frames = frames_of(f"rmd17/{name}_train.npz")[:n_frames]
    model, turns = ase_aff.train(frames), []
    for _ in range(TURNS):
        started = time.perf_counter()
        ase_aff.sample(model, frames[0], steps=STEPS, replicas=REPLICAS)
        turns.append([(time.perf_counter() - started) / REPLICAS])
        for uncertainty in (True, False):
            atoms = frames[0].copy()
            atoms.calc = ase_aff.AFFCalculator(model, uncertainty=uncertainty)
            dynamics = Langevin(
                atoms, 0.5 * units.fs, temperature_K=300, friction=0.01 / units.fs, fixcm=False
            )
            started = time.perf_counter()
            dynamics.run(STEPS)
            turns[-1].append(time.perf_counter() - started)
    return 1000 * np.min(turns, axis=0) / STEPS


if __name__ == "__main__":
    for name, n_frames in (("ethanol", 100), ("aspirin", 250)):
        ours, usual, bare = ms_per_step(name, n_frames)
        print(
            f"{name}, {n_frames} frames: {ours:.3f} ms a replica step; ASE's Langevin takes "
            f"{usual / ours:.1f} times as long, or {bare / ours:.1f} times with no uncertainty"
        )
