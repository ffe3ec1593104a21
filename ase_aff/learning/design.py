"""Designing a geometry to a target, with a model alone or until a reference agrees."""

import hashlib
import warnings
from collections.abc import Mapping
from concurrent.futures import Executor
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms
from numpy.typing import ArrayLike

from ase_aff.arguments import check_seed, require_positive
from ase_aff.data.consistency import levels_differ
from ase_aff.data.labels import labels_of
from ase_aff.errors import AFFError, AFFWarning, ReferenceFailedError, WrongMoleculeError
from ase_aff.files import PathLike
from ase_aff.geometry.geometries import copy_geometry, geometry_key
from ase_aff.labelling.folder import RunFolder, open_folder
from ase_aff.labelling.labeller import Labeller, expect_energies
from ase_aff.models.model import Model, as_model
from ase_aff.models.system import System
from ase_aff.progress import Progress, silent
from ase_aff.references.base import theory_for
from ase_aff.references.executors import DEFAULT_TIMEOUT_S, Execution
from ase_aff.references.lookup import ReferenceLike, as_reference
from ase_aff.sampling.aiming import UNITS, Aiming, Target, results_at
from ase_aff.training import train
from ase_aff.wording import counted

_STARTS = 4
_RATTLE = 0.03  # Å, which gives a start at a minimum a slope to follow
_LEAST_FORCE_TOLERANCE = 0.005  # eV/Å
_PROGRESS = 0.9  # times the best miss so far, which a label must get under for a hopeless search to go on


@dataclass(frozen=True, eq=False)
class Design:
    """The geometry that came nearest to a target. Its figures are the reference's, if that labelled it.

    Attributes:
        atoms: Numbered and constrained as the start is, and with the reference's labels, if any.
        is_reached: Whether every miss is within its tolerance; by the reference, if there is one.
        message: What was found, in a sentence or two.
        energy: In eV.
        forces: (N, 3) in eV/Å, with no constraint applied.
        dipole: (3,) in e·Å, or None if it is not known.
        misses: By the name of each target, its mean absolute miss in eV, eV/Å or e·Å.
        uncertainty: The model's largest force uncertainty there, in eV/Å.
        model: The given one, or that refitted with the run folder's labels.
        n_labels: How many labels the reference has given for this start and target.
        pending: The inputs that a `QueueReference` waits for.
    """

    atoms: Atoms
    is_reached: bool
    message: str
    energy: float
    forces: np.ndarray
    dipole: np.ndarray | None
    misses: dict[str, float]
    uncertainty: float
    model: Model
    n_labels: int = 0
    pending: list[Path] = field(default_factory=list)

    def __repr__(self) -> str:
        return f"<Design: {self.message}>"


def design(
    model: Model | PathLike,
    start: Atoms | PathLike,
    *,
    energy: float | None = None,
    forces: ArrayLike | Mapping[int, ArrayLike] | None = None,
    dipole: ArrayLike | None = None,
    reference: ReferenceLike | None = None,
    labels: int = 15,
    directory: PathLike = "design",
    energy_tolerance: float = 0.005,
    force_tolerance: float | None = None,
    dipole_tolerance: float = 0.01,
    seed: int = 0,
    workers: int | None = None,
    scheduler: str | None = None,
    executor: Executor | None = None,
    timeout_s: float = DEFAULT_TIMEOUT_S,
    progress: Progress | None = None,
) -> Design:
    """Find a geometry near a start with a given energy, forces or dipole, where the model is sure.

    It warns if the target is not reached, or only by a model that is unsure there.

    Args:
        model: A conservative model of one molecule, or its file.
        start: A geometry, or a file whose last frame it is. Its constraints are kept.
        energy: The total energy wanted, in eV on the scale of the model's labels.
        forces: (N, 3) in eV/Å and the start's axes, with NaN for any that is free; or some atoms' alone, as
            in `{3: (0, 0, 1.5)}`.
        dipole: (3,) in e·Å, likewise.
        reference: As for `learn`, at the model's level. It labels the best candidates, and the model is
            refitted, until it agrees. A repeated call resumes.
        labels: The most labels to get for this start and target.
        directory: The run folder, which gets labels.db, model.aff and run.log. Other targets may share it.
        energy_tolerance: The miss that is allowed, in eV.
        force_tolerance: The mean miss of a component, in eV/Å. By default the model's held-out error.
        dipole_tolerance: The same for the dipole, in e·Å.
        seed: Fixes the further starts, and the fits.
        workers: Candidates to label at once, in local processes unless one of the next two is given.
        scheduler: The address or scheduler file of a Dask cluster to label them on.
        executor: Any `concurrent.futures` executor to label them on.
        timeout_s: The time limit of one call.
        progress: Called as `progress(stage, done, total)`.
    """
    require_positive(labels=labels, whole=True)
    require_positive(
        energy_tolerance=energy_tolerance, force_tolerance=force_tolerance, dipole_tolerance=dipole_tolerance
    )
    check_seed(seed)
    execution, system = Execution(workers, scheduler, executor, timeout_s), System.matched(model, start)
    system.model.domain.require_molecule("A design")
    force_tolerance = force_tolerance or float(
        np.fmax(system.model.validation.force_mae, _LEAST_FORCE_TOLERANCE)
    )
    tolerances = {"energy": energy_tolerance, "forces": force_tolerance, "dipole": dipole_tolerance}
    target = Target.read(
        {"energy": energy, "forces": forces, "dipole": dipole}, tolerances, len(system.atoms)
    )
    if dipole is not None and not system.model.has_dipoles:
        raise AFFError(
            "The model learnt no dipoles, so it cannot aim at one. Train on frames that have them."
        )
    if energy is not None and np.isnan(system.model.data.energies).all():
        raise AFFError(
            "The model learnt no energies, so it cannot aim at one. Train on frames that have them."
        )
    designer = _Designer(system, target, seed, progress or silent)
    if reference is None:
        found = designer.by_model()
    else:
        chosen, geometry = as_reference(reference), copy_geometry(system.atoms)
        if levels_differ(ours := system.model.data.theory, theirs := theory_for(chosen, geometry)):
            raise AFFError(
                f"The model is of {ours}, but the reference gives {theirs}. Use the model's level."
            )
        with (
            open_folder(directory, "design") as folder,
            Labeller(folder, chosen, execution, progress or silent) as labeller,
        ):
            designer.check(folder)
            labeller.check(geometry)
            found = designer.by_reference(folder, labeller, labels, workers or 1)
            folder.log(found.message)
    if not (found.is_reached or found.pending) or (
        reference is None and found.uncertainty > system.threshold
    ):
        warnings.warn(found.message, AFFWarning, stacklevel=2)
    return found


