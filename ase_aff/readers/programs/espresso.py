"""The log of Quantum ESPRESSO's pw.x."""

import re
from dataclasses import dataclass, field

import numpy as np
from ase.data import chemical_symbols
from ase.units import Bohr, Rydberg

from ase_aff.readers.elements import nucleus_of
from ase_aff.readers.limits import check_atoms
from ase_aff.readers.programs.cells import SPIN_POLARISED, CellJob, CellParser
from ase_aff.readers.programs.lines import rows_matching, vectors_in
from ase_aff.readers.programs.steps import UNCONVERGED
from ase_aff.readers.text import number

# By pw.x's own numbers, since it prints a functional's name as the input or the potential spelled it.
_FUNCTIONALS = {"1 1": "PZ", "1 4 3 4": "PBE", "1 4 10 8": "PBEsol", "1 3 1 3": "BLYP"}


@dataclass
class _Run(CellJob):
    alat: float = 0.0  # Å
    electrons: float = 0.0
    threshold: float = np.inf  # of the SCF's error, which is `accuracy`
    accuracy: float = 0.0
    has_symmetry: bool = True
    files: dict[int, str] = field(default_factory=dict)  # the pseudopotentials, by the species' number
    species: dict[str, tuple[int, float]] = field(default_factory=dict)  # element and valence, by label
    hubbard: dict[str, dict[str, float]] = field(default_factory=dict)  # by label

    def potentials(self) -> list[tuple[str, str]]:
        found = []
        for index, (label, (element, _)) in enumerate(self.species.items(), 1):
            terms = [f"{name} {value:g}" for name, value in self.hubbard.get(label, {}).items() if value]
            found.append((chemical_symbols[element], " ".join([self.files.get(index, ""), *terms])))
        return found


