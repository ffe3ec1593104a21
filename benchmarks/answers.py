"""Conformers, rates and designed geometries with the defaults, against the same analysis on xTB itself.

    python -m benchmarks.answers                        # every case
    python -m benchmarks.answers glycine --keep runs    # which a second call resumes

Energies are in meV. xTB's own conformers are kept in the same folder.
"""

from pathlib import Path

import ase.io
import numpy as np
from ase import Atoms, units
from ase.build import molecule
from scipy.special import softmax

import ase_aff
from ase_aff.demo import demo_frames
from ase_aff.readers.starts.smiles import atoms_from_smiles
from benchmarks import by_xtb
from benchmarks.common import frames_of, have, run_cases
from tests.support import xtb_frames

MOLECULES = {
    "ethanediol": ("OCCO", 150),
    "glycine": ("NCC(=O)O", 150),
    "butanol": ("CCCCO", 150),
    "butane": ("CCCC", 100),
    "cyclohexane": ("C1CCCCC1", 100),
    "cyclopentanol": ("OC1CCCC1", 100),
    "hydroxyethoxy": ("OCC[O]", 100),
}
WINDOW = 0.15  # eV above the lowest minimum


def true_minima(name: str, keep: Path) -> list[Atoms]:
    path = keep / f"{name}-xtb.traj"
    if not path.exists():
        ase.io.write(path, by_xtb.Shapes(MOLECULES[name][0]).minima())
    return ase.io.read(path, ":")


def conformers(name: str, seed: int, keep: Path) -> str:
    smiles, labels = MOLECULES[name]
    start, shapes, true = atoms_from_smiles(smiles), by_xtb.Shapes(smiles), true_minima(name, keep)
    run = ase_aff.learn(
        start, "xtb", conformers=True, labels=labels, seed=seed, directory=keep / f"{name}-{seed}"
    )
    found, kT = run.conformers, units.kB * run.conformers.temperature_K
    energies = np.array([one.info["xtb_energy"] for one in true]) - true[0].info["xtb_energy"]
    copies = np.array([shapes.copies(one) for one in true])
    logs = [by_xtb.log_partition(one, one.info["quanta"], found.temperature_K) for one in true]
    populations = softmax(np.log(copies) + logs - energies / kT)

    # Each conformer stands for the minimum that xTB relaxes it to, if that is near and not yet taken.
    matches, others = {}, []
    for index, structure in enumerate(found.structures):
        end = by_xtb.relaxed(structure)
        gaps = [shapes.distance(end, one) for one in true]
        height = end.get_potential_energy() - true[0].info["xtb_energy"]
        what = f"{1000 * found.energies[index]:.0f}{' (marked)' * bool(found.unsure[index])}"
        if min(gaps) > by_xtb.SAME_SHAPE:
            others.append(f"{what} is a minimum of xTB's at {1000 * height:.0f} that its search lacks")
        elif np.argmin(gaps) in matches or shapes.distance(end, structure) > 4 * by_xtb.SAME_SHAPE:
            others.append(f"{what} is false, and slides to {1000 * height:.0f}")
        else:
            matches[np.argmin(gaps)] = index
    theirs, ours = np.array([*matches.items()]).T
    missed = [f"{1000 * energy:.0f}" for index, energy in enumerate(energies) if index not in matches]
    errors, is_low = 1000 * np.abs(found.energies[ours] - energies[theirs]), energies[theirs] < WINDOW
    shares = np.zeros(len(true))
    shares[theirs] = found.populations[ours]
    is_right = np.ptp(found.degeneracies[ours] / copies[theirs]) < 1e-9
    return (
        f"{is_low.sum()} of the {(energies < WINDOW).sum()} minima in the window, and {len(matches)} of all "
        f"{len(true)}; missed {missed}; others {others}; {found.unsure.sum()} marked; "
        f"largest error in energy {errors[is_low].max():.1f} ({errors.max():.1f} over all), in population "
        f"{100 * np.abs(shares - populations).max():.1f} points; "
        f"degeneracies {found.degeneracies.tolist()} are {'right' if is_right else 'WRONG'}"
    )


