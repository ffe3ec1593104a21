"""Barriers, forces and uncertainties on reactions, learnt from the two ends or trained on given frames.

    python -m benchmarks.reactions                      # every case, three seeds
    python -m benchmarks.reactions claisen --seeds 0

Errors are in meV and meV/Å. `learn` gets the first and last frame of a points file, and never its saddle.
"""

import warnings
from pathlib import Path

import numpy as np
from ase import Atoms

import ase_aff
from benchmarks.common import DATA, have, run_cases

FOLDER = DATA / "reactions"
LEARNT = ("sn2", "claisen", "diels_alder")
TRAINED = {
    "tropolone": (
        "reactions/tropolone_train.xyz",
        "reactions/tropolone_test.xyz",
        "reactions/tropolone_points.xyz",
    ),
    "h3o2": ("reactions/h3o2_train.xyz", "reactions/h3o2_test.xyz"),
    "h2coo": ("reactions/h2coo_caspt2.npz",),
    "claisen_train": ("reactions/claisen_train.xyz", "reactions/claisen_test.xyz"),
    "acetylacetone": ("acac/train_300K.xyz", "acac/test_MD_600K.xyz"),
}


def scores(model: ase_aff.Model, frames: list[Atoms]) -> str:
    prediction = model.predict(frames)
    forces = np.abs(prediction.forces - [frame.get_forces() for frame in frames])
    energies = np.abs(prediction.energy - [frame.get_potential_energy() for frame in frames])
    over = prediction.touches_wall | (
        prediction.forces_uncertainty.max(axis=(1, 2)) > model.validation.threshold
    )
    return (
        f"force MAE {1000 * forces.mean():.1f}, energy MAE {1000 * energies.mean():.1f}; "
        f"intervals cover {np.mean(forces < 1.96 * prediction.forces_uncertainty):.1%} and "
        f"{np.mean(energies < 1.96 * prediction.energy_uncertainty):.1%}; "
        f"{over.mean():.1%} over the threshold of {1000 * model.validation.threshold:.0f}"
    )


def errors_at(model: ase_aff.Model, points: list[Atoms]) -> str:
    errors = model.predict(points).energy - [point.get_potential_energy() for point in points]
    return "error in the barrier {:+.1f}, in the reaction energy {:+.1f}".format(
        *1000 * (errors[1:] - errors[0])
    )


def learnt(name: str, seed: int, keep: Path) -> str:
    if not have(f"reactions/{name}_points.xyz", f"reactions/{name}_test.xyz"):
        return "skipped"
    points = ase_aff.read_frames(FOLDER / f"{name}_points.xyz")
    result = ase_aff.learn(
        points[0], "xtb", product=points[-1], labels=150, seed=seed, directory=keep / f"{name}-{seed}"
    )
    found = ase_aff.profile(result.model, points[0], product=points[-1])
    true = points[1].get_potential_energy() - points[0].get_potential_energy()
    return (
        f"{errors_at(result.model, points)}; `profile` finds {1000 * found.barrier:.1f} ± "
        f"{1000 * found.barrier_uncertainty:.1f} for {1000 * true:.1f}\n    "
        + scores(result.model, ase_aff.read_frames(FOLDER / f"{name}_test.xyz"))
    )


def gap_when_led_across(model: ase_aff.Model, points: list[Atoms]) -> float:
    """The far well's energy less the near one's, in eV, for a calculator that follows the way there."""
    atoms = points[0].copy()
    atoms.calc = ase_aff.AFFCalculator(model)
    first = atoms.get_potential_energy()
    for before, after in ((points[0], points[1]), (points[1], points[2])):
        for share in np.linspace(0, 1, 20):
            atoms.positions = (1 - share) * before.positions + share * after.positions
            last = atoms.get_potential_energy()
    return last - first


def criegee_frames(seed: int) -> tuple[list[Atoms], list[Atoms]]:
    """400 random frames of CH2OO and its isomers, and 500 others."""
    every = ase_aff.read_frames(FOLDER / "h2coo_caspt2.npz", energy_unit="eV")
    frames = [every[index] for index in np.random.default_rng(seed).permutation(len(every))[:900]]
    return frames[:400], frames[400:]


def trained(name: str, seed: int, keep: Path) -> str:
    if not have(*TRAINED[name]):
        return "skipped"
    frames, test = (
        criegee_frames(seed)
        if name == "h2coo"
        else (ase_aff.read_frames(DATA / file) for file in TRAINED[name][:2])
    )
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        model = ase_aff.train(frames, reactive=name == "h2coo", seed=seed)
    model.save(keep / f"{name}-{seed}.aff")
    lines = [f"{scores(model, test)}; {len(said)} warnings"]
    if name == "tropolone":
        points = ase_aff.read_frames(FOLDER / "tropolone_points.xyz")
        lines.append(
            f"{errors_at(model, points)}; gap when led across {gap_when_led_across(model, points):.1e} eV"
        )
    return "\n    ".join(lines)


if __name__ == "__main__":
    run_cases(__doc__, dict.fromkeys(LEARNT, (learnt, (0, 1, 2))) | dict.fromkeys(TRAINED, (trained, (0,))))
