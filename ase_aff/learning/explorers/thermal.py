"""Exploring by plain dynamics with the current model, to find where it is unsure."""

import math

import numpy as np
from ase import Atoms

from ase_aff.data.selection import diverse_subset
from ase_aff.geometry.geometries import Geometries
from ase_aff.learning.explorers.base import SEEDS, WIDEST_THRESHOLD, Exploration, Explorer
from ase_aff.learning.explorers.walkers import Candidate, Walkers, best_first
from ase_aff.models.model import Model, parts_of
from ase_aff.models.system import System

_SMALLEST_BATCH, _LARGEST_BATCH = 5, 25
_WINDOWS_PER_LABEL = 16
_SHORTLIST_PER_LABEL = 4
_RESTART_FACTOR = 2  # a walker goes back beyond this many times the widest of the thresholds


class ThermalExplorer(Explorer):
    """Its walkers go on from round to round. With a stable time, they run for that long unless flagged."""

    def seeds(self) -> list[Atoms]:
        return self._seeds_at_start(SEEDS, self._run.rng())

    def explore(self, model: Model) -> Exploration:
        """Run the walkers, and choose uncertain and diverse geometries from their paths."""
        run, settings, rng = self._run, self._run.settings, self._run.rng()
        size = self._batch_size(run.remaining, _SMALLEST_BATCH, _LARGEST_BATCH)
        found = Exploration(self._threshold(model))
        ceiling = _RESTART_FACTOR * max(found.threshold, model.validation.threshold, WIDEST_THRESHOLD)
        groups = self._walkers(model, ceiling, rng)
        count = sum(len(walkers.positions) for walkers in groups)
        usual = max(math.ceil(_WINDOWS_PER_LABEL * max(size, _SMALLEST_BATCH) / count), 8)
        stable_after = math.ceil(1000 * (settings.stable_time_ps or 0) / groups[0].window_fs / count)
        most = max(usual, stable_after)
        wanted_flags = size if settings.threshold else 1
        offers: list[list[Candidate]] = []
        for window in range(1, most + 1):
            run.progress("Exploring", window - 1, usual if window <= usual else most)
            offers.append([one for walkers in groups for one in walkers.advance()])
            found.flags += sum(candidate.is_flagged(found.threshold) for candidate in offers[-1])
            is_stable = window == stable_after and not found.flags
            if is_stable or (window >= usual and found.flags >= wanted_flags):
                break
        run.progress("Exploring", window, window)
        found.time_ps = sum(walkers.time_ps for walkers in groups)
        found.restarts = sum(walkers.restarts for walkers in groups)
        if not is_stable:
            found.walkers, found.batch = self._stored(groups), self._choose(found, offers, size, rng)
        return found

    def _walkers(self, model: Model, ceiling: float, rng: np.random.Generator) -> list[Walkers]:
        """Those of the last round, and new ones at the starting frames; in a group for each set of atoms."""
        run, start = self._run, self._run.targets.start
        new = [atoms.positions for atoms in run.targets.starts] * run.settings.walkers
        positions = np.array([*run.folder.state.walkers, *new][: run.settings.walkers])
        system = System(model, start, parts_of(model).domain.match(start)[1][0])
        return [Walkers(run, system, positions, ceiling, rng)]

    def _stored(self, groups: list[Walkers]) -> list:
        """What the run folder keeps of them."""
        return groups[0].positions

    def _choose(
        self, found: Exploration, offers: list[list[Candidate]], size: int, rng: np.random.Generator
    ) -> list[Candidate]:
        """A batch from what the walkers offered in each window. It may lower the threshold of `found`."""
        targets = self._run.targets
        candidates = best_first(one for offered in offers for one in offered)
        shortlist = candidates[: _SHORTLIST_PER_LABEL * size]
        if self._run.settings.threshold is None:
            # The model's own threshold marks what is rare for its data. Labels help well below that.
            found.threshold = min(found.threshold, candidates[len(shortlist)].uncertainty)
        shortlist = [one for one in shortlist if one.is_flagged(found.threshold)]
        frames = Geometries(targets.start.numbers, np.array([one.positions for one in shortlist]))
        return [
            shortlist[index] for index in diverse_subset(targets.domain.fingerprints([frames]), size, rng)
        ]
