"""Whether a geometry is still the whole molecule, and so worth a label."""

import numpy as np
from scipy.sparse.csgraph import minimum_spanning_tree
from scipy.spatial.distance import cdist

from ase_aff.molecule.bonds import bond_ratios, covalent_pairs
from ase_aff.molecule.recognition import Recogniser
from ase_aff.molecule.structure import Molecule
from ase_aff.molecule.thresholds import BONDED, CRUSHED

SEPARATE = 50.0  # Å between molecules that are labelled on their own
_EVAPORATED = 1.5  # Å by which the widest gap in a cluster may grow
_MARGIN = 0.1  # the fraction by which a distance may pass all that have been seen


class Integrity:
    """Tells geometries that are still the molecule from torn and fused ones.

    The limits leave room around the frames (M, N, 3) that have been seen, which may have unusual bonds.
    Fragments may be `reach` apart, in Å, even if no frame shows that.
    """

    def __init__(self, molecule: Molecule, seen: np.ndarray, reach: float = 0.0) -> None:
        self._numbers = molecule.numbers
        self._recogniser = Recogniser(molecule)
        seen_ratios = np.array([bond_ratios(molecule.numbers, frame) for frame in seen])
        least, most = seen_ratios.min(axis=0), seen_ratios.max(axis=0)
        longest = np.maximum(BONDED * np.maximum(least, 1), (1 + _MARGIN) * most)
        self._longest = np.where(molecule.adjacency & ~molecule.changing, longest, np.inf)
        shortest = np.where(molecule.adjacency | ~covalent_pairs(molecule.numbers), CRUSHED, BONDED)
        self._shortest = np.minimum(shortest, (1 - _MARGIN) * least)
        self._widest_gap = max(reach, 0, *map(_widest_gap, seen[~are_separate(seen)])) + _EVAPORATED

    def holds(self, positions: np.ndarray) -> bool:
        """Whether positions (N, 3) in the molecule's atom order are whole."""
        ratios = bond_ratios(self._numbers, positions)
        return bool(
            ((self._shortest <= ratios) & (ratios <= self._longest)).all()
            and self._recogniser.can_keep(positions[None])[0]
            and _widest_gap(positions) <= self._widest_gap
        )


def are_separate(frames: np.ndarray) -> np.ndarray:
    """(n,) booleans: whether each of the frames (n, N, 3) is such a label, and so like no other frame."""
    return np.diff(np.sort(frames, axis=1), axis=1).max(axis=(1, 2), initial=0) > SEPARATE / 2


def _widest_gap(positions: np.ndarray) -> float:
    return float(minimum_spanning_tree(cdist(positions, positions)).max())
