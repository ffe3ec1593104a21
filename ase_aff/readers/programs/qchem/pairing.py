"""Pairing a gradient with the energy that belongs to it."""

import re
from dataclasses import dataclass, field

import numpy as np

from ase_aff.readers.programs.parser import Unusable, check_labels
from ase_aff.readers.programs.qchem.job import Job

SCF, MP2, CORRELATED = "SCF", "MP2", "correlated"
RELAXED = "relaxed"  # a dipole that awaits the gradient of its density
# An excited state's gradient goes by the state's number.
Kind = str | int

# "MP2 energy read as" has six decimals.
_SAME_ENERGY = 2e-6


def method_key(name: str) -> str:
    """One name for a method in the input and in the output, with or without density fitting."""
    return re.sub(r"^RI|RI$|RI(?=MP2)", "", name.upper().replace("-", ""))


@dataclass
class Step:
    """What Q-Chem printed from one SCF to the next, in atomic units."""

    field_applied: bool = False
    fault: str = ""
    # By where they stood: "row", SCF, a method such as MP2, "read as", or the number of a CIS or TDDFT state.
    energies: dict[Kind, float] = field(default_factory=dict)
    adc_states: list[tuple[str, float]] = field(default_factory=list)  # (spin and irrep, energy)
    gradients: dict[Kind, np.ndarray] = field(default_factory=dict)
    with_solvent: set[Kind] = field(default_factory=set)  # the gradients that include it
    dipoles: dict[Kind, np.ndarray | None] = field(default_factory=dict)  # in e·Å, by the kind of gradient

    @property
    def scf_energy(self) -> float | None:
        return self.energies.get(SCF, self.energies.get("row"))

    def add_gradient(self, kind: Kind, gradient: np.ndarray) -> None:
        if kind in self.gradients and not np.array_equal(self.gradients[kind], gradient):
            self.fault = "two different gradients follow one energy"
        self.gradients[kind] = gradient
        if kind != SCF and RELAXED in self.dipoles:
            self.dipoles[kind] = self.dipoles.pop(RELAXED)

    def add_solvent(self, total: np.ndarray) -> None:
        """The total replaces the table printed just before it."""
        kind = next(reversed(self.gradients), SCF)
        self.gradients[kind] = total
        self.with_solvent.add(kind)

    def labels(self, job: Job, n_atoms: int) -> list[tuple[str, float, np.ndarray, np.ndarray | None]]:
        """The (excited state or "", energy, gradient, dipole) of each surface that the job is for."""
        self._check(job)
        kinds = [kind for kind in self.gradients if kind != SCF]
        if not kinds and (
            job.correlated or job.setting("cis_state_deriv") or {MP2, "CCSD"} & set(self.energies)
        ):
            raise Unusable("only the SCF gradient is printed, not that of the correlated or excited state")
        labels = []
        for kind in kinds or [SCF]:
            gradient, energy = self.gradients[kind], self._energy(kind, job)
            energy = check_labels(energy, gradient, n_atoms)
            if job.solvated and kind not in self.with_solvent:
                raise Unusable("the total gradient, with the solvent's part, is not printed")
            state = str(kind) if isinstance(kind, int) else job.correlated_state
            labels.append((state, energy, gradient, self.dipoles.get(kind)))
        return labels

    def single_point(self, job: Job) -> tuple[str, float]:
        """The excited state or "", and the energy of the method that the job asks for."""
        self._check(job)
        state = job.setting("cis_state_deriv")
        methods = [key for key in self.energies if isinstance(key, str) and key not in (SCF, "row")]
        if state.isdigit():
            energy = self.energies.get(int(state))
        elif job.correlated_state:
            energy = self._named_energy(CORRELATED, job)
        elif job.ends_with_scf and not methods:
            energy = self._energy(SCF, job)
        else:
            scaling = {"1": "SCS", "true": "SCS", "2": "SOS"}.get(job.setting("scs"), "")
            energy = self.energies.get(scaling + method_key(job.method))
            if energy is None and job.double_hybrid and methods:
                energy = self.energies[methods[-1]]  # the MP2 code's total, under that code's name
        if energy is None:
            raise Unusable(f"no total energy is printed for {job.theory(state or job.correlated_state)}")
        return state or job.correlated_state, check_labels(energy)

    def _check(self, job: Job) -> None:
        if cause := job.obstacle or self.fault:
            raise Unusable(cause)
        if self.field_applied:
            raise Unusable("it was computed in an applied electric field")

    def _energy(self, kind: Kind, job: Job) -> float | None:
        if kind == SCF:
            # The last SCF row lacks the SMx models' cavity term.
            return self.energies.get(SCF) if job.solvent.startswith("sm") else self.scf_energy
        if isinstance(kind, int):
            return self.energies.get(kind)
        named, read = self._named_energy(kind, job), self.energies.get("read as")
        if read is None:
            return named
        # The gradient code repeats its own energy, which settles the methods that we do not know by name.
        if named is not None and abs(named - read) > _SAME_ENERGY:
            raise Unusable(f"the method's energy is {named}, but the gradient's is {read}")
        lower_levels = [self.scf_energy, self.energies.get("CCSD") if job.correlated_state else None]
        if any(other is not None and abs(other - read) <= _SAME_ENERGY for other in lower_levels):
            return named
        return read if named is None else named

    def _named_energy(self, kind: Kind, job: Job) -> float | None:
        if job.correlated_state:
            # States are listed by energy but asked for by irrep, which agree if all are of one kind.
            wanted = re.fullmatch(r"\[1,(\d+)\]", job.correlated_state)
            one_kind = len({symmetry for symmetry, _ in self.adc_states}) == 1
            if wanted and one_kind and 0 < int(wanted[1]) <= len(self.adc_states):
                return self.adc_states[int(wanted[1]) - 1][1]
            return None
        if kind == MP2 or job.method in ("mp2", "rimp2"):
            return self.energies.get(MP2)
        return self.energies.get("CCSD") if job.method == "ccsd" or not job.rem else None
