"""The geometries that are worth a label: whole ones, and displaced ones to begin with."""

from collections.abc import Sequence

import numpy as np
from ase import Atoms
from scipy.sparse.csgraph import minimum_spanning_tree
from scipy.spatial.distance import cdist

from ase_aff.errors import AFFError
from ase_aff.molecule import Molecule
from ase_aff.molecule.bonds import BONDED_STRETCH, stretches
from ase_aff.molecule.periodic import is_condensed, unwrap
from ase_aff.molecule.recognition import Recogniser

# Distances over the sum of covalent radii.
_TORN = 1.35
_CRUSHED = 0.65
_OVERLAPPING = 0.5
_EVAPORATED = 1.5  # Å by which the widest gap in a cluster may grow
_DISPLACEMENT_AT_300_K = 0.03  # Å along each axis, about a bond's thermal amplitude


def isolated(frame: Atoms, origin: str) -> Atoms:
    """The molecule in one piece, with no cell, constraint or label, but with its charges and moments."""
    positions = unwrap(frame)
    if is_condensed(frame, positions):
        raise AFFError(f"{origin} is a crystal or another periodic system. Give one molecule or cluster.")
    if len(frame) > 1 and (closest := stretches(frame.numbers, positions)).min() < _OVERLAPPING:
        first, second = np.unravel_index(closest.argmin(), closest.shape)
        raise AFFError(
            f"Atoms {first} and {second} of {origin} overlap. Check the geometry, and that it is in Å."
        )
    atoms = Atoms(frame.numbers, positions)
    for name in ("initial_charges", "initial_magmoms"):
        if frame.has(name):
            atoms.set_array(name, frame.get_array(name))
    atoms.info = {
        key: np.asarray(frame.info[key]).tolist() for key in ("charge", "spin") if key in frame.info
    }
    return atoms


class Integrity:
    """Tells geometries that are still the starting molecule from torn and fused ones."""

    def __init__(self, start: Sequence[Atoms]) -> None:
        self._numbers = start[0].numbers
        positions = np.array([atoms.positions for atoms in start])
        self.molecule = Molecule.from_frames(self._numbers, positions)
        self._recogniser = Recogniser(self.molecule)
        seen = np.array([stretches(self._numbers, frame) for frame in positions])
        least, most = seen.min(axis=0), seen.max(axis=0)
        # The limits leave room around the start, which may have unusual bonds or a hopping proton.
        bonded = self.molecule.adjacency
        self._longest = np.where(bonded, np.maximum(np.maximum(1.25 * least, 1.1 * most), _TORN), np.inf)
        self._shortest = np.minimum(np.where(bonded, _CRUSHED, BONDED_STRETCH), 0.9 * least)
        self._widest_gap = max(map(_widest_gap, positions)) + _EVAPORATED

    def holds(self, positions: np.ndarray) -> bool:
        stretch = stretches(self._numbers, positions)
        return bool(
            ((self._shortest <= stretch) & (stretch <= self._longest)).all()
            and self._recogniser.can_keep(positions)
            and _widest_gap(positions) <= self._widest_gap
        )

    def displaced(self, positions: np.ndarray, temperature_K: float, rng: np.random.Generator) -> np.ndarray:
        """A random whole geometry near `positions`, which must be whole themselves."""
        size = _DISPLACEMENT_AT_300_K * np.sqrt(np.clip(temperature_K, 100, 1000) / 300)
        for shrinking in 0.95 ** np.arange(100):
            moved = positions + rng.normal(scale=size * shrinking, size=positions.shape)
            if self.holds(moved):
                return moved
        raise AFFError("The starting geometries are not all the same molecule. Start from one of them.")


def _widest_gap(positions: np.ndarray) -> float:
    return float(minimum_spanning_tree(cdist(positions, positions)).max())
