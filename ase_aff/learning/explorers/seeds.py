"""A periodic run's first geometries: rattled and strained, since a symmetric crystal has no forces."""

import math
from itertools import zip_longest

import numpy as np
from ase import Atoms

from ase_aff.domains.assembly import MIN_FRAMES
from ase_aff.geometry.cells import why_no_pressure
from ase_aff.geometry.geometries import copy_geometry, geometry_key
from ase_aff.geometry.neighbours import nearest_distances
from ase_aff.learning.explorers.walkers import displaced
from ase_aff.learning.run import Run

# Of an atom's distance to its nearest neighbour, along each axis: about what heat gives a metal at 300 K.
_RATTLE = 0.025
_FAR = 3.0  # Å, for an atom with no nearer neighbour
_STRETCH, _SHEAR = 0.03, 0.015  # the most by which all lengths change, and the typical change of shape


def periodic_seeds(run: Run, count: int) -> list[Atoms]:
    """Each new start and frames near it, about `count` in all; and any that failures left wanting."""
    folder, starts, rng = run.folder, run.targets.starts, run.rng()
    tried = set(map(geometry_key, [*folder.labels, *(one["geometry"] for one in folder.state.failures)]))
    near = max(math.ceil(count / len(starts)) - 1, 2)
    groups = [
        [start, *(_shaken(run, start, stretch, rng) for stretch in np.linspace(-_STRETCH, _STRETCH, near))]
        for start in starts
        if geometry_key(start) not in tried
    ]
    seeds = [seed for turn in zip_longest(*groups) for seed in turn if seed is not None]
    missing = MIN_FRAMES - len(folder.labels) - len(seeds)
    return seeds + [_shaken(run, starts[index % len(starts)], 0, rng) for index in range(missing)]


def _shaken(run: Run, start: Atoms, stretch: float, rng: np.random.Generator) -> Atoms:
    atoms = copy_geometry(start, motion=True)
    if not (why_no_pressure(start) or run.targets.coordinates):
        noise = rng.normal(scale=_SHEAR / 2, size=(3, 3))
        shear = noise + noise.T - 2 * noise.trace() / 3 * np.eye(3)
        atoms.set_cell(start.cell @ ((1 + stretch) * np.eye(3) + shear), scale_atoms=True)
    sizes = _RATTLE * rng.uniform(0.4, 1) * nearest_distances(start, _FAR)[:, None]
    atoms.positions = displaced(atoms, run.targets.is_whole, run.settings.temperature_K, rng, sizes)
    return atoms
