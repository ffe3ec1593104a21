"""VASP's OUTCAR, vasprun.xml and ML_AB.

ASE's readers fail on runs with machine learning, and give unconverged steps as frames.
"""

import re
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np
from ase.data import atomic_numbers
from ase.units import Bohr, GPa, Hartree

from ase_aff.readers.elements import nucleus_of
from ase_aff.readers.limits import check_atoms
from ase_aff.readers.programs.cells import SPIN_POLARISED, CellJob, CellParser
from ase_aff.readers.programs.lines import numbers_in, rows_matching, vectors_in
from ase_aff.readers.text import number

_KBAR = GPa / 10
_MACHINE_LEARNT = "VASP's machine-learnt force field made the labels, and not DFT"
# The tags that are part of the level of theory unless they are off, each with the tag that it depends on.
_LEVEL = dict.fromkeys(
    ("metagga", "ivdw", "luse_vdw", "lhfcalc", "lasph", "lsorbit", "lsol", "efield", "ldipol"), ""
) | {"aexx": "lhfcalc", "hfscreen": "lhfcalc", "eb_k": "lsol", "zab_vdw": "luse_vdw"}
_OTHERS = (
    "gga",
    "encut",
    "enmax",
    "ismear",
    "sigma",
    "ispin",
    "nupdown",
    "nelm",
    "nelect",
    "icharg",
    "pstress",
)
_TAGS = "|".join([*_LEVEL, *_OTHERS])
_OFF = ("", "F", "--", "0", "NONE")
_OWN_FUNCTIONAL = {"PAW_PBE": "PE", "PAW_GGA": "91", "PAW": "CA"}
_NUMBERS = r"([-+.\d][-+.\de\s*]*\d)"


@dataclass
class _Run(CellJob):
    titles: list[str] = field(default_factory=list)  # of each species' POTCAR, as in PAW_PBE Si 05Jan2001
    numbers: list[int] = field(default_factory=list)
    counts: list[int] = field(default_factory=list)  # by species, as are the next two
    valences: list[float] = field(default_factory=list)
    hubbard: dict[str, list[float]] = field(default_factory=dict)
    iterations: int = 0  # of the present step's SCF

    def value(self, tag: str) -> float:
        return number(self.settings.get(tag, "0"))

    @property
    def is_smeared(self) -> bool:
        return "ismear" in self.settings and self.value("ismear") >= -1

    def details(self) -> list[str]:
        if not self.titles:
            return []
        on = {tag: value for tag, value in self.settings.items() if value not in _OFF}
        tags = {tag: on[tag] for tag, needs in _LEVEL.items() if tag in on and (needs or tag) in on}
        tags["encut"] = f"{round(self.value('encut') or self.value('enmax'), 1):g}"
        tags["ismear"] = self.settings.get("ismear", "")
        if "metagga" not in on:
            tags["gga"] = on.get("gga") or _OWN_FUNCTIONAL.get(self.titles[0].split()[0], "--")
        if self.is_smeared:
            tags["sigma"] = self.settings.get("sigma", "")
        if self.value("nupdown") > 0:
            tags["nupdown"] = on["nupdown"]
        spin = SPIN_POLARISED if on.get("ispin") == "2" else ""
        return [spin, *(f"{tag.upper()} {value}" for tag, value in tags.items())]

    def potentials(self) -> list[tuple[str, str]]:
        found = []
        for index, title in enumerate(self.titles[: len(self.counts)]):
            terms = [f"{name} {row[index]:g}" for name, row in self.hubbard.items() if any(row[index:][:1])]
            found.append((_element_in(title), " ".join([title, *terms])))
        return found


def _element_in(title: str) -> str:
    found = re.match(r"\S+ ([A-Z][a-z]?)", title)
    if not found or found[1] not in atomic_numbers:
        raise ValueError(f"{title!r} names no element")
    return found[1]


