"""NWChem's single points, and its analytic gradients, whose tables carry their own geometry."""

import re
from contextlib import suppress

import numpy as np
from ase import Atoms
from ase.units import Bohr

from ase_aff.readers.programs.lines import rows_matching, vector_in, vectors_in
from ase_aff.readers.programs.nwchem_job import NWChemJob, element_of
from ase_aff.readers.programs.settings import basis_name, checksum, unknown_among
from ase_aff.readers.programs.steps import (
    EMBEDDED,
    FINITE_DIFFERENCES,
    IN_A_FIELD,
    OTHER_ROOT,
    Step,
    StepParser,
)
from ase_aff.readers.text import number

_KNOWN_MODULES = re.compile(
    r"scf|(td)?dft( gradient)?|gradients|cphf|mp2 semi-direct energy/gradient|extensible many-electron theory"
    r"|property|electrostatic potential fit|constraints|qmd"
)
_KNOWN_TERMS = re.compile(
    r"((one|two).electron|coulomb|exchange(-corr\.)?|correlation|nuclear repulsion|cosmo) energy"
    r"|dispersion correction"
)
_OBSTACLES = {
    r"nwchem (?:qm/mm|oniom)": EMBEDDED,
    r"nwchem (?:numerical|finite.difference) gradient": FINITE_DIFFERENCES,
    r"bq structure information|bq nuclear interaction|applied e-field": IN_A_FIELD,
    r"bsse correction|bsse energy correction": "its counterpoise correction (bsse) is not read",
}
# Lines that announce a change to the SCF outside any table of settings.
_ANNOUNCED = (
    r"performing (?:\S+ )?zora|douglas-kroll integrals|.*dyall|smearing applied: \S+|fon applied|cdft"
    r"|sic \w+ approximation|cs with a.*|.*lb94|dft-d\w+ model|s6 scale factor : (?!1\.0+$)\S+"
    r"|swapping (?:\w+ )?orbitals.*|\+ xdm: a1 = \S+|a2 \(ang\) = \S+|cosmo-smd"
)
# A table's row, as against the remarks on the job's progress that may follow it.
_SETTING = r"((?!ga uses|warning|total)[a-z][-a-z\d ./\t]*[:=].*|(?:this is|an?) .*(?:calculation|be used)\.)"
_XC_TERM = r"(.*(?:potential|functional|exchange|correlation)(?: \d\.\d+)?)(?: (?:non-)?local)?"
_USUAL_WEIGHTS = {"b3lyp": "0.19 0.2 0.72 0.8 0.81", "pbe0": "0.25 0.75 1 1"}
_SAME_GEOMETRY = 1e-4  # Å


