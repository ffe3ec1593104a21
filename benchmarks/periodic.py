"""The local model with its defaults, on published sets: errors, coverage, cost and stability.

python -m benchmarks.periodic                           every case: about 70 minutes of one core
python -m benchmarks.periodic zuo_Si hot_silicon --keep models      trains once for both

Each model learns its set's whole training file, or `water`'s every 16th frame, and is scored on the whole
test file.
"""

import time
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from ase import Atoms, units
from ase.md.bussi import Bussi
from ase.md.velocitydistribution import Stationary, thermalize_momenta
from ase.md.verlet import VelocityVerlet

import ase_aff
from ase_aff.geometry.neighbours import neighbours
from ase_aff.models.validation import Z_95
from benchmarks.common import frames_of, in_new_process, peak_memory_gb, result_file, run_cases

SETS = (
    "zuo_Si",
    "zuo_Mo",
    "zuo_Li",
    "zuo_Cu",
    "llzo",
    "water",
    "co2_ni",
    "nbmotaw",
    "inp",
    "dipeptides",
    "water_clusters",
)
NVE_PS = 5


def _train(name: str, seed: int, path: Path) -> str:
    frames = frames_of(f"periodic/{name}_train.xyz.gz")[:: 16 if name == "water" else 1]
    started, cpu = time.perf_counter(), time.process_time()
    ase_aff.train(frames, method="local", seed=seed).save(path)
    seconds, cpu = time.perf_counter() - started, time.process_time() - cpu
    return f"{len(frames)} frames in {seconds:.0f} s ({cpu:.0f} s of CPU) and {peak_memory_gb():.1f} GB"


def model_of(name: str, seed: int, folder: Path) -> tuple[ase_aff.Model, str]:
    path = folder / f"{name}_{seed}.aff"
    cost = "trained earlier" if path.exists() else in_new_process(_train, name, seed, path)
    return ase_aff.load(path), str(cost)


def scores(model: ase_aff.Model, frames: list[Atoms]) -> str:
    predictions = [model.predict(atoms) for atoms in frames]
    both = list(zip(predictions, frames, strict=True))
    forces = [np.abs(one.forces[0] - atoms.get_forces()) for one, atoms in both]
    covered = [
        errors <= Z_95 * one.forces_uncertainty[0] for errors, one in zip(forces, predictions, strict=True)
    ]
    energies = np.abs([one.energy[0] - atoms.get_potential_energy() for one, atoms in both])
    flagged = np.array([one.is_unsure(model.validation.threshold)[0] for one in predictions])
    errors = 1000 * np.concatenate(forces)
    report = (
        f"forces {errors.mean():.3g} meV/Å (RMSE {np.sqrt(np.square(errors).mean()):.3g}), "
        f"energy {1000 * np.mean(energies / [len(atoms) for atoms in frames]):.3g} meV/atom, "
        f"coverage {np.concatenate(covered).mean():.1%} and "
        f"{np.mean(energies <= [Z_95 * one.energy_uncertainty[0] for one in predictions]):.1%}, "
        f"flagged {flagged.sum()} of {len(frames)} frames, flagged or 90% covered "
        f"{np.sum(flagged | [one.mean() >= 0.9 for one in covered])}"
    )
    stresses = [one.stress[0] - atoms.get_stress() for one, atoms in both if "stress" in atoms.calc.results]
    return report + (f", stress {np.abs(stresses).mean() / units.GPa:.3g} GPa" if stresses else "")


def accuracy(name: str, seed: int, folder: Path) -> str:
    model, cost = model_of(name, seed, folder)
    frames = frames_of(f"periodic/{name}_test.xyz.gz")
    report = f"{cost}; cutoff {model.cutoff} Å; "
    if name != "nbmotaw":
        return report + scores(model, frames)
    seen, unseen = (
        [one for one in frames if (len(set(one.numbers)) > 2) == wanted] for wanted in (False, True)
    )
    return f"{report}{scores(model, seen)}; of more than two elements: {scores(model, unseen)}"


