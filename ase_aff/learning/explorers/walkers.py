"""Dynamics that offers its most uncertain geometries, and goes back when it leaves what the model knows."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from ase import Atoms

from ase_aff.domains.base import IsWhole
from ase_aff.errors import AFFError
from ase_aff.geometry.geometries import copy_geometry
from ase_aff.learning.run import Run
from ase_aff.models.prediction import is_unsure
from ase_aff.models.system import System
from ase_aff.sampling.barostat import Barostat
from ase_aff.sampling.coordinates import Restraint
from ase_aff.sampling.replicas import Replicas
from ase_aff.sampling.sphere import Sphere

# Times are for the pace of hydrogen, and stretch with that of the run.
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
    """A whole geometry (N, 3) that may be labelled, and its largest force uncertainty in eV/Å.

    It has the elements and the cell of `like`, or else of the run's first start.
    """

    positions: np.ndarray
    uncertainty: float
    source: str
    like: Atoms | None = None

    @property
    def priority(self) -> tuple[bool, float]:
        """The greatest is labelled first: any at the model's limit, and then the most uncertain."""
        return self.source == _AT_LIMIT, self.uncertainty

    def is_flagged(self, threshold: float) -> bool:
        return is_unsure(self.uncertainty, self.source == _AT_LIMIT, threshold)


def best_first(candidates: Iterable[Candidate]) -> list[Candidate]:
    return sorted(candidates, key=lambda one: one.priority, reverse=True)


class Walkers:
    """One from each of `starts` (n, N, 3). They go back beyond an uncertainty of `ceiling`, in eV/Å.

    heat: (n,) what each one's temperature is multiplied by.
    cells: (n, 3, 3) those that they start in, if they are to change them.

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
        heat: np.ndarray | float = 1,
        cells: np.ndarray | None = None,
    ) -> None:
        settings, pace = run.settings, run.targets.pace
        self._steps = max(1, round(pace * _CHECK_FS / settings.timestep_fs))
        self._check_fs = self._steps * settings.timestep_fs
        self._checks = max(1, round(pace * _WINDOW_FS / self._check_fs))
        self.window_fs = self._checks * self._check_fs
        self.time_ps, self.restarts = 0.0, 0
        self._system, self._is_whole, self._settings = system, run.targets.is_whole, settings
        self._ceiling, self._rng = ceiling, rng
        self._barostat = None if cells is None else Barostat(system, settings.pressure_GPa or 0)
        if restraints:
            heat = rng.uniform(1, _DRIVEN_HEAT, len(starts))
        self._replicas = Replicas(
            system,
            starts,
            temperature_K=settings.temperature_K * heat,
            timestep_fs=settings.timestep_fs,
            friction_per_ps=(_DRIVEN_FRICTION if restraints else _FRICTION) / pace,
            rng=rng,
            restraints=restraints,
            sphere=Sphere(settings.confine) if settings.confine else None,
            cells=cells,
        )
        if not restraints:  # where the last round ended may lead nowhere
            for checkpoints in self._replicas.checkpoints:
                checkpoints.insert(0, (system.atoms.positions, system.atoms.cell.array))

    @property
    def positions(self) -> list[np.ndarray]:
        """Where each one stands, (N, 3)."""
        return list(self._replicas.positions.copy())

    @property
    def geometries(self) -> list[Atoms]:
        """The same, with their elements and cells."""
        return [copy_geometry(self._like(row), one) for row, one in enumerate(self.positions)]

    def _like(self, row: int) -> Atoms:
        """The system's atoms, in this walker's cell."""
        if self._replicas.cells is None:
            return self._system.atoms
        atoms = self._system.atoms.copy()
        atoms.cell = self._replicas.cells[row]
        return atoms

    def advance(self) -> list[Candidate]:
        """Run one window, and return each walker's best candidate."""
        replicas = self._replicas
        paths: list[list[Candidate]] = [[] for _ in replicas.positions]
        lost = np.zeros(len(paths), dtype=bool)
        for _ in range(self._checks):
            for restraint in replicas.restraints:
                restraint.advance(self._check_fs)
            if self._barostat:
                replicas.strain(self._barostat)
            replicas.run(self._steps)
            sigmas, at_wall = replicas.prediction.largest_uncertainty, replicas.prediction.touches_wall
            for row in np.flatnonzero(~lost & np.isfinite(sigmas)).tolist():
                source = _AT_LIMIT if at_wall[row] else "explored"
                positions = replicas.positions[row].copy()
                paths[row].append(Candidate(positions, float(sigmas[row]), source, self._like(row)))
            lost |= replicas.prediction.is_unsure(self._ceiling)
            if lost.all():
                break
        for row in np.flatnonzero(~lost).tolist():
            lost[row] = not self._is_whole(replicas.positions[row], self._like(row))
        replicas.guard(lost, rewind=2)
        self.time_ps += len(paths) * self.window_fs / 1000
        self.restarts += int(lost.sum())
        return [self._best(row, path, lost[row]) for row, path in enumerate(paths)]

    def _best(self, row: int, path: list[Candidate], was_lost: bool) -> Candidate:
        for one in best_first(path):
            if self._is_whole(one.positions, one.like):
                tore = was_lost and one.uncertainty <= self._ceiling
                return replace(one, source=_AT_LIMIT) if tore else one
        # Not one step was whole, so the model needs data right where the walker stood.
        stood = copy_geometry(self._like(row), self._replicas.positions[row], motion=True)
        nearby = displaced(stood, self._is_whole, self._settings.temperature_K, self._rng)
        found = self._system.predict(nearby[None], True, stood.cell.array[None])
        return Candidate(nearby, float(found.largest_uncertainty[0]), _AT_LIMIT, stood)


def displaced(
    atoms: Atoms,
    is_whole: IsWhole,
    temperature_K: float,
    rng: np.random.Generator,
    size_at_300_K: np.ndarray | float = _DISPLACEMENT_AT_300_K,
) -> np.ndarray:
    """Random whole positions (N, 3) near those of `atoms`, which must be whole, within their constraints."""
    size = size_at_300_K * np.sqrt(np.clip(temperature_K, 100, 1000) / 300)
    for shrinking in 0.95 ** np.arange(100):
        moved = copy_geometry(atoms, motion=True)
        moved.set_positions(atoms.positions + rng.normal(scale=size * shrinking, size=(len(atoms), 3)))
        if is_whole(moved.positions, atoms):
            return moved.positions
    raise AFFError("The starting geometries are not all the same molecule. Start from one of them.")
