"""Finding every minimum of a molecule: relax many starts at once, and turn each torsion of each one found."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse.csgraph import connected_components

from ase_aff.data.selection import diverse_subset
from ase_aff.geometry.isotopes import nuclides
from ase_aff.geometry.superposition import are_alike
from ase_aff.minima.torsions import conformer_torsions, rotor_ends
from ase_aff.models.system import LOST, System
from ase_aff.molecule.fingerprints import fingerprints
from ase_aff.molecule.handedness import signed_volumes
from ase_aff.molecule.states import BondGraph
from ase_aff.paths.search import STATIONARY
from ase_aff.progress import Progress
from ase_aff.sampling.coordinates import Coordinate, Restraint
from ase_aff.sampling.stationary import refine, relax

MOST_STARTS = 2000
_MOST_FRAMES = 100  # of the training frames, as starts
_BATCH = 150
_TURNS = np.radians([60, 120, 180, 240, 300])
_WINDOW = 0.3  # eV above the lowest minimum, beyond which one's torsions are not turned
_SAME_ENERGY = 2e-3  # eV, between two finds of one minimum


@dataclass(frozen=True, eq=False)
class Minima:
    """What a search found, with the start's bonds and handedness.

    Attributes:
        positions: (C, N, 3) the distinct minima, the lowest first.
        unresolved: (U, N, 3) where relaxations stopped because the model grew unsure, the lowest first.
        is_complete: Whether the search ended before its limit of starts.
    """

    positions: np.ndarray
    unresolved: np.ndarray
    is_complete: bool


def find_minima(system: System, rng: np.random.Generator, progress: Progress) -> Minima:
    """From the system's atoms, the model's frames, and then the low minima with one torsion turned."""
    search, frames = _Search(system), system.model.geometries[:, system.order.argsort()]
    frames = search.own(frames[:: 1 + len(frames) // MOST_STARTS])
    starts = [system.atoms.positions, *frames[diverse_subset(fingerprints(frames), _MOST_FRAMES, rng)]]
    done = 0
    while starts and done < MOST_STARTS:
        progress("Finding conformers", done, done + len(starts))
        search.add(np.array(starts))
        done, starts = done + len(starts), search.next_starts()
    progress("Finding conformers", done, done)
    minima, unresolved = (
        np.reshape([one for _, one in sorted(found, key=lambda one: one[0])], (-1, len(system.atoms), 3))
        for found in (search.minima, search.unresolved)
    )
    return Minima(minima, unresolved, not starts)


class _Search:
    """Holds what has been found, each as its energy and its positions (N, 3)."""

    def __init__(self, system: System) -> None:
        self._system, atoms = system, system.atoms
        self._bonds = BondGraph.of(atoms.numbers, atoms.positions).adjacency
        self._quartets = system.order[system.model.domain.molecule.quartets]
        self._kinds = nuclides(atoms)
        self._is_compared = ~rotor_ends(self._kinds, self._bonds)
        self._torsions = [
            one
            for one in conformer_torsions(atoms.numbers, atoms.positions)
            if self._is_compared[list(one.terms[0])].all()
        ]
        self.minima: list[tuple[float, np.ndarray]] = []
        self.unresolved: list[tuple[float, np.ndarray]] = []
        self._refined: list[tuple[float, np.ndarray]] = []
        self._waiting: list[tuple[float, np.ndarray]] = []

    def own(self, frames: np.ndarray) -> np.ndarray:
        """Those of the frames (n, N, 3) that are the start's isomer, once any mirror image is turned back."""
        atoms, kept = self._system.atoms, []
        for frame in frames[np.isfinite(frames).all(axis=(1, 2))]:
            hands = signed_volumes(self._quartets, np.array([atoms.positions, frame])).prod(axis=0)
            has_bonds = np.array_equal(BondGraph.of(atoms.numbers, frame).adjacency, self._bonds)
            if has_bonds and ((hands > 0).all() or (hands < 0).all()):
                kept.append(frame if (hands > 0).all() else -frame)
        return np.reshape(kept, (-1, len(atoms), 3))

    def add(self, starts: np.ndarray) -> None:
        """Relax them together. Only the Hessian tells a minimum from a shoulder, so refine each new end."""
        system = self._system
        if not len(ends := self.own(relax(system, starts))):
            return
        for energy, end in zip(system.predict(ends).energy, ends, strict=True):
            if self._is_among(energy, end, self._refined):
                continue
            self._refined.append((energy, end))
            last, is_minimum = refine(system, end)
            there = system.predict(last[None], uncertainty=True)
            found = float(there.energy[0]), last
            if not len(self.own(last[None])) or self._is_among(*found, self.minima):
                continue
            if is_minimum:
                self.minima.append(found)
                self._waiting.append(found)
            elif there.is_unsure(LOST / 2)[0] or np.abs(there.forces).max() > STATIONARY:
                self.unresolved.append(found)

    def next_starts(self) -> list[np.ndarray]:
        """A batch from the lowest minima whose torsions have not been turned."""
        starts: list[np.ndarray] = []
        ceiling = min((energy for energy, _ in self.minima), default=0) + _WINDOW
        self._waiting.sort(key=lambda one: one[0])
        while self._waiting and self._waiting[0][0] < ceiling and len(starts) < _BATCH:
            minimum = self._waiting.pop(0)[1]
            for torsion in self._torsions:
                starts.extend(self.own(self._turned(minimum, torsion)))
        return starts

    def _turned(self, minimum: np.ndarray, torsion: Coordinate) -> np.ndarray:
        """With one side of the bond turned rigidly; or in a ring, drawn through flat to the other side."""
        first, near, far, last = torsion.terms[0]
        cut = self._bonds.copy()
        cut[near, far] = cut[far, near] = False
        sides = connected_components(cut, directed=False)[1]
        if sides[near] != sides[far]:
            frames = [self._system.frame(minimum) for _ in _TURNS]
            for frame, turn in zip(frames, np.degrees(_TURNS), strict=True):
                frame.rotate_dihedral(first, near, far, last, turn, mask=sides == sides[far])
            return np.array([frame.positions for frame in frames])
        drawn = minimum[None]
        for centre in (0, -np.sign(torsion.values(drawn)[0]) * torsion.limits[1]):
            drawn = relax(
                self._system, drawn, [Restraint.at(torsion, np.array([centre]))], fmax=0.05, steps=30
            )
        return drawn

    def _is_among(self, energy: float, positions: np.ndarray, found: list[tuple[float, np.ndarray]]) -> bool:
        """A rotor may be so free that no two finds agree on it, so its ends are not compared."""
        compared = self._is_compared
        return any(
            abs(energy - its_energy) < _SAME_ENERGY
            and are_alike(self._kinds[compared], positions[compared], other[compared])
            for its_energy, other in found
        )
