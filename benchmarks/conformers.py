"""What `learn --conformers` gets right, and the free energy along a torsion against a long plain run.

    python -m benchmarks.conformers                     # every case, three seeds
    python -m benchmarks.conformers nma --seeds 0

Energies are in meV. Alanine dipeptide's minima come from a search with xTB itself, which is kept.
"""

import itertools
from pathlib import Path

import ase.io
import numpy as np
from ase import Atoms, units
from ase.build import molecule
from ase.optimize import BFGS

import ase_aff
from ase_aff.molecule.states import BondGraph
from ase_aff.sampling.coordinates import Coordinate
from benchmarks.common import frames_of, have, result_file, run_cases
from benchmarks.peptide import capped_polyalanine
from tests.support import labelled, xtb_calculator

SCANS = ("acetic_acid", "nma")
WINDOW = 0.15  # eV above the lowest minimum
# In capped_polyalanine(1): the dihedrals ω, φ, ψ and ω, each with the atoms that turn with its last.
BACKBONE = {
    (1, 2, 4, 8): range(7, 22),
    (2, 4, 8, 14): range(9, 22),
    (4, 8, 14, 16): range(15, 22),
    (8, 14, 16, 18): range(17, 22),
}


def errors_in(model: ase_aff.Model, frames: list[Atoms]) -> np.ndarray:
    """Those of each frame's energy above the first's, in meV."""
    errors = model.predict(frames).energy - [frame.get_potential_energy() for frame in frames]
    return 1000 * np.abs(errors[1:] - errors[0])


def scan(name: str, seed: int, keep: Path) -> str:
    if not have(f"conformers/{name}_scan.xyz"):
        return "skipped"
    frames = frames_of(f"conformers/{name}_scan.xyz")
    model = ase_aff.learn(
        frames[0], "xtb", conformers=True, labels=100, seed=seed, directory=keep / f"{name}-{seed}"
    ).model
    errors = errors_in(model, frames)
    return f"error along the scan: mean {errors.mean():.1f}, largest {errors.max():.1f}"


def relaxed(atoms: Atoms, fmax: float) -> Atoms:
    atoms = atoms.copy()
    atoms.calc = xtb_calculator()
    BFGS(atoms, logfile=None).run(fmax, steps=400)
    return labelled(atoms, atoms.get_potential_energy(), atoms.get_forces())


def distinct(frames: list[Atoms], window: float, tolerance_degrees: float) -> list[Atoms]:
    """The lowest frames, without those whose backbone is a lower one's."""
    frames, kept, seen = sorted(frames, key=Atoms.get_potential_energy), [], []
    for frame in frames:
        angles = frame.get_dihedrals(list(BACKBONE))
        is_new = all(np.abs((angles - other + 180) % 360 - 180).max() > tolerance_degrees for other in seen)
        if is_new and frame.get_potential_energy() < frames[0].get_potential_energy() + window:
            kept.append(frame)
            seen.append(angles)
    return kept


def dipeptide_minima() -> list[Atoms]:
    """From cis and trans at both amides, and φ and ψ every 72°; the lowest first."""
    path = result_file("dipeptide_minima.xyz")
    if not path.exists():
        start, rough = capped_polyalanine(1), []
        bonds = BondGraph.of(start.numbers, start.positions).adjacency
        for angles in itertools.product((0, 180), *[range(0, 360, 72)] * 2, (0, 180)):
            atoms = start.copy()
            for (dihedral, turning), angle in zip(BACKBONE.items(), angles, strict=True):
                atoms.set_dihedral(*dihedral, angle, indices=list(turning))
            if (BondGraph.of(atoms.numbers, atoms.positions).adjacency == bonds).all():
                rough.append(relaxed(atoms, 0.05))
        rough = [one for one in rough if (BondGraph.of(one.numbers, one.positions).adjacency == bonds).all()]
        ase.io.write(
            path, distinct([relaxed(one, 0.002) for one in distinct(rough, 2 * WINDOW, 15)], WINDOW, 10)
        )
    return ase.io.read(path, ":")


def dipeptide(name: str, seed: int, keep: Path) -> str:
    minima, start = dipeptide_minima(), relaxed(capped_polyalanine(1), 0.01)
    model = ase_aff.learn(
        start, "xtb", conformers=True, labels=400, seed=seed, directory=keep / f"{name}-{seed}"
    ).model
    errors = errors_in(model, minima)
    return f"error in {len(minima)} minima: mean {errors.mean():.1f}, largest {errors.max():.1f}"


def free_energy(name: str, seed: int, keep: Path) -> str:
    """About ethanol's C–O bond at 300 K: umbrella sampling with the defaults, and 32 plain runs of 50 ps."""
    atoms, text, kT = molecule("CH3CH2OH"), "dihedral 0 1 2 3", units.kB * 300
    model = ase_aff.learn(atoms, "xtb", conformers=True, labels=60, directory=keep / name).model
    free = ase_aff.profile(model, atoms, coordinate=text, temperature_K=300, seed=seed).free_energy
    plain = ase_aff.sample(model, atoms, steps=52_000, replicas=32, timestep_fs=1, seed=seed)
    width, coordinate = free.coordinate[1] - free.coordinate[0], Coordinate.parse(text, len(atoms))
    counts = []
    for positions in plain.positions[200:].swapaxes(0, 1):
        bins = (np.degrees(coordinate.values(positions)) - free.coordinate[0] + width / 2) % 360 // width
        counts.append(np.bincount(bins.astype(int), minlength=len(free.coordinate)))
    counts = np.array(counts)
    zero = np.flatnonzero(free.energy == 0)
    curves = -kT * np.log(counts.sum(axis=0) - counts)  # each replica left out in turn
    curves -= curves[:, zero]
    gaps = np.delete(np.abs(curves.mean(axis=0) - free.energy), zero)
    sigmas = np.delete(np.hypot(np.sqrt(len(curves) - 1) * curves.std(axis=0), free.error), zero)
    return (
        f"over a range of {1000 * np.ptp(free.energy):.0f}, they differ by {1000 * gaps.mean():.1f} on "
        f"average and {1000 * gaps.max():.1f} at most; {np.mean(gaps < 1.96 * sigmas):.0%} within the 95% "
        f"error bars, of median {1960 * np.median(sigmas):.1f}"
    )


CASES = {**dict.fromkeys(SCANS, scan), "free_energy": free_energy, "dipeptide": dipeptide}

if __name__ == "__main__":
    run_cases(__doc__, {name: (case, (0, 1, 2)) for name, case in CASES.items()})
