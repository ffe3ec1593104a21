"""NWChem's SCF, DFT and MP2 gradients, whose tables carry their own geometry."""

import re
from dataclasses import dataclass, field

import numpy as np
from ase import Atoms
from ase.units import Bohr

from ase_aff.data.elements import nucleus_of
from ase_aff.data.outputs.lines import rows_matching, vector_in, vectors_in
from ase_aff.data.outputs.parser import basis_name
from ase_aff.data.outputs.steps import EMBEDDED, FINITE_DIFFERENCES, UNCONVERGED, Job, StepParser
from ase_aff.data.text import number

_ENERGY_OF = {"dft": "dft", "rhf": "scf", "uhf": "scf", "rohf": "scf", "scf": "scf", "mp2": "mp2"}


@dataclass
class _Task(Job):
    method: str = ""
    # These last from one task to the next, and are not always printed again.
    functional: str = "DFT"
    basis: str = ""
    extras: set[str] = field(default_factory=set)

    def level(self) -> list[str]:
        method = self.functional if self.method == "dft" else self.method.upper()
        return [f"{method}/{self.basis}".rstrip("/"), *sorted(self.extras)]


class NWChemParser(StepParser[_Task]):
    program = "NWChem"
    no_frame = (
        "only analytic SCF, DFT and MP2 gradients are read, and it has none. Run a gradient task, or write "
        "the geometries and energies as extxyz"
    )
    markers = {
        "banner": r"northwest computational chemistry package",
        "task": r"nwchem input module",
        "basis": r'summary of "ao basis"',
        "functional": r"xc information",
        "charge": r"charge [:=] (-?\d+)(?:\.0*)?$",
        "spin": r"spin multiplicity: (\d+)|open shells = (\d+)",
        "extra": r"(cosmo) solvation results|(dispersion) correction =",
        "embedded": r"nwchem (?:qm/mm|oniom)",
        "numerical": r"nwchem (?:numerical|finite.difference) gradient",
        "unconverged": r"calculation failed to converge",
        "energy": r"total (dft|scf|mp2) energy\s*=?\s*(\S+)$",
        "dipole": r"multipole analysis of the density(?: wrt the origin)?$",
        "gradient": r"(\S+) energy gradients$",
        "farewell": r"total times cpu",
    }

    def _begin(self) -> None:
        self._start_job(_Task(0))

    def _on_banner(self) -> None:
        self._end_job()
        self._start_job(_Task(self._job.number))

    def _on_task(self) -> None:
        old = self._job
        old.finished = True
        self._end_job()
        kept = {"functional": old.functional, "basis": old.basis}
        self._start_job(_Task(old.number + 1, old.charge_and_spin, **kept))  # type: ignore[arg-type]

    def _on_basis(self) -> None:
        rows = rows_matching(
            self._lines, r"\S+\s+(.+?)\s+(?:\d+\s+\d+\s+(\d\S+)|(?:on\s+)?all\s+atoms.*)", r"-|tag\s"
        )
        names = {shells if name.startswith("user") else basis_name(name) for name, shells in rows}
        self._job.basis = " ".join(sorted(names))

    def _on_functional(self) -> None:
        row = r"(.*(?:potential|functional|exchange|correlation)(?:\s+\d\.\d+)?)(?:\s+(?:non-)?local)?"
        parts = [" ".join(part.split()) for (part,) in rows_matching(self._lines, row)]
        named = re.match(r"(\S+) method xc", parts[0])
        self._job.functional = named[1].upper() if named else f"DFT ({'; '.join(parts)})"

    def _on_charge(self, charge: str) -> None:
        self._job.charge_and_spin = int(charge), (self._job.charge_and_spin or (0, 1))[1]

    def _on_spin(self, multiplicity: str | None, unpaired: str | None) -> None:
        if self._job.charge_and_spin:
            spin = int(multiplicity) if multiplicity else int(str(unpaired)) + 1
            self._job.charge_and_spin = self._job.charge_and_spin[0], spin

    def _on_extra(self, solvent: str | None, dispersion: str | None) -> None:
        self._job.extras.add(solvent.upper() if solvent else str(dispersion))

    def _on_embedded(self) -> None:
        self._job.obstacle = EMBEDDED

    def _on_numerical(self) -> None:
        self._job.obstacle = FINITE_DIFFERENCES

    def _on_unconverged(self) -> None:
        self._spoil(UNCONVERGED)

    def _on_energy(self, method: str, energy: str) -> None:
        if abs(number(energy) - self._step.energies.get(method, np.inf)) > 1e-8:  # another geometry or method
            self._step.dipole = None
        self._step.energies[method] = number(energy)

    def _on_dipole(self) -> None:
        if "mp2" not in self._step.energies:
            self._step.dipole = vector_in(self._lines, r"1\s+[01] [01] [01]\s+(\S+)\s.*", Bohr, r"-|l\s|0\s")

    def _on_gradient(self, method: str) -> None:
        step, self._job.method = self._step, method
        rows = rows_matching(self._lines, r"\d+\s+([a-z]\S*)\s+(.*\d)", r"atom\s|x\s")
        if not self._lines.last:  # nothing else shows how many atoms there are
            raise ValueError("the table may be cut off")
        table = vectors_in((row for _, row in rows), 6)
        numbers = [0 if tag.startswith("bq") else nucleus_of(tag)[0] for tag, _ in rows]
        step.geometry, step.gradient = Atoms(numbers, table[:, :3] * Bohr), table[:, 3:]
        step.energies = {key: value for key, value in step.energies.items() if key == _ENERGY_OF.get(method)}
        if method not in _ENERGY_OF:
            step.fault = f"the energy of a {method.upper()} gradient is not read. Write the frames as extxyz"
        self._start_step()
