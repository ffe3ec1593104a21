"""Finding the path of a reaction, or along a coordinate, and its saddles."""

from dataclasses import dataclass

import numpy as np
from ase import units
from scipy.spatial.distance import pdist

from ase_aff.models.prediction import is_unsure
from ase_aff.molecule.bonds import pair_stretches
from ase_aff.molecule.handedness import signed_volumes
from ase_aff.molecule.states import State, is_half_made
from ase_aff.progress import Progress, silent
from ase_aff.sampling.coordinates import Coordinate, Restraint
from ase_aff.sampling.reactions import reaction_coordinate
from ase_aff.sampling.stationary import descend, refine, relax, vibrations
from ase_aff.sampling.system import System, largest_uncertainty

SCAN_POINTS = 37
_FIRMNESS = 4  # times a coordinate's usual stiffness, so that a scan stays on the sharpest barrier
_MOST_STEPS = 3  # elementary steps of one reaction
_FRAMES_AS_GUESSES = 6
_SADDLES_FOLLOWED = 4  # of the lowest found in one search
_SAME_ENERGY = 1e-4  # eV, between two finds of one saddle
_IMAGINARY = 20 * units.invcm  # a slower imaginary mode is a flat rotor, within any model's error
_LARGEST_GROUP = 200


@dataclass(frozen=True, eq=False)
class Path:
    """Geometries (P, N, 3) from reactant to product, and the indices of the notable ones.

    Attributes:
        saddle: The highest saddle, or None if none was confirmed.
        gaps: The points that do not follow on from the one before, but are another conformer of it.
    """

    positions: np.ndarray
    reactant: int
    saddle: int | None
    product: int
    gaps: tuple[int, ...] = ()


def reaction_path(system: System, start: np.ndarray, end: np.ndarray, progress: Progress = silent) -> Path:
    """The lowest chain of saddles that joins two states, each followed down to its wells.

    The ends (N, 3) are relaxed, and begin and end the path. If no chain is found, the path is a scan.
    """
    start, end = (minimum_near(system, one) for one in (start, end))
    legs = _join(system, start, end, _MOST_STEPS, progress)
    if legs is None:
        coordinate = reaction_coordinate(system.atoms.numbers, start, end)
        positions = np.array([start, *scan(system, coordinate, start, end)[1:-1], end])
        return Path(positions, 0, None, len(positions) - 1)
    parts = [start[None], *(positions for positions, _ in legs), end[None]]
    firsts = np.cumsum([len(part) for part in parts])[:-1]
    positions = np.concatenate(parts)
    energies = system.predict(positions).energy
    saddles = [int(first + top) for first, (_, top) in zip(firsts, legs, strict=False)]
    gaps = [int(first) for first in firsts if abs(energies[first] - energies[first - 1]) > 10 * _SAME_ENERGY]
    return Path(
        positions, 0, max(saddles, key=lambda index: energies[index]), len(positions) - 1, tuple(gaps)
    )


def coordinate_path(system: System, coordinate: Coordinate, start: np.ndarray) -> Path:
    """A relaxed scan, in which the wells and the saddle between them replace the points nearest to them.

    Over a full turn it begins at the start's own well, and the product is the lowest other one.
    """
    positions = scan(system, coordinate, minimum_near(system, start))
    energies = system.predict(positions).energy
    inner = np.arange(1, len(energies) - 1)
    tops = inner[(energies[inner] > energies[inner - 1]) & (energies[inner] >= energies[inner + 1])]
    if not len(tops):
        return Path(positions, 0, None, len(positions) - 1)
    top = tops[energies[tops].argmax()]
    reactant, product = int(energies[:top].argmin()), int(top + energies[top:].argmin())
    if coordinate.is_full_turn:
        reactant, product = 0, len(positions) - 1
        if len(tops) > 1:
            product = int(tops[0] + energies[tops[0] : tops[-1]].argmin())
            ways = [way[energies[way].argmax()] for way in (tops[tops < product], tops[tops > product])]
            top = min(ways, key=lambda index: energies[index].round(4))
    for index in (reactant, product):
        # Where the range ends on a slope, its end stands for the well.
        if _is_near(coordinate, well := minimum_near(system, positions[index]), positions, index):
            positions[index] = well
    saddle = confirmed_saddle(system, positions[top], coordinate)
    if saddle is None or not _is_near(coordinate, saddle, positions, top, steps=3):
        return Path(positions, reactant, None, product)
    positions[top] = saddle
    return Path(positions, reactant, int(top), product)


