"""Molecules in periodic cells: making them whole, and how near their images are."""

from itertools import product

import numpy as np
from ase import Atoms
from ase.geometry import complete_cell, find_mic, minkowski_reduce
from scipy.sparse.csgraph import breadth_first_order, minimum_spanning_tree
from scipy.spatial.distance import cdist

from ase_aff.molecule.bonds import bond_ratios, radius_sums
from ase_aff.molecule.thresholds import BONDED

# In Å^3 an atom. Ice and organic crystals have about 10, a molecule in the tightest useful box over 20.
_CONDENSED_VOLUME = 15.0
_CONTACT = 5.0  # Å: the furthest apart that the atoms or molecules of a solid lie


def _periodic_axes(atoms: Atoms) -> np.ndarray:
    return atoms.pbc & atoms.cell.array.any(axis=1)


def is_periodic(atoms: Atoms) -> bool:
    return bool(any(atoms.pbc.tolist()) and _periodic_axes(atoms).any())


def unwrap(atoms: Atoms) -> np.ndarray:
    """Positions with each atom moved by lattice vectors to lie beside its nearest neighbours."""
    positions = atoms.get_positions()
    if not is_periodic(atoms):
        return positions
    first, second = np.triu_indices(len(atoms), 1)
    direct = positions[second] - positions[first]
    nearest, distances = find_mic(direct, atoms.cell, _periodic_axes(atoms))
    # Bonds that are already whole come first, so that a tight cell cannot pull a whole molecule apart.
    whole = bond_ratios(atoms.numbers, positions)[first, second] < BONDED
    weights = np.zeros((len(atoms), len(atoms)))
    weights[first, second] = 1 + np.where(whole, 0, distances / radius_sums(atoms.numbers)[first, second])
    jumps = np.zeros((len(atoms), len(atoms), 3))
    jumps[first, second] = np.where(whole[:, None], 0, nearest - direct)
    jumps[second, first] = -jumps[first, second]
    visited, parents = breadth_first_order(minimum_spanning_tree(weights), 0, directed=False)
    moved = positions.copy()
    for atom in visited[1:]:
        moved[atom] += moved[parents[atom]] - positions[parents[atom]] + jumps[parents[atom], atom]
    return nearest_image(atoms, moved)


def nearest_image(atoms: Atoms, target: np.ndarray) -> np.ndarray:
    """Positions with each atom moved by lattice vectors to lie at, or near, its place in `target`."""
    if not is_periodic(atoms):
        return atoms.get_positions()
    cell = complete_cell(atoms.cell.array)
    shifts = np.rint((target - atoms.positions) @ np.linalg.inv(cell)) * _periodic_axes(atoms)
    return atoms.positions + shifts @ cell


def image_distances(atoms: Atoms, unwrapped: np.ndarray) -> np.ndarray:
    """The distance (N, N) from each atom to each atom of the nearest other copy of the whole molecule."""
    axes = _periodic_axes(atoms)
    cell = np.asarray(minkowski_reduce(complete_cell(atoms.cell.array), axes)[0])
    distances = np.full((len(atoms), len(atoms)), np.inf)
    for shift in product(*((-1, 0, 1) if periodic else (0,) for periodic in axes)):
        if any(shift):
            np.minimum(distances, cdist(unwrapped, unwrapped + np.array(shift) @ cell), out=distances)
    return distances


def is_condensed(atoms: Atoms, unwrapped: np.ndarray) -> bool:
    """Whether this is a crystal, surface, polymer or liquid, and not a molecule in a box."""
    if not is_periodic(atoms):
        return False
    if _periodic_axes(atoms).all() and atoms.cell.volume < _CONDENSED_VOLUME * len(atoms):
        return True
    return bool((image_distances(atoms, unwrapped) < BONDED * radius_sums(atoms.numbers)).any())


def is_extended(atoms: Atoms) -> bool:
    """Whether it is condensed, or like solid argon is as near its images as its parts are to each other."""
    unwrapped = unwrap(atoms)
    if is_condensed(atoms, unwrapped):
        return True
    widest = minimum_spanning_tree(cdist(unwrapped, unwrapped)).max() if len(atoms) > 1 else np.inf
    return is_periodic(atoms) and bool(image_distances(atoms, unwrapped).min() < min(1.2 * widest, _CONTACT))
