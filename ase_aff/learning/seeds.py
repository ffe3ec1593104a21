"""The first labels of a run, which no model chooses."""

from itertools import zip_longest

import numpy as np

from ase_aff.data.assembly import MIN_FRAMES
from ase_aff.data.labels import labels_of
from ase_aff.learning.drive import Drive
from ase_aff.learning.folder import RunFolder
from ase_aff.learning.geometries import displaced
from ase_aff.molecule.geometry import copy_geometry, geometry_key
from ase_aff.molecule.integrity import Integrity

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