def minimum_near(system: System, positions: np.ndarray) -> np.ndarray:
    """The minimum below positions (N, 3); or they themselves, if the model would change their bonds."""
    relaxed = relax(system, positions[None])[0]
    found = refine(system, relaxed, steps=30)
    found = relaxed if found is None else found
    return found if _bonds(system, found) == _bonds(system, positions) else positions


def confirmed_saddle(system: System, guess: np.ndarray, coordinate: Coordinate) -> np.ndarray | None:
    """The stationary point near a guess (N, 3), if it has exactly one imaginary frequency."""
    saddle = refine(system, guess, coordinate)
    return saddle if saddle is not None and (vibrations(system, saddle) < -_IMAGINARY).sum() == 1 else None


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
        lead = np.linspace(here, targets[0], 2 + int(abs((here - targets[0]) / (targets[1] - targets[0]))))
        start = _drag(system, coordinate, start, lead)[-1]
    onward = _drag(system, coordinate, start, targets)
    back = _drag(system, coordinate, onward[-1] if end is None else end, targets[::-1])[::-1]
    restraint = Restraint.at(coordinate, targets, _FIRMNESS)
    heights = [system.predict(way).energy + restraint.evaluate(way)[0] for way in (onward, back)]
    return np.where((heights[1] < heights[0] - _SAME_ENERGY)[:, None, None], back, onward)


def _drag(system: System, coordinate: Coordinate, start: np.ndarray, targets: np.ndarray) -> np.ndarray:
    path, rng = [start], np.random.default_rng(0)
    for target in targets:
        # The nudge breaks any symmetry that would hold the scan on a ridge.
        nudged = path[-1] + rng.normal(scale=0.003, size=start.shape)
        path.append(
            relax(
                system,
                nudged[None],
                [Restraint.at(coordinate, np.array([target]), _FIRMNESS)],
                fmax=0.01,
                steps=80,
            )[0]
        )
    return np.array(path[1:])


def _join(
    system: System, start: np.ndarray, end: np.ndarray, most: int, progress: Progress
) -> list[tuple[np.ndarray, int]] | None:
    """Each step's geometries and the index of its saddle, in at most `most` steps; None if that fails."""
    if _bonds(system, start) == _bonds(system, end):
        return []
    if not most:
        return None
    coordinate = reaction_coordinate(system.atoms.numbers, start, end)
    for saddle in saddles_between(system, coordinate, start, end, progress)[:_SADDLES_FOLLOWED]:
        sides = sorted(
            (descend(system, saddle, side) for side in (1, -1)),
            key=lambda way: coordinate.values(way[-1:])[0],
        )
        wells = [way[-1] for way in sides]
        if (
            _bonds(system, wells[0]) == _bonds(system, wells[1])
            or not _lie_between(system, np.array(wells), start, end).all()
        ):
            continue
        before = _join(system, start, wells[0], most - 1, progress)
        after = None if before is None else _join(system, wells[1], end, most - 1 - len(before), progress)
        if before is not None and after is not None:
            return [
                *before,
                (np.concatenate([sides[0][::-1], saddle[None], sides[1]]), len(sides[0])),
                *after,
            ]
    return None


