"""Dynamics that offers its most uncertain geometries, and goes back when it leaves what the model knows."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ase_aff.geometry.geometries import copy_geometry
from ase_aff.learning.seeds import displaced
from ase_aff.learning.settings import Settings
from ase_aff.models.prediction import is_unsure
from ase_aff.molecule.integrity import Integrity
from ase_aff.sampling.coordinates import Restraint, advance_centres
from ase_aff.sampling.replicas import Replicas
from ase_aff.sampling.sphere import Sphere
from ase_aff.sampling.system import System, largest_uncertainty

_WINDOW_FS = 25  # a few bond vibrations; each window offers its most uncertain frame
_CHECK_FS = 5  # between looks at the uncertainty: half of the fastest vibration
# A driven walker has little time to stray across its coordinate, so it is hotter and less damped.
_FRICTION, _DRIVEN_FRICTION = 10.0, 2.0  # per ps
_DRIVEN_HEAT = 2.0  # the most by which its temperature is multiplied


@dataclass(frozen=True, eq=False)
class Candidate:
    """A whole geometry (N, 3) that may be labelled, and its largest force uncertainty in eV/Å."""

    positions: np.ndarray
    uncertainty: float
    # "edge" is at a wall, or just before a walker tore or gave NaN: a flag whatever the uncertainty.
    source: str = "explored"

    @property
    def at_edge(self) -> bool:
        return self.source == "edge"

    @property
    def priority(self) -> tuple[bool, float]:
        """The greatest is labelled first: any edge, and then the most uncertain."""
        return self.at_edge, self.uncertainty

    def is_flagged(self, threshold: float) -> bool:
        return is_unsure(self.uncertainty, self.at_edge, threshold)


class Walkers:
    """One from each of `homes` (n, N, 3). They go back beyond an uncertainty of `ceiling`, in eV/Å.

    The centres of any restraints travel towards `targets`, an array (n,) for each.
    """

    def __init__(
        self,
        system: System,
        homes: np.ndarray,
        integrity: Integrity,
        settings: Settings,
        ceiling: float,
        rng: np.random.Generator,
        restraints: Sequence[Restraint] = (),
        targets: Sequence[np.ndarray] = (),
    ) -> None:
        self._steps = max(1, round(_CHECK_FS / settings.timestep_fs))
        self._check_fs = self._steps * settings.timestep_fs
        self._checks = max(1, round(_WINDOW_FS / self._check_fs))
        self.window_fs = self._checks * self._check_fs
        # Trusted geometries to go back to, the latest last.
        self.trails = [[home] if restraints else [system.atoms.positions, home] for home in homes]
        self._system, self._integrity, self._settings = system, integrity, settings
        self._ceiling, self._rng, self._targets = ceiling, rng, targets
        self._replicas = Replicas(
            system,
            homes,
            temperature_K=settings.temperature_K
            * (rng.uniform(1, _DRIVEN_HEAT, len(homes)) if restraints else 1),
            timestep_fs=settings.timestep_fs,
            friction_per_ps=_DRIVEN_FRICTION if restraints else _FRICTION,
            rng=rng,
            restraints=restraints,
            sphere=Sphere(settings.confine) if settings.confine else None,
        )

    def advance(self) -> tuple[list[Candidate], np.ndarray]:
        """Run one window. Returns each walker's best candidate, and which of them (n,) had to go back."""
        replicas = self._replicas
        paths: list[list[Candidate]] = [[] for _ in self.trails]
        trusted = np.ones(len(paths), dtype=bool)
        for _ in range(self._checks):
            advance_centres(replicas.restraints, self._targets, self._check_fs)
            replicas.run(self._steps)
            sigmas, at_wall = largest_uncertainty(replicas.prediction), replicas.prediction.touches_wall
            for row in np.flatnonzero(trusted & np.isfinite(sigmas)).tolist():
                source = "edge" if at_wall[row] else "explored"
                paths[row].append(Candidate(replicas.positions[row].copy(), float(sigmas[row]), source))
            trusted &= ~is_unsure(sigmas, at_wall, self._ceiling)
            if not trusted.any():
                break
        for row, (trail, path) in enumerate(zip(self.trails, paths, strict=True)):
            trusted[row] = trusted[row] and self._integrity.holds(path[-1].positions)
            if trusted[row]:
                trail.append(path[-1].positions)
            else:
                del trail[max(1, len(trail) - 2) :]
        if len(rows := np.flatnonzero(~trusted)):
            positions = np.array([self.trails[row][-1] for row in rows])
            for restraint in replicas.restraints:
                restraint.centres[rows] = restraint.coordinate.values(positions)
            replicas.restart(rows, positions)
        return [self._best(*walker) for walker in zip(paths, trusted, self.trails, strict=True)], ~trusted

    def _best(self, path: list[Candidate], trusted: bool, trail: list[np.ndarray]) -> Candidate:
        for one in sorted(path, key=lambda one: one.priority, reverse=True):
            if self._integrity.holds(one.positions):
                tore = not trusted and one.uncertainty <= self._ceiling
                return Candidate(one.positions, one.uncertainty, "edge" if tore else one.source)
        # Not one step was whole, so the model needs data right where the walker stood.
        stood = copy_geometry(self._system.atoms, trail[-1], motion=True)
        nearby = displaced(stood, self._integrity, self._settings.temperature_K, self._rng)
        return Candidate(
            nearby, float(largest_uncertainty(self._system.predict(nearby[None], True))[0]), "edge"
        )
