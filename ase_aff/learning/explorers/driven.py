"""Choosing labels in a driven run: along its coordinates, and last on the model's stationary points."""

import math
from itertools import pairwise

import numpy as np
from scipy.spatial.distance import cdist

from ase_aff.data.selection import diverse_subset, fingerprints
from ase_aff.learning.explorers.targets import Drive
from ase_aff.learning.explorers.thermal import Exploration, flag_threshold
from ase_aff.learning.settings import Settings
from ase_aff.learning.walkers import Candidate, Walkers
from ase_aff.models.base import Model
from ase_aff.molecule.integrity import Integrity
from ase_aff.paths.scan import coordinate_path, with_start
from ase_aff.progress import Progress
from ase_aff.sampling.coordinates import Coordinate, Restraint
from ase_aff.sampling.stationary import relax
from ase_aff.sampling.system import LOST, System

_DRIVEN_FS = 400
# eV. A start that is this much higher, in its energy and in its restraint's, is e times less likely.
_CHOOSINESS = 0.3
_BOND_FORCE = 4.0  # eV/Å, about the most with which a bond pulls back
_MOST_RELAXATIONS = 120
_CONFORMER_WINDOW = 0.3  # eV above the lowest minimum, beyond which one is not worth a label
_SAME_MINIMUM = 1e-3  # eV
_MOST_VALLEYS, _ALONG_A_VALLEY = 16, 0.5  # minima, and radians from each
_SAME_POINT = 0.01  # between fingerprints, for each atom's root: a label so near adds nothing


def explore_driven(
    model: Model,
    drive: Drive,
    integrity: Integrity,
    settings: Settings,
    size: int,
    rng: np.random.Generator,
    progress: Progress,
) -> Exploration:
    """Drive one walker for each label wanted to its own target, and take its most uncertain frame."""
    system, found = System(model, drive.start), Exploration(flag_threshold(model, settings))
    if not size:
        return found
    frames = system.model.geometries
    heights = system.predict(frames).energy
    homes, restraints, targets = np.zeros((size, *frames.shape[1:])), [], []
    for coordinate, rows, aims in _stratified(drive.shares, size, rng):
        for row, aim in zip(rows, aims, strict=True):
            # Half start anywhere, and so carry other conformers along with them.
            is_far = rng.random() < 0.5
            homes[row] = frames[_home(coordinate, frames, heights, None if is_far else aim, rng)]
        restraints.append(Restraint(coordinate, np.zeros(size), np.zeros(size)))
        # A hydrogen's transfer has so sharp a barrier that the usual restraint would slip off it.
        moves_hydrogen = (
            len(coordinate.terms) > 1 and (drive.start.numbers[list(coordinate.terms)] == 1).any()
        )
        restraints[-1].stiffness[rows] = coordinate.stiffness * (2 if moves_hydrogen else 1)
        restraints[-1].centres[rows] = coordinate.values(homes[rows])
        targets.append(np.zeros(size))
        targets[-1][rows] = aims
    walkers = Walkers(system, homes, integrity, settings, LOST, rng, restraints, targets)
    windows, offers = math.ceil(_DRIVEN_FS / walkers.window_fs), []
    for window in range(windows):
        progress("Driving", window, windows)
        candidates, went_back = walkers.advance()
        offers.append(candidates)
        found.returns += int(went_back.sum())
    progress("Driving", windows, windows)
    found.time_ps = size * windows * walkers.window_fs / 1000
    best = [max(own, key=lambda one: one.priority) for own in zip(*offers, strict=True)]
    found.flags = sum(one.is_flagged(found.threshold) for one in best)
    if settings.threshold is None:
        found.threshold = min(found.threshold, math.nextafter(min(one.uncertainty for one in best), 0))
    found.batch = [one for one in best if one.is_flagged(found.threshold)]
    return found


def stationary_points(
    model: Model, drive: Drive, integrity: Integrity, rng: np.random.Generator, progress: Progress
) -> list[Candidate]:
    """The conformers, and the points along coordinates, that have no label yet, the most telling first."""
    system = System(model, drive.start)
    points: list[tuple[np.ndarray, str]] = []
    spare: list[tuple[np.ndarray, str]] = []
    if not drive.reactions:
        points += [
            (well, "minimum") for well in relax(system, np.array([one.positions for one in drive.wells]))
        ]
    main = drive.main_coordinates[len(drive.reactions) :]
    # Each torsion's own barrier is worth a label only while there are few torsions.
    for coordinate in main if len(main) <= 2 else drive.own_coordinates:
        path = coordinate_path(
            system, with_start(system, coordinate, drive.start.positions), drive.start.positions
        )
        points += [(path.positions[path.product], "minimum")]
        points += [] if path.saddle is None else [(path.positions[path.saddle], "saddle")]
        scanned = path.positions[::2]
        doubts = system.uncertainty(scanned)
        spare += [(one, "path") for one in scanned[np.argsort(-doubts)]]
    if drive.conformers:
        minima = _conformers(system, rng, progress)
        points += [(minimum, "minimum") for minimum in minima]
        spare += [(one, "path") for one in _valleys(system, minima, main)]
    points += spare
    if not points:
        return []

    positions = np.array([one for one, _ in points])
    labelled = system.model.data.positions
    # Minima that differ only in a methyl group's turn count as one, so hydrogens on carbon are left out.
    numbers, molecule = drive.start.numbers, system.model.molecule
    telling = (numbers > 1) | ((molecule.adjacency & (numbers != 6)) | molecule.changing).any(axis=1)
    telling |= telling.sum() < 4
    marks = fingerprints(np.concatenate([labelled, positions])[:, telling])
    taken, candidates = list(range(len(labelled))), []
    sigmas = system.uncertainty(positions)
    for index, (point, source) in enumerate(points):
        nearest = cdist(marks[[len(labelled) + index]], marks[taken]).min()
        if nearest > _SAME_POINT * math.sqrt(telling.sum()) and integrity.holds(point):
            taken.append(len(labelled) + index)
            candidates.append(Candidate(point, float(sigmas[index]), source))
    return candidates


