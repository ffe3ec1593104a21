"""GFN2-xTB frames of Ace-(Ala)9-NMe, a flexible molecule of 102 atoms. Generated once, in ten minutes."""

from pathlib import Path

import ase.io
import numpy as np
from ase import Atoms
from ase.calculators.singlepoint import SinglePointCalculator
from ase.optimize import LBFGS

from ase_aff.dynamics.thermal import start_dynamics
from benchmarks.common import result_file

N_FRAMES, STEPS_BETWEEN, TIMESTEP_FS, TEMPERATURE_K = 250, 5, 2.0, 500


def capped_polyalanine(residues: int) -> Atoms:
    """An α helix, built from bond lengths, angles and dihedrals."""
    symbols, points = ["H", "C", "C"], [np.array([-0.36, 1.03, 0]), np.zeros(3), np.array([1.52, 0, 0])]

    def add(symbol, chain, length, angle, dihedral):
        """Bond a new atom to the last of three."""
        first, second, third = (points[index] for index in chain)
        along = (third - second) / np.linalg.norm(third - second)
        normal = np.cross(second - first, along)
        normal /= np.linalg.norm(normal)
        angle, dihedral = np.radians([angle, dihedral])
        across = np.cos(dihedral) * np.cross(normal, along) + np.sin(dihedral) * normal
        points.append(third + length * (np.sin(angle) * across - np.cos(angle) * along))
        symbols.append(symbol)
        return len(points) - 1

    def add_hydrogens(chain, dihedrals=(60, 180, 300)):
        for dihedral in dihedrals:
            add("H", chain, 1.09, 109.5, dihedral)

    before, alpha, carbon = 0, 1, 2
    phi, psi = -60, -45
    for residue in range(residues + 1):
        add("O", (before, alpha, carbon), 1.23, 121, psi + 180)
        nitrogen = add("N", (before, alpha, carbon), 1.34, 116, psi)
        if residue == 0:
            add_hydrogens((nitrogen, carbon, alpha), (psi + 120, psi - 120))
        add("H", (alpha, carbon, nitrogen), 1.01, 119, 0)
        alpha = add("C", (alpha, carbon, nitrogen), 1.45, 122, 180)
        chain = carbon, nitrogen, alpha
        if residue == residues:
            add_hydrogens(chain)
        else:
            add_hydrogens(chain, [phi + 118])
            add_hydrogens((nitrogen, alpha, add("C", chain, 1.53, 110, phi - 122)))
            before, carbon = nitrogen, add("C", chain, 1.52, 111, phi)
    return Atoms(symbols, points)


def peptide_file() -> Path:
    path = result_file("peptide.xyz")
    if not path.exists():
        ase.io.write(path, _sample())
    return path


def _sample() -> list[Atoms]:
    from tblite.ase import TBLite

    atoms = capped_polyalanine(9)
    atoms.calc = TBLite(method="GFN2-xTB", verbosity=0)
    LBFGS(atoms, logfile=None).run(steps=15)
    # Heavy hydrogens allow a long step, and leave the distribution of geometries as it is.
    atoms.set_masses(np.maximum(atoms.get_masses(), 4))
    dynamics = start_dynamics(
        atoms,
        temperature_K=TEMPERATURE_K,
        timestep_fs=TIMESTEP_FS,
        rng=np.random.default_rng(0),
        friction_per_ps=20,
    )
    dynamics.run(75)
    frames = []
    for _ in range(N_FRAMES):
        dynamics.run(STEPS_BETWEEN)
        frame = Atoms(atoms.numbers, atoms.positions)
        frame.calc = SinglePointCalculator(
            frame, energy=atoms.get_potential_energy(), forces=atoms.get_forces()
        )
        frames.append(frame)
    return frames