def dynamics(
    model: ase_aff.Model, start: Atoms, kelvin: float, ps: float, fs: float, seed: int
) -> tuple[list[Atoms], str]:
    """A frame every 50 fs of a thermostatted run; and a report of it, and of the drift of a run after it."""
    atoms, rng = Atoms(start.numbers, start.positions, cell=start.cell, pbc=True), np.random.default_rng(seed)
    atoms.calc = ase_aff.AFFCalculator(model)
    thermalize_momenta(atoms, kelvin, rng=rng)
    Stationary(atoms)
    frames, sigmas, walls, energies, started = [], [], [], [], time.process_time()
    with warnings.catch_warnings(action="ignore", category=ase_aff.AFFWarning):
        for step, _ in enumerate(
            Bussi(atoms, fs * units.fs, kelvin, 100 * units.fs, rng=rng).irun(round(1000 * ps / fs))
        ):
            sigmas.append(atoms.calc.results["forces_uncertainty"].max())
            walls.append(atoms.calc.results["touches_wall"])
            if step % round(50 / fs) == 0:
                frames.append(atoms.copy())
        cost = (time.process_time() - started) / len(sigmas) / len(atoms)
        for _ in VelocityVerlet(atoms, fs * units.fs).irun(round(1000 * NVE_PS / fs)):
            energies.append(atoms.get_total_energy() / len(atoms))
    drift = np.polyfit(np.linspace(0, NVE_PS, len(energies)), energies, 1)[0]
    unsure = np.mean(np.greater(sigmas, model.validation.threshold))
    return frames, (
        f"{len(atoms)} atoms for {ps} ps at {kelvin} K, at {1e6 * cost:.0f} µs an atom and step of {fs} fs; "
        f"{unsure:.2%} of steps unsure and {sum(walls)} at a wall; "
        f"NVE drift {1000 * drift:.2g} meV/atom/ps"
    )


def distances(frames: list[Atoms], number: int, other: int, reach: float) -> list[np.ndarray]:
    """Each frame's between these two elements, in Å."""
    found = []
    for atoms in frames:
        pairs = neighbours(atoms.positions, atoms.cell.array, atoms.pbc, reach)
        found.append(
            pairs.distances[(atoms.numbers[pairs.first] == number) & (atoms.numbers[pairs.second] == other)]
        )
    return found


def hot_silicon(name: str, seed: int, folder: Path) -> str:
    data = frames_of("periodic/zuo_Si_train.xyz.gz")
    start = next(atoms for atoms in data if atoms.info["config_type"] == "AIMD-NVT")
    frames, report = dynamics(model_of("zuo_Si", seed, folder)[0], start, 3000, 100, 1.0, seed)
    ours, theirs = (np.concatenate(distances(one, 14, 14, 3.0)).min() for one in (frames, data))
    return f"{report}; the closest pair {ours:.2f} Å, and {theirs:.2f} in the data"


def liquid_water(name: str, seed: int, folder: Path) -> str:
    data = frames_of("periodic/water_train.xyz.gz")
    frames, report = dynamics(model_of("water", seed, folder)[0], data[0], 330, 50, 0.5, seed)
    n_oxygens, edges = len(data[0]) // 3, np.linspace(2, 6, 51)
    is_whole = all(len(one) == 2 * n_oxygens for one in distances(frames, 8, 1, 1.3))
    shells = 4 / 3 * np.pi * np.diff(edges**3) * n_oxygens**2 / data[0].get_volume()
    centres, (figure, axes) = (edges[1:] + edges[:-1]) / 2, plt.subplots(figsize=(5, 3), layout="constrained")
    for label, own in (("the data", data), ("the model", frames[len(frames) // 10 :])):
        radial = np.histogram(np.concatenate(distances(own, 8, 8, edges[-1])), edges)[0] / len(own) / shells
        axes.plot(centres, radial, label=label)
        report += f"; O-O peak of {label} {radial.max():.2f} at {centres[radial.argmax()]:.2f} Å"
    axes.set(xlabel="O-O distance, Å", ylabel="g(r)")
    axes.legend()
    figure.savefig(result_file("water_oo.png"), dpi=120)
    return f"{report}; {'every molecule stayed whole' if is_whole else 'A MOLECULE BROKE'}"


if __name__ == "__main__":
    cases = dict.fromkeys(SETS, accuracy) | {"hot_silicon": hot_silicon, "liquid_water": liquid_water}
    run_cases(__doc__, {name: (case, [0]) for name, case in cases.items()})
