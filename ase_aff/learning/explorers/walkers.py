"""Dynamics that offers its most uncertain geometries, and goes back when it leaves what the model knows."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from ase import Atoms

from ase_aff.domains.base import IsWhole
from ase_aff.errors import AFFError
from ase_aff.geometry.geometries import copy_geometry
from ase_aff.learning.run import Run
from ase_aff.models.prediction import is_unsure
from ase_aff.models.system import System
from ase_aff.sampling.coordinates import Restraint
from ase_aff.sampling.replicas import Replicas
from ase_aff.sampling.sphere import Sphere

_WINDOW_FS = 25  # a few bond vibrations; each window offers its most uncertain frame
_CHECK_FS = 5  # between looks at the uncertainty: half of the fastest vibration
# A driven walker has little time to stray across its coordinate, so it is hotter and less damped.
_FRICTION, _DRIVEN_FRICTION = 10.0, 2.0  # per ps
_DRIVEN_HEAT = 2.0  # the most by which its temperature is multiplied
_DISPLACEMENT_AT_300_K = 0.03  # Å along each axis, about a bond's thermal amplitude
# The source, in labels.db, of a geometry at a wall or just before a walker tore or gave NaN.
_AT_LIMIT = "edge"


@dataclass(frozen=True, eq=False)
class Candidate:
    """A whole geometry (N, 3) that may be labelled, and its largest force uncertainty in eV/Å."""

    positions: np.ndarray
    uncertainty: float
    source: str

    @property
    def priority(self) -> tuple[bool, float]:
        """The greatest is labelled first: any at the model's limit, and then the most uncertain."""
        return self.source == _AT_LIMIT, self.uncertainty

    def is_flagged(self, threshold: float) -> bool:
        return is_unsure(self.uncertainty, self.source == _AT_LIMIT, threshold)


class Walkers:
    """One from each of `starts` (n, N, 3). They go back beyond an uncertainty of `ceiling`, in eV/Å.

    Attributes:
        time_ps: How long they have run, all together.
        restarts: How many times one had to go back.
    """

    def __init__(
        self,
        run: Run,
        system: System,
        starts: np.ndarray,
        ceiling: float,
        rng: np.random.Generator,
        restraints: Sequence[Restraint] = (),
    ) -> None:
        settings = run.settings
        self._steps = max(1, round(_CHECK_FS / settings.timestep_fs))
        self._check_fs = self._steps * settings.timestep_fs
        self._checks = max(1, round(_WINDOW_FS / self._check_fs))
        self.window_fs = self._checks * self._check_fs
        self.time_ps, self.restarts = 0.0, 0
        self._system, self._is_whole, self._settings = system, run.targets.is_whole, settings
        self._ceiling, self._rng = ceiling, rng
        heat = rng.uniform(1, _DRIVEN_HEAT, len(starts)) if restraints else 1
        self._replicas = Replicas(
            system,
            starts,
            temperature_K=settings.temperature_K * heat,
            timestep_fs=settings.timestep_fs,
            friction_per_ps=_DRIVEN_FRICTION if restraints else _FRICTION,
            rng=rng,
            restraints=restraints,
            sphere=Sphere(settings.confine) if settings.confine else None,
        )
        if not restraints:  # where the last round ended may lead nowhere
            for checkpoints in self._replicas.checkpoints:
                checkpoints.insert(0, system.atoms.positions)

    @property
    def positions(self) -> list[np.ndarray]:
        """Where each one stands, (N, 3)."""
        return list(self._replicas.positions.copy())

    def advance(self) -> list[Candidate]:
        """Run one window, and return each walker's best candidate."""
        replicas = self._replicas
        paths: list[list[Candidate]] = [[] for _ in replicas.positions]
        lost = np.zeros(len(paths), dtype=bool)
        for _ in range(self._checks):
            for restraint in replicas.restraints:
                restraint.advance(self._check_fs)
            replicas.run(self._steps)
            sigmas, at_wall = replicas.prediction.largest_uncertainty, replicas.prediction.touches_wall
            for row in np.flatnonzero(~lost & np.isfinite(sigmas)).tolist():
                source = _AT_LIMIT if at_wall[row] else "explored"
                paths[row].append(Candidate(replicas.positions[row].copy(), float(sigmas[row]), source))
            lost |= replicas.prediction.is_unsure(self._ceiling)
            if lost.all():
                break
        lost[~lost] = [not self._is_whole(one) for one in replicas.positions[~lost]]
        replicas.guard(lost, rewind=2)
        self.time_ps += len(paths) * self.window_fs / 1000
        self.restarts += int(lost.sum())
        return [self._best(*walker) for walker in zip(paths, lost, self.positions, strict=True)]

    def _best(self, path: list[Candidate], was_lost: bool, position: np.ndarray) -> Candidate:
        for one in sorted(path, key=lambda one: one.priority, reverse=True):
            if self._is_whole(one.positions):
                tore = was_lost and one.uncertainty <= self._ceiling
                return Candidate(one.positions, one.uncertainty, _AT_LIMIT if tore else one.source)
        # Not one step was whole, so the model needs data right where the walker stood.
        stood = copy_geometry(self._system.atoms, position, motion=True)
        nearby = displaced(stood, self._is_whole, self._settings.temperature_K, self._rng)
        return Candidate(nearby, float(self._system.uncertainty(nearby[None])[0]), _AT_LIMIT)


def displaced(atoms: Atoms, is_whole: IsWhole, temperature_K: float, rng: np.random.Generator) -> np.ndarray:
    """Random whole positions (N, 3) near those of `atoms`, which must be whole, within their constraints."""
    size = _DISPLACEMENT_AT_300_K * np.sqrt(np.clip(temperature_K, 100, 1000) / 300)
    for shrinking in 0.95 ** np.arange(100):
        moved = copy_geometry(atoms, motion=True)
        moved.set_positions(atoms.positions + rng.normal(scale=size * shrinking, size=(len(atoms), 3)))
        if is_whole(moved.positions):
            return moved.positions
    raise AFFError("The starting geometries are not all the same molecule. Start from one of them.")
