"""Small reactions, as geometries that need no data set."""

import numpy as np
from ase import Atoms
from ase.build import molecule

from tests.support import labelled, xtb_calculator


def hcn(angle):
    """HCN at 0 and HNC at π, with the hydrogen on an arc between."""
    radius = 1.62 - 0.45 * np.sin(angle)
    return Atoms(
        "HCN", [[radius * np.cos(angle), radius * np.sin(angle) + 0.02, 0], [0.58, 0, 0], [-0.58, 0, 0]]
    )


def enol(progress):
    """Vinyl alcohol at 0 and acetaldehyde at 1: hydrogen 3 moves from the oxygen to carbon 0."""
    start = [
        [-1.2, -0.2, 0],
        [0, 0.4, 0],
        [1.2, -0.25, 0],
        [1.02, -1.2, 0],
        [-2.1, 0.4, 0],
        [-1.3, -1.28, 0.05],
        [0.14, 1.48, 0],
    ]
    middle = [
        [-1.1, -0.25, 0],
        [0, 0.6, 0],
        [1.05, -0.15, 0],
        [0.1, -1.0, 0.2],
        [-1.9, -0.15, 0.75],
        [-1.45, -0.65, -0.95],
        [0.03, 1.7, 0],
    ]
    end = [
        [-1.25, -0.35, 0],
        [0, 0.48, 0],
        [1.13, 0.04, 0],
        [-0.98, -1.41, 0],
        [-1.85, -0.1, 0.88],
        [-1.85, -0.1, -0.88],
        [-0.2, 1.58, 0],
    ]
    first, second, share = (
        (start, middle, 2 * progress) if progress < 0.5 else (middle, end, 2 * progress - 1)
    )
    return Atoms("CCOHHHH", (1 - share) * np.array(first) + share * np.array(second))


def formic_acid():
    """The syn conformer, whose torsion is that of the atoms 2, 1, 0 and 3."""
    return molecule("HCOOH")


def with_xtb_labels(geometries, rattle=0.0, **settings):
    frames = []
    for seed, atoms in enumerate(geometries):
        atoms = atoms.copy()
        atoms.rattle(rattle, seed=seed)
        calculator = xtb_calculator(**settings)
        frames.append(labelled(atoms, calculator.get_potential_energy(atoms), calculator.get_forces(atoms)))
    return frames
