"""The optimisations and gradients of GAMESS (US)."""

import re
from dataclasses import dataclass, field

from ase import Atoms
from ase.units import Bohr, Debye

from ase_aff.readers.programs.lines import rows_matching, vector_in, vectors_in
from ase_aff.readers.programs.settings import unknown_among
from ase_aff.readers.programs.steps import FINITE_DIFFERENCES, IN_A_FIELD, Job, Step, StepParser
from ase_aff.readers.text import number

_OFF = ("", "none", "0", "f")
_BEYOND_SCF = ("mplevl", "cityp", "cctyp", "vbtyp", "tddft")
_BASIS_KEYS = ("igauss", "ndfunc", "nffunc", "npfunc", "diffsp", "diffs")
# As "$group key=value". The tables of $CONTRL and $BASIS are printed in full, but only the first input cards.
_KNOWN = re.compile(
    r"\$(contrl|basis|system|statpt|guess|data|zmat|force|cphf|vec|hess|grad|irc|drc|trans|intgrl|local"
    r"|el(mom|pot|dens|fldg)|pdc|end)\b.*"
    r"|\$scf( (dirscf|fdiff|n?conv|diis|soscf|damp|shift|extrap|rstrct|dem|ethrsh|maxdii|npunch|uhfnos)=.*)?"
    r"|\$dft( (nrad\w*|nleb\w*|nthe\w*|nphi\w*|sw\w+|thresh|gthre|sg1|jans|method)=.*)?"
    r"|\$(mp2|ccinp)( (code|method|nword|cutoff|mp2prp|maxcc|iconv)=.*)?|\$(tddft|cis)( nstate=.*)?"
    rf"|({'|'.join(_BEYOND_SCF + _BASIS_KEYS)}|gbasis|dfttyp|pp|relwfn|mult|icharg|runtyp|exetyp|nzvar|coord"
    r"|units|local|nosym|maxit|pltorb|molplt|aimpac|nprint|irest|geom|norm[fp]|itol|icut|(int|grd)typ|qmttol"
    r"|etollz|ispher(?==-1)|polar(?==(common|pople|popn\d+)))=.*|scftyp=[ru]hf"
)


@dataclass
class _Run(Job):
    options: dict[str, str] = field(default_factory=dict)  # those that are on
    extras: set[str] = field(default_factory=set)
    cards: list[str] = field(default_factory=list)

    @property
    def ends_with_scf(self) -> bool:
        return not (
            self.options.keys() & _BEYOND_SCF or re.search("2.*plyp|x-2", self.options.get("dfttyp", ""))
        )

    def level(self) -> list[str]:
        options = self.options
        method = options.get("dfttyp") or options.get("scftyp", "")
        keys = (*_BASIS_KEYS, *_BEYOND_SCF, "pp", "relwfn")
        details = [f"{key} {options[key]}" for key in keys if key in options]
        return [f"{method.upper()}/{options.get('gbasis', 'gen')}", *details, *sorted(self.extras)]

    def details(self) -> list[str]:
        settings = [
            f"{key}={value}"
            for key, value in self.options.items()
            if key != "scftyp" or "dfttyp" in self.options
        ]
        for group, text in re.findall(r"(\$\w+)([^$]*)", " ".join(self.cards)):
            pairs = re.findall(r"([\w()]+)\s*=\s*(\S+(?:\s+[-.\d]+(?!\S))*)", text)
            settings += [f"{group} {key}={value.rstrip(',')}" for key, value in pairs] or [group]
        return unknown_among(settings, _KNOWN)


