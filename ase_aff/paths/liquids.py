"""A liquid has no minimum or saddle that matters, so its profile is the free energy alone."""

import numpy as np

from ase_aff.models.system import System
from ase_aff.paths.search import SCAN_POINTS
from ase_aff.sampling.coordinates import Coordinate, Restraint
from ase_aff.sampling.replicas import Replicas, pace_of

# In this many fs a liquid takes over this share of its atoms this many Å away. A hot crystal's only
# vibrate, and a slab's adsorbates are too few.
_TRIAL_FS, _FLOWING_SHARE, _FLOWED = 3000, 0.25, 1.2
_LOW_FRICTION = 1.0  # per ps, which hardly slows diffusion
_STEPS_TO_A_POINT = 50


def is_liquid(system: System, temperature_K: float, rng: np.random.Generator) -> bool:
    """Whether the system is periodic, and its atoms flow at this temperature."""
    if not system.is_periodic:
        return False
    start, step_fs = system.atoms.positions, pace_of(system.atoms)
    replicas = Replicas(
        system,
        start[None],
        temperature_K=temperature_K,
        rng=rng,
        timestep_fs=step_fs,
        friction_per_ps=_LOW_FRICTION,
    )
    replicas.run(round(_TRIAL_FS / step_fs), uncertainty=False)
    moves = replicas.positions[0] - start
    distances = np.linalg.norm(moves - np.median(moves, axis=0), axis=1)
    return bool(np.mean(distances > _FLOWED) > _FLOWING_SHARE)


def steered(
    system: System, coordinate: Coordinate, temperature_K: float, rng: np.random.Generator
) -> np.ndarray:
    """Geometries (P, N, 3) over a coordinate's span, from dynamics that draw the start to either end."""
    start, targets = system.atoms.positions[None], np.linspace(*coordinate.limits, SCAN_POINTS)
    nearest = int(np.abs(coordinate.difference(targets, coordinate.values(start))).argmin())
    path, step_fs = np.empty((SCAN_POINTS, *start.shape[1:])), pace_of(system.atoms)
    for way in (range(nearest, SCAN_POINTS), range(nearest, -1, -1)):
        restraint = Restraint.at(coordinate, coordinate.values(start))
        replicas = Replicas(
            system, start, temperature_K=temperature_K, rng=rng, timestep_fs=step_fs, restraints=[restraint]
        )
        for index in way:
            restraint.centres[:] = targets[index]
            replicas.run(_STEPS_TO_A_POINT)
            replicas.guard(replicas.prediction.is_unsure(3 * system.threshold))
            path[index] = replicas.positions[0]
    return path
