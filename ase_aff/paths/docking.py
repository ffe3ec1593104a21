"""Bringing the separate fragments of a reaction's end into contact, the reacting atoms face to face.

Far apart they feel no force, so that no relaxation would find their complex, and labels there teach nothing.
"""

import numpy as np
from ase.data.vdw_alvarez import vdw_radii
from scipy.optimize import minimize
from scipy.sparse.csgraph import connected_components
from scipy.spatial.distance import cdist
from scipy.spatial.transform import Rotation

from ase_aff.molecule.bonds import count_fragments
from ase_aff.molecule.states import BondGraph

_OUT_OF_TOUCH = 1.0  # Å between van der Waals spheres
_SOFTNESS = 0.3  # Å, over which their repulsion falls by e
_CLOSENESS = 0.1  # the pull on all of two fragments' other pairs together, against 1 on each bond to be made
_ORIENTATIONS = 8


def are_apart(numbers: np.ndarray, end: BondGraph) -> bool:
    """Whether some fragment touches none of the rest."""
    return count_fragments(cdist(end.positions, end.positions) < _contacts(numbers) + _OUT_OF_TOUCH) > 1


def docked(numbers: np.ndarray, end: BondGraph, other: BondGraph) -> np.ndarray:
    """Positions (N, 3) with the fragments moved rigidly, until they are ready for the other end's bonds."""
    count, labels = connected_components(end.adjacency, directed=False)
    if count == 1:
        return end.positions
    centres = np.array([end.positions[labels == label].mean(axis=0) for label in range(count)])
    arms, sizes = end.positions - centres[labels], np.bincount(labels)[labels]
    between, contacts = labels[:, None] != labels, _contacts(numbers)
    pulls = between * (other.adjacency + _CLOSENESS / np.outer(sizes, sizes))

    def placed(motions: np.ndarray) -> np.ndarray:
        shifts, turns = np.vstack([np.zeros(6), motions.reshape(-1, 6)]).reshape(-1, 2, 3).swapaxes(0, 1)
        return centres[0] + shifts[labels] + Rotation.from_rotvec(turns[labels]).apply(arms)

    def strain(motions: np.ndarray) -> float:
        distances = cdist(positions := placed(motions), positions)
        repulsion = _SOFTNESS / 4 * np.exp((contacts - distances)[between] / _SOFTNESS)
        return float((pulls * distances).sum() + repulsion.sum())

    rng, reach = np.random.default_rng(0), 2 + np.linalg.norm(arms, axis=1).max()
    beginnings = rng.normal(size=(_ORIENTATIONS, count - 1, 6)) * np.repeat([reach, 2], 3)
    return placed(min((minimize(strain, one.ravel()) for one in beginnings), key=lambda found: found.fun).x)


def _contacts(numbers: np.ndarray) -> np.ndarray:
    """The distances (N, N) in Å at which atoms touch."""
    radii = np.nan_to_num(vdw_radii[numbers], nan=2.4)
    return radii[:, None] + radii
