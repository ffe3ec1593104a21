"""The separate molecules of a reaction's loose end, from which a rate of the second order is measured.

A model knows them only in contact, and would need many labels to learn them apart. So their energy is that
of one label with the molecules far from each other, and their curvature is the model's in the complex.
"""

from dataclasses import dataclass
from itertools import permutations

import numpy as np
from scipy.sparse.csgraph import connected_components
from scipy.spatial.distance import cdist

from ase_aff.geometry.electrons import state_of
from ase_aff.geometry.superposition import superpositions
from ase_aff.models.system import System
from ase_aff.molecule.integrity import SEPARATE, are_separate
from ase_aff.molecule.states import BondGraph
from ase_aff.sampling.stationary import curvatures_and_modes

_SAME_SHAPE = 0.4  # Å, by which an atom may move as its molecule leaves the complex
_SOFTEST = 0.2  # eV/Å²: a flatter mode is relaxed as if it had this curvature
_SETTLED = 0.002  # eV: a label that would relax by more calls for another
_KNOWN = 0.03  # eV: and by more than this, it does not give the energy


@dataclass(frozen=True, eq=False)
class Separation:
    """The molecules of a complex, each on its own.

    Attributes:
        molecules: The indices of each one's atoms.
        positions: (N, 3) with each in its own shape, but where it lies in the complex.
        energy: Their sum in eV, or NaN if no label gives it.
        wanted: (N, 3) the next geometry to label, or None if the energy is settled.
    """

    molecules: list[np.ndarray]
    positions: np.ndarray
    energy: float
    wanted: np.ndarray | None


def separation_of(system: System, end: np.ndarray, other_end: np.ndarray) -> Separation | None:
    """That of an end (N, 3), if it is several neutral molecules that all react, and at most one radical.

    Far apart, ions or radicals would share out their charge or spin, and the label would fail or be wrong.
    """
    numbers, data = system.atoms.numbers, system.model.stack
    bonds, other_bonds = (BondGraph.of(numbers, one).adjacency for one in (end, other_end))
    molecules, reacts = _groups(bonds), (bonds != other_bonds).any(axis=1)
    n_odd = sum(numbers[atoms].sum() % 2 for atoms in molecules)
    has_bystander = not all(reacts[atoms].any() for atoms in molecules)
    if len(molecules) < 2 or n_odd > 1 or has_bystander or state_of(system.atoms).charge:
        return None
    best = np.inf, end, np.nan
    for index in np.flatnonzero(are_separate(data.positions) & np.isfinite(data.forces).all(axis=(1, 2))):
        if laid := _laid_on(system, end, molecules, int(index)):
            positions, gain = _relaxed(system, molecules, *laid)
            if gain < best[0]:
                best = gain, positions, float(data.energies[index] - gain)
    gain, positions, energy = best
    wanted = None if gain < _SETTLED else _pulled_apart(positions, molecules)
    return Separation(molecules, positions, energy if gain < _KNOWN else np.nan, wanted)


def without_separate(frames: np.ndarray) -> np.ndarray:
    """The frames (n, N, 3) but for those labels, from which no dynamics should start."""
    return frames[~are_separate(frames)]


def blocks(hessian: np.ndarray, molecules: list[np.ndarray]) -> list[np.ndarray]:
    """Each molecule's own part of a Hessian (3N, 3N)."""
    rows = [(3 * atoms[:, None] + np.arange(3)).ravel() for atoms in molecules]
    return [hessian[np.ix_(own, own)] for own in rows]


def _groups(links: np.ndarray) -> list[np.ndarray]:
    count, labels = connected_components(links, directed=False)
    return [np.flatnonzero(labels == label) for label in range(count)]


def _pulled_apart(positions: np.ndarray, molecules: list[np.ndarray]) -> np.ndarray:
    apart = positions.copy()
    for place, atoms in enumerate(molecules):
        apart[atoms] += [SEPARATE * place, 0, 0] - positions[atoms].mean(axis=0)
    return apart


def _laid_on(
    system: System, end: np.ndarray, molecules: list[np.ndarray], index: int
) -> tuple[np.ndarray, np.ndarray] | None:
    """A label's positions and forces (N, 3), with its molecules moved onto an end's, if they are those."""
    numbers, data = system.atoms.numbers, system.model.stack
    frame, (positions, forces) = data.positions[index], np.zeros((2, *end.shape))
    theirs = _groups(cdist(frame, frame) < SEPARATE / 4)
    for sources in permutations(theirs) if len(theirs) == len(molecules) else ():
        for atoms, source in zip(molecules, sources, strict=True):
            ways = superpositions(
                numbers[atoms], end[atoms], data.numbers[source], frame[source], tolerance=_SAME_SHAPE
            )
            if (way := next(ways, None)) is None:
                break
            rows, turn = source[way[0]], way[1]
            positions[atoms] = (frame[rows] - frame[rows].mean(axis=0)) @ turn + end[atoms].mean(axis=0)
            forces[atoms] = data.forces[index, rows] @ turn
        else:
            return positions, forces
    return None


def _relaxed(
    system: System, molecules: list[np.ndarray], positions: np.ndarray, forces: np.ndarray
) -> tuple[np.ndarray, float]:
    """The positions (N, 3) after one step of Newton's within each molecule, and the energy that it gains."""
    moves = np.zeros_like(positions)
    for atoms, hessian in zip(molecules, blocks(system.hessian(positions), molecules), strict=True):
        curvatures, modes = curvatures_and_modes(hessian, positions[atoms], np.ones(len(atoms)))
        moves[atoms] = (modes @ (forces[atoms].ravel() @ modes / curvatures.clip(_SOFTEST))).reshape(-1, 3)
    return positions + moves, float((forces * moves).sum() / 2)
