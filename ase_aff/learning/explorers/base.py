"""What the loop asks of a way to explore."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field

import numpy as np
from ase import Atoms

from ase_aff.data.labels import labels_of
from ase_aff.domains.assembly import MIN_FRAMES
from ase_aff.geometry.geometries import copy_geometry
from ase_aff.learning.explorers.seeds import periodic_seeds
from ase_aff.learning.explorers.walkers import Candidate, displaced
from ase_aff.learning.run import Run
from ase_aff.minima.result import Conformers
from ase_aff.models.model import Model
from ase_aff.models.prediction import Prediction
from ase_aff.paths.result import Profile
from ase_aff.wording import counted, in_milli

# eV/Å. A model of a few labels has so wide a threshold of its own that it would pass for stable.
WIDEST_THRESHOLD = 0.15
SEEDS = 5


@dataclass
class Exploration:
    """What one round found."""

    threshold: float  # in eV/Å; the batch is over this, or at a wall
    walkers: list = field(default_factory=list)  # where they go on from in the next round
    batch: list[Candidate] = field(default_factory=list)  # empty if the dynamics was stable
    time_ps: float = 0.0
    flags: int = 0
    restarts: int = 0

    def describe(self) -> str:
        if not self.time_ps:
            return f"labelling {len(self.batch)} of the model's own saddles, minima and scanned points."
        return (
            f"explored {self.time_ps:.3g} ps, with {counted(self.flags, 'flag')} and "
            f"{counted(self.restarts, 'restart')}. Labelling {len(self.batch)} at a threshold of "
            f"{in_milli(self.threshold)} meV/Å."
        )


class Explorer(ABC):
    """Chooses the geometries to label. The defaults are those of a run that has nowhere it must reach."""

    takes_many_rounds = False
    keeps_numbering = False  # whether a frame's numbering says which atom went where
    seeded = "the start"

    def __init__(self, run: Run) -> None:
        self._run = run

    @abstractmethod
    def seeds(self) -> list[Atoms]:
        """The geometries that must still be labelled before any fit."""

    @abstractmethod
    def explore(self, model: Model) -> Exploration:
        """Choose the next batch."""

    def predict(self, model: Model, frames: list[Atoms]) -> Prediction:
        return model.predict(frames)

    def is_complete(self, model: Model) -> bool:
        """Whether the run may stop once the error is small enough."""
        return True

    def uncrossed(self) -> list[str]:
        """The names of the coordinates along which the labels leave a gap."""
        return []

    def conclude(self, model: Model) -> tuple[list[str], list[Profile], str]:
        """By the last model: the uncrossed coordinates, the profiles, and text to add to the message."""
        return [], [], ""

    def conformers(self, model: Model) -> Conformers | None:
        """Those of the last model, if the run is for them."""
        return None

    def _seeds_at_start(self, count: int, rng: np.random.Generator) -> list[Atoms]:
        """As many as give a new run `count` labels with forces. A run under way only replaces failures."""
        run, starts = self._run, self._run.targets.starts
        if run.targets.is_periodic:
            return periodic_seeds(run, count)
        have = sum(labels_of(frame).forces is not None for frame in run.folder.labels)
        is_under_way = run.folder.state.requested > 0
        seeds = [
            displaced(starts[index % len(starts)], run.targets.is_whole, run.settings.temperature_K, rng)
            for index in range((MIN_FRAMES if is_under_way else count) - have)
        ]
        if not (have or is_under_way):
            seeds[0] = starts[0].positions
        return [copy_geometry(starts[0], seed) for seed in seeds]

    def _threshold(self, model: Model) -> float:
        return self._run.settings.threshold or min(model.validation.threshold, WIDEST_THRESHOLD)

    def _batch_size(self, available: int, smallest: int, largest: int) -> int:
        """Half of the labels so far, within limits. A large budget raises the upper one."""
        run = self._run
        if run.settings.batch_size:
            return min(run.settings.batch_size, available)
        largest = max(largest, run.settings.labels // 10)
        size = max(smallest, run.workers, min(largest, len(run.folder.labels) // 2))
        return available if available < 1.5 * size else size
