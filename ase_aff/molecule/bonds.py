"""Bonds from distances.

The stretch of a pair of atoms is their distance over the sum of their covalent radii.
"""

import numpy as np
from ase.data import covalent_radii
from scipy.sparse.csgraph import connected_components
from scipy.spatial.distance import cdist

BONDED_STRETCH = 1.25
_SOUND_BONDS = (0.75, 1.15)  # from a triple bond to a long single one


def radius_sums(numbers: np.ndarray) -> np.ndarray:
    """The sum of covalent radii of every pair, (N, N)."""
    radii = covalent_radii[numbers]
    return radii[:, None] + radii


def stretches(numbers: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """The stretch of every pair in one frame, (N, N), infinite on the diagonal."""
    stretch = cdist(positions, positions) / radius_sums(numbers)
    stretch.flat[:: len(numbers) + 1] = np.inf
    return stretch


def is_distorted(numbers: np.ndarray, positions: np.ndarray) -> bool:
    """Whether a frame is no molecule at rest, as a bond is crushed or half broken or an atom is astray."""
    stretch = stretches(numbers, positions)
    bonded = stretch < BONDED_STRETCH
    valences = bonded.sum(axis=1)
    return bool(
        ((stretch[bonded] < _SOUND_BONDS[0]) | (stretch[bonded] > _SOUND_BONDS[1])).any()
        or (valences == 0).any()
        or (valences[numbers == 1] > 1).any()
    )


def bonded_fraction(numbers: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """The share of the frames (M, N, 3) in which each pair is within bonding distance, (N, N)."""
    counts = np.zeros((len(numbers), len(numbers)))
    for frame in positions:
        counts += stretches(numbers, frame) < BONDED_STRETCH
    return counts / len(positions)


def adjacency_of(bonds: np.ndarray, n_atoms: int) -> np.ndarray:
    """Bonds (B, 2) as a symmetric boolean matrix."""
    adjacency = np.zeros((n_atoms, n_atoms), dtype=bool)
    adjacency[bonds[:, 0], bonds[:, 1]] = True
    return adjacency | adjacency.T


def count_fragments(adjacency: np.ndarray) -> int:
    return connected_components(adjacency, directed=False, return_labels=False)
