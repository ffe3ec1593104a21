"""Geometries like the reference's own, for the guide to label."""

import math

import numpy as np
from ase import units

from ase_aff.models.model import Model
from ase_aff.models.system import System
from ase_aff.progress import Progress
from ase_aff.sampling.coordinates import Coordinate, Restraint
from ase_aff.sampling.replicas import Replicas

_FEWEST_REPLICAS = 25
# Masses do not change what is sampled, and heavier hydrogens allow a longer step.
_LEAST_MASS, _TIMESTEP_FS, _STEPS_PER_FRAME = 4.0, 2.5, 40
# Scans and relaxations have no temperature, and rattled frames one that would tear the molecule.
_TEMPERATURES_K = (200.0, 1000.0)
_TETHER_PLAY = 0.1  # Å
_PROBE = 1e-3  # Å


def frames_like(model: Model, count: int, rng: np.random.Generator, progress: Progress) -> np.ndarray:
    """Up to `count` whole geometries (n, N, 3) from the model's dynamics, started at its training frames."""
    system = System(model)
    system.atoms.set_masses(np.maximum(system.atoms.get_masses(), _LEAST_MASS))
    labelled, domain = system.model.data.only_stack().positions, system.model.domain
    is_whole = domain.integrity(system.model.seen)
    n_replicas = min(count, max(len(labelled), _FEWEST_REPLICAS))
    starts = labelled[np.resize(rng.permutation(len(labelled)), n_replicas)]
    # Left alone, a replica would roll off the barrier that its frame is there to show.
    bonds = [Coordinate("distance", (tuple(pair),)) for pair in domain.changing_bonds.tolist()]
    tethers = [
        Restraint.at(bond, bond.values(starts) + rng.normal(0, _TETHER_PLAY, len(starts)), 0.5)
        for bond in bonds
    ]
    temperature_K = np.clip(configurational_temperature(system, labelled, rng), *_TEMPERATURES_K)
    replicas = Replicas(
        system, starts, temperature_K=temperature_K, timestep_fs=_TIMESTEP_FS, rng=rng, restraints=tethers
    )
    found, n_rounds = [], math.ceil(count / len(starts))
    for done in range(n_rounds):
        progress("Generating frames for the guide", done, n_rounds)
        replicas.run(_STEPS_PER_FRAME, uncertainty=False)
        kept = np.array([np.isfinite(one).all() and is_whole(one) for one in replicas.positions])
        found.append(replicas.positions[kept])
        replicas.guard(~kept, rewind=math.inf)
    progress("Generating frames for the guide", n_rounds, n_rounds)
    return np.concatenate(found)[:count]


def configurational_temperature(system: System, positions: np.ndarray, rng: np.random.Generator) -> float:
    """⟨|F|²⟩ / k⟨∇²E⟩ in K over frames (n, N, 3), with the Laplacian from one random direction in each."""
    directions = rng.choice([-1.0, 1.0], positions.shape)
    forces, moved = (system.predict(positions + step * directions).forces for step in (0, _PROBE))
    laplacian = ((forces - moved) * directions).sum() / _PROBE
    return float(np.square(forces).sum() / (units.kB * laplacian))
