"""Exploring crystals, liquids and slabs, from several starts at once."""

import math

import numpy as np
from ase import Atoms

from ase_aff.geometry.cells import why_no_pressure
from ase_aff.learning.explorers.base import Exploration
from ase_aff.learning.explorers.thermal import ThermalExplorer
from ase_aff.learning.explorers.walkers import Candidate, Walkers, best_first
from ase_aff.models.model import Model
from ase_aff.models.system import System

# Times the run's temperature. A large cell has rarer events than a small one shows, and users also ask for
# cold properties.
_HOTTEST, _COLDEST = 1.2, 0.5


class PeriodicExplorer(ThermalExplorer):
    """The starts take the walkers in turn. Those in a cell with no vacuum change it, under a barostat."""

    takes_many_rounds = True

    def _walkers(self, model: Model, ceiling: float, rng: np.random.Generator) -> list[Walkers]:
        run, starts, groups = self._run, self._run.targets.starts, []
        count = max(run.settings.walkers, len(starts))
        for index, start in enumerate(starts):
            earlier = [one for one in run.folder.state.walkers if one.info["start"] == index]
            frames = [*earlier, *[start] * count][: len(range(index, count, len(starts)))]
            groups.append(
                Walkers(
                    run,
                    System(model, start),
                    np.array([frame.positions for frame in frames]),
                    ceiling,
                    rng,
                    heat=self._heat(len(frames), rng),
                    cells=None if why_no_pressure(start) else np.array([frame.cell for frame in frames]),
                )
            )
        return groups

    def _heat(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Drawn anew for each round, so that what has melted is also quenched."""
        if self._run.settings.stable_time_ps:  # which is a promise about one temperature
            return np.ones(count)
        return rng.permutation(np.linspace(_HOTTEST, _COLDEST, max(count, 3))[:count])

    def _stored(self, groups: list[Walkers]) -> list[Atoms]:
        frames = []
        for index, walkers in enumerate(groups):
            for frame in walkers.geometries:
                frame.info["start"] = index
                frames.append(frame)
        return frames

    def _choose(
        self, found: Exploration, offers: list[list[Candidate]], size: int, rng: np.random.Generator
    ) -> list[Candidate]:
        """Each walker's most uncertain frame, then each one's next: or the hottest would get every label."""
        # If few walkers are flagged the batch is small, since a few labels teach what one of them has found.
        turns = math.ceil(size / len(offers[0])) + 1
        ranked = [best_first(own)[:turns] for own in zip(*offers, strict=True)]
        in_turn = [one for turn in zip(*ranked, strict=True) for one in best_first(turn)]
        if self._run.settings.threshold is None:
            least = min(one.uncertainty for one in in_turn[:size])
            found.threshold = min(found.threshold, float(np.nextafter(least, 0)))
        return [one for one in in_turn if one.is_flagged(found.threshold)][:size]
