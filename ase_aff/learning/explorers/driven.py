"""Exploring by driving walkers along coordinates. The last labels go to the model's stationary points."""

import logging
import math
from itertools import pairwise, zip_longest

import numpy as np
from ase import Atoms

from ase_aff.errors import AFFError
from ase_aff.geometry.geometries import copy_geometry, geometry_key
from ase_aff.guides.sources import ModelGuide, ReferenceGuide
from ase_aff.learning.explorers.barriers import barrier_report, profiles_of, unconfirmed_points
from ase_aff.learning.explorers.base import SEEDS, Exploration, Explorer
from ase_aff.learning.explorers.conformers import stationary_points
from ase_aff.learning.explorers.walkers import Candidate, Walkers, displaced
from ase_aff.learning.run import Run
from ase_aff.minima.conformers import conformers_of
from ase_aff.minima.result import Conformers
from ase_aff.models.model import Model, parts_of
from ase_aff.models.prediction import Prediction
from ase_aff.models.system import LOST, System
from ase_aff.paths.result import Profile
from ase_aff.paths.separation import without_separate
from ase_aff.sampling.coordinates import Coordinate, Restraint
from ase_aff.wording import counted, listed

_SEEDS_AT_EACH_END = 4
_SMALLEST_BATCH, _LARGEST_BATCH, _CONFIRMING_BATCH = 8, 20, 4
# The fraction of the budget that is reserved for the model's own saddles and minima. Conformers have many, a
# reaction's take several rounds to confirm, and a guided run has few labels.
_RESERVE, _LARGER_RESERVE = 0.06, 0.2
_DRIVEN_FS = 400
# eV. A start that is this much higher, in its energy and in its restraint's, is e times less likely.
_START_ENERGY_SCALE = 0.3
_BOND_FORCE = 4.0  # eV/Å, about the most with which a bond pulls back


