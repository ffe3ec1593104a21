"""Data sets along scans and reaction paths, in the atom order given."""

import numpy as np
from ase import Atoms

from ase_aff.data.dataset import Stack
from tests.support import xtb_calculator


def dataset_of(numbers, positions, forces, energies):
    origins = tuple(f"frame {index}" for index in range(len(positions)))
    return Stack(*map(np.array, (numbers, positions, forces, energies)), origins)


def labelled_dataset(numbers, positions, calculator=None):
    atoms = Atoms(numbers, calculator=calculator or xtb_calculator())
    labels = []
    for atoms.positions in positions:
        labels.append((atoms.get_forces(), atoms.get_potential_energy()))
    return dataset_of(numbers, positions, *zip(*labels, strict=True))


def rattled(positions, spread):
    return np.random.default_rng(0).normal(positions, spread)


def hydrogen_around_cyanide(angles):
    """Positions of H, C and N: HCN at an angle of 0, and HNC at π."""
    radii = 1.62 - 0.45 * np.sin(angles)
    return [
        [[radius * np.cos(angle), radius * np.sin(angle) + 0.02, 0], [0.58, 0, 0], [-0.58, 0, 0]]
        for angle, radius in zip(angles, radii, strict=True)
    ]
