"""Finding the path of a reaction. A saddle belongs to it if its descents lead to the two ends."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from ase import units
from scipy.spatial.distance import pdist

from ase_aff.models.system import LOST, System
from ase_aff.molecule.bonds import count_fragments, covalent_pairs
from ase_aff.molecule.handedness import signed_volumes
from ase_aff.molecule.states import BondGraph, among_reacting
from ase_aff.paths.reactions import reaction_coordinate
from ase_aff.progress import Progress, silent
from ase_aff.sampling.coordinates import Coordinate, Restraint
from ase_aff.sampling.stationary import descend, normal_modes, refine, relax, vibrations

SCAN_POINTS = 37
STATIONARY = 0.05  # eV/Å: with no larger force, a geometry counts as a minimum or a saddle
# eV/Å. A reaction's threshold allows for its barrier. At a point of rest, so unsure a force may hide a slope.
SURE_AT_REST = 3 * STATIONARY
SAME_ENERGY = 1e-4  # eV, between two finds of one point
_FIRMNESS = 4  # times a coordinate's usual stiffness, so that a scan stays on the sharpest barrier
_DRAGGED_LIMIT = 3 * LOST  # each pull strains a geometry, which is unsure until it has relaxed
_MOST_STEPS = 3  # elementary steps of one reaction
_MOST_FRAMES, _FRAMES_AS_GUESSES = 200, 8  # of the training frames
_IN_A_WELL = 0.1  # the share of a reaction's span at either end, whose frames are no guess at the top
_STRIDE = 0.5  # Å: over this, an unresolved point's force counts against it as energy
_SAME_SHAPE = 0.01  # in every closeness: two guesses this alike lead to one saddle
_LEAST_SHARE = 0.05  # of a coordinate's gradient in the imaginary modes, on a ridge across it
_IMAGINARY = 20 * units.invcm  # a slower imaginary mode is a flat rotor, within any model's error
_REACTING = 150 * units.invcm  # over a ridge this flat, fragments turn or slide, and no bond changes
_LARGEST_GROUP = 200


@dataclass(frozen=True, eq=False)
class Path:
    """Geometries (P, N, 3) in order along a coordinate, and the indices of the notable ones.

    Attributes:
        saddle: The highest saddle, or None if none was found.
        gaps: The points that do not follow on from the one before, but are another conformer of it.
        unresolved: Geometries (N, 3) where the search for a saddle, or a lower one, ran out of labels.
        remarks: What the search could not do as it was asked, a sentence each.
        saddles: Every saddle (N, 3) across the reaction that it met, such as other conformers of its own.
    """

    positions: np.ndarray
    reactant: int
    saddle: int | None
    product: int
    gaps: tuple[int, ...] = ()
    unresolved: Sequence[np.ndarray] = ()
    remarks: Sequence[str] = ()
    saddles: Sequence[np.ndarray] = ()


@dataclass(frozen=True, eq=False)
class _Step:
    """The geometries (P, N, 3) from one well over a saddle to the next, and the saddle's index."""

    positions: np.ndarray
    saddle: int


def reaction_path(
    system: System,
    start: np.ndarray,
    end: np.ndarray,
    guesses: Sequence[np.ndarray] = (),
    progress: Progress = silent,
) -> Path:
    """The chain of saddles that joins two ends (N, 3): that of a guess (N, 3), or else the lowest.

    The relaxed ends begin and end the path. If no chain is found, the path is a scan.
    """
    search = _Search(system, start, end, guesses, progress)
    steps = search.join(start, end, _MOST_STEPS)
    if steps is None:
        scanned = scan(system, reaction_coordinate(system.atoms.numbers, start, end), start, end)
        positions = np.array([search.well(start), *scanned[1:-1], search.well(end)])
        return Path(positions, 0, None, len(positions) - 1, unresolved=search.unresolved(np.inf))
    parts = [
        search.well(start, steps[0].positions[0])[None],
        *(step.positions for step in steps),
        search.well(end, steps[-1].positions[-1])[None],
    ]
    firsts = np.cumsum([len(part) for part in parts])[:-1]
    positions = np.concatenate(parts)
    energies = system.predict(positions).energy
    saddles = [int(first + step.saddle) for first, step in zip(firsts, steps, strict=False)]
    top = max(saddles, key=lambda index: energies[index])
    gaps = [int(first) for first in firsts if abs(energies[first] - energies[first - 1]) > 10 * SAME_ENERGY]
    remarks = []
    if len(guesses) and not search.has_used_a_guess:
        remarks.append(
            "The guess at the saddle led to none that joins the two ends, so the barrier is that of the "
            "lowest saddle found without it."
        )
    unresolved = search.unresolved(energies[top])
    return Path(positions, 0, top, len(positions) - 1, tuple(gaps), unresolved, remarks, search.saddles)


