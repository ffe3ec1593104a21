"""Plain dynamics with the current model, to find where it is unsure."""

import math
from dataclasses import dataclass, field

import numpy as np
from ase import Atoms

from ase_aff.data.selection import diverse_subset
from ase_aff.learning.settings import Settings
from ase_aff.learning.walkers import Candidate, Walkers
from ase_aff.models.arrays import ArrayModel
from ase_aff.models.base import Model
from ase_aff.molecule.integrity import Integrity
from ase_aff.progress import Progress
from ase_aff.sampling.system import System

_WINDOWS_PER_LABEL = 16
_SHORTLIST_PER_LABEL = 4
_WIDEST_THRESHOLD = 0.15  # eV/Å
_TRUSTED = 2  # a walker goes back beyond this many times the widest of the thresholds


@dataclass
class Exploration:
    """What one round of dynamics found."""

    threshold: float  # the batch is over this, or at an edge
    walkers: list[np.ndarray] = field(default_factory=list)
    batch: list[Candidate] = field(default_factory=list)  # empty if the dynamics was stable
    time_ps: float = 0.0
    flags: int = 0
    returns: int = 0


def flag_threshold(model: Model, settings: Settings) -> float:
    """A model of a few labels has so wide a threshold that it would pass for stable."""
    return settings.threshold or min(model.validation.threshold, _WIDEST_THRESHOLD)


def explore(
    model: Model,
    start: Atoms,
    homes: list[np.ndarray],
    integrity: Integrity,
    settings: Settings,
    size: int,
    rng: np.random.Generator,
    progress: Progress,
) -> Exploration:
    """Run a walker from each of `homes`, and choose up to `size` uncertain and diverse geometries.

    With a stable time set, the walkers go on for that long in all, unless they raise a flag.
    """
    found = Exploration(flag_threshold(model, settings))
    ceiling = _TRUSTED * max(found.threshold, model.validation.threshold, _WIDEST_THRESHOLD)
    system = System(model, start, ArrayModel(model).match(start)[1][0])
    walkers = Walkers(system, np.array(homes), integrity, settings, ceiling, rng)
    usual = max(math.ceil(_WINDOWS_PER_LABEL * max(size, 5) / len(homes)), 8)
    stable_after = math.ceil(1000 * (settings.stable_time_ps or 0) / walkers.window_fs / len(homes))
    most = max(usual, stable_after)
    wanted_flags = size if settings.threshold else 1
    candidates: list[Candidate] = []
    for window in range(1, most + 1):
        progress("Exploring", window - 1, usual if window <= usual else most)
        offered, went_back = walkers.advance()
        candidates += offered
        found.flags += sum(candidate.is_flagged(found.threshold) for candidate in offered)
        found.returns += int(went_back.sum())
        found.time_ps += len(homes) * walkers.window_fs / 1000
        is_stable = window == stable_after and not found.flags
        if is_stable or (window >= usual and found.flags >= wanted_flags):
            break
    progress("Exploring", window, window)
    if is_stable:
        return found
    found.walkers = [trail[-1] for trail in walkers.trails]

    candidates.sort(key=lambda candidate: candidate.priority, reverse=True)
    shortlist = candidates[: _SHORTLIST_PER_LABEL * size]
    if settings.threshold is None:
        # The model's own threshold marks what is rare for its data. Labels help well below that.
        found.threshold = min(found.threshold, candidates[len(shortlist)].uncertainty)
    shortlist = [one for one in shortlist if one.is_flagged(found.threshold)]
    chosen = diverse_subset(np.array([one.positions for one in shortlist]), size, rng)
    found.batch = [shortlist[index] for index in chosen]
    return found