class _Designer:
    """One start and target, and the latest model."""

    def __init__(self, system: System, target: Target, seed: int, progress: Progress) -> None:
        self._given = self._system = system
        self._target, self._seed, self._progress = target, seed, progress
        self._aiming = Aiming(system)
        held = [
            repr(one.todict()) if hasattr(one, "todict") else type(one) for one in system.atoms.constraints
        ]
        task = geometry_key(system.atoms), held, {name: one.tolist() for name, one in target.values.items()}
        self._task = "target " + hashlib.sha256(repr(task).encode()).hexdigest()[:12]  # marks its own labels

    def by_model(self) -> Design:
        positions = self._fresh(np.random.default_rng(self._seed), _STARTS)[0]
        return self._result(positions, results_at(self._system, positions))

    def check(self, folder: RunFolder) -> None:
        try:
            if folder.labels:
                self._given.model.domain.match(folder.labels[0])
        except AFFError as error:
            raise WrongMoleculeError(
                f"{folder.path} has another molecule's labels. Choose another folder."
            ) from error

    def by_reference(self, folder: RunFolder, labeller: Labeller, budget: int, batch_size: int) -> Design:
        """All that changes is in the folder, so a resumed run is like any other."""
        folder.withdraw([one for one in folder.outstanding() if one.info.get("design") != self._task])
        while True:
            pending = labeller.answer(budget - len(self._own(folder)))
            own = self._own(folder)
            distances = [self._target.distance(labels_of(frame).results) for frame in own]
            best = own[np.argmin(distances)] if own else None
            if not pending:
                self._refit(folder)
            if pending or len(own) >= budget or min(distances, default=np.inf) <= 1:
                break
            batch, is_hopeful = self._next(folder, best, min(batch_size, budget - len(own)))
            has_stalled = len(own) > 1 and distances[-1] > _PROGRESS * min(distances[:-1])
            if not batch or (has_stalled and not is_hopeful):
                break
            folder.request(batch)
        if best is None and not pending:
            raise ReferenceFailedError(
                f"No candidate could be labelled. {folder.state.failures[-1]['message']}"
            )
        if best is None:
            positions = folder.outstanding()[0].positions
            found = self._result(positions, results_at(self._system, positions))
        else:
            found = self._result(best.positions, labels_of(best).results, len(own))
            labels_of(best).attach(found.atoms)
        if pending:
            waiting = f"Waiting for {counted(len(pending), 'output')} in {pending[0].parent}."
            return replace(found, is_reached=False, message=waiting, pending=pending)
        if len(own) >= budget and not found.is_reached:
            return replace(found, message=f"{found.message} Repeat the call with more labels= to go on.")
        return found

    def _own(self, folder: RunFolder) -> list[Atoms]:
        own = [frame for frame in folder.labels if frame.info.get("design") == self._task]
        if lacking := [
            name for frame in own for name in self._target.values if name not in labels_of(frame).results
        ]:
            raise AFFError(f"The reference gives no {lacking[0]}, so it cannot confirm one. Choose another.")
        return own

    def _refit(self, folder: RunFolder) -> None:
        """To the given model's frames and the folder's labels, if the latest model lacks any of those."""
        given, latest = self._given.model, self._system.model
        if all(labels_of(frame).energy in latest.data.energies for frame in folder.labels):
            return
        frames = [given.data.frame(index) for index in range(len(given.data))]
        frames += [frame for frame in folder.labels if labels_of(frame).energy not in given.data.energies]
        model = train(
            frames,
            max_frames=len(frames),
            seed=self._seed,
            warm_start=as_model(latest),
            progress=self._progress,
            check_labels=False,  # a far target's label would pass for an outlier
            reactive=given.domain.is_reactive,
            guide=as_model(given.guide) if given.guide else None,
            **given.potential.options,
        )
        model.save(folder.model_path)
        folder.log(f"Fitted {len(frames)} frames.")
        self._system = System.matched(model, self._given.atoms)
        self._aiming = Aiming(self._system)

    def _next(self, folder: RunFolder, best: Atoms | None, count: int) -> tuple[list[Atoms], bool]:
        """Up to `count` geometries that have not been tried, and whether the model expects any to do."""
        system, rng = self._system, np.random.default_rng([self._seed, folder.state.requested])
        options, is_hopeful = [], False
        if best is not None:
            aim = self._target.allowing_for(results_at(system, best.positions), labels_of(best).results)
            options.append(self._aiming.hit(aim, best.positions))
            is_hopeful = aim.distance(results_at(system, options[0])) <= 1
        tried = {geometry_key(one) for one in (*self._own(folder), *self._failed(folder))}
        if not is_hopeful or count > 1 or geometry_key(system.frame(options[0])) in tried:
            fresh = self._fresh(rng, max(_STARTS, count))
            if not is_hopeful and self._target.distance(results_at(system, fresh[0])) <= 1:
                options, is_hopeful = fresh + options, True
            else:
                options += fresh
        frames = [system.frame(one, source="design", design=self._task) for one in options]
        batch = list({key: one for one in frames if (key := geometry_key(one)) not in tried}.values())[:count]
        if batch and np.isfinite(system.model.validation.energy_mae):
            expect_energies(batch, system.predict(np.array([one.positions for one in batch]), True))
        return batch, is_hopeful

    @staticmethod
    def _failed(folder: RunFolder) -> list[Atoms]:
        return [failure["geometry"] for failure in folder.state.failures]

    def _fresh(self, rng: np.random.Generator, count: int) -> list[np.ndarray]:
        """The ends (N, 3) of searches from the start and beside it: those on target first, by their cost."""
        aiming, ends = self._aiming, []
        for done in range(count):
            self._progress("Designing", done, count)
            begin = (
                aiming.moved(aiming.start, rng.normal(0, _RATTLE, aiming.start.shape))
                if done
                else aiming.start
            )
            ends.append(aiming.search(self._target, begin if aiming.is_whole(begin) else aiming.start))
        self._progress("Designing", count, count)

        def rank(end: np.ndarray) -> tuple[float, bool, float]:
            distance = self._target.distance(results_at(self._system, end))
            return max(distance, 1), self._is_at_wall(end), aiming.cost(self._target, end)

        return sorted(ends, key=rank)

    def _is_at_wall(self, positions: np.ndarray) -> bool:
        return bool(self._system.predict(positions[None]).touches_wall[0])

    def _result(self, positions: np.ndarray, results: dict[str, Any], n_labels: int = 0) -> Design:
        """By the reference's results if there are labels, and else by the model's."""
        system, misses = self._system, self._target.misses(results)
        uncertainty = float(system.uncertainty(positions[None])[0])
        is_beyond = not n_labels and self._is_at_wall(positions)
        is_reached = self._target.distance(results) <= 1 and not is_beyond
        judge = f"the reference, after {counted(n_labels, 'label')}" if n_labels else "the model"
        gaps = " and ".join(f"the {name} by {miss:.2g} {UNITS[name]}" for name, miss in misses.items())
        if is_reached:
            message = f"The target is reached: by {judge}, the geometry misses {gaps}."
        else:
            message = f"The target is not reached: by {judge}, the nearest geometry found misses {gaps}."
            if "energy" in misses:
                message += f" Its total energy is {results['energy']:.3f} eV."
        if is_beyond or (not n_labels and uncertainty > system.threshold):
            where = "lies beyond the model's walls" if is_beyond else "is one that the model is unsure of"
            message += f" It {where}, so check it with reference=."
        atoms = copy_geometry(self._given.atoms, positions, motion=True)
        atoms.arrays.pop("momenta", None)
        figures = results["energy"], results["forces"], results.get("dipole")
        return Design(
            atoms, is_reached, message, *figures, misses, uncertainty, as_model(system.model), n_labels
        )
