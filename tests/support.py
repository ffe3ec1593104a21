"""Labelled frames and a way to run commands, for every test."""

import subprocess
import sys
from pathlib import Path

import ase.io
import numpy as np
from ase import Atoms, units
from ase.build import molecule
from ase.calculators.singlepoint import SinglePointCalculator
from ase.md.langevin import Langevin
from ase.md.velocitydistribution import Stationary, ZeroRotation, thermalize_momenta
from ase.optimize import LBFGS
from scipy.spatial.distance import cdist
from scipy.spatial.transform import Rotation

from ase_aff.data.labels import Labels, labels_of
from ase_aff.files import atomic_write
from scripts import data_sets

ROOT = Path(__file__).resolve().parents[1]
CACHE = ROOT / ".xtb_cache"
G2_NAMES = {"ethanol": "CH3CH2OH", "methanol": "CH3OH", "methane": "CH4", "water": "H2O", "benzene": "C6H6"}


def data_file(name):
    """The path of an outside data file, which may end in a slice. Without the file, the test is skipped."""
    import pytest  # here, since the benchmarks use this module too

    if reason := data_sets.why_missing(name.partition("@")[0]):
        pytest.skip(reason)
    return data_sets.DATA / name


def xtb_calculator(method="GFN2-xTB", **settings):
    from tblite.ase import TBLite

    return TBLite(method=method, verbosity=0, **settings)


def xtb_frames(name, n, *, temperature_K=500, seed=0, interval_fs=25):
    """Fresh copies of n frames of GFN2-xTB dynamics, of molecules, joined by "+", that `ase.build` knows."""
    path = CACHE / f"{name}-{n}-{temperature_K}-{seed}-{interval_fs}.traj"
    if not path.exists():
        frames = _sample(_start(name), n, temperature_K, seed, interval_fs)
        CACHE.mkdir(exist_ok=True)
        with atomic_write(path) as scratch:
            ase.io.write(scratch, frames)
    return ase.io.read(path, ":")


def packed(names, rng):
    """Each molecule turned at random, and put as near the first as it can be without touching any."""
    atoms = Atoms()
    for name in names:
        new = molecule(name)
        turned = Rotation.random(rng=rng).apply(new.positions - new.positions.mean(axis=0))
        for shift in sorted(rng.normal(0, 3, (500, 3)), key=np.linalg.norm) if len(atoms) else [0]:
            if not len(atoms) or cdist(turned + shift, atoms.positions).min() > 2:
                break
        atoms += Atoms(new.numbers, turned + shift)
    return atoms


def labelled(atoms, energy=None, forces=None):
    """A copy of `atoms` that carries the given labels."""
    frame = atoms.copy()
    frame.calc = SinglePointCalculator(frame, energy=energy, forces=forces)
    return frame


def with_dipoles(geometries, **settings):
    """Copies with all of GFN2-xTB's labels."""
    frames = [Atoms(one.numbers, one.positions, calculator=xtb_calculator(**settings)) for one in geometries]
    return [
        Labels(one.get_potential_energy(), one.get_forces(), one.get_dipole_moment()).attach(one)
        for one in frames
    ]


def run_python(*arguments, cwd=None):
    """Run a new Python process and return it, finished, with its output as text."""
    command = [sys.executable, *map(str, arguments)]
    return subprocess.run(command, cwd=cwd, capture_output=True, encoding="utf-8", timeout=900)


def _start(name):
    if "+" not in name:
        return molecule(G2_NAMES.get(name, name))
    atoms = packed(name.split("+"), np.random.default_rng(0))
    atoms.calc = xtb_calculator()
    LBFGS(atoms, logfile=None).run(fmax=0.05, steps=100)
    return atoms


def _sample(atoms, n, temperature_K, seed, interval_fs):
    rng = np.random.default_rng(seed)
    atoms.calc = xtb_calculator()
    # Half of the starting heat goes into the potential energy.
    thermalize_momenta(atoms, temperature_K=2 * temperature_K, rng=rng)
    Stationary(atoms)
    ZeroRotation(atoms)
    dynamics = Langevin(
        atoms, units.fs, temperature_K=temperature_K, friction=0.02 / units.fs, fixcm=False, rng=rng
    )
    frames = []
    for _ in range(n):
        dynamics.run(interval_fs)
        frames.append(labelled(atoms, atoms.get_potential_energy(), atoms.get_forces()))
    return frames


def energy_and_forces(atoms):
    labels = labels_of(atoms)
    return labels.energy, labels.forces
