"""Bonds from distances. A pair's bond ratio is its distance over the sum of its covalent radii."""

from collections.abc import Iterator
from functools import lru_cache

import numpy as np
from ase.data import covalent_radii
from scipy.sparse.csgraph import connected_components
from scipy.spatial.distance import cdist

from ase_aff.molecule.thresholds import BONDED, LONGEST_BOND, SHORTEST_BOND

_LONG_BONDS = {1: 0.72, 9: 1.38}  # Å: H₂ and F₂ are a fifth longer than their radii, and would not be bonded
_PAIRS_AT_ONCE = 30_000  # few enough to stay in the cache
_NON_METALS = [1, 2, *range(5, 11), *range(14, 19), *range(32, 37), *range(51, 55), 85, 86]
_S_BLOCK = [3, 4, 11, 12, 19, 20, 37, 38, 55, 56]


def radius_sums(numbers: np.ndarray) -> np.ndarray:
    """The sum of covalent radii of every pair, (N, N). It is shared between calls, and cannot be changed."""
    return _radius_sums(np.asarray(numbers, dtype=int).tobytes())


@lru_cache(maxsize=16)
def _radius_sums(numbers_as_bytes: bytes) -> np.ndarray:
    numbers = np.frombuffer(numbers_as_bytes, dtype=int)
    sums = covalent_radii[numbers][:, None] + covalent_radii[numbers]
    for element, length in _LONG_BONDS.items():
        sums[np.ix_(numbers == element, numbers == element)] = length
    sums.flags.writeable = False
    return sums


def bond_ratios(numbers: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """The bond ratio of every pair in one frame, (N, N), infinite on the diagonal."""
    ratios = cdist(positions, positions) / radius_sums(numbers)
    ratios.flat[:: len(numbers) + 1] = np.inf
    return ratios


def bond_ratios_by_chunk(numbers: np.ndarray, positions: np.ndarray) -> Iterator[np.ndarray]:
    """The same for frames (M, N, 3), some at a time, which is several times quicker for a small molecule."""
    size = 1 + _PAIRS_AT_ONCE // len(numbers) ** 2
    for start in range(0, len(positions), size):
        axes = np.moveaxis(positions[start : start + size], 2, 0)
        ratios = np.sqrt(sum(np.square(x[:, :, None] - x[:, None]) for x in axes)) / radius_sums(numbers)
        ratios[:, *np.diag_indices(len(numbers))] = np.inf
        yield ratios


def pair_ratios(numbers: np.ndarray, positions: np.ndarray, pairs: np.ndarray) -> np.ndarray:
    """The bond ratios (M, P) of some pairs (P, 2) in frames (M, N, 3)."""
    first, second = pairs.T
    return (
        np.linalg.norm(positions[:, first] - positions[:, second], axis=-1)
        / radius_sums(numbers)[first, second]
    )


def covalent_pairs(numbers: np.ndarray) -> np.ndarray:
    """Which pairs (N, N) have no metal. A metal changes its neighbours without becoming another molecule."""
    non_metal = np.isin(numbers, _NON_METALS)
    return np.outer(non_metal, non_metal)


def without_solvation(numbers: np.ndarray, adjacency: np.ndarray) -> np.ndarray:
    """The bonds (N, N) less a metal ion's contacts with whole solvent molecules, which come and go.

    Such a molecule has a hydrogen and an even number of protons. A metal outside the s block needs four.
    """
    covalent = covalent_pairs(numbers)
    if covalent.all():
        return adjacency
    labels = connected_components(adjacency & covalent, directed=False)[1]
    is_solvent = ((np.bincount(labels, numbers) % 2 == 0) & (np.bincount(labels, numbers == 1) > 0))[labels]
    contacts = adjacency & ~covalent & is_solvent
    counts = np.array([len(set(labels[row])) for row in contacts])
    contacts[~np.isin(numbers, _S_BLOCK) & (counts < 4)] = False
    return adjacency & ~(contacts | contacts.T)


def is_distorted(numbers: np.ndarray, positions: np.ndarray) -> bool:
    """Whether a frame is no molecule at rest, as a bond is crushed or half broken or an atom is astray."""
    ratios = bond_ratios(numbers, positions)
    bonded = ratios < BONDED
    valences = bonded.sum(axis=1)
    return bool(
        ((ratios[bonded] < SHORTEST_BOND) | (ratios[bonded] > LONGEST_BOND)).any()
        or (valences == 0).any()
        or (valences[numbers == 1] > 1).any()
    )


def bonded_fraction(numbers: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """The fraction of the frames (M, N, 3) in which each pair is within bonding distance, (N, N)."""
    counts = np.zeros((len(numbers), len(numbers)))
    for ratios in bond_ratios_by_chunk(numbers, positions):
        counts += (ratios < BONDED).sum(axis=0)
    return counts / len(positions)


def adjacency_of(bonds: np.ndarray, n_atoms: int) -> np.ndarray:
    """Bonds (B, 2) as a symmetric boolean matrix."""
    adjacency = np.zeros((n_atoms, n_atoms), dtype=bool)
    adjacency[bonds[:, 0], bonds[:, 1]] = True
    return adjacency | adjacency.T


def count_fragments(adjacency: np.ndarray) -> int:
    return connected_components(adjacency, directed=False, return_labels=False)