class GamessParser(StepParser[_Run]):
    program = "GAMESS"
    no_frame = (
        "only optimisations and gradients are read. Run it with RUNTYP=GRADIENT, or write the geometries "
        "and energies as extxyz"
    )
    markers = {
        "banner": r"\* gamess version =",
        "options": r"(?:basis|\$contrl) options$",
        "extra": r".*input for (pcm) solvation|grimme.s (dispersion)",
        "card": r"input card>([^!]*)",
        "geometry": r"coordinates of all atoms are \((angs)\)|atom atomic coordinates \(bohr\)",
        "unconverged": r"scf is unconverged|scf did not converge",
        "scf_energy": r"final \S+ energy is (\S+) after",
        "search_energy": r"nserch=\s*\d+ energy=\s*(\S+)",
        "gradient": r"gradient \(hartree/bohr\)|units are hartree/bohr e'x",
        "dipole": r"point 1 x y z \(bohr\) charge",
        "fatal_error": r"execution of gamess terminated -abnormally",
        "farewell": r"execution of gamess terminated normally",
    }

    def _begin(self) -> None:
        self._start_job(_Run(0))

    def _energy(self, step: Step) -> float | None:
        """An optimisation repeats the energy of its gradient, whatever the method, with fewer digits."""
        job, scf, repeated = self._job, step.energies.get("SCF"), step.energies.get("search")
        if repeated is not None:
            return scf if scf is not None and abs(scf - repeated) < 1e-7 else repeated
        is_plain_gradient = job.ends_with_scf and not job.extras and job.options.get("runtyp") == "gradient"
        return scf if is_plain_gradient else None

    def _on_banner(self) -> None:
        self._end_job()
        self._start_job(_Run(self._job.number + 1))

    def _on_options(self) -> None:
        job = self._job
        for (row,) in rows_matching(self._lines, r"(\w+\s*=.*)"):
            pairs = re.findall(r"(\w+)\s*=\s*([^\s=]+)(?!\S|\s*=)", row)
            job.options.update({key: value for key, value in pairs if value not in _OFF})
        job.charge_and_spin = int(job.options.get("icharg", 0)), int(job.options.get("mult", 1))
        if "numgrd" in job.options:
            job.obstacle = FINITE_DIFFERENCES

    def _on_extra(self, solvent: str | None, dispersion: str | None) -> None:
        self._job.extras.add(solvent.upper() if solvent else str(dispersion))

    def _on_card(self, text: str) -> None:
        self._job.cards.append(text)
        if re.search(r"\$(?:efrag|efield|fmo|quanpo)", text):
            self._job.obstacle = IN_A_FIELD

    def _on_geometry(self, angstrom: str | None) -> None:
        self._start_step()
        rows = rows_matching(self._lines, r"\S+\s+(-?\d+)\.\d\s+(.*\d)", r"-+$|atom\s|charge\s")
        positions = vectors_in(row for _, row in rows) * (1 if angstrom else Bohr)
        self._step.geometry = Atoms([max(int(charge), 0) for charge, _ in rows], positions)
        # With core potentials, later tables give the charge that is left, not the element.
        if "pp" in self._job.options:
            self._job.obstacle = "its core potentials hide the elements. Write the frames as extxyz"

    def _on_scf_energy(self, energy: str) -> None:
        step = self._after_forces()
        step.energies["SCF"] = number(energy)

    def _on_search_energy(self, energy: str) -> None:
        self._step.energies["search"] = number(energy)

    def _on_gradient(self) -> None:
        row = r"\d+\s+\S+\s+(?:\d+\.\d\s+)?(.*\d)"
        rows = rows_matching(self._lines, row, r"-+$|atom\s")
        self._step.gradient = vectors_in(row for (row,) in rows)

    def _on_dipole(self) -> None:
        origin = vector_in(self._lines, r"(\S+)\s+(\S+)\s+(\S+)\s+\S+\s+\(a\.u\.\)", Bohr)
        dipole = vector_in(self._lines, r"(-?\d\S+)\s+(\S+)\s+(\S+)\s+\S+", Debye, r"dx\s")
        if self._job.ends_with_scf and origin is not None and dipole is not None:
            self._step.dipole = dipole + self._job.charge * origin

    def _on_fatal_error(self) -> None:
        self._job.fatal_error = "terminated abnormally"
