"""What a guide gains: errors against the DFT labels, the cost of training and of a step, and the picture.

    python -m benchmarks.guides                         # every case
    python -m benchmarks.guides ethanol-50 picture --keep models

Errors are in meV and meV/Å, on whole test files. Training takes the first frames of each training file.
"""

import os
import time
import warnings
from pathlib import Path

import numpy as np
from ase import Atoms
from matplotlib.figure import Figure

import ase_aff
from ase_aff.data.labels import Labels
from ase_aff.evaluation.plots import log_axis
from ase_aff.files import save_figure
from benchmarks.common import frames_of, have, result_file, run_cases
from benchmarks.reactions import scores

SIZES = {"aspirin": (15, 50, 250), "ethanol": (15, 50), "malonaldehyde": (50,), "uracil": (50,)}
MACE = {"aspirin": {50: 43.9, 1000: 6.6}, "ethanol": {50: 32.6, 1000: 2.1}}  # published, arXiv:2206.07697


def cpu_seconds() -> float:
    """Of this process, and of those that ran xTB for it."""
    return sum(os.times()[:4])


def model_of(name: str, size: int, guide: str | None, seed: int, keep: Path) -> ase_aff.Model:
    path = keep / f"{name}-{size}-{guide}-{seed}.aff"
    if not path.exists():
        ase_aff.train(frames_of(f"rmd17/{name}_train.npz")[:size], guide=guide, seed=seed).save(path)
    return ase_aff.load(path)


def force_mae(model: ase_aff.Model, name: str) -> float:
    test = frames_of(f"rmd17/{name}_test.npz")
    return (
        1000
        * np.abs(model.predict(test, uncertainty=False).forces - [one.get_forces() for one in test]).mean()
    )


def accuracy(case: str, seed: int, keep: Path) -> str:
    name, size = case.split("-")
    if not have(f"rmd17/{name}_train.npz", f"rmd17/{name}_test.npz"):
        return "skipped"
    guided, plain = (model_of(name, int(size), guide, seed, keep) for guide in ("xtb", None))
    test = frames_of(f"rmd17/{name}_test.npz")
    return f"{scores(guided, test)}; without the guide {force_mae(plain, name):.1f}"


def cost(case: str, seed: int, keep: Path) -> str:
    """Aspirin from 50 guided labels against 300 plain ones. The steps are timed in turns."""
    if not have("rmd17/aspirin_train.npz"):
        return "skipped"
    frames, seconds, calculators = frames_of("rmd17/aspirin_train.npz"), [], []
    ase_aff.train(frames[:4], solver="iterative")  # loads the compiled code
    for size, guide in ((50, "xtb"), (300, None)):
        started = cpu_seconds()
        model = ase_aff.train(frames[:size], guide=guide, seed=seed)
        seconds.append(cpu_seconds() - started)
        model.save(keep / f"aspirin-{size}-{guide}-{seed}.aff")
        calculators.append(ase_aff.AFFCalculator(model))
    atoms, rng, times = frames[0].copy(), np.random.default_rng(seed), np.zeros((2000, 2))
    for row in times:
        atoms.positions = frames[0].positions + rng.normal(0, 0.01, atoms.positions.shape)
        for column, calculator in enumerate(calculators):
            started = time.perf_counter()
            calculator.get_forces(atoms)
            row[column] = time.perf_counter() - started
    steps = 1000 * np.median(times, axis=0)
    return (
        f"training takes {seconds[0] / seconds[1]:.2f} times as long ({seconds[0]:.0f} s of CPU), and a step "
        f"{steps[0] / steps[1]:.2f} times ({steps[0]:.2f} ms)"
    )


def energy_alone(atoms: Atoms) -> Atoms:
    return Labels(atoms.get_potential_energy()).attach(atoms.copy())


def formaldehyde(case: str, seed: int, keep: Path) -> str:
    """200 MP2 frames as the guide, 30 CCSD(T) energies at some of those, and 1000 others to test on."""
    if not have("levels/h2co_mp2.npz", "levels/h2co_ccsdt.npz"):
        return "skipped"
    low, high = frames_of("levels/h2co_mp2.npz"), frames_of("levels/h2co_ccsdt.npz")
    guide = ase_aff.train(low[:200], seed=seed)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*energies alone")
        model = ase_aff.train(list(map(energy_alone, high[:30])), guide=guide, seed=seed)
    test = high[-1000:]
    return f"energy MAE {1000 * ase_aff.evaluate(model, test).energy.mae:.3f}; {scores(model, test)}"


def picture(case: str, seed: int, keep: Path) -> str:
    if not have(*(f"rmd17/{name}_{part}.npz" for name in MACE for part in ("train", "test"))):
        return "skipped"
    figure = Figure(figsize=(8, 3.4), layout="constrained")
    for axes, (name, published) in zip(figure.subplots(1, 2), MACE.items(), strict=True):
        sizes = SIZES[name]
        for guide, label in ((None, "ase-aff"), ("xtb", "ase-aff, guided by xTB")):
            axes.plot(
                sizes,
                [force_mae(model_of(name, size, guide, seed, keep), name) for size in sizes],
                "o-",
                label=label,
            )
        axes.plot(list(published), list(published.values()), "ks", fillstyle="none", label="MACE, published")
        axes.set(title=f"rMD17 {name}", xlabel="DFT labels", ylabel="Force MAE, meV/Å", xscale="log")
        axes.set_xticks([15, 50, 250, 1000], ["15", "50", "250", "1000"])
        axes.set_xticks([], minor=True)
        log_axis(axes, "y")
    axes.legend()
    save_figure(figure, result_file("guides.png"))
    return f"drawn in {result_file('guides.png')}"


CASES = {f"{name}-{size}": accuracy for name, sizes in SIZES.items() for size in sizes}

if __name__ == "__main__":
    cases = {"cost": cost, **CASES, "formaldehyde": formaldehyde, "picture": picture}
    run_cases(__doc__, {name: (case, (0,)) for name, case in cases.items()})
