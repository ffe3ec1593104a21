"""The permutations that the data visits, found by matching distance matrices (the paper's Eq. 3)."""

import numpy as np

from ase_aff.molecule.structure import Molecule
from ase_aff.molecule.symmetry import orbit_labels, subgroup

# Every covariance costs in proportion to the group's order. This holds that of an octahedron or an alkane.
LARGEST_GROUP = 48
_MATCHED_FRAMES = 400


def visited_group(molecule: Molecule, positions: np.ndarray) -> np.ndarray:
    """The group (order, atoms), identity first, that the best matches between pairs of frames generate.

    The candidates are the symmetries of the bond graph. That makes the minimum exact where a spectral
    heuristic can miss it, and keeps one chance match from joining unlike atoms in a set.
    """
    candidates = molecule.small_group(LARGEST_GROUP)
    frames = positions[np.linspace(0, len(positions) - 1, min(len(positions), _MATCHED_FRAMES), dtype=int)]
    distances = np.linalg.norm(frames[:, :, None] - frames[:, None], axis=-1)
    flat = distances.reshape(len(frames), -1)
    # A permutation keeps a matrix's norm, so the least difference is the greatest overlap.
    overlaps = np.array([distances[:, p[:, None], p].reshape(flat.shape) @ flat.T for p in candidates])
    best = overlaps >= overlaps.max(axis=0) * (1 - 1e-14)  # on a symmetric frame, several tie
    matches = candidates[best.any(axis=(1, 2))]
    return subgroup(matches, len(candidates))


def sets_of(group: np.ndarray) -> list[np.ndarray]:
    """The PE sets: the atoms that the group maps onto each other, in order of their first atom."""
    labels = orbit_labels(group, group.shape[1])
    return [np.flatnonzero(labels == label) for label in range(labels.max() + 1)]
