"""What the atomized model costs and how it behaves. Times are CPU seconds, so run it on one thread.

python -m benchmarks.atomized estimators   the three ways to choose range and nugget
python -m benchmarks.atomized drift        both methods in NVE dynamics
python -m benchmarks.atomized step         one step through the calculator
python -m benchmarks.atomized training     against sGDML, which must be installed; takes 8 GB
"""

import argparse
import time
import warnings

import numpy as np

import ase_aff
from ase_aff.dynamics.thermal import start_dynamics
from ase_aff.evaluation.scores import PER_EV
from ase_aff.models.atomized.estimators import ESTIMATORS
from benchmarks.common import frames_of, write_table

KCAL = PER_EV["kcal/mol"]


def cpu_seconds(work, *arguments, **options):
    started = time.process_time()
    return work(*arguments, **options), time.process_time() - started


def estimators():
    """Scored on the last 100 frames of each training file, so that no test frame chooses the default."""
    rows = []
    for size in (20, 200):
        for estimator in ESTIMATORS:
            scores = []
            for name in ("aspirin", "ethanol", "malonaldehyde", "uracil"):
                frames = frames_of(f"rmd17/{name}_train.npz")
                model, seconds = cpu_seconds(
                    ase_aff.train, frames[:size], method="atomized", estimator=estimator
                )
                result = ase_aff.evaluate(model, frames[-100:])
                forces, energy = result.forces, result.energy
                scores.append(
                    [forces.mae * KCAL, energy.mae * KCAL, seconds, forces.coverage, energy.coverage]
                )
            typical, coverages = (
                np.exp(np.log(np.array(scores)[:, :3]).mean(axis=0)),
                np.mean(scores, axis=0)[3:],
            )
            rows.append([size, estimator, *typical.tolist(), *(f"{share:.1%}" for share in coverages)])
    header = [
        "Frames",
        "Estimator",
        "Force MAE",
        "Energy MAE",
        "Training, CPU s",
        "Force P_CI",
        "Energy P_CI",
    ]
    write_table("atomized_estimators", header, rows)


def drift(n_frames=400, timestep_fs=0.5, picoseconds=5, runs=3):
    """The drift is the slope of a line through the total energy."""
    training, test = (frames_of(f"rmd17/malonaldehyde_{part}.npz") for part in ("train", "test"))
    warnings.filterwarnings("ignore", message=".*do not conserve energy")
    rows = []
    for method in ("conservative", "atomized"):
        model = ase_aff.train(training[:n_frames], method=method)
        drifts, first, last = [], [], []
        for seed in range(runs):
            atoms = test[seed].copy()
            atoms.calc = ase_aff.AFFCalculator(model, uncertainty=False)
            rng = np.random.default_rng(seed)
            dynamics = start_dynamics(
                atoms, temperature_K=500, timestep_fs=timestep_fs, rng=rng, ensemble="nve"
            )
            steps = dynamics.irun(round(1000 * picoseconds / timestep_fs))
            energies, temperatures = np.array(
                [(atoms.get_total_energy(), atoms.get_temperature()) for _ in steps]
            ).T
            slope = np.polyfit(np.arange(len(energies)) * timestep_fs / 1000, energies - energies[0], 1)[0]
            drifts.append(f"{1000 * slope / len(atoms):+.2g}")
            parts = np.array_split(temperatures, picoseconds)
            first.append(f"{parts[0].mean():.0f}")
            last.append(f"{parts[-1].mean():.0f}")
        net_force = np.linalg.norm(
            model.predict(test[:100], uncertainty=False).forces.sum(axis=1), axis=1
        ).mean()
        rows.append([method, *map(", ".join, (drifts, first, last)), float(1000 * net_force)])
    header = ["Method", "Drift, meV/atom/ps", "First ps, K", "Last ps, K", "Net force, meV/Å"]
    write_table("atomized_drift", header, rows)


def step():
    frames, rows = frames_of("rmd17/aspirin_train.npz"), []
    given = {"kernel_range": 30.0, "nugget": 1e-10, "energy_range": 10.0, "energy_nugget": 1e-10}
    warnings.filterwarnings("ignore", message=".*do not conserve energy")
    for size in (100, 250, 1000):
        model = ase_aff.train(frames[:size], method="atomized", **given)
        rows.append([size, *(step_ms(model, frames[:20], uncertainty) for uncertainty in (False, True))])
    write_table("atomized_step", ["Aspirin frames", "Step, ms", "With uncertainty, ms"], rows)


def step_ms(model, frames, uncertainty):
    calculator = ase_aff.AFFCalculator(model, uncertainty=uncertainty)
    calculator.get_forces(frames[-1])  # compiles, and restores the factors
    return 1000 * cpu_seconds(lambda: [calculator.get_forces(atoms) for atoms in frames])[1] / len(frames)


def training(n_frames=500):
    """Both get a range and a nugget for the forces. Ours still searches for those of the energy."""
    from benchmarks.peers import search, sgdml

    frames, test = frames_of("rmd17/uracil_train.npz")[:n_frames], frames_of("rmd17/uracil_test.npz")[:200]
    given = {"method": "atomized", "kernel_range": 20.0, "nugget": 1e-10}
    ase_aff.train(frames[:10], **given)  # compiles
    model, ours = cpu_seconds(ase_aff.train, frames, **given)

    peer_model, theirs = cpu_seconds(sgdml.prepare_training(frames, symmetries=False))  # uracil has none
    rows = [
        ["atomized", ours, theirs / ours, ase_aff.evaluate(model, test).forces.mae * KCAL],
        ["sGDML", theirs, 1.0, search.force_mae(sgdml.calculator(peer_model), test) * KCAL],
    ]
    write_table(
        "atomized_training",
        [f"Uracil, {n_frames} frames", "Training, CPU s", "Times faster", "Force MAE"],
        rows,
    )


if __name__ == "__main__":
    parts = {part.__name__: part for part in (estimators, drift, step, training)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("part", choices=parts)
    parts[parser.parse_args().part]()