def saddles_between(
    system: System, coordinate: Coordinate, start: np.ndarray, end: np.ndarray, progress: Progress = silent
) -> list[np.ndarray]:
    """Distinct saddles across a reaction's coordinate, the lowest first and the unsure ones last."""
    progress("Finding the saddle", 0, 1)
    assert coordinate.span is not None
    targets = np.linspace(*coordinate.span, SCAN_POINTS // 2 + 1)
    ways = [_drag(system, coordinate, start, targets), _drag(system, coordinate, end, targets[::-1])]
    guesses = [way[system.predict(way).energy.argmax()] for way in ways]
    guesses += list(_training_guesses(system, coordinate, start, end))
    saddles = []
    for done, guess in enumerate(guesses):
        progress("Finding the saddle", done, len(guesses))
        if (saddle := confirmed_saddle(system, guess, coordinate)) is not None:
            saddles.append(saddle)
    progress("Finding the saddle", len(guesses), len(guesses))
    if not saddles:
        return []
    found = np.array(saddles)
    prediction = system.predict(found, uncertainty=True)
    unsure = is_unsure(largest_uncertainty(prediction), prediction.touches_wall, system.threshold)
    # A saddle whose mode hardly moves the coordinate is a conformer's, in one of the wells.
    is_reacting = _lie_between(system, found, start, end) & _are_half_way(system, found, coordinate)
    distinct: list[int] = []
    for index in np.lexsort((prediction.energy, unsure)):
        if is_reacting[index] and all(
            abs(prediction.energy[index] - prediction.energy[distinct]) > _SAME_ENERGY
        ):
            distinct.append(index)
    return list(found[distinct])


def _training_guesses(
    system: System, coordinate: Coordinate, start: np.ndarray, end: np.ndarray
) -> np.ndarray:
    """Training frames near this reaction's top, relaxed across it: conformers that a scan may miss."""
    molecule, back = system.model.molecule, system.order.argsort()
    frames = system.model.geometries
    frames = frames[_are_half_way(system, frames[:, back], None)]
    # Of a frame's equivalent numberings, the one in which it is most like this reaction's ends.
    middle = (_closeness(start) + _closeness(end)) / 2
    group, guesses = molecule.small_group(_LARGEST_GROUP)[:, back], []
    for frame in frames[:: 1 + len(frames) // 40]:
        copies = frame[group]
        copies = copies[_lie_between(system, copies, start, end)]
        if len(copies):
            guesses.append(min(copies, key=lambda copy: np.square(_closeness(copy) - middle).sum()))
    if not guesses:
        return np.zeros((0, *start.shape))
    found = np.array(guesses)
    if len(molecule.quartets):
        hands = signed_volumes(system.order[molecule.quartets[:1]], np.concatenate([start[None], found]))[
            :, 0
        ]
        found = found * np.sign(hands[0] * hands[1:])[:, None, None]
    values = coordinate.values(found)
    found = relax(system, found, [Restraint.at(coordinate, values, _FIRMNESS)], fmax=0.03, steps=40)
    # Nearest a saddle the restraint has least to hold.
    return found[np.argsort(np.abs(coordinate.values(found) - values))[:_FRAMES_AS_GUESSES]]


def _are_half_way(system: System, frames: np.ndarray, coordinate: Coordinate | None) -> np.ndarray:
    """Whether each frame (n, N, 3) has a half-made bond: one of the coordinate's, or any that may change."""
    molecule = system.model.molecule
    loose = system.pairs(molecule.ever_bonded & ~molecule.firm)
    pairs = np.argwhere(np.triu(loose)) if coordinate is None else np.array(coordinate.terms)
    return is_half_made(pair_stretches(system.atoms.numbers, frames, pairs)).sum(axis=1) > 0


def _lie_between(system: System, frames: np.ndarray, start: np.ndarray, end: np.ndarray) -> np.ndarray:
    """Whether each frame (n, N, 3) has the bonds that the ends share, and none that both lack."""
    first, last, *others = (State.of(system.atoms.numbers, one).adjacency for one in (start, end, *frames))
    return np.array([(one == first)[first == last].all() for one in others])


def _is_near(
    coordinate: Coordinate, found: np.ndarray, scanned: np.ndarray, index: int, steps: int = 1
) -> bool:
    assert coordinate.span is not None
    value, own = coordinate.values(np.array([found, scanned[index]]))
    return bool(
        abs(coordinate.difference(value, own)) <= steps * abs(np.diff(coordinate.span)[0]) / (SCAN_POINTS - 1)
    )


def _bonds(system: System, positions: np.ndarray) -> bytes:
    return State.of(system.atoms.numbers, positions).adjacency.tobytes()


def _closeness(positions: np.ndarray) -> np.ndarray:
    return 1 / (1 + pdist(positions))
