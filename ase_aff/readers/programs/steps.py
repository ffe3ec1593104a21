"""The parser of programs that print one geometry, one energy and one gradient for each step.

Nothing carries over from one geometry to the next, so whatever is missing costs one frame and cannot shift
the others.
"""

from dataclasses import dataclass, field, replace
from typing import ClassVar, TypeVar

import numpy as np
from ase import Atoms
from scipy.spatial.distance import pdist

from ase_aff.data.consistency import with_details
from ase_aff.data.labels import carried_dipole, labels_of
from ase_aff.geometry.electrons import ElectronicState, set_state
from ase_aff.readers.programs.parser import BaseJob, Parser, Unusable, check_labels

UNCONVERGED = "the SCF did not converge"
OTHER_ROOT = "the gradient is of another root than the energy"
FINITE_DIFFERENCES = "the gradient comes from finite differences, whose energies are of other geometries"
EMBEDDED = "it is a QM/MM or ONIOM job, whose parts are treated at different levels"
IN_A_FIELD = "an external field or external charges act on the molecule"


@dataclass
class Job(BaseJob):
    energies_only: bool = False  # whether the input asks for no gradient
    obstacle: str = ""  # why no frame of this job can be trained on, if so

    def level(self) -> list[str]:
        """The method and basis, and then whatever else shapes the energy surface."""
        return []

    def details(self) -> list[str]:
        """The settings that `level` does not cover, and that are not known to be harmless."""
        return []


@dataclass
class Step:
    """What was printed for one geometry, with labels in atomic units."""

    geometry: Atoms | None = None
    energies: dict[str, float] = field(default_factory=dict)  # by method
    gradient: np.ndarray | None = None
    dipole: np.ndarray | None = None  # of the method asked for, in e·Å about the origin
    dipole_axes: np.ndarray | None = None  # the positions that it goes with, if not those of `geometry`
    stress: np.ndarray | None = None  # as in `Labels`
    fault: str = ""


JobType = TypeVar("JobType", bound=Job)


class StepParser(Parser[JobType]):
    no_frame: ClassVar[str] = "no energy with a nuclear gradient is printed"
    _step: Step

    @property
    def found_nothing(self) -> bool:
        """Whether the program ended well, with no frame and no fault."""
        return self._job.finished and not (self.frames or self.notes or self._job.obstacle)

    def state_level(self, atoms: Atoms) -> None:
        """Give the job's level, charge and spin to a frame that another reader found."""
        if self._job.charge_and_spin is not None:
            atoms.info["theory"] = self._theory()
            set_state(atoms, ElectronicState(self._job.charge, self._job.charge_and_spin[1] - 1))

    def _start_job(self, job: JobType) -> None:
        self._job, self._step = job, Step()
        self._had_gradient = False

    def _start_step(self) -> None:
        self._end_step(complete=True)
        self._job.finished = False

    def _after_forces(self) -> Step:
        """The present step; or a new one, with no geometry, if its forces have been printed."""
        if self._step.gradient is not None:
            self._start_step()
        return self._step

    def _end_step(self, complete: bool) -> None:
        """A step with no gradient counts only if none was asked for, and the program went on."""
        step, self._step, job = self._step, Step(), self._job
        self._had_gradient |= step.gradient is not None
        alone = job.energies_only and not self._had_gradient and complete and bool(step.energies)
        if step.gradient is None and not alone:
            self._add_late_dipole(step)
            if step.fault and complete:
                self._dropped[job.obstacle or step.fault] += 1
            return
        try:
            if cause := job.obstacle or step.fault:
                raise Unusable(cause)
            if step.geometry is None:
                raise Unusable("no geometry is printed for it")
            energy = check_labels(self._energy(step), step.gradient, len(step.geometry))
            dipole = self._dipole(step, step.geometry)
            self._keep(step.geometry, self._theory(), energy, step.gradient, dipole, step.stress)
        except Unusable as cause:
            self._dropped[str(cause)] += 1

    def _dipole(self, step: Step, geometry: Atoms) -> np.ndarray | None:
        if step.dipole is None or step.dipole_axes is None:
            return step.dipole
        return carried_dipole(step.dipole, self._job.charge, step.dipole_axes, geometry.positions)

    def _add_late_dipole(self, step: Step) -> None:
        """An optimisation ends by printing its last geometry again, and only then that one's dipole."""
        if step.geometry is None or step.dipole is None or step.energies or not self.frames:
            return
        last = self.frames[-1]
        is_ours = last.info["job"] == max(self._job.number, 1) and len(last) == len(step.geometry)
        if is_ours and (labels := labels_of(last)).dipole is None:
            if step.dipole_axes is None:
                step.dipole_axes = step.geometry.positions
            if np.abs(pdist(last.positions) - pdist(step.geometry.positions)).max(initial=0) < 1e-4:
                replace(labels, dipole=self._dipole(step, last)).attach(last)

    def _end_job(self) -> None:
        unfinished = self._step.geometry is not None and self._step.gradient is None
        self._end_step(complete=self._job.finished)
        self._report_job(unfinished and not self._job.energies_only)

    def _energy(self, step: Step) -> float | None:
        """The one that the job asks for."""
        return next(reversed(step.energies.values()), None)

    def _theory(self) -> str:
        """It names the program, since the same words mean other functionals and defaults in another."""
        if not (level := self._job.level()):
            return ""
        name = ", ".join([f"{self.program} {level[0]}", *self._job.state_in_words, *level[1:]])
        return with_details(name, self._job.details())

    def _spoil(self, cause: str) -> None:
        if self._step.gradient is None:
            self._step.fault = cause

    def _on_unconverged(self) -> None:
        self._spoil(UNCONVERGED)

    def _why_no_frame(self) -> str:
        return self._job.obstacle or (self.no_frame if self.has_ended else "it was cut off")
