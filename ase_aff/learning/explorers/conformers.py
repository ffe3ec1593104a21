"""The model's own minima, saddles and scans outside reactions, for the last labels of a driven run."""

import math

import numpy as np
from scipy.spatial.distance import cdist

from ase_aff.learning.explorers.targets import Targets
from ase_aff.learning.explorers.walkers import Candidate
from ase_aff.minima.conformers import are_unsure
from ase_aff.minima.search import Minima, find_minima
from ase_aff.models.model import Model
from ase_aff.models.system import System
from ase_aff.molecule.fingerprints import fingerprints
from ase_aff.paths.scan import coordinate_path, with_start
from ase_aff.paths.search import is_stationary, minimum_near
from ase_aff.progress import Progress
from ase_aff.sampling.coordinates import Coordinate, Restraint
from ase_aff.sampling.stationary import relax

_MOST_RELAXATIONS = 120
_CONFORMER_WINDOW = 0.3  # eV above the lowest minimum, beyond which one is not worth a label
_MOST_VALLEYS, _ALONG_A_VALLEY = 16, 0.5  # minima, and radians from each
_SAME_POINT = 0.01  # between fingerprints, for each atom's root: a label so near adds nothing


def stationary_points(
    model: Model, targets: Targets, rng: np.random.Generator, progress: Progress
) -> list[Candidate]:
    """The conformers, and the points along coordinates, that have no label yet, the most useful first."""
    system, start = System(model, targets.start), targets.start.positions
    stationary: list[tuple[np.ndarray, str]] = []
    between: list[np.ndarray] = []
    if not targets.reactions:
        stationary += _sources(system, [minimum_near(system, one.positions) for one in targets.wells])
    main = targets.main_coordinates[len(targets.reactions) :]
    # Each torsion's own barrier is worth a label only while there are few torsions.
    for coordinate in main if len(main) <= 2 else targets.own_coordinates:
        path = coordinate_path(system, with_start(system, coordinate, start), start)
        stationary += _sources(system, [path.positions[path.product]])
        if path.saddle is not None:
            stationary.append((path.positions[path.saddle], "saddle"))
        scanned = path.positions[::2]
        between.extend(scanned[np.argsort(-system.uncertainty(scanned))])
    if targets.conformers:
        minima = _conformers(system, find_minima(system, rng, progress))
        stationary += _sources(system, list(minima))
        between.extend(_valleys(system, minima, main))
    points = stationary + [(one, "path") for one in between]
    return _unlabelled(system, targets, points) if points else []


def _unlabelled(system: System, targets: Targets, points: list[tuple[np.ndarray, str]]) -> list[Candidate]:
    """The whole geometries, each given with its source, that are like no label and no earlier point."""
    positions = np.array([one for one, _ in points])
    labelled = system.model.stack.positions
    # Minima that differ only in a methyl group's turn count as one, so hydrogens on carbon are left out.
    numbers, molecule = system.atoms.numbers, system.model.domain.molecule
    compared = (numbers > 1) | ((molecule.adjacency & (numbers != 6)) | molecule.changing).any(axis=1)
    if compared.sum() < 4:
        compared[:] = True
    marks = fingerprints(np.concatenate([labelled, positions])[:, compared])
    taken, candidates = list(range(len(labelled))), []
    sigmas = system.uncertainty(positions)
    for index, (point, source) in enumerate(points):
        nearest = cdist(marks[[len(labelled) + index]], marks[taken]).min()
        if nearest > _SAME_POINT * math.sqrt(compared.sum()) and targets.is_whole(point):
            taken.append(len(labelled) + index)
            candidates.append(Candidate(point, float(sigmas[index]), source))
    return candidates


def _conformers(system: System, found: Minima) -> np.ndarray:
    """The minima that may be among the lowest, the lowest first."""
    if not len(found.positions):
        return found.positions
    prediction = system.predict(found.positions, uncertainty=True)
    energies, sigmas = prediction.energy, prediction.energy_uncertainty
    assert sigmas is not None
    return found.positions[energies - sigmas < (energies + sigmas).min() + _CONFORMER_WINDOW]


def _sources(system: System, wells: list[np.ndarray]) -> list[tuple[np.ndarray, str]]:
    """Each well (N, 3) with its label's source. One that the model is unsure of may be only a slope."""
    is_sure = [is_stationary(system, one) and not are_unsure(system, one[None])[0] for one in wells]
    return [(one, "minimum" if sure else "path") for one, sure in zip(wells, is_sure, strict=True)]


def _valleys(system: System, minima: np.ndarray, coordinates: list[Coordinate]) -> np.ndarray:
    """Low, relaxed points a short turn of one torsion from the lowest minima, the least sure first.

    A flat valley may hold further shallow minima, which the model has smoothed away and so cannot find.
    """
    torsions = [one for one in coordinates if one.kind == "dihedral"]
    if not (torsions and len(minima)):
        return minima[:0]
    energies = system.predict(minima).energy
    starts = np.repeat(
        minima[: max(1, min(_MOST_VALLEYS, _MOST_RELAXATIONS // len(torsions) // 2))], 2, axis=0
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
