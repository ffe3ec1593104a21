"""POSCAR, CIF, LAMMPS data and pw.x's input. ASE reads them; here is what it would guess or pass over."""

import io
import re
import warnings
from pathlib import Path
from typing import IO, Any

import ase.io
import numpy as np
from ase import Atoms
from ase.data import atomic_masses, atomic_numbers, chemical_symbols
from ase.io.espresso import read_fortran_namelist

from ase_aff.readers.limits import check_atoms
from ase_aff.readers.text import number

_NUMBER = r"[^\S\n]*[-+]?[.\d]\S*"
# Without its line of elements, a POSCAR is left to ASE, which looks for a POTCAR.
POSCAR = re.compile(
    rf"\A.*\n{_NUMBER}.*\n(?:(?>{_NUMBER}){{3}}.*\n){{3}}\s*[A-Z].*\n(\s*\d[\d \t]*)(?:[!#].*)?\n"
    r"(?i:(?:\s*s.*\n)?\s*[cdk](?!.*configuration))"
)
CIF = re.compile(r"(?im)^[^\S\n]*_atom_site_fract_x\b")
LAMMPS = re.compile(r"(?m)^[^\S\n]*(\d+)[^\S\n]+atoms\b(?=[\s\S]{0,2000}?\d[^\S\n]+atom\s+types)")
ESPRESSO = re.compile(r"(?im)^[^\S\n]*&system\b(?=[\s\S]{0,5000}?\bibrav\b)")
_SAME_MASS = 0.2  # u
_LAMMPS_UNITS = ("metal", "real")  # those with Å


def whole(text: str, path: Path) -> list[str]:
    return [text]


def cif_records(text: str, path: Path) -> list[str]:
    return [block for block in re.split(r"(?im)^(?=[^\S\n]*data_)", text) if CIF.search(block)]


def parse_poscar(text: str) -> Atoms:
    counts = POSCAR.match(text)
    assert counts is not None
    check_atoms(sum(map(int, counts[1].split())), "this POSCAR")
    # VASP takes any of Fortran's spellings of false, and ASE only F.
    rows = re.sub(r"(?i)(?<=\s)\.?f(alse)?\.?(?=\s|$)", "F", text[counts.end() :])
    atoms = _read(io.StringIO(counts[0] + rows), "vasp")
    if not atoms.get_momenta().any():  # as after a relaxation
        atoms.arrays.pop("momenta", None)
    return atoms


def parse_cif(text: str) -> Atoms:
    atoms = _read(io.BytesIO(text.encode("latin-1", errors="replace")), "cif")
    for site in atoms.info.get("occupancy", {}).values():
        if len(site) > 1 or any(share not in (".", "?") and float(share) < 0.99 for share in site.values()):
            raise ValueError(
                f"a site is shared or partly filled ({site}), and a calculation needs one ordered structure"
            )
    return Atoms(atoms.numbers, atoms.positions, cell=atoms.cell, pbc=atoms.pbc)


def parse_lammps(text: str) -> Atoms:
    """A force field's charges, bonds and velocities are left behind."""
    count = LAMMPS.search(text)
    assert count is not None
    check_atoms(int(count[1]), "this LAMMPS data file")
    if (units := re.match(r".*\bunits\s*=\s*(\w+)", text)) and units[1] not in _LAMMPS_UNITS:
        raise ValueError(f"it is in {units[1]} units, where {' or '.join(_LAMMPS_UNITS)} are needed")
    text = re.sub(r"[^\S\n]+", " ", text)  # where ASE misses a side of the box, it takes 1 Å
    if not all(f"{axis}lo {axis}hi" in text for axis in "xyz") and " cvec" not in text:
        raise ValueError("its box is not given")
    read = _read(io.StringIO(text), "lammps-data", Z_of_type=_Types(text))
    is_isotope = np.abs(read.get_masses() - atomic_masses[read.numbers]) > _SAME_MASS
    masses = read.get_masses() if is_isotope.any() else None
    return Atoms(read.numbers, read.positions, masses=masses, cell=read.cell, pbc=True)


class _Types:
    """The element of each LAMMPS type, found when it is asked for, since an unused type may have any mass."""

    def __init__(self, text: str) -> None:
        def section(name: str) -> list[list[str]]:
            found = re.search(rf"(?m)^[^\S\n]*{name}\b.*\n((?:\s*\d.*\n)+)", text)
            return (
                [row.replace("#", " ").split() for row in found[1].split("\n") if row.strip()]
                if found
                else []
            )

        self.masses = {int(row[0]): number(row[1]) for row in section("Masses")}
        self.names = {int(row[0]): row[2] for row in section("Masses") if row[2:]}
        self.names |= {int(row[0]): row[1] for row in section("Atom Type Labels")}

    def __getitem__(self, kind: int) -> int:
        gaps = np.abs(atomic_masses[1:] - self.masses.get(kind, np.inf))
        by_mass = int(gaps.argmin()) + 1 if gaps.min() < _SAME_MASS else None
        named = atomic_numbers.get(self.names.get(kind, ""))
        if named and by_mass and gaps[named - 1] > _SAME_MASS:
            raise ValueError(
                f"type {kind} is named {self.names[kind]} but has the mass of {chemical_symbols[by_mass]}"
            )
        if not (element := named or by_mass):
            raise ValueError(
                f"no element's mass or name is given for type {kind}: add a row under Masses, such as "
                f"`{kind} 28.085 # Si`"
            )
        return element


def parse_espresso(text: str) -> Atoms:
    """ASE takes only ibrav=0, so the usual lattices are written out for it."""
    system = read_fortran_namelist(io.StringIO(text))[0]["system"]
    check_atoms(system["nat"], "this pw.x input")
    if ibrav := system["ibrav"]:
        b, c = (
            system.get(f"celldm({n})", system.get(name, 0) / system.get("a", 1)) for n, name in ("2b", "3c")
        )
        lattices: dict[int, Any] = {
            1: np.eye(3),
            2: np.array([[-1, 0, 1], [0, 1, 1], [-1, 1, 0]]) / 2,
            3: np.array([[1, 1, 1], [-1, 1, 1], [-1, -1, 1]]) / 2,
            4: [[1, 0, 0], [-0.5, 0.75**0.5, 0], [0, 0, c]],
            6: np.diag([1, 1, c]),
            8: np.diag([1, b, c]),
        }
        if ibrav not in lattices:
            raise ValueError(f"ibrav={ibrav} is not read: give the cell with ibrav=0 and CELL_PARAMETERS")
        rows = "".join(" ".join(map(str, row)) + "\n" for row in lattices[ibrav])
        text = re.sub(r"(?i)ibrav\s*=\s*\d+", "ibrav=0", text) + f"\nCELL_PARAMETERS alat\n{rows}"
    atoms = _read(io.StringIO(text), "espresso-in")
    if not atoms.get_initial_magnetic_moments().any():
        atoms.arrays.pop("initial_magmoms", None)
    return atoms


def _read(stream: IO, format: str, **options: Any) -> Atoms:
    try:
        with warnings.catch_warnings(action="ignore"):  # of CIF settings that the symmetry operations cover
            atoms = ase.io.read(stream, format=format, **options)
    except Exception as error:  # ASE's readers fail on damaged files in every possible way
        raise ValueError(str(error).rstrip(".") or "it is cut off or garbled") from error
    assert isinstance(atoms, Atoms)
    return atoms