def true_rate(
    found: ase_aff.Profile, reactants: list[Atoms], ways: float, heavy: int | None = None
) -> list[float]:
    """xTB's constant at 300 K; and with one atom as deuterium, the isotope effect."""
    points, kT = (
        [by_xtb.stationary(one) for one in (found.saddle, *map(by_xtb.relaxed, reactants))],
        units.kB * 300,
    )

    def constant(softest: float) -> float:
        quanta = [by_xtb.quanta_of(*point) for point in points]
        energies = np.array([atoms.get_potential_energy() for atoms, _ in points])
        logs = [
            by_xtb.log_partition(one, own, 300, softest) for (one, _), own in zip(points, quanta, strict=True)
        ]
        logs, tunnelling = logs - energies / kT, 1 + (quanta[0][0] / kT) ** 2 / 24
        return tunnelling * units._k * 300 / units._hplanck * np.exp(logs[0] - logs[1:].sum())

    results, light = [ways * constant(by_xtb.SOFTEST)], constant(0)
    if heavy is not None:
        for atoms, _ in points:
            atoms.set_masses([2.014102 if index == heavy else None for index in range(len(atoms))])
        results.append(light / constant(0))
    return results


def ethoxy(name: str, seed: int, keep: Path) -> str:
    """Either of two hydrogens moves from the carbon to the oxygen."""
    start, folder = atoms_from_smiles("CC[O]"), keep / f"{name}-{seed}"
    (found,) = ase_aff.learn(start, "xtb", product_smiles="C[CH]O", seed=seed, directory=folder).profiles
    moving = min((6, 7), key=lambda atom: found.saddle.get_distance(2, atom))
    rate, effect = found.rate(300), found.rate(300, isotopes={moving: "D"}).isotope_effect
    true, true_effect = true_rate(found, [found.reactant], 2, moving)
    return (
        f"{rate.constant:.3g} {rate.unit} for {true:.3g}, with a tunnelling factor of {rate.tunnelling:.3g}; "
        f"isotope effect {effect:.4g} for {true_effect:.4g}"
    )


def diels_alder(name: str, seed: int, keep: Path) -> str:
    """Ethylene has a symmetry number of 4. A twisted butadiene's 2 is cancelled by its mirror image."""
    if not have("reactions/diels_alder_points.xyz"):
        return "skipped"
    end, _, start = frames_of("reactions/diels_alder_points.xyz")
    (found,) = ase_aff.learn(start, "xtb", product=end, seed=seed, directory=keep / f"{name}-{seed}").profiles
    rate, (true,) = found.rate(300), true_rate(found, by_xtb.molecules_of(found.reactant), 4)
    return f"{rate.constant:.3g} {rate.unit} for {true:.3g}"


def kept_model(frames: list[Atoms], path: Path, seed: int) -> ase_aff.Model:
    if not path.exists():
        ase_aff.train(frames, seed=seed).save(path)
    return ase_aff.load(path)


def ethanol(name: str, seed: int, keep: Path) -> str:
    model = kept_model(xtb_frames(name, 30, temperature_K=300, seed=seed), keep / f"{name}-{seed}.aff", seed)
    start, reports = by_xtb.relaxed(molecule("CH3CH2OH")), []
    for height in (0.5, 2):
        target, folder = start.get_potential_energy() + height, keep / f"{name}-{seed}-{height}"
        found = ase_aff.design(model, start, energy=target, reference="xtb", directory=folder, seed=seed)
        miss = 1000 * abs(by_xtb.with_xtb(found.atoms).get_potential_energy() - target)
        reports.append(f"at +{height} eV xTB misses by {miss:.1f} after {found.n_labels} labels")
    return "; ".join(reports)


def aspirin(name: str, seed: int, keep: Path) -> str:
    """A model of 50 of the demo's frames, and starts with a deviation of 0.05 Å in each coordinate."""
    frames, misses, distances = demo_frames(), [], []
    model = kept_model(frames[:100:2], keep / f"{name}-{seed}.aff", seed)
    for frame in frames[-1::-10][:3]:
        start = frame.copy()
        start.rattle(0.05, seed=seed)
        found = ase_aff.design(model, start, forces=frame.get_forces(), seed=seed)
        own_error = np.abs(model.predict(frame).forces - frame.get_forces()).mean()
        true_miss = np.abs(by_xtb.with_xtb(found.atoms).get_forces() - frame.get_forces()).mean()
        misses.append(
            f"{1000 * found.misses['forces']:.1f} ({1000 * true_miss:.0f}) against {1000 * own_error:.0f}"
        )
        distances.append(f"{np.std(found.atoms.positions - frame.positions):.3f}")
    return (
        f"mean miss in meV/Å (by xTB) against the model's own error: {misses}; Å from the frame: {distances}"
    )


CASES = dict.fromkeys(MOLECULES, conformers)
CASES |= {case.__name__: case for case in (ethoxy, diels_alder, ethanol, aspirin)}

if __name__ == "__main__":
    run_cases(__doc__, {name: (case, (0,)) for name, case in CASES.items()})
