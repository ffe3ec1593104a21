"""The torsions that take a molecule from one conformer to another."""

import math

import numpy as np
from scipy.sparse.csgraph import shortest_path

from ase_aff.molecule.bonds import bond_ratios, covalent_pairs
from ase_aff.molecule.states import BondGraph
from ase_aff.molecule.symmetry import orbit
from ase_aff.molecule.thresholds import DOUBLE_BOND
from ase_aff.sampling.coordinates import Coordinate

_STRAIGHT = math.radians(160)  # no torsion is defined beside such an angle
# How far a ring's own torsions swing either way, by its size.
_PUCKERS = {4: math.radians(35), 5: math.radians(45), 6: math.radians(65), 7: math.radians(90)}
_LARGE_RING_PUCKER = math.radians(120)
_ROTOR_WEIGHT = 0.3  # a methyl group turns by itself, and its three wells are one


def conformer_torsions(numbers: np.ndarray, positions: np.ndarray) -> dict[Coordinate, float]:
    """A dihedral for each single bond that can turn or pucker, with a weight for how many labels it gets."""
    adjacency = BondGraph.of(numbers, positions).adjacency & covalent_pairs(numbers)
    ratios, degrees = bond_ratios(numbers, positions), adjacency.sum(axis=1)
    torsions = {}
    for j, k in np.argwhere(np.triu(adjacency & np.outer(degrees > 1, degrees > 1))).tolist():
        cut = adjacency.copy()
        cut[j, k] = cut[k, j] = False
        apart = shortest_path(cut, unweighted=True, indices=[j, k])
        ring = apart[0, k] + 1
        if np.isfinite(ring):
            # A ring puckers about bonds with a saturated end, unless it is a triangle.
            if ring == 3 or max(degrees[[j, k]]) < 4:
                continue
            ends = [
                min(np.flatnonzero(cut[atom]), key=far.__getitem__)
                for atom, far in ((j, apart[1]), (k, apart[0]))
            ]
            swing, weight = _PUCKERS.get(int(ring), _LARGE_RING_PUCKER), min(1, 3 / ring)
        else:
            if ratios[j, k] < DOUBLE_BOND:
                continue
            ends = [
                max(np.flatnonzero(cut[atom]), key=lambda end: (degrees[end] > 1, numbers[end]))
                for atom in (j, k)
            ]
            has_rotor = rotor_ends(numbers, adjacency)[ends].any()
            swing, weight = math.pi, _ROTOR_WEIGHT if has_rotor else 1
        chain = (int(ends[0]), j, k, int(ends[1]))
        angles = [
            Coordinate("angle", (chain[first : first + 3],)).values(positions[None])[0] for first in (0, 1)
        ]
        if max(angles) < _STRAIGHT:
            value = Coordinate("dihedral", (chain,)).values(positions[None])[0]
            swing = min(math.pi, max(swing, abs(value)))
            torsions[Coordinate("dihedral", (chain,), span=(-swing, swing))] = weight
    return torsions


def rotor_ends(kinds: np.ndarray, adjacency: np.ndarray) -> np.ndarray:
    """(N,) booleans: the three like atoms that end each group such as methyl, whose turn changes nothing."""
    degrees, found = adjacency.sum(axis=1), np.zeros(len(kinds), bool)
    for neighbours in adjacency[degrees == 4]:
        ends = neighbours & (degrees == 1)
        found |= ends & (ends.sum() == 3 and len(set(kinds[ends])) == 1)
    return found


def widest_gap(torsion: Coordinate, frames: np.ndarray, generators: np.ndarray) -> float:
    """The widest stretch of a turn, in radians, that no frame (M, N, 3), copy or mirror image shows."""
    chains = orbit(torsion.terms[0], generators)
    values = np.concatenate([Coordinate("dihedral", (chain,)).values(frames) for chain in chains])
    seen = np.sort(np.r_[values, -values])
    return float(np.diff(seen, append=seen[0] + math.tau).max())