def minimum_near(system: System, positions: np.ndarray, limit: float | None = None) -> np.ndarray:
    """The minimum below positions (N, 3), or the geometry at which the model grows unsure on the way."""
    limit = limit or system.threshold
    relaxed = relax(system, positions[None], limit=limit)[0]
    if not is_stationary(system, relaxed):
        return relaxed
    refined, is_found = refine(system, relaxed, steps=30, limit=limit)
    return refined if is_found else relaxed


def is_stationary(system: System, positions: np.ndarray) -> bool:
    return largest_force(system, positions) < STATIONARY


def largest_force(system: System, positions: np.ndarray) -> float:
    """The largest component on a free atom at positions (N, 3), in eV/Å."""
    return float(np.abs(system.predict(positions[None]).forces[0, system.free]).max())


def saddle_near(system: System, guess: np.ndarray, coordinate: Coordinate) -> tuple[np.ndarray, bool]:
    """Where a search from a guess (N, 3) ends, and whether that has exactly one imaginary frequency."""
    found, is_found = refine(system, guess, coordinate, limit=system.threshold)
    return found, is_found and (vibrations(system, found) < -_IMAGINARY).sum() == 1


def scan(
    system: System, coordinate: Coordinate, start: np.ndarray, end: np.ndarray | None = None
) -> np.ndarray:
    """Relaxed geometries (P, N, 3) over a coordinate's span: of those dragged each way, the lower."""
    assert coordinate.span is not None
    targets = np.linspace(*coordinate.span, SCAN_POINTS)
    here = coordinate.values(start[None])[0]
    if coordinate.is_full_turn:
        targets, end = targets - targets[0] + here, start
    else:
        n_steps = int(abs((here - targets[0]) / (targets[1] - targets[0])))
        approach = np.linspace(here, targets[0], 2 + n_steps)
        start = _drag(system, coordinate, start[None], approach[None])[0, -1]
    (onward,) = _drag(system, coordinate, start[None], targets[None])
    back = _drag(system, coordinate, (onward[-1] if end is None else end)[None], targets[None, ::-1])[0, ::-1]
    restraint = Restraint.at(coordinate, targets, _FIRMNESS)
    energies = [system.predict(way).energy + restraint.evaluate(way)[0] for way in (onward, back)]
    return np.where((energies[1] < energies[0] - SAME_ENERGY)[:, None, None], back, onward)


