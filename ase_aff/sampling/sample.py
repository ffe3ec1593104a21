"""Sampling a model with many replicas, as users call it."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from ase import Atoms

from ase_aff.arguments import check_seed, require_positive
from ase_aff.errors import AFFError, AFFWarning
from ase_aff.files import PathLike
from ase_aff.geometry.geometries import copy_geometry
from ase_aff.models.model import Model
from ase_aff.models.prediction import RARELY
from ase_aff.models.system import System
from ase_aff.progress import Progress, silent
from ase_aff.sampling.coordinates import Coordinate, Restraint
from ase_aff.sampling.replicas import Replicas
from ase_aff.sampling.sphere import Sphere


@dataclass(frozen=True, eq=False)
class Samples:
    """What `sample` recorded, at T times of n replicas of N atoms, in the given atoms' order.

    Attributes:
        atoms: The starting geometry, with its masses, charge and spin.
        time_ps: (T,) in ps.
        positions: (T, n, N, 3) in Å.
        velocities: (T, n, N, 3) in Å per ASE time unit, as `Atoms.get_velocities` gives them.
        energy: (T, n) the model's potential energy in eV, without the restraints.
        uncertainty: (T, n) the largest force uncertainty, in eV/Å.
        unsure: (T, n) booleans: whether a frame is over the threshold, touches a wall or has a NaN.
    """

    atoms: Atoms
    time_ps: np.ndarray
    positions: np.ndarray
    velocities: np.ndarray
    energy: np.ndarray
    uncertainty: np.ndarray
    unsure: np.ndarray

    def frames(self, replica: int | None = None) -> list[Atoms]:
        """The geometries of one replica, or of each in turn, with no labels; ready for `label`."""
        frames = []
        for index in range(self.positions.shape[1]) if replica is None else [replica]:
            for positions, time_ps, sigma in zip(
                self.positions[:, index], self.time_ps, self.uncertainty[:, index], strict=True
            ):
                frames.append(copy_geometry(self.atoms, positions))
                frames[-1].info |= {"replica": index, "time_ps": float(time_ps), "uncertainty": float(sigma)}
        return frames


def sample(
    model: Model | PathLike,
    atoms: Atoms | PathLike,
    *,
    temperature_K: float = 300.0,
    steps: int = 1000,
    replicas: int = 8,
    timestep_fs: float = 0.5,
    friction_per_ps: float = 10.0,
    interval: int = 10,
    restraints: Mapping[str, float | Sequence[float]] | None = None,
    stiffness: float | None = None,
    confine: bool | float = False,
    threshold: float | None = None,
    seed: int = 0,
    progress: Progress | None = None,
) -> Samples:
    """Run Langevin dynamics of several replicas together, which is quicker than one after another.

    It warns if the model is unsure of more than one recorded frame in twenty.

    Args:
        model: A conservative or a local model, or its file.
        atoms: Where every replica starts, with velocities of its own. Masses and constraints are kept.
        temperature_K: That of the thermostat.
        steps: Of each replica.
        replicas: How many run.
        timestep_fs: The time step.
        friction_per_ps: The thermostat's friction.
        interval: Steps between recorded frames, at which the uncertainty is checked. The last step is
            recorded too.
        restraints: Harmonic ones, as in `{"dihedral 0 1 2 3": [60, 180], "distance 2 7": 2.5}`: a centre in
            degrees or Å for all replicas, or one for each. A centre moves there from the starting value, by
            0.01 Å or 0.86° a femtosecond.
        stiffness: Theirs, in eV/Å² or eV/rad². By default 15, or 4 for a dihedral.
        confine: Hold a cluster together in a soft sphere of this radius in Å; True chooses the radius.
        threshold: The force uncertainty in eV/Å above which a frame is unsure. By default the model's own.
        seed: The same seed gives the same run.
        progress: Called as `progress(stage, done, total)`.
    """
    require_positive(steps=steps, replicas=replicas, interval=interval, whole=True)
    require_positive(
        temperature_K=temperature_K,
        timestep_fs=timestep_fs,
        friction_per_ps=friction_per_ps,
        stiffness=stiffness,
        threshold=threshold,
    )
    check_seed(seed)
    system, progress = System.matched(model, atoms), progress or silent
    start = np.repeat(system.atoms.positions[None], replicas, axis=0)
    held = []
    for text, centres in (restraints or {}).items():
        coordinate = Coordinate.parse(text, len(system.atoms), needs_span=False).in_cell(system.atoms)
        coordinate.check_defined(system.atoms)
        springs = np.full(replicas, stiffness or coordinate.stiffness)
        goals = _centres(text, centres, replicas) / coordinate.scale
        held.append(Restraint(coordinate, coordinate.values(start), springs, goals))
    dynamics = Replicas(
        system,
        start,
        temperature_K=temperature_K,
        rng=np.random.default_rng(seed),
        timestep_fs=timestep_fs,
        friction_per_ps=friction_per_ps,
        restraints=held,
        sphere=Sphere.around(start, confine, system.is_periodic) if confine else None,
    )
    marks, records, done = [*range(interval, steps, interval), steps], [], 0
    for mark in marks:
        progress("Sampling", done, steps)
        while done < mark:
            # While centres travel, they do so in steps too small to heat the molecule.
            are_travelling = [restraint.advance(timestep_fs) for restraint in held]
            stride = 1 if any(are_travelling) else mark - done
            dynamics.run(stride)
            done += stride
        found = dynamics.prediction
        sigmas = found.largest_uncertainty
        unsure = found.is_unsure(threshold or system.threshold)
        records.append((dynamics.positions.copy(), dynamics.velocities.copy(), found.energy, sigmas, unsure))
    progress("Sampling", steps, steps)
    samples = Samples(
        system.atoms, np.array(marks) * timestep_fs / 1000, *map(np.array, zip(*records, strict=True))
    )
    if samples.unsure.mean() > RARELY:
        warnings.warn(
            f"The model is unsure of {samples.unsure.mean():.0%} of the sampled frames, which `unsure` "
            "marks. Label some of them and train again, or sample at a lower temperature or time step.",
            AFFWarning,
            stacklevel=2,
        )
    return samples


def _centres(text: str, centres: float | Sequence[float], replicas: int) -> np.ndarray:
    try:
        values = np.broadcast_to(np.asarray(centres, dtype=float), replicas)
    except (TypeError, ValueError):
        values = np.array([np.nan])
    if not np.isfinite(values).all():
        raise AFFError(
            f"The restraint on {text!r} has the centre {centres!r}. Give one number, or {replicas}: one for "
            "each replica."
        )
    return values
