"""Active learning against labels taken evenly from a trajectory, with GFN2-xTB as the reference.

    python -m benchmarks.active_learning [--molecules ethanol aspirin] [--seeds 3] [--work FOLDER]

Trajectories, runs and scores are kept in the work folder, so that an interrupted benchmark resumes.
"""

import argparse
import json
import time
from pathlib import Path

import ase.io
import numpy as np
from ase import Atoms
from ase.md.md import MolecularDynamics
from ase.md.velocitydistribution import thermalize_momenta
from ase.optimize import BFGS
from tblite.ase import TBLite

import ase_aff
from ase_aff.data.labels import Labels
from ase_aff.dynamics.thermal import start_dynamics
from benchmarks.common import RMD17, frames_of, result_file, write_table

TEMPERATURE_K = 500
LABELS = 100
TEST_SEED = 1000
WARM_UP_STEPS = 500
TRAJECTORY_STEPS = 10_000  # of 1 fs, one reference call each
SAVE_EVERY = 20
STABILITY_STEPS = 40_000  # of 0.5 fs
BROKEN_STRETCH = 0.5  # Å from a bond's relaxed length


def relaxed(name: str, work: Path) -> Atoms:
    path = work / f"{name}.xyz"
    if not path.exists():
        atoms = frames_of(f"rmd17/{name}_train.npz")[0]
        atoms.calc = TBLite(verbosity=0)
        BFGS(atoms, logfile=None).run(fmax=0.02)
        ase.io.write(path, Atoms(atoms.numbers, atoms.positions))
    return ase.io.read(path)


def langevin(atoms: Atoms, timestep_fs: float, seed: int) -> MolecularDynamics:
    rng = np.random.default_rng(seed)
    # Half of the kinetic energy goes into the potential, since the start is a minimum.
    thermalize_momenta(atoms, 2 * TEMPERATURE_K, rng=rng)
    return start_dynamics(
        atoms, temperature_K=TEMPERATURE_K, timestep_fs=timestep_fs, rng=rng, keep_momenta=True
    )


def xtb_trajectory(name: str, seed: int, work: Path) -> list[Atoms]:
    path = work / f"{name}-trajectory-{seed}.traj"
    if not path.exists():
        atoms = relaxed(name, work)
        atoms.calc = TBLite(verbosity=0)
        dynamics = langevin(atoms, 1.0, seed)
        dynamics.run(WARM_UP_STEPS)
        frames = []
        for _ in range(TRAJECTORY_STEPS // SAVE_EVERY):
            dynamics.run(SAVE_EVERY)
            frame = Atoms(atoms.numbers, atoms.positions)
            frames.append(Labels(atoms.get_potential_energy(), atoms.get_forces()).attach(frame))
        ase.io.write(path, frames)
    return ase.io.read(path, ":")


def largest_stretch(model: ase_aff.Model, start: Atoms, seed: int) -> float:
    """How far any bond gets from its relaxed length, in Å, during the model's own dynamics."""
    atoms = start.copy()
    atoms.calc = ase_aff.AFFCalculator(model, uncertainty=False)
    first, second = model._parts.domain.molecule.bonds.T
    lengths = np.array(
        [
            np.linalg.norm(atoms.positions[first] - atoms.positions[second], axis=1)
            for _ in langevin(atoms, 0.5, seed).irun(STABILITY_STEPS)
        ]
    )
    return float(np.abs(lengths - lengths[0]).max())


def score(name: str, method: str, seed: int, work: Path) -> dict[str, float]:
    path = work / f"{name}-{method}-{seed}.json"
    if not path.exists():
        start, test = relaxed(name, work), xtb_trajectory(name, TEST_SEED, work)
        if method == "active":
            began = time.process_time()
            result = ase_aff.learn(
                start,
                "xtb",
                directory=work / f"{name}-run-{seed}",
                labels=LABELS,
                temperature_K=TEMPERATURE_K,
                seed=seed,
            )
            model = result.model
            figures = {"calls": result.n_labels + result.n_failures, "seconds": time.process_time() - began}
            figures["stretch"] = largest_stretch(model, start, seed)
        else:
            frames = xtb_trajectory(name, seed, work)
            model = ase_aff.train(frames[:: len(frames) // LABELS], seed=seed)
            figures = {"calls": WARM_UP_STEPS + TRAJECTORY_STEPS}
        predicted = model.predict(test, uncertainty=False).forces
        errors = 1000 * np.abs(predicted - [frame.get_forces() for frame in test])
        path.write_text(json.dumps(figures | {"mean": errors.mean(), "tail": np.percentile(errors, 99)}))
    return json.loads(path.read_text())


def row(name: str, method: str, scores: list[dict[str, float]]) -> list[object]:
    def each(key: str, digits: int) -> str:
        return ", ".join(f"{figures[key]:.{digits}f}" for figures in scores if key in figures)

    unbroken = [figures["stretch"] < BROKEN_STRETCH for figures in scores if "stretch" in figures]
    stability = f"{sum(unbroken)} of {len(unbroken)} (at most {each('stretch', 2)} Å)" if unbroken else ""
    return [name, method, each("mean", 1), each("tail", 0), each("calls", 0), stability, each("seconds", 0)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--molecules", nargs="+", choices=RMD17, default=["ethanol", "aspirin"])
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--work", type=Path, default=result_file("active_learning"))
    args = parser.parse_args()
    args.work.mkdir(exist_ok=True)
    write_table(
        "active_learning",
        ["molecule", "labels", "MAE, meV/Å", "99th percentile", "reference calls", "20 ps unbroken", "CPU s"],
        [
            row(name, method, [score(name, method, seed, args.work) for seed in range(args.seeds)])
            for name in args.molecules
            for method in ("active", "even")
        ],
    )


if __name__ == "__main__":
    main()