class _VaspParser(CellParser[_Run]):
    def _begin(self) -> None:
        self._start_job(_Run(0))

    def _on_banner(self) -> None:
        self._end_job()
        self._start_job(_Run(self._job.number + 1))

    def _on_tag(self, tag: str, text: str) -> None:
        """The first mention holds: it has the most digits, and a response function has a NELM of its own."""
        value = re.sub(r"^\.?([TF])(RUE|ALSE)?\.?$", r"\1", text.upper())
        with suppress(ValueError):
            value = f"{number(value):.8g}"
        self._job.settings.setdefault(tag, value)

    def _on_hubbard(self, name: str, values: str) -> None:
        self._job.hubbard[name.upper()] = list(map(number, values.split()))

    def _set_atoms(self, elements: list[str], counts: list[int]) -> None:
        check_atoms(sum(counts), str(self.path))
        self._job.counts = counts
        pairs = zip(elements, counts, strict=True)
        self._job.numbers = [nucleus_of(element)[0] for element, count in pairs for _ in range(count)]

    def _table(self, columns: int = 3, row: str = _NUMBERS) -> np.ndarray:
        return vectors_in((text for (text,) in rows_matching(self._lines, row)), columns)

    def _finish_step(self, energy: float) -> None:
        """VASP goes on when it runs out of iterations, and may even say that all is well."""
        job = self._job
        if 0 < job.value("nelm") <= job.iterations:
            self._on_unconverged()
        if job.value("icharg") >= 10:
            job.obstacle = "ICHARG keeps the density fixed, so the forces are not self-consistent"
        if len(job.valences) == len(job.counts) and job.value("nelect"):
            job.net_charge = round(float(np.dot(job.valences, job.counts)) - job.value("nelect"), 3)
        self._step.energies["free"] = energy / Hartree
        self._start_step()
        job.iterations = 0

    def _on_machine_learnt(self) -> None:
        self._spoil(_MACHINE_LEARNT)
        self._start_step()


class OutcarParser(_VaspParser):
    program = "VASP"
    markers = {
        "banner": r"vasp\.\d",
        "potcar": r"potcar:",
        "title": r"poscar\s*[:=]",
        "valence": r"pomass\s*=.*zval\s*=\s*(\S+)",
        "counts": r"ions per type\s*=(.*)",
        "tags": rf"(?!enmax)(?:{_TAGS})\s*=",
        "hubbard": r"([uj]) \(ev\) for each species ldau[uj]\s*=(.*)",
        "kpoints": r"following reciprocal coordinates",
        "iteration": r"-+\s*iteration[^(]*\(\s*(\d+)",
        "unconverged": r"-+\s*aborting loop (?!because ediff is reached)\w",
        "stress": r"in kb\s(.*)",
        "cell": r"direct lattice vectors",
        "forces": r"position total-force",
        "machine_learnt": r"ml free energie",
        "energy": r"free energie of the ion-electron",
        "farewell": r"general timing and accounting",
    }

    def _on_potcar(self) -> None:
        self._job.titles.append(" ".join(self._lines.last.split()[1:]))

    def _on_title(self) -> None:
        self._job.settings.setdefault("title", self._lines.last[7:].strip(" =:"))

    def _on_valence(self, valence: str) -> None:
        self._job.valences.append(number(valence))

    def _on_counts(self, text: str) -> None:
        counts = list(map(int, text.split()))
        elements = list(map(_element_in, self._job.titles[: len(counts)]))
        self._set_atoms(elements, counts)
        # The title is all that an OUTCAR keeps of the POSCAR's elements.
        named = [word.rstrip("0123456789") for word in self._job.settings.get("title", "").split()]
        if len(named) == len(elements) and named != elements and set(named) <= set(atomic_numbers):
            self.notes.append(
                f"its POSCAR is titled {' '.join(named)}, but the elements are those of its POTCAR, "
                f"{' '.join(elements)}, with which VASP calculated"
            )

    def _on_tags(self) -> None:
        for tag, value in re.findall(rf"\b({_TAGS})\s*=\s*([^\s;]+)", self._lines.last.lower()):
            self._on_tag(tag, value)

    def _on_kpoints(self) -> None:
        rows = rows_matching(self._lines, r"[-\d.\s]+\s(\d+\.\d+)", r"coordinates\s")
        self._job.kpoints = self._job.kpoints or round(sum(number(weight) for (weight,) in rows))

    def _on_iteration(self, count: str) -> None:
        self._job.iterations = int(count)

    def _on_stress(self, text: str) -> None:
        self._set_pressure(np.array(numbers_in(text, 6)), _KBAR)

    def _on_cell(self) -> None:
        self._job.cell = None
        self._job.cell = self._table(6)[:, :3].reshape(3, 3)

    def _on_forces(self) -> None:
        table = self._table(6)
        self._step.geometry = self._geometry(self._job.numbers, table[:, :3])
        self._step.gradient = -table[:, 3:] * (Bohr / Hartree)

    def _on_energy(self) -> None:
        rows = rows_matching(self._lines, r"free\s+energy\s+toten\s*=\s*(\S+)\s+ev")
        self._finish_step(number(rows[0][0]))


