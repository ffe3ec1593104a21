"""What the parsers of periodic programs share: stress, pseudopotentials, k-points and smearing."""

from dataclasses import dataclass, field
from typing import TypeVar

import numpy as np
from ase import Atoms
from ase.stress import full_3x3_to_voigt_6_stress

from ase_aff.data.consistency import KPOINTS, with_details, with_potentials
from ase_aff.readers.limits import check_atoms
from ase_aff.readers.programs.steps import Job, StepParser

NO_FORCES = "no forces are printed"
SPIN_POLARISED = "spin polarisation"


@dataclass
class CellJob(Job):
    settings: dict[str, str] = field(default_factory=dict)
    cell: np.ndarray | None = None  # the latest, in Å
    kpoints: int = 0  # in the whole Brillouin zone; 0 if that is not known
    net_charge: float = 0.0

    @property
    def is_smeared(self) -> bool:
        return "smearing" in self.settings

    def details(self) -> list[str]:
        return [f"{name} {value}".strip() for name, value in self.settings.items()]

    def potentials(self) -> list[tuple[str, str]]:
        """Each species' element, and its pseudopotential with whatever else is set for it alone."""
        return []


JobType = TypeVar("JobType", bound=CellJob)


class CellParser(StepParser[JobType]):
    no_frame = NO_FORCES

    @property
    def has_free_energies(self) -> bool:
        return self._job.is_smeared

    def _geometry(self, numbers: list[int], positions: np.ndarray, periodic: bool = True) -> Atoms:
        job = self._job
        if periodic and job.cell is None or len(numbers) != len(positions):
            raise ValueError("the cell or an atom is missing")
        check_atoms(len(numbers), str(self.path))
        return Atoms(numbers, positions, cell=job.cell, pbc=periodic)

    def _end_step(self, complete: bool) -> None:
        step, job = self._step, self._job
        if step.energies and step.gradient is None:
            step.fault = step.fault or NO_FORCES
        if not complete and step.gradient is not None and step.stress is None and self._expects_stress():
            step.fault = step.fault or "the file ends before its stress"
        if step.geometry is not None and job.kpoints:
            step.geometry.info[KPOINTS] = job.kpoints
        if step.geometry is not None and round(job.net_charge):
            step.geometry.info["charge"] = round(job.net_charge)
        super()._end_step(complete)

    def _expects_stress(self) -> bool:
        return not self.frames or "stress" in self.frames[-1].calc.results

    def _spoil(self, cause: str) -> None:
        self._step.fault = cause  # the stress and the energy may follow the forces

    def _theory(self) -> str:
        job = self._job
        details = job.details() + [f"net charge {job.net_charge:.3g}"] * (abs(job.net_charge) > 1e-3)
        return with_potentials(with_details(self.program, details), job.potentials()) if details else ""

    def _set_pressure(self, tensor: np.ndarray, unit: float) -> None:
        """From a tensor (3, 3), or its XX YY ZZ XY YZ ZX, that is positive under compression."""
        voigt = full_3x3_to_voigt_6_stress(tensor) if tensor.ndim == 2 else tensor[[0, 1, 2, 4, 5, 3]]
        self._step.stress = -unit * voigt
