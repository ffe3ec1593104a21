"""What a Q-Chem job was asked to do, from the input that its output repeats."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from ase_aff.data.consistency import with_details
from ase_aff.readers.programs.lines import Lines
from ase_aff.readers.programs.parser import BaseJob
from ase_aff.readers.programs.settings import basis_name, checksum, shortened, unknown_among
from ase_aff.readers.text import number

_OFF = ("", "false", "0", "none")
_DOUBLE_HYBRID = re.compile(r"xyg|b2(gp)?plyp|x2|m\(2\)|dsd|dh$|pwpb|ptpss|pbe02|.\+(ri)?mp2$")
_CORRELATED = re.compile(rf"mp[234]|cc|adc|qcisd|cis\(d|^v?od|\(2\)|{_DOUBLE_HYBRID.pattern}")
# These too print an SCF energy that is not theirs.
_BEYOND_SCF = re.compile(r"cis|cas|^ras|rdm|noci|rpa|sapt|^g?pp$|^gvb|^ssg")
# Settings that change the energy surface, and that the level words itself.
_SURFACE_KEYS = re.compile(
    r"dft_d.*|ecp|purecart|omega2?|lrc_dft|src_dft|hf_[ls]r|nl_(correlation|vv_.)|n_frozen_(core|virtual)"
    r"|frgm_(method|lpcorr)|cdft|mom_start|roks|os_roscf|rel_x2c|dual_basis_energy|s[os]s_factor|scs"
    r"|sol(vent|ute)_(dielectric|radius)|smx_solvent|mbdvdw|tsvdw|do_gcp"
)
_EXCITATION_KEYS = re.compile(r"rpa|spin_flip|sts_mom_ref|(ee|sf|ip|ea|dip|dea)_(triplets|alpha|beta)")
_SURFACE_SECTIONS = ("basis", "ecp", "xc_functional", "empirical_dispersion", "cdft", "occupied", "pcm")
# All keys that the level is worded from, and those that change only the running, printing or noise.
_KNOWN_KEYS = re.compile(
    rf"{_SURFACE_KEYS.pattern}|{_EXCITATION_KEYS.pattern}|method|exchange|correlation|basis|unrestricted"
    r"|solvent_method|smx_solvation|cis_(state_deriv\w*|n_roots|singlets|triplets|relaxed_density|moments)"
    r"|(adc|cc)_state_to_opt|ee_(singlets|states)|job_?type|input_bohr|ideriv|gui|iqmol_fchk|basis2"
    r"|(geom_opt|aimd|rpath|fsm|mem|[zf]\w*_extrap|nbo|pop|chelpg|molden|plot|cpscf|wavefunction|cc_ref)\w*"
    r"|\w*(print|conv|thresh|cycles|iter|memory|grid|symmetry|diis|algorithm|guess(?!_mix)|prop)\w*"
    r"|sym_(ignore|tol)|no_reorient|gen_scfman|time_step|aux_basis\w*|ri_[jk]\w*|occ_ri_k|incdft|incfock"
    r"|direct_scf|cfmm_order|lin_k|purify|xc_smart_grid|(resp|esp)_charges|hirshfeld|cm5|lowdin_population"
    r"|doraman|isotopes|vibman\w*|anhar|make_cube_files|state_analysis|nto_pairs|multipole_order|chelpg\w*"
    r"|(internal_)?stability\w*|fd_\w+|fdiff\w+|threads|cc_backend|skip_\w+|write_wfn"
)
_KNOWN_SECTIONS = re.compile(
    rf"{'|'.join(_SURFACE_SECTIONS)}|molecule|rem|comments?|solvent|smx|opt2?|geom_opt|scan|plots|nbo|isotopes"
    r"|velocity|archive|aux_basis\w*"
)
# With these the printed energy and gradient are not both those of the isolated molecule.
_SURROUNDINGS = {
    "qm_mm_interface": "it is a QM/MM or ONIOM job, whose energy and gradient are of different systems",
    "subsystem": "it is the sub-job of one fragment",
    "distort": "external forces act on the molecule",
    "$external_charges": "external charges act on the molecule",
    "$efp_fragments": "effective fragments act on the molecule",
    "$multipole_field": "an external field acts on the molecule",
}


@dataclass
class Job(BaseJob):
    sections: dict[str, list[str]] = field(default_factory=dict)
    rem: dict[str, str] = field(default_factory=dict)
    solvated: bool = False

    @classmethod
    def from_sections(cls, sections: Iterable[tuple[str, list[str]]]) -> Self:
        """The job that an input will become, from the name and the lines of each section."""
        job = cls(1)
        for name, lines in sections:
            job.read_section(name, Lines(f"{line}\n" for line in lines))
        return job

    def read_section(self, name: str, lines: Lines) -> None:
        """Take the rows of the input's section `$name`."""
        rows = []
        for line in lines:
            if line.startswith("$") or line.endswith("welcome to q-chem"):
                lines.undo()
                break
            if words := line.partition("!")[0].replace("=", " ").split():
                rows.append(" ".join(map(_plain, words)))
        self.sections.setdefault(name, []).extend(rows)
        if name == "rem":
            # Whatever follows a value is a comment, but a list such as [1, 2] may hold spaces.
            settings = (re.match(r"(\S+) (\[.*?\]|\S+)", row) for row in rows)
            self.rem.update({found[1]: found[2].replace(" ", "") for found in settings if found})
            self.rem.setdefault("cis_state_deriv", self.rem.get("cis_state_derivative", ""))
            self.solvated = self.solvated or bool(self.solvent)
        elif name == "molecule" and rows and (found := re.fullmatch(r"([-+]?\d+)[ ,]+(\d+)", rows[0])):
            self.charge_and_spin = int(found[1]), int(found[2])

    def count_electrons(self, alpha: int, beta: int, numbers: np.ndarray, before: "Job | None") -> None:
        """Find the charge and spin of a job that reads its molecule from an earlier one."""
        if self.charge_and_spin is None:
            # Core potentials hide electrons, and the def2 bases use them beyond krypton.
            hidden = self.setting("ecp") or numbers.max() > 36
            inherited = before.charge_and_spin if before and hidden else None
            charge = inherited[0] if inherited else int(numbers.sum()) - alpha - beta
            self.charge_and_spin = charge, alpha - beta + 1

    def setting(self, key: str) -> str:
        """The value of a `$rem` key, empty if it is absent or off."""
        value = self.rem.get(key, "")
        return "" if value in _OFF else "true" if value == "1" and key != "cis_state_deriv" else value

    @property
    def method(self) -> str:
        exchange, correlation = self.setting("exchange"), self.setting("correlation")
        method = self.setting("method") or ("" if exchange == "hf" and correlation else exchange)
        return "+".join(dict.fromkeys(filter(None, [method, correlation]))).replace("-", "") or "hf"

    @property
    def correlated(self) -> bool:
        return bool(_CORRELATED.search(self.method))

    @property
    def double_hybrid(self) -> bool:
        return bool(_DOUBLE_HYBRID.search(self.method))

    @property
    def ends_with_scf(self) -> bool:
        return not (self.correlated or _BEYOND_SCF.search(self.method))

    @property
    def single_point(self) -> bool:
        """Whether the input asks for no gradient. Analytic frequencies print none either."""
        kind = self.setting("jobtype") or self.setting("job_type") or "sp"
        return bool(self.rem) and kind.startswith(("sp", "single", "energy", "freq", "nmr", "polar"))

    @property
    def solvent(self) -> str:
        return self.setting("solvent_method") or ("smx" if self.setting("smx_solvation") else "")

    @property
    def correlated_state(self) -> str:
        """The ADC or EOM state whose gradient is wanted, as `[irrep,number]`; empty for the ground state."""
        state = self.setting("adc_state_to_opt") or self.setting("cc_state_to_opt")
        return "" if state == "[0,0]" else state

    @property
    def obstacle(self) -> str:
        """Why no frame of this job can be trained on, if so."""
        present = (why for key, why in _SURROUNDINGS.items() if self.setting(key) or key[1:] in self.sections)
        return next(present, "")

    @property
    def foreseen_obstacle(self) -> str:
        """Why a force job with this input would give no frame, as far as the input shows."""
        if self.rem.get("ideriv") == "0":
            return "IDERIV 0 takes the gradient from finite differences of energies"
        return self.obstacle

    def theory(self, state: str) -> str:
        """The level of theory, worded alike for all jobs on one energy surface."""
        if not self.rem:
            return f"state {state}" if state else ""
        basis = basis_name(self.setting("basis"))
        parts = [f"{self.method.upper()}/{basis}".rstrip("/")]
        if state:
            kinds = {"cis_singlets": "triplet ", "cis_triplets": "singlet "}
            kind = "".join(name for other, name in kinds.items() if self.rem.get(other) in _OFF[1:])
            parts.append(f"{kind}state {state}")
        parts += self.state_in_words
        if self.open_shell and self.rem.get("unrestricted") in _OFF[1:]:
            parts.append("restricted open-shell")
        if self.solvent:
            details = sorted(self.sections.get("solvent", []) + self.sections.get("smx", []))
            parts.append(self.solvent.upper() + (f" ({', '.join(details)})" if details else ""))
        for key in sorted(self.rem):
            if self.setting(key) and (
                _SURFACE_KEYS.fullmatch(key) or state and _EXCITATION_KEYS.fullmatch(key)
            ):
                parts.append(key if _EXCITATION_KEYS.fullmatch(key) else f"{key} {self.rem[key]}")
            elif key == "n_frozen_core" and self.correlated:
                parts.append("no frozen core")
        for name in _SURFACE_SECTIONS:
            if (rows := self.sections.get(name)) and (name != "pcm" or self.solvent):
                text = "\n".join(sorted(rows) if name == "pcm" else rows)
                parts.append(f"{name} section {checksum(text)}")
        return with_details(", ".join(parts), self._details())

    def _details(self) -> list[str]:
        keys = unknown_among(self.rem.keys() - _SURROUNDINGS.keys(), _KNOWN_KEYS)
        sections = unknown_among(self.sections, _KNOWN_SECTIONS)
        return [f"{key} {self.setting(key) or 'false'}" for key in keys] + [
            f"{name} section ({shortened(' '.join(self.sections[name]))})" for name in sections
        ]


def _plain(word: str) -> str:
    """One spelling for 10, 10.0 and 1.0d1."""
    try:
        return f"{number(word):.12g}"
    except ValueError:
        return word