def _drag(system: System, coordinate: Coordinate, starts: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """Relaxed geometries (n, P, N, 3) from each of n starts, through its own targets (n, P)."""
    paths, rng = [starts], np.random.default_rng(0)
    for centres in targets.T:
        # The nudge breaks any symmetry that would hold the scan on a ridge.
        nudged = paths[-1] + rng.normal(scale=0.003, size=starts.shape) * system.free[:, None]
        restraint = Restraint.at(coordinate, centres, _FIRMNESS)
        paths.append(relax(system, nudged, [restraint], fmax=0.01, steps=80, limit=_DRAGGED_LIMIT))
    return np.stack(paths[1:], axis=1)


class _Search:
    """The search for one reaction's steps. Two wells are the same if they have the same bonds."""

    def __init__(
        self,
        system: System,
        start: np.ndarray,
        end: np.ndarray,
        guesses: Sequence[np.ndarray],
        progress: Progress,
    ) -> None:
        self._system, self._guesses, self._progress = system, guesses, progress
        self._numbers = system.atoms.numbers
        before, after = (BondGraph.of(self._numbers, one).adjacency for one in (start, end))
        # A metal's other contacts come and go with the conformer.
        self._counted = covalent_pairs(self._numbers) | (before != after)
        self._unresolved: list[list[np.ndarray]] = []  # each near a saddle, and then any ends of its descents
        self.has_used_a_guess = False
        self.saddles: list[np.ndarray] = []

    def join(self, start: np.ndarray, end: np.ndarray, most: int) -> list[_Step] | None:
        """The steps from one well (N, 3) to another, at most `most`; None if there are none such."""
        if self._are_alike(start, end):
            return []
        if not most:
            return None
        coordinate = reaction_coordinate(self._numbers, start, end)
        for saddle, is_guessed in self._saddles(coordinate, start, end):
            down, up = sorted(
                (descend(self._system, saddle, side, limit=self._system.threshold) for side in (1, -1)),
                key=lambda way: coordinate.values(way[-1:])[0],
            )
            first, last = down[-1], up[-1]
            if self._are_alike(first, last) or not all(
                self._lies_between(one, start, end) for one in (first, last)
            ):
                continue
            if unfinished := [
                well
                for well, given in ((first, start), (last, end))
                if not (self._are_alike(well, given) or is_stationary(self._system, well))
            ]:
                self._unresolved.append([saddle, *unfinished])
                continue
            before = self.join(start, first, most - 1)
            after = None if before is None else self.join(last, end, most - 1 - len(before))
            if before is not None and after is not None:
                self.has_used_a_guess |= is_guessed
                return [*before, _Step(np.concatenate([down[::-1], saddle[None], up]), len(down)), *after]
        return None

    def well(self, given: np.ndarray, reached: np.ndarray | None = None) -> np.ndarray:
        """An end (N, 3) relaxed, or as given if it would lose its bonds.

        Loose fragments may stop on a plateau, or drift to where the model is unsure. So theirs is the lowest
        complex at rest below the end, below where the path `reached`, or below the lowest label like it.
        """
        system, starts = self._system, [given]
        if count_fragments(BondGraph.of(self._numbers, given).adjacency) > 1:
            labels = system.model.stack.positions[np.argsort(system.model.data.energies)]
            alike = (one for one in self._numbered_like(labels, given) if self._are_alike(one, given))
            starts += [one for one in (reached, next(alike, None)) if one is not None]
        sigmas = system.uncertainty(np.array(starts))
        limit = min(system.threshold, max(SURE_AT_REST, 2 * sigmas.min()))
        starts = [one for one, sigma in zip(starts, sigmas, strict=True) if sigma <= limit] or [given]
        wells = [one for start in starts if self._are_alike(one := minimum_near(system, start, limit), given)]
        if not wells:
            return given
        at_rest = [
            one for one in wells if is_stationary(system, one) and system.uncertainty(one[None]) <= limit
        ]
        if not at_rest:
            return wells[-1]
        return at_rest[system.predict(np.array(at_rest)).energy.round(3).argmin()]

    def unresolved(self, ceiling: float) -> list[np.ndarray]:
        """The geometries (N, 3) under an energy at which a search gave up, the lowest and stillest first."""
        if not self._unresolved:
            return []
        prediction = self._system.predict(np.array([one[0] for one in self._unresolved]), uncertainty=True)
        likely_forces = np.abs(prediction.forces).max(axis=(1, 2)) + prediction.largest_uncertainty
        is_useful = (prediction.energy < ceiling) & (prediction.largest_uncertainty < _DRAGGED_LIMIT)
        ranking = (prediction.energy + _STRIDE * likely_forces).argsort()
        return [positions for index in ranking[is_useful[ranking]] for positions in self._unresolved[index]]

    def _saddles(
        self, coordinate: Coordinate, start: np.ndarray, end: np.ndarray
    ) -> Iterator[tuple[np.ndarray, bool]]:
        """Distinct saddles, and whether each came from a user's guess: those, and then the lowest first."""
        yield from ((saddle, True) for saddle in self._refined(self._guesses, coordinate, start, end))
        self._progress("Finding the saddle", 0, 1)
        assert coordinate.span is not None
        targets = np.linspace(*coordinate.span, SCAN_POINTS // 2 + 1)
        ways = _drag(self._system, coordinate, np.array([start, end]), np.array([targets, targets[::-1]]))
        tops = [way[np.nan_to_num(self._system.predict(way).energy, nan=-np.inf).argmax()] for way in ways]
        guesses = [top for top in tops if self._system.uncertainty(top[None])[0] < _DRAGGED_LIMIT]
        guesses += self._training_guesses(coordinate, start, end)
        yield from ((saddle, False) for saddle in self._refined(guesses, coordinate, start, end))

    def _refined(
        self, guesses: Sequence[np.ndarray], coordinate: Coordinate, start: np.ndarray, end: np.ndarray
    ) -> list[np.ndarray]:
        system, saddles = self._system, []
        for done, guess in enumerate(guesses, start=1):
            found, is_saddle = saddle_near(system, guess, coordinate)
            self._progress("Finding the saddle", done, len(guesses))
            if is_saddle:
                saddles.append(found)
            elif self._lies_between(found, start, end) and _is_on_a_ridge(system, found, coordinate):
                self._unresolved.append([found])
        if not saddles:
            return []
        energies = system.predict(np.array(saddles)).energy
        distinct: list[int] = []
        unsure = system.predict(np.array(saddles), uncertainty=True).is_unsure(system.threshold)
        for index in np.lexsort((energies, unsure)):
            if all(abs(energies[index] - energies[distinct]) > SAME_ENERGY):
                distinct.append(index)
        saddles = [saddles[index] for index in distinct]
        self.saddles += [one for one in saddles if _is_on_a_ridge(system, one, coordinate)]
        return saddles

    def _training_guesses(
        self, coordinate: Coordinate, start: np.ndarray, end: np.ndarray
    ) -> list[np.ndarray]:
        """Training frames near this reaction's top, relaxed across it: conformers that a scan may miss."""
        system, geometries = self._system, self._system.model.geometries
        low, high = np.interp([_IN_A_WELL, 1 - _IN_A_WELL], [0, 1], coordinate.limits)
        frames = [
            frame
            for frame in self._numbered_like(geometries[:: 1 + len(geometries) // _MOST_FRAMES], start, end)
            if self._lies_between(frame, start, end) and low < coordinate.values(frame[None])[0] < high
        ]
        if not frames:
            return []
        found = np.array(frames)
        values = coordinate.values(found)
        restraint = Restraint.at(coordinate, values, _FIRMNESS)
        found = relax(system, found, [restraint], fmax=0.03, steps=40, limit=LOST / 2)  # leaves room to climb
        # At a saddle the restraint has nothing to hold, as in a well; but there the surface falls away.
        guesses: list[np.ndarray] = []
        for one in found[np.argsort(np.abs(coordinate.values(found) - values))]:
            is_new = all(np.abs(_closeness(one) - _closeness(other)).max() > _SAME_SHAPE for other in guesses)
            if len(guesses) < _FRAMES_AS_GUESSES and is_new and _is_on_a_ridge(system, one, coordinate):
                guesses.append(one)
        return guesses

    def _numbered_like(self, frames: np.ndarray, *ends: np.ndarray) -> Iterator[np.ndarray]:
        """Each of the model's frames (n, N, 3) in the numbering and hand most like some ends (N, 3)."""
        molecule, order = self._system.model.domain.molecule, self._system.order
        group = molecule.small_group(_LARGEST_GROUP)[:, order.argsort()]
        middle = np.mean([_closeness(end) for end in ends], axis=0)
        bonds = np.argwhere(np.triu(np.any([self._bonds(end) for end in ends], axis=0)))
        for frame in frames:
            copies = frame[group]
            lengths = np.linalg.norm(copies[:, bonds[:, 0]] - copies[:, bonds[:, 1]], axis=-1).sum(axis=1)
            fitting = copies[lengths < lengths.min() + 1e-6]
            copy = min(fitting, key=lambda one: np.square(_closeness(one) - middle).sum())
            hands = signed_volumes(order[molecule.quartets[:1]], np.array([ends[0], copy]))
            yield -copy if hands.prod() < 0 else copy

    def _are_alike(self, one: np.ndarray, other: np.ndarray) -> bool:
        return np.array_equal(self._bonds(one), self._bonds(other))

    def _lies_between(self, positions: np.ndarray, start: np.ndarray, end: np.ndarray) -> bool:
        """Whether a geometry (N, 3) has the bonds of the ends, but for those among the atoms that react."""
        first, last = self._bonds(start), self._bonds(end)
        return bool((self._bonds(positions) == first)[~among_reacting(first != last)].all())

    def _bonds(self, positions: np.ndarray) -> np.ndarray:
        return BondGraph.of(self._numbers, positions).adjacency & self._counted


def _is_on_a_ridge(system: System, positions: np.ndarray, coordinate: Coordinate) -> bool:
    """Whether the surface at positions (N, 3) curves down along a coordinate."""
    quanta, modes = normal_modes(system, positions)
    shares = np.square((modes * coordinate.evaluate(positions[None])[1]).sum(axis=(1, 2)))
    return bool(shares[quanta < -_REACTING].sum() > _LEAST_SHARE * shares.sum())


def _closeness(positions: np.ndarray) -> np.ndarray:
    return 1 / (1 + pdist(positions))