def _stratified(
    shares: dict[Coordinate, float], size: int, rng: np.random.Generator
) -> list[tuple[Coordinate, np.ndarray, np.ndarray]]:
    """Each coordinate that gets walkers, with those and their targets: one in each part of all spans."""
    bounds = np.cumsum([0, *shares.values()])
    draws = (np.arange(size) + rng.random(size)) / size * bounds[-1]
    rng.shuffle(draws)  # labels in a row would be held out together, as a trajectory is
    plans = []
    for coordinate, (low, high) in zip(shares, pairwise(bounds), strict=True):
        if len(rows := np.flatnonzero((low <= draws) & (draws < high))):
            plans.append((coordinate, rows, np.interp(draws[rows], (low, high), _aims(coordinate))))
    return plans


def _aims(coordinate: Coordinate) -> tuple[float, float]:
    """A span's ends, for the centre of a restraint. A single bond that is pulled lags well behind that."""
    low, high = sorted(coordinate.span or ())
    is_one_length = coordinate.kind == "distance" and len(coordinate.terms) == 1
    return low, high + is_one_length * _BOND_FORCE / coordinate.stiffness


def _home(
    coordinate: Coordinate,
    frames: np.ndarray,
    heights: np.ndarray,
    aim: float | None,
    rng: np.random.Generator,
) -> int:
    """A labelled frame to start from: a low one, and near the target if there is one."""
    gaps = 0 if aim is None else coordinate.difference(coordinate.values(frames), aim)
    return int(
        np.argmin((heights + coordinate.stiffness * gaps**2 / 2) / _CHOOSINESS - rng.gumbel(size=len(frames)))
    )


def _conformers(system: System, rng: np.random.Generator, progress: Progress) -> np.ndarray:
    """The minima below the labelled frames that may be among the lowest, the lowest first."""
    progress("Finding conformers", 0, 1)
    frames = system.model.geometries
    minima = relax(system, frames[diverse_subset(frames, _MOST_RELAXATIONS, rng)], fmax=5e-3, steps=250)
    prediction = system.predict(minima, uncertainty=True)
    assert prediction.energy_uncertainty is not None
    progress("Finding conformers", 1, 1)
    is_low = (
        prediction.energy - prediction.energy_uncertainty
        < np.nanmin(prediction.energy + prediction.energy_uncertainty) + _CONFORMER_WINDOW
    )
    return minima[is_low][np.argsort(prediction.energy[is_low])]


def _valleys(system: System, minima: np.ndarray, coordinates: list[Coordinate]) -> np.ndarray:
    """Low, relaxed points a short turn of one torsion from the lowest minima, the least sure first.

    A flat valley may hold further shallow minima, which the model has smoothed away and so cannot find.
    """
    torsions = [one for one in coordinates if one.kind == "dihedral"]
    if not (torsions and len(minima)):
        return minima[:0]
    energies = system.predict(minima).energy
    distinct = minima[np.diff(energies, prepend=-np.inf) > _SAME_MINIMUM]
    starts = np.repeat(
        distinct[: max(1, min(_MOST_VALLEYS, _MOST_RELAXATIONS // len(torsions) // 2))], 2, axis=0
    )
    turns = np.resize([-_ALONG_A_VALLEY, _ALONG_A_VALLEY], len(starts))
    points = np.concatenate(
        [
            relax(system, starts, [Restraint.at(one, one.values(starts) + turns)], fmax=0.02, steps=80)
            for one in torsions
        ]
    )
    prediction = system.predict(points, uncertainty=True)
    assert prediction.energy_uncertainty is not None
    is_low = prediction.energy < energies.min() + _CONFORMER_WINDOW
    # A label gains more where the model is unsure, and matters less the higher it is.
    worth = prediction.energy_uncertainty * np.exp((energies.min() - prediction.energy) / _CONFORMER_WINDOW)
    return points[is_low][np.argsort(-worth[is_low])]
