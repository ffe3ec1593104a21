"""The first labels of a run, which no model chooses."""

from itertools import zip_longest

import numpy as np
from ase import Atoms

from ase_aff.data.labels import labels_of
from ase_aff.domains.assembly import MIN_FRAMES
from ase_aff.errors import AFFError
from ase_aff.geometry.geometries import copy_geometry, geometry_key
from ase_aff.labelling.folder import RunFolder
from ase_aff.learning.explorers.targets import Drive
from ase_aff.molecule.integrity import Integrity

_DISPLACEMENT_AT_300_K = 0.03  # Å along each axis, about a bond's thermal amplitude


_SEEDS = 5
_SEEDS_AT_EACH_END = 4


def seeds_wanted(
    folder: RunFolder, drive: Drive, integrity: Integrity, temperature_K: float, rng: np.random.Generator
) -> list[np.ndarray]:
    """Positions (N, 3) at and near the start and any new product, in turns in case the budget is small."""
    state, have = folder.state, sum(labels_of(frame)[1] is not None for frame in folder.labels)
    wanted = MIN_FRAMES if state.requested else _SEEDS_AT_EACH_END if drive.products else _SEEDS
    starts = [state.start[index % len(state.start)] for index in range(wanted - have)]
    groups = [[displaced(start, integrity, temperature_K, rng) for start in starts]]
    if not (have or state.requested):
        groups[0][0] = state.start[0].positions
    tried = {
        geometry_key(atoms)
        for atoms in (*folder.labels, *(failure["geometry"] for failure in state.failures))
    }
    for positions in drive.products:
        product = copy_geometry(state.start[0], positions, motion=True)
        if geometry_key(product) not in tried:
            near = [displaced(product, integrity, temperature_K, rng) for _ in range(_SEEDS_AT_EACH_END - 1)]
            groups.append([positions, *near])
    return [seed for turn in zip_longest(*groups) for seed in turn if seed is not None]


def displaced(
    atoms: Atoms, integrity: Integrity, temperature_K: float, rng: np.random.Generator
) -> np.ndarray:
    """Random whole positions (N, 3) near those of `atoms`, which must be whole, within their constraints."""
    size = _DISPLACEMENT_AT_300_K * np.sqrt(np.clip(temperature_K, 100, 1000) / 300)
    for shrinking in 0.95 ** np.arange(100):
        moved = copy_geometry(atoms, motion=True)
        moved.set_positions(atoms.positions + rng.normal(scale=size * shrinking, size=(len(atoms), 3)))
        if integrity.holds(moved.positions):
            return moved.positions
    raise AFFError("The starting geometries are not all the same molecule. Start from one of them.")