class VasprunParser(_VaspParser):
    """It goes by lines, as VASP writes them, so a cut file needs no repair."""

    program = "VASP"
    markers = {
        "banner": r"<modeling>",
        "tag": rf'<i [^>]*name="({_TAGS}|ldau)"[^>]*>\s*([^\s<]*)',
        "hubbard": r'<v [^>]*name="ldau([uj])"[^>]*>([^<]*)',
        "mesh": r'<v [^>]*name="divisions"[^>]*>([^<]*)',
        "species": r"<rc><c>\s*(\d+)</c><c>[^<]*</c><c>[^<]*</c><c>([^<]*)</c><c>",
        "calculation": r"<calculation>",
        "iteration": r"<scstep>",
        "array": r'<varray name="(basis|positions|forces|stress)"',
        "energy": r'<i name="e_fr_energy">([^<]*)<',
        "farewell": r"</modeling>",
    }
    _scf_energy = ""

    def _on_hubbard(self, name: str, values: str) -> None:
        if self._job.settings.get("ldau") == "T":
            super()._on_hubbard(name, values)

    def _on_mesh(self, text: str) -> None:
        self._job.kpoints = self._job.kpoints or int(np.prod(numbers_in(text, 3)))

    def _on_species(self, count: str, valence: str) -> None:
        job = self._job
        job.titles.append(" ".join(self._lines.last.rpartition("<c>")[2].partition("<")[0].split()))
        job.valences.append(number(valence))
        self._set_atoms(list(map(_element_in, job.titles)), [*job.counts, int(count)])

    def _on_calculation(self) -> None:
        self._start_step()
        self._job.iterations = 0

    def _on_iteration(self) -> None:
        self._job.iterations += 1
        for line in self._lines:
            if line.startswith("</scstep") or line.startswith("<?xml"):
                break
            if found := re.match(self.markers["energy"].replace(" ", r"\s+"), line):
                self._scf_energy = found[1]

    def _on_array(self, name: str) -> None:
        job, step = self._job, self._step
        if name == "basis":
            job.cell = None
        table = self._table(row=r"<v>(.*?)\s*</v>")
        if name == "basis":
            job.cell = table.reshape(3, 3)
        elif name == "positions" and job.iterations and job.cell is not None:
            step.geometry = self._geometry(job.numbers, table @ job.cell)
        elif name == "forces":
            step.gradient = -table * (Bohr / Hartree)
        elif name == "stress":
            self._set_pressure(table.reshape(3, 3), _KBAR)

    def _on_energy(self, text: str) -> None:
        """Of a step's three energies only this one is always what its name says, but for PSTRESS."""
        job, energy = self._job, number(text)
        if not job.iterations:
            self._on_machine_learnt()
            return
        if job.cell is not None and text.strip() != self._scf_energy.strip():
            energy -= job.value("pstress") * _KBAR * abs(np.linalg.det(job.cell))
        self._finish_step(energy)


class TrainingSetParser(_VaspParser):
    """ML_AB, the DFT steps that VASP's machine learning keeps. It states no level and no convergence."""

    program = "VASP ML_AB"
    markers = {
        "total": r"the number of configurations",
        "configuration": r"configuration num",
        "species": r"atom types and atom numbers",
        "cell": r"primitive lattice vectors",
        "positions": r"(?:atomic|wycoff) positions",
        "energy": r"total energy",
        "forces": r"forces \(ev",
        "stress": r"xx yy zz",
    }
    _remaining = 0

    def _on_total(self) -> None:
        self._remaining = int(rows_matching(self._lines, r"(\d+)")[0][0])

    def _on_configuration(self) -> None:
        self._start_step()
        self._job.cell, self._job.numbers = None, []
        self._remaining -= 1

    def _on_species(self) -> None:
        rows = rows_matching(self._lines, r"([a-z]\S*)\s+(\d+)")
        self._set_atoms([element for element, _ in rows], [int(count) for _, count in rows])

    def _table(self, columns: int = 3, row: str = _NUMBERS) -> np.ndarray:
        """Its numbers differ in length, so only a missing line end shows that one is cut."""
        return np.array([numbers_in(text, columns) for (text,) in rows_matching(self._lines, row)])

    def _on_cell(self) -> None:
        self._job.cell = self._table().reshape(3, 3)

    def _on_positions(self) -> None:
        self._step.geometry = self._geometry(self._job.numbers, self._table())

    def _on_energy(self) -> None:
        self._step.energies["free"] = self._table(1).item() / Hartree

    def _on_forces(self) -> None:
        self._step.gradient = -self._table() * (Bohr / Hartree)

    def _on_stress(self) -> None:
        rows = rows_matching(self._lines, _NUMBERS)
        rows += rows_matching(self._lines, _NUMBERS, r"-+$|xy\s+yz\s+zx")
        self._set_pressure(np.array(numbers_in(" ".join(text for (text,) in rows), 6)), _KBAR)
        self._job.finished = self._remaining <= 0