class EspressoParser(CellParser[_Run]):
    program = "Quantum ESPRESSO"
    no_frame = "no energy with forces is printed. Run it with tprnfor and tstress"
    markers = {
        "banner": r"program pwscf v",
        "atom_count": r"number of atoms/cell\s*=\s*(\d+)",
        "electrons": r"number of electrons\s*=\s*([\d.]+)",
        "setting": r"(kinetic-energy cutoff|charge density cutoff|exx-fraction)\s*=\s*(\S+)",
        "threshold": r"(?:scf )?convergence threshold\s*=\s*(\S+)",
        "functional": r"exchange-correlation\s*=([^(]*)(.*)",
        "extra": r"(?:parameters for )?((?:dft-d3 )?dispersion(?: \S+)? correction|assuming .*"
        r"|adding external electric field|noncollinear calculation with spin-orbit)",
        "spin": r"total magnetization",
        "alat": r"celldm\(1\)=\s*(\S+)",
        "axes": r"crystal axes:",
        "potential": r"pseudopot\. #\s*(\d+) for",
        "species": r"atomic species valence mass",
        "hubbard_table": r"atomic species l u alpha j0 beta",
        "hubbard": r"([uj]0?)\(\s*(\w+?)(?:-\w+)?\)\s*=\s*(\S+)$",
        "no_symmetry": r"no symmetry found",
        "sites": r"site n\. atom positions \((?:alat|a_0) units",
        "kpoints": r"number of k points=\s*(\d+)\s*(.*)",
        "cell": r"cell_parameters\s*\(?(alat|bohr|angstrom)(?:=\s*([\d.]+))?",
        "positions": r"atomic_positions\s*\(?(alat|bohr|angstrom|crystal)",
        "unconverged": r"convergence not achieved",
        "energy": r"!+ total energy\s*=\s*(\S+) ry",
        "accuracy": r"estimated scf accuracy\s*<\s*(\S+)",
        "forces": r"forces acting on atoms",
        "stress": r"total stress \(ry/bohr",
        "repeat": r"(?:a )?final scf calculation at the relaxed",
        "fatal_error": r"(error in routine .*?):?$",
        "farewell": r"job done",
    }

    def _begin(self) -> None:
        self._start_job(_Run(0))

    def _on_banner(self) -> None:
        self._end_job()
        self._start_job(_Run(self._job.number + 1))

    def _on_atom_count(self, count: str) -> None:
        check_atoms(int(count), str(self.path))
        self._start_step()

    def _on_electrons(self, count: str) -> None:
        self._job.electrons = number(count)

    def _on_setting(self, name: str, value: str) -> None:
        if number(value):
            self._job.settings[" ".join(name.split())] = f"{number(value):g}" + " Ry" * ("cutoff" in name)

    def _on_threshold(self, value: str) -> None:
        self._job.threshold = number(value)

    def _on_functional(self, name: str, indices: str) -> None:
        indices = " ".join(re.findall(r"\d+", indices or next(self._lines, "")))
        indices = re.sub(r"( 0)+$", "", indices)
        named = f"{' '.join(name.upper().split())} ({indices})"
        self._job.settings["functional"] = _FUNCTIONALS.get(indices, named)

    def _on_extra(self, words: str) -> None:
        self._job.settings[" ".join(words.replace(",", "").split())] = ""

    def _on_spin(self) -> None:
        self._job.settings[SPIN_POLARISED] = ""

    def _on_alat(self, alat: str) -> None:
        self._job.alat = number(alat) * Bohr

    def _on_axes(self) -> None:
        rows = rows_matching(self._lines, r"a\(\d\)\s*=\s*\((.*)\)")
        self._job.cell = vectors_in(row for (row,) in rows).reshape(3, 3) * self._job.alat

    def _on_potential(self, index: str) -> None:
        next(self._lines, "")
        name = re.split(r"[/\\]", self._lines.last)[-1]
        checksum = re.findall(r"[0-9a-f]{32}", next(self._lines, ""))
        self._job.files[int(index)] = " ".join([name, *(text[:8] for text in checksum)])

    def _on_species(self) -> None:
        rows = rows_matching(self._lines, r"(\S+)\s+([\d.]+)\s+\S+\s+(\w*)\s*\(.*")
        # A label is free text, so the element is that of the potential, if it states one.
        self._job.species = {
            label: (nucleus_of(symbol or label)[0], number(valence)) for label, valence, symbol in rows
        }

    def _on_hubbard_table(self) -> None:
        for label, u, j in rows_matching(self._lines, r"(\S+)\s+\d\s+(\S+)\s+\S+\s+(\S+)\s+\S+"):
            self._job.hubbard[label] = {"U": number(u), "J0": number(j)}

    def _on_hubbard(self, name: str, label: str, value: str) -> None:
        labels = list(self._job.species)
        label = labels[int(label) - 1] if label.isdecimal() and int(label) <= len(labels) else label
        self._job.hubbard.setdefault(label, {})[name.upper()] = number(value)

    def _on_no_symmetry(self) -> None:
        self._job.has_symmetry = False

    def _on_sites(self) -> None:
        rows = rows_matching(self._lines, r"\d+\s+(\S+)\s+tau\(.*?\)\s*=\s*\((.*)\)")
        self._set_geometry(rows, self._job.alat * np.eye(3))

    def _on_kpoints(self, count: str, occupations: str) -> None:
        job = self._job
        if found := re.match(r"(.*?)\W*smearing, width \(ry\)=\s*(\S+)", occupations):
            job.settings["smearing"] = f"{found[1]} {number(found[2]):g} Ry"
        elif "tetrahedron" in occupations:
            job.settings["tetrahedra"] = ""
        try:
            rows = rows_matching(self._lines, r"k\(.*?\)\s*=\s*\((.*)\),\s*wk\s*=\s*(\S+)", r"cart\.")
        except ValueError:  # a long list is not printed, but time reversal alone about halves a mesh
            job.kpoints = 0 if job.has_symmetry else 2 * int(count)
            return
        if job.cell is not None:
            weights = {row[0]: row[1] for row in rows}  # the list may come again for the other spin
            fractions = vectors_in(weights) @ job.cell.T / job.alat
            job.kpoints = _mesh_size(fractions, np.array(list(map(number, weights.values()))))

    def _on_cell(self, unit: str, alat: str | None) -> None:
        self._start_step()
        job = self._job
        job.cell, scale = None, number(alat) * Bohr if alat else self._length(unit)
        rows = rows_matching(self._lines, r"(-?\d.*)")
        job.cell = vectors_in(row for (row,) in rows).reshape(3, 3) * scale

    def _on_positions(self, unit: str) -> None:
        self._start_step()
        rows = rows_matching(self._lines, r"(\w\S*)((?:\s*-?\d+\.\d+){3})(?:\s+[01]){0,3}")
        axes = self._job.cell if unit == "crystal" else self._length(unit) * np.eye(3)
        self._set_geometry(rows, axes)

    def _length(self, unit: str) -> float:
        return {"alat": self._job.alat, "bohr": Bohr, "angstrom": 1.0}[unit]

    def _set_geometry(self, rows: list[tuple[str, ...]], axes: np.ndarray | None) -> None:
        job = self._job
        if axes is None or any(label not in job.species for label, _ in rows):
            raise ValueError("the cell or a species is missing")
        numbers, valences = zip(*(job.species[label] for label, _ in rows), strict=True)
        job.net_charge = round(sum(valences) - job.electrons, 2)
        self._step.geometry = self._geometry(list(numbers), vectors_in(row for _, row in rows) @ axes)

    def _on_energy(self, energy: str) -> None:
        self._after_forces().energies["SCF"] = number(energy) / 2

    def _on_accuracy(self, error: str) -> None:
        self._job.accuracy = number(error)

    def _on_forces(self) -> None:
        rows = rows_matching(self._lines, r"atom\s*\d+\s+type\s*\d+\s+force\s*=(.*)", r"negative\s")
        self._step.gradient = -vectors_in(row for (row,) in rows) / 2
        # Without scf_must_converge, pw.x calls every SCF converged. The factor allows for rounding.
        if self._job.accuracy > 2 * self._job.threshold:
            self._spoil(UNCONVERGED)

    def _on_stress(self) -> None:
        rows = rows_matching(self._lines, r"((?:-?\d+\.\d{8}\s*){3})[-\d\s.*]+")
        self._set_pressure(vectors_in(row.strip() for (row,) in rows).reshape(3, 3), Rydberg / Bohr**3)

    def _on_repeat(self) -> None:
        self.notes.append(
            "the relaxation kept the plane waves of its first cell, and then repeats its last geometry with "
            "new ones: if those two energies differ much, raise the cutoff"
        )

    def _on_fatal_error(self, words: str) -> None:
        self._job.fatal_error = " ".join(f"{words}: {next(self._lines, '')}".split())


def _mesh_size(fractions: np.ndarray, weights: np.ndarray) -> int:
    """The points of the mesh that symmetry has reduced to these (n, 3), or 0 if they lie on none."""
    is_gamma = np.abs(fractions).max(axis=1) < 1e-5
    if is_gamma.any():  # it stands for itself alone
        return round(weights.sum() / weights[is_gamma][0]) if weights[is_gamma][0] else 0
    steps = np.vstack([fractions - fractions[0], 2 * fractions[0]])
    multiples = np.arange(1, 101)[:, None, None] * steps
    fits = np.abs(multiples - multiples.round()).max(axis=1) < 1e-3
    return int(np.prod(fits.argmax(axis=0) + 1)) if fits.any(axis=0).all() else 0