class DrivenExplorer(Explorer):
    """Each round has new walkers, one for each label, which restraints draw to points along the targets."""

    takes_many_rounds = keeps_numbering = True

    def __init__(self, run: Run) -> None:
        super().__init__(run)
        if run.targets.products:
            self.seeded = "each end"
        self._last_search: tuple[Model | None, list[Candidate]] = (None, [])

    def seeds(self) -> list[Atoms]:
        """Those at the start and at any new product, in turns in case the budget is small."""
        folder, targets, rng = self._run.folder, self._run.targets, self._run.rng()
        groups = [self._seeds_at_start(_SEEDS_AT_EACH_END if targets.products else SEEDS, rng)]
        failed = [failure["geometry"] for failure in folder.state.failures]
        tried = set(map(geometry_key, [*folder.labels, *failed]))
        for positions in targets.products:
            product = copy_geometry(targets.start, positions, motion=True)
            if geometry_key(product) not in tried:
                near = [
                    displaced(product, targets.is_whole, self._run.settings.temperature_K, rng)
                    for _ in range(_SEEDS_AT_EACH_END - 1)
                ]
                groups.append([copy_geometry(product, one) for one in (positions, *near)])
        return [seed for turn in zip_longest(*groups) for seed in turn if seed is not None]

    def explore(self, model: Model) -> Exploration:
        """The reserved labels, in two rounds or more, go first to stationary points and then to walkers."""
        run, targets, rng = self._run, self._run.targets, self._run.rng()
        points = self._unconfirmed(model)
        needs_more = targets.conformers or targets.reactions or targets.is_periodic or run.guide
        reserve = round(run.settings.labels * (_LARGER_RESERVE if needs_more else _RESERVE))
        if run.remaining > reserve:
            available = run.remaining - reserve
            if any(one.source != "minimum" for one in points):  # a saddle takes several short rounds to find
                available = min(available, max(reserve // 2, run.workers))
        elif points:
            available = max(len(points), _CONFIRMING_BATCH, run.workers)
        else:
            available = math.ceil(reserve / 2)
        size = self._batch_size(min(available, run.remaining), _SMALLEST_BATCH, _LARGEST_BATCH)
        if run.remaining <= reserve and not (
            self.uncrossed() or targets.start.constraints or targets.is_periodic
        ):
            points = points + stationary_points(model, targets, rng, run.progress)
        found = Exploration(self._threshold(model), batch=points[:size])
        if len(points) < size:
            self._drive(found, System(model, targets.start), size - len(points), rng)
        return found

    def predict(self, model: Model, frames: list[Atoms]) -> Prediction:
        """A driven frame may have bonds that the model has yet to see, and would refuse to match."""
        if self._run.targets.is_periodic:
            return model.predict(frames)
        return parts_of(model).potential.predict(np.array([frame.positions for frame in frames]), True)

    def is_complete(self, model: Model) -> bool:
        return not (self.uncrossed() or self._unconfirmed(model))

    def uncrossed(self) -> list[str]:
        run = self._run
        positions = [frame.positions for frame in run.targets.like_start(run.folder.labels)]
        if not positions:
            return []
        if isinstance(run.guide, ModelGuide | ReferenceGuide):
            positions.extend(run.guide.positions)
        return run.targets.uncrossed(np.array(positions))

    def conclude(self, model: Model) -> tuple[list[str], list[Profile], str]:
        run, report = self._run, ""
        profiles = profiles_of(model, run)
        # A path that the model is sure of shows better than any gap in the labels that they reach across.
        known = [one.coordinate_name for one in profiles if one.is_known]
        if uncrossed := [name for name in self.uncrossed() if name not in known]:
            advice = (
                f"The labels do not yet reach across {listed(uncrossed, 3)}: they leave a gap between its "
                "ends, so the barrier there is not known. Repeat the command with a larger --labels."
            )
            run.warn(advice, stacklevel=4)
            report = f" {advice}"
        for profile in profiles:
            barrier = barrier_report(profile, run.folder.n_computed)
            run.folder.log(barrier, logging.DEBUG)
            report += f"\n{barrier}"
        return uncrossed, profiles, report

    def conformers(self, model: Model) -> Conformers | None:
        run, start = self._run, self._run.targets.start
        if not run.targets.conformers or start.constraints or self.uncrossed():
            return None
        try:
            found = conformers_of(System(model, start), seed=run.settings.seed, progress=run.progress)
        except AFFError as error:  # the run has its model all the same
            run.warn(str(error), stacklevel=4)
            return None
        run.folder.log(f"The model has {counted(len(found), 'conformer')}.", logging.DEBUG)
        for doubt in found.doubts:
            run.warn(doubt, stacklevel=4)
        return found

    def _unconfirmed(self, model: Model) -> list[Candidate]:
        """What the search for each barrier wants labelled, from half of the budget on or before a stop."""
        run = self._run
        is_due = 2 * run.remaining <= run.settings.labels or run.settings.may_stop_early
        if not (is_due and run.remaining):
            return []
        if self._last_search[0] is not model:
            is_late = run.remaining <= _LARGER_RESERVE / 2 * run.settings.labels
            self._last_search = model, unconfirmed_points(model, run, is_late)
        return self._last_search[1]

    def _drive(self, found: Exploration, system: System, count: int, rng: np.random.Generator) -> None:
        """Drive `count` walkers, and add the most uncertain frame of each to the batch."""
        run, walkers = self._run, self._walkers(system, count, rng)
        windows, offers = math.ceil(run.targets.pace * _DRIVEN_FS / walkers.window_fs), []
        for window in range(windows):
            run.progress("Driving", window, windows)
            offers.append(walkers.advance())
        run.progress("Driving", windows, windows)
        found.time_ps, found.restarts = walkers.time_ps, walkers.restarts
        best = [max(own, key=lambda one: one.priority) for own in zip(*offers, strict=True)]
        found.flags = sum(one.is_flagged(found.threshold) for one in best)
        if run.settings.threshold is None:
            found.threshold = min(found.threshold, math.nextafter(min(one.uncertainty for one in best), 0))
        found.batch += [one for one in best if one.is_flagged(found.threshold)]

    def _walkers(self, system: System, count: int, rng: np.random.Generator) -> Walkers:
        """Each starts at a labelled frame, with a restraint on one coordinate and a goal along it."""
        targets = self._run.targets
        if targets.is_periodic:
            frames = np.array(
                [one.positions for one in (targets.start, *targets.like_start(self._run.folder.labels))]
            )
        else:
            frames = without_separate(system.model.geometries)
        energies = system.predict(frames).energy
        starts, restraints = np.zeros((count, *frames.shape[1:])), []
        for coordinate, rows, own_goals in _stratified(targets.weights, count, rng):
            for row, goal in zip(rows, own_goals, strict=True):
                # Half start anywhere, and so carry other conformers along with them.
                is_far = rng.random() < 0.5
                gaps = 0 if is_far else coordinate.difference(coordinate.values(frames), goal)
                costs = (energies + coordinate.stiffness * gaps**2 / 2) / _START_ENERGY_SCALE
                starts[row] = frames[np.argmin(costs - rng.gumbel(size=len(frames)))]  # drawn as exp(−cost)
            # A hydrogen's transfer has so sharp a barrier that the usual restraint would slip off it.
            moves_hydrogen = len(coordinate.terms) > 1 and 1 in system.atoms.numbers[list(coordinate.terms)]
            centres, stiffness, goals = np.zeros((3, count))  # the other walkers feel nothing
            centres[rows], goals[rows] = coordinate.values(starts[rows]), own_goals
            stiffness[rows] = coordinate.stiffness * (2 if moves_hydrogen else 1)
            restraints.append(Restraint(coordinate, centres, stiffness, goals))
        return Walkers(self._run, system, starts, LOST, rng, restraints)


def _stratified(
    weights: dict[Coordinate, float], count: int, rng: np.random.Generator
) -> list[tuple[Coordinate, np.ndarray, np.ndarray]]:
    """Each coordinate that gets walkers, with those and their goals: one in each part of all spans."""
    bounds = np.cumsum([0, *weights.values()])
    draws = (np.arange(count) + rng.random(count)) / count * bounds[-1]
    rng.shuffle(draws)  # labels in a row would be held out together, as a trajectory is
    plans = []
    for coordinate, (low, high) in zip(weights, pairwise(bounds), strict=True):
        if len(rows := np.flatnonzero((low <= draws) & (draws < high))):
            first, last = coordinate.limits
            if coordinate.kind == "distance" and len(coordinate.terms) == 1:
                last += _BOND_FORCE / coordinate.stiffness  # a pulled bond lags behind the restraint's centre
            plans.append((coordinate, rows, np.interp(draws[rows], (low, high), (first, last))))
    return plans
