"""Finishing a reaction: the search that `profile` runs, with labels until the reference confirms it."""

import math
from collections.abc import Iterator
from itertools import permutations

import numpy as np
from scipy.spatial.distance import pdist

from ase_aff.learning.explorers.targets import Targets
from ase_aff.learning.explorers.walkers import Candidate
from ase_aff.learning.run import Run
from ase_aff.models.model import Model
from ase_aff.models.system import LOST, System
from ase_aff.paths.assessment import assess, is_confirmed, labels_near
from ase_aff.paths.liquids import is_liquid
from ase_aff.paths.profile import coordinate_of
from ase_aff.paths.result import Profile
from ase_aff.paths.scan import coordinate_path, is_too_large, why_no_search, with_start
from ase_aff.paths.search import Path, is_stationary, reaction_path
from ase_aff.paths.separation import separation_of
from ase_aff.sampling.coordinates import Coordinate
from ase_aff.wording import with_error

_MOST_UNRESOLVED = 2  # of a round's labels, for each reaction
_MOST_SADDLES = 3
# Å in every distance, within which a geometry gets no new label.
_SAME_GEOMETRY = {"saddle": 1e-3, "minimum": 1e-3, "apart": 1e-3, "path": 0.05}


def unconfirmed_points(model: Model, run: Run, is_late: bool) -> list[Candidate]:
    """Each reaction's saddle and ends that no label confirms, and then where its search grew unsure.

    Late in a run that wants none of those, the next lowest saddles, over which other conformers react. And
    late in any run, the molecules of a loose end apart, from which its rate is measured.
    """
    targets, candidates = run.targets, []
    system = _system(model, targets)
    if targets.is_periodic:
        return [one for _, path in _paths(system, run) for one in _unlabelled_points(system, path, targets)]
    taken = list(system.model.stack.positions)
    may_part = all(one["geometry"].info.get("source") != "apart" for one in run.folder.state.failures)

    def take(positions: np.ndarray, source: str) -> bool:
        is_new = all(np.abs(pdist(one) - pdist(positions)).max() > _SAME_GEOMETRY[source] for one in taken)
        # A saddle may have a passing bond, and molecules are parted on purpose.
        if is_new and (source in ("saddle", "apart") or targets.is_whole(positions)):
            candidates.append(Candidate(positions, float(system.uncertainty(positions[None])[0]), source))
            taken.append(positions)
            return True
        return False

    for _, path in _paths(system, run):
        notable = (path.saddle, "saddle"), (path.reactant, "minimum"), (path.product, "minimum")
        for index, source in notable:
            if index is not None and not is_confirmed(system, path.positions[index]):
                take(path.positions[index], source)
        n_taken = 0
        for positions in path.unresolved:
            if n_taken < _MOST_UNRESOLVED:
                n_taken += take(positions, "path")
        if is_late and not candidates:
            for saddle in path.saddles[:_MOST_SADDLES]:
                if not is_confirmed(system, saddle):
                    take(saddle, "saddle")
        if is_late and path.saddle is not None and may_part:
            for end, other in permutations(path.positions[[path.reactant, path.product]]):
                apart = separation_of(system, end, other)
                if apart and apart.wanted is not None and is_stationary(system, end):
                    take(apart.wanted, "apart")
    return candidates


def _unlabelled_points(system: System, path: Path, targets: Targets) -> Iterator[Candidate]:
    """The saddle and the wells of a scan in a cell that no label confirms."""
    for index, source in (path.saddle, "saddle"), (path.reactant, "minimum"), (path.product, "minimum"):
        if index is not None and is_stationary(system, point := path.positions[index]):
            is_done = is_confirmed(system, point) or labels_near(system, point, _SAME_GEOMETRY[source])
            if not is_done and targets.is_whole(point, targets.start):
                yield Candidate(point, float(system.uncertainty(point[None])[0]), source)


def profiles_of(model: Model, run: Run) -> list[Profile]:
    system = _system(model, run.targets)
    return [assess(system, coordinate, path) for coordinate, path in _paths(system, run)]


def barrier_report(profile: Profile, n_labels: int) -> str:
    """The barrier and what confirms it; or what is missing, and how many labels to try."""
    extra = 10 * math.ceil(max(n_labels, 40) / 20)
    more = f"Try {extra} more labels: --labels {n_labels + extra}."
    along = f"The barrier along {profile.coordinate_name}"
    if not profile.is_known:
        if math.isnan(profile.reaction_energy) and not profile.unsure[[0, -1]].any():
            more = f"Check that both ends are minima at this level of theory. If so: {more}"
        return f"{along} is not known. {' '.join(profile.doubts)} {more}"
    barrier = with_error(profile.barrier, profile.barrier_uncertainty)
    found = f"{along} is {barrier} meV, measured from {profile.measured_from}."
    if missing := [name for name in ("reactant", "saddle", "product") if name not in profile.confirmed]:
        return f"{found} The reference has yet to confirm the {' and the '.join(missing)}. {more}"
    return f"{found} The reference confirms the saddle and both ends."


def _system(model: Model, targets: Targets) -> System:
    system = System(model, targets.start)
    system.threshold = min(system.threshold, LOST)
    return system


def _paths(system: System, run: Run) -> Iterator[tuple[Coordinate, Path]]:
    """Each reaction's; or in a solid, where no product can be given, each coordinate's.

    There is none if the start has constraints that a search cannot keep.
    """
    targets, start = run.targets, run.targets.start
    if not (targets.is_periodic or start.constraints):
        for _, origin, product in targets.reactions:
            path = reaction_path(system, origin.positions, product.positions, targets.guesses, run.progress)
            yield coordinate_of(system, path), path
    elif targets.is_periodic and not is_too_large(system):
        coordinates = [one for one in targets.own_coordinates if not why_no_search(system, one)]
        if coordinates and not is_liquid(system, run.settings.temperature_K, np.random.default_rng(0)):
            for coordinate in coordinates:
                along = with_start(system, coordinate, start.positions)
                yield along, coordinate_path(system, along, start.positions)
