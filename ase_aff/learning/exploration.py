"""Dynamics with the current model, to find where it is unsure."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from ase import Atoms

from ase_aff.calculator import AFFCalculator
from ase_aff.data.selection import diverse_subset
from ase_aff.dynamics import start_dynamics
from ase_aff.errors import AFFError
from ase_aff.learning.geometries import displaced
from ase_aff.learning.settings import Settings
from ase_aff.models.base import Model
from ase_aff.models.prediction import is_unsure
from ase_aff.molecule.geometry import copy_geometry
from ase_aff.molecule.integrity import Integrity
from ase_aff.progress import Progress

_WINDOW_FS = 25  # a few bond vibrations; each window offers its most uncertain frame
_WINDOWS_PER_LABEL = 16
_SHORTLIST_PER_LABEL = 4
_WIDEST_THRESHOLD = 0.15  # eV/Å
_TRUSTED = 2  # a walker goes back beyond this many times the widest of the thresholds


@dataclass(frozen=True, eq=False)
class Candidate:
    """A whole geometry that a walker met."""

    positions: np.ndarray
    uncertainty: float
    at_edge: bool  # at a wall, or just before a walker tore or gave NaN: a flag whatever the uncertainty

    def is_flagged(self, threshold: float) -> bool:
        return is_unsure(self.uncertainty, self.at_edge, threshold)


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
    walkers = [_Walker(model, start, home, integrity, settings, ceiling, rng) for home in homes]
    usual = max(_WINDOWS_PER_LABEL * max(size, 5), 8 * len(walkers))
    stable_after = math.ceil(1000 * (settings.stable_time_ps or 0) / walkers[0].window_fs)
    most = max(usual, stable_after)
    wanted_flags = size if settings.threshold else 1
    candidates: list[Candidate] = []
    for window in range(most):
        progress("Exploring", window, usual if window < usual else most)
        walker = walkers[window % len(walkers)]
        candidate, went_back = walker.advance()
        candidates.append(candidate)
        found.flags += candidate.is_flagged(found.threshold)
        found.returns += went_back
        found.time_ps += walker.window_fs / 1000
        is_stable = window + 1 == stable_after and not found.flags
        if is_stable or (window + 1 >= usual and found.flags >= wanted_flags):
            break
    progress("Exploring", len(candidates), len(candidates))
    if is_stable:
        return found
    found.walkers = [walker.trail[-1] for walker in walkers]

    candidates.sort(key=lambda candidate: (candidate.at_edge, candidate.uncertainty), reverse=True)
    shortlist = candidates[: _SHORTLIST_PER_LABEL * size]
    if settings.threshold is None:
        # The model's own threshold marks what is rare for its data. Labels help well below that.
        found.threshold = min(found.threshold, candidates[len(shortlist)].uncertainty)
    shortlist = [one for one in shortlist if one.is_flagged(found.threshold)]
    chosen = diverse_subset(np.array([one.positions for one in shortlist]), size, rng)
    found.batch = [shortlist[index] for index in chosen]
    return found


class _Walker:
    def __init__(
        self,
        model: Model,
        start: Atoms,
        home: np.ndarray,
        integrity: Integrity,
        settings: Settings,
        ceiling: float,
        rng: np.random.Generator,
    ) -> None:
        self._steps = max(1, round(_WINDOW_FS / settings.timestep_fs))
        self.window_fs = self._steps * settings.timestep_fs
        self.trail = [start.positions, home]  # trusted geometries to go back to, the latest last
        self._atoms = copy_geometry(start, home, motion=True)
        self._atoms.calc = AFFCalculator(model)
        self._integrity = integrity
        self._settings = settings
        self._ceiling = ceiling
        self._rng = rng
        self._restart()

    def advance(self) -> tuple[Candidate, bool]:
        """Run one window. Returns its best candidate, and whether the walker had to go back."""
        path, trusted = [], True
        for _ in range(self._steps):
            try:
                self._dynamics.step()
            except AFFError:  # the calculator no longer knows the molecule
                trusted = False
                break
            results = self._atoms.calc.results
            uncertainty = float(results["forces_uncertainty"].max())
            if math.isfinite(uncertainty):
                path.append(
                    Candidate(self._atoms.get_positions(), uncertainty, bool(results["touches_wall"]))
                )
            if is_unsure(uncertainty, results["touches_wall"], self._ceiling):
                trusted = False
                break
        if trusted and self._integrity.holds(path[-1].positions):
            self.trail.append(path[-1].positions)
        else:
            trusted = False
            del self.trail[max(1, len(self.trail) - 2) :]
            self._restart()
        for candidate in sorted(path, key=lambda one: (one.at_edge, one.uncertainty), reverse=True):
            if self._integrity.holds(candidate.positions):
                edge = candidate.at_edge or (not trusted and candidate.uncertainty <= self._ceiling)
                return Candidate(candidate.positions, candidate.uncertainty, edge), not trusted
        # Not one step was whole, so the model needs data right where the walker stood.
        nearby = displaced(self._atoms, self._integrity, self._settings.temperature_K, self._rng)
        sigmas = self._atoms.calc.get_property("forces_uncertainty", Atoms(self._atoms.numbers, nearby))
        return Candidate(nearby, float(sigmas.max()), True), True

    def _restart(self) -> None:
        self._atoms.positions = self.trail[-1]
        self._dynamics: Any = start_dynamics(
            self._atoms,
            temperature_K=self._settings.temperature_K,
            timestep_fs=self._settings.timestep_fs,
            rng=self._rng,
        )
