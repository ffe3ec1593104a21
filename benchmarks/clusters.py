"""Errors, symmetry and dynamics of clusters, with GFN2-xTB labels at 200 K.

python -m benchmarks.clusters                       every case
python -m benchmarks.clusters water6 dynamics       some
"""

import time
from pathlib import Path
from tempfile import TemporaryDirectory
from unittest.mock import patch

import numpy as np
from matplotlib.figure import Figure
from scipy.spatial.distance import pdist

import ase_aff
from ase_aff.molecule.integrity import Integrity
from ase_aff.molecule.structure import Molecule
from benchmarks.cluster_data import TEMPERATURE_K, xtb_run
from benchmarks.common import frames_of, peak_memory_gb, result_file, run_cases
from benchmarks.timing import step_seconds
from tests.reactions import with_xtb_labels

_BINS = np.arange(2.2, 7.05, 0.1)  # Å


def sets_of(name):
    if name == "water6":
        return frames_of("clusters/water6_train.xyz"), frames_of("clusters/water6_test.xyz")
    return xtb_run(name, 50, 0), xtb_run(name, 50, 1)


def step_ms(model, frames):
    return 1000 * step_seconds(ase_aff.AFFCalculator(model), frames[0])


def accuracy(name, seed, folder):
    training, test = sets_of(name)
    started = time.perf_counter()
    model = ase_aff.train(training, seed=seed)
    seconds = time.perf_counter() - started
    model.save(folder / f"{name}-{seed}.aff")
    result, rng = ase_aff.evaluate(model, test), np.random.default_rng(seed)
    shuffled = model.predict([frame[rng.permutation(len(frame))] for frame in test])
    return (
        f"{1000 * result.forces.mae:.1f} meV/Å and {1000 * result.energy.mae:.1f} meV, covered "
        f"{result.forces.coverage:.1%} and {result.energy.coverage:.0%}; renumbering changes "
        f"{np.abs(shuffled.energy - model.predict(test).energy).max():.1e} eV; trained in {seconds:.0f} s "
        f"and {peak_memory_gb():.1f} GB; a step takes {step_ms(model, test):.1f} ms"
    )


def as_one_molecule(name, seed, folder):
    """The solute's cluster without pair and environment terms, as a large one is trained."""
    with patch("ase_aff.models.conservative.clusters.MOST_MOLECULES", 1), TemporaryDirectory() as scratch:
        return accuracy("methanol_water4", seed, Path(scratch))


def oxygen_histogram(numbers, positions):
    distances = np.concatenate([pdist(frame[numbers == 8]) for frame in positions])
    return np.histogram(np.minimum(distances, _BINS[-1]), _BINS)[0] / len(distances)


def dynamics(name, seed, folder):
    """The hexamer for 100 ps with no sphere, against two runs of xTB, each as long as a quarter of it."""
    if not (folder / f"water6-{seed}.aff").exists():
        accuracy("water6", seed, folder)
    model, runs = ase_aff.load(folder / f"water6-{seed}.aff"), [xtb_run("water6", 125, k) for k in (1, 2)]
    start = runs[0][0]
    ours = ase_aff.sample(
        model,
        start,
        temperature_K=TEMPERATURE_K,
        steps=100_000,
        replicas=1,
        timestep_fs=1,
        interval=200,
        seed=seed,
    )
    seen = np.array([atoms.positions for atoms in runs[0] + runs[1]])
    positions, integrity = (
        ours.positions[:, 0],
        Integrity(Molecule.from_frames(runs[0][0].numbers, seen), seen),
    )
    direct = [oxygen_histogram(start.numbers, [one.positions for one in run]) for run in runs]
    whole, *quarters = (
        oxygen_histogram(start.numbers, part) for part in (positions, *np.split(positions, 4))
    )
    figure = Figure(figsize=(6, 3.2), layout="constrained")
    axes = figure.subplots()
    for label, shares in (
        ("xTB, first 25 ps", direct[0]),
        ("xTB, second 25 ps", direct[1]),
        ("model, 100 ps", whole),
    ):
        axes.stairs(shares, _BINS, label=label, linewidth=1.5)
    axes.set(xlabel="O–O distance (Å)", ylabel="share of pairs")
    axes.legend(frameon=False)
    figure.savefig(result_file("hexamer.png"), dpi=110)
    gaps = [np.abs(quarter - run).sum() for quarter in quarters for run in direct]
    return (
        f"{np.mean([integrity.holds(one) for one in positions]):.1%} of frames whole and "
        f"{ours.unsure.mean():.1%} unsure; histograms differ by {np.abs(direct[0] - direct[1]).sum():.3f} "
        f"between xTB's runs, by {np.mean(gaps):.3f} ({min(gaps):.3f} to {max(gaps):.3f}) between those and "
        f"our quarters, and by {np.abs(whole - np.mean(direct, axis=0)).sum():.3f} between all of each"
    )


def growth(name, seed, folder):
    """The first few molecules of eight waters, on 20 frames."""
    counts, times = (4, 6, 8), []
    for count in counts:
        frames = with_xtb_labels([frame[: 3 * count] for frame in xtb_run("water8", 50, 0)[:20]])
        started = time.process_time()
        model = ase_aff.train(frames, seed=seed)
        times.append((time.process_time() - started, step_ms(model, frames)))
    training, step = np.polyfit(np.log(counts), np.log(times), 1)[0]
    return f"s and ms {np.round(times, 1).tolist()}; exponents {training:.1f} and {step:.1f}"


if __name__ == "__main__":
    cases = dict.fromkeys(("water6", "methanol_water4", "water8"), (accuracy, [0]))
    run_cases(__doc__, cases | {case.__name__: (case, [0]) for case in (as_one_molecule, dynamics, growth)})