class NWChemParser(StepParser[NWChemJob]):
    program = "NWChem"
    no_frame = "it has no single point and no analytic gradient. Write the geometries and energies as extxyz"
    markers = {
        "banner": r"northwest computational chemistry package",
        "task": r"nwchem input module",
        "obstacle": f"({'|'.join(_OBSTACLES)})",
        "module": r"nwchem (.*) module$",
        "motion": r"nwchem (?:geometry opt|finite.difference hessian|transition state|minimum energy path)",
        "geometry": r'geometry "(.*)" -> "(.*)"',
        "finite_nuclei": r"atomic mass and nuclear exponent",
        "shells": r"([a-z]\S*) \([a-z]+\)$",
        "core_potential": r"(\S+) \([a-z]+\) replaces (\d+) electrons",
        "basis": r'summary of "ao basis" -> ".*?"(?: \((\w+)\))?',
        "settings": r"(?:general|tddft) information$|range-separation parameters",
        "first_setting": r"ao basis = |basis functions = |charge [:=] -?[\d.]+$",
        "functional": r"xc information",
        "solvent": r"solvent parameters$",
        "announcement": f"({_ANNOUNCED})",
        "frozen": r"(?:active occupied range:|number of (core|deleted)) (\d+)",
        "extra": r"(cosmo) solvation results",
        "known_result": r"the \w+ is already converged",
        "spin": r"<s2> = \S+ \(exact = (\S+)\)",
        "unconverged": r"calculation failed to converge",
        "scf_energy": r"total (dft|scf) energy\s*=\s*(\S+)$",
        "energy": r"total (mp2|scs-mp2|dft\+mp2|ccsd|ccsd\(t\)) energy:? (\S+)$",
        "tce_energy": r"(\S+) total energy / hartree\s*= (\S+)$",
        "state_energy": r"excited state energy = (\S+)$",
        "scaling": r"(same|opposite) spin scaling fact\S+ (\S+)",
        "root": r"root (\d+)$",
        "dipole": r"multipole analysis of the density(?: wrt the origin)?$",
        "mp2_dipole": r"nuclear scf scf\+mp2$",
        "gradient": r"(\S+) energy gradients$",
        "fatal_error": r"for more information see the nwchem manual",
        "farewell": r"total times cpu",
    }

    def _begin(self) -> None:
        self._geometries: dict[str, Atoms] = {}  # by name, as long as they are where they were printed
        self._shells: dict[str, str] = {}  # by tag
        self._job_before = NWChemJob(0)
        self._start_job(NWChemJob(0))

    def _start_job(self, job: NWChemJob) -> None:
        super()._start_job(job)
        self._moves = False  # whether the task has a gradient, or goes through several geometries

    def _end_job(self) -> None:
        job, step = self._job, self._step
        if step.energies and not self._moves and self._geometries:
            job.energies_only, job.method = True, next(reversed(step.energies))
            step.geometry, *others = self._geometries.values()
            if others:
                step.fault = "the output does not say which of its geometries the energy is of"
            job.count_electrons(step.geometry.numbers.sum())
        super()._end_job()

    def _energy(self, step: Step) -> float | None:
        return step.energies.get(self._job.method)

    def _on_banner(self) -> None:
        self._end_job()
        self._geometries.clear()
        self._start_job(NWChemJob(self._job.number))

    def _on_task(self) -> None:
        old = self._job_before = self._job
        old.finished = True
        self._end_job()
        self._start_job(NWChemJob(old.number + 1, basis=old.basis, of_input=dict(old.of_input)))
        if old.obstacle == IN_A_FIELD:  # the charges stay, and are not always printed again
            self._job.obstacle = IN_A_FIELD

    def _on_obstacle(self, line: str) -> None:
        line = " ".join(line.split())
        self._job.obstacle = next(why for pattern, why in _OBSTACLES.items() if re.match(pattern, line))

    def _on_module(self, name: str) -> None:
        if not _KNOWN_MODULES.fullmatch(name := " ".join(name.split())):
            self._job.obstacle = f"NWChem's {name} module is not read. Write the frames as extxyz"
        self._moves |= name == "qmd" or "gradient" in name.replace("energy/gradient", "")

    def _on_motion(self) -> None:
        self._moves = True

    def _on_geometry(self, name: str, copy_of: str) -> None:
        ((scale,),) = rows_matching(self._lines, r"output coordinates in .*scale by\s+(\S+).*")
        rows = rows_matching(self._lines, r"\d+\s+(\S+)\s+(-?\d+\.\d+)\s+(.*)", r"-|no\.")
        positions = vectors_in(row for *_, row in rows) * number(scale) * Bohr
        self._geometries[name] = atoms = Atoms([element_of(tag) for tag, *_ in rows], positions)
        if not copy_of.strip():  # straight from the input, before any core potential lowers the charges
            odd = {
                f"{tag} {number(z):g}"
                for (tag, z, _), own in zip(rows, atoms.numbers, strict=True)
                if number(z) != own
            }
            self._job.of_input["nuclei"] = f"nuclear charge {' '.join(sorted(odd))}" if odd else ""

    def _on_finite_nuclei(self) -> None:
        self._job.of_input["nuclei"] = "finite nuclei"

    def _on_shells(self, tag: str) -> None:
        with suppress(ValueError):  # other headings look alike
            rows = rows_matching(self._lines, r"\d+\s+([a-z]+\s+\S+\s+\S+)", r"-|exponent")
            self._shells[tag] = " ".join(word for (row,) in rows for word in row.split())

    def _on_core_potential(self, tag: str, n_electrons: str) -> None:
        rows = rows_matching(self._lines, r"\d+\s+(u.*\d)", r"-|channel")
        terms = checksum(" ".join(word for (row,) in rows for word in row.split()))
        self._job.of_input[f"core potential {tag}"] = f"core potential {terms} on {tag.capitalize()}"

    def _on_basis(self, kind: str | None) -> None:
        rows = rows_matching(
            self._lines, r"(\S+)\s+(.+?)\s+(?:\d+\s+\d+\s+(\d\S+)|(?:on\s+)?all\s+atoms.*)", r"-|tag\s"
        )
        names = {tag: shells if name.startswith("user") else basis_name(name) for tag, name, shells in rows}
        self._job.basis = " ".join(sorted(set(names.values())))
        details = []
        if len(set(names.values())) > 1:
            details += [f"{name} on {tag.capitalize()}" for tag, name in sorted(names.items())]
        if own := sorted(self._shells.get(tag, "") for tag, name, _ in rows if name.startswith("user")):
            details.append(f"exponents {checksum(' '.join(own))}")
        if kind == "spherical" and any("d" in (shells or "") for *_, shells in rows):
            details.append("spherical functions")
        self._job.of_input["basis"] = ", ".join(details)

    def _on_settings(self) -> None:
        job = self._job
        rows = [row for (row,) in rows_matching(self._lines, _SETTING)]
        job.read_settings(rows, job.after_scf if self._step.energies else job.of_scf)

    def _on_first_setting(self) -> None:
        self._lines.undo()
        self._on_settings()

    def _on_functional(self) -> None:
        table = rows_matching(self._lines, r"(?!.*(?:[:=]|information$|parameters$|module$))(.*)")
        rows = [" ".join(row.split()) for (row,) in table if row.strip("-")]
        terms = [found[1] for row in rows if (found := re.fullmatch(_XC_TERM, row))]
        named = terms and re.match(r"(\S+) method xc", terms[0])
        self._job.functional = named[1].upper() if named else f"DFT ({'; '.join(terms)})"
        # The input may change a named functional's terms, and the name stays.
        weights = " ".join(
            sorted(f"{float(one):g}" for term in terms for one in re.findall(r" (\d\.\d+)$", term))
        )
        if named and weights not in ("", _USUAL_WEIGHTS.get(named[1])):
            self._job.of_scf.add(f"weights {weights}")
        self._job.of_scf.update(unknown_among(rows, re.compile(_XC_TERM)))

    def _on_solvent(self) -> None:
        """The model's parameters and the radii, whatever the order of the atoms."""
        table = rows_matching(self._lines, r"(?!solvent accessible|.*(?:energy|module|time))(?:\d+\s+)?(.*)")
        rows = sorted({" ".join(row.split()) for (row,) in table})
        permittivity = [number(row.split()[1]) for row in rows if row.startswith("dielec:")]
        self._job.of_scf.update(f"dielectric {one:g}" for one in permittivity)
        self._job.of_scf.add(f"solvent parameters {checksum(' '.join(rows))}")

    def _on_announcement(self, text: str) -> None:
        words = re.sub(r"performing|applied|integrals|model|^\+|[:=]", " ", text).split()
        self._job.of_scf.add(" ".join(f"{number(word):g}" if word[0].isdigit() else word for word in words))

    def _on_frozen(self, kind: str | None, count: str) -> None:
        if frozen := int(count) - (kind is None):
            self._job.after_scf.add(f"frozen {'virtuals' if kind == 'deleted' else 'core'} {frozen}")

    def _on_extra(self, solvent: str) -> None:
        self._job.extras.add(solvent.upper())

    def _on_known_result(self) -> None:
        """The SCF of the task before is used again, and its settings may not be printed again."""
        job, old = self._job, self._job_before
        if not self._had_gradient:
            job.functional = job.functional or old.functional
            job.charge_and_spin = job.charge_and_spin or old.charge_and_spin
            job.extras |= old.extras
            job.of_scf |= old.of_scf

    def _on_spin(self, exact: str) -> None:
        self._job.printed["exact s2"] = exact

    def _on_fatal_error(self) -> None:
        self._job.fatal_error = "see the end of the output"

    def _on_scf_energy(self, method: str, text: str) -> None:
        step, energy = self._step, number(text)
        if abs(energy - step.energies.get(method, energy)) > 1e-8:  # of another geometry
            self._moves, step.dipole = True, None
        step.energies = {method: energy}
        try:
            rows = rows_matching(self._lines, r"(?!total|sz|s\^2)([a-z].*?)\s*=\s*(-?\d+\.\d+)")
        except ValueError:  # not every energy is printed with its terms
            return
        self._read_terms({" ".join(name.split()): number(value) for name, value in rows}, energy)

    def _read_terms(self, terms: dict[str, float], energy: float) -> None:
        """Whatever adds to the energy shows here, as a term or as a gap in their sum."""
        job = self._job
        if (electrons := terms.pop("numeric. integr. density", None)) is not None:
            job.printed["electrons"] = str(electrons)
        terms.pop("scaling correction", None)  # ZORA prints it, but does not add it
        if "dispersion correction" in terms:
            job.extras.add("dispersion")
        job.of_scf.update(unknown_among(terms, _KNOWN_TERMS))
        is_smeared = any(detail.startswith("smearing") for detail in job.of_scf)
        if abs(sum(terms.values()) - energy) > 1e-6 and not is_smeared:
            self._step.fault = self._step.fault or "its energy is not the sum of the terms that are printed"

    def _on_energy(self, method: str, energy: str) -> None:
        if method != "scs-mp2" or self._job.scales_spins:  # every MP2 job prints this one
            self._step.energies[method], self._step.dipole = number(energy), None

    _on_tce_energy = _on_energy

    def _on_state_energy(self, energy: str) -> None:
        if "tddft" in self._step.energies:
            self._step.fault = "it has a singlet and a triplet state. Ask for one, as with notriplet"
        self._on_energy("tddft", energy)

    def _on_scaling(self, pairs: str, factor: str) -> None:
        if self._job.scales_spins:
            self._job.after_scf.add(f"{pairs} spin {number(factor):.4g}")

    def _on_root(self, root: str) -> None:
        if root != self._job.printed.get("target root", root):
            self._spoil(f"{OTHER_ROOT}. Set target to the gradient's root")

    def _on_dipole(self) -> None:
        if len(self._step.energies) == 1:
            self._step.dipole = vector_in(self._lines, r"1\s+[01] [01] [01]\s+(\S+)\s.*", Bohr, r"-|l\s|0\s")

    def _on_mp2_dipole(self) -> None:
        self._step.dipole = vector_in(self._lines, r"[xyz]\s+\S+\s+\S+\s+(\S+)", Bohr, "-")

    def _on_gradient(self, method: str) -> None:
        step, job = self._step, self._job
        self._moves = True
        rows = rows_matching(self._lines, r"\d+\s+([a-z]\S*)\s+(.*\d)", r"atom\s|x\s")
        if not self._lines.last:  # nothing else shows how many atoms there are
            raise ValueError("the table may be cut off")
        table = vectors_in((row for _, row in rows), 6)
        step.geometry = geometry = Atoms([element_of(tag) for tag, _ in rows], table[:, :3] * Bohr)
        step.gradient = table[:, 3:]
        if method.endswith("hf"):
            job.wavefunction, method = method, "scf"
        # The table is headed "mp2" for SCS-MP2 too.
        job.method = "scs-mp2" if method == "mp2" and "scs-mp2" in step.energies else method
        if method not in ("scf", "dft", "mp2", "tddft"):
            step.fault = f"the energy of a {method.upper()} gradient is not read. Write the frames as extxyz"
        elif step.energies and job.method != next(reversed(step.energies)):
            step.dipole = None
        job.count_electrons(geometry.numbers.sum())
        self._geometries = {
            name: one for name, one in self._geometries.items() if not _has_moved(one, geometry)
        }
        self._start_step()


def _has_moved(printed: Atoms, latest: Atoms) -> bool:
    """Dynamics leaves the molecule at a geometry that only the gradient's table shows."""
    return len(printed) == len(latest) and not np.allclose(
        printed.positions, latest.positions, atol=_SAME_GEOMETRY
    )
