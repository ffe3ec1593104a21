"""MDL molfiles, V2000 and V3000, and SDF files of many."""

import re
from pathlib import Path

import numpy as np
from ase import Atoms
from ase.data import atomic_masses

from ase_aff.geometry.electrons import ElectronicState, set_guess
from ase_aff.readers.elements import atoms_of, isotope, nucleus_of
from ase_aff.readers.starts.formal_charge import OUTER_ELECTRONS
from ase_aff.readers.starts.sanity import (
    NotAMolecule,
    check_drawing,
    in_stable_diatomic,
    is_flat,
    lacks_hydrogens,
)
from ase_aff.readers.text import number

# The line of counts, which in old files names no version.
_COUNTS = r"^[ \t]*\d[\d \t]*(V[23]000[ \t]*$|\n(?=([ \t]*-?\d+\.\d{4}){3} [A-Z]))"
SIGNATURE = re.compile(rf"(?im)\A\s*+(.*\n){{0,3}}{_COUNTS.removeprefix('^')}")

_ORDERS = {1: 1, 2: 2, 3: 3, 4: 1.5}
# By the code RAD, for none, a singlet, a doublet and a triplet: the bonds lost, and unpaired electrons.
_RADICALS = {0: (0, 0), 1: (2, 0), 2: (1, 1), 3: (2, 2)}

# A symbol, a position, and properties under their V3000 names: CHG, RAD, MASS and VAL.
_Atom = tuple[str, list[float], dict[str, int]]
_Bond = tuple[int, int, int]  # two atoms, counted from 0, and a type


def records(text: str, path: Path) -> list[str]:
    return [record for record in re.split(r"(?m)^[ \t]*\$\$\$\$.*\n?", text) if record.strip()]


def parse(record: str) -> Atoms:
    counts, end = re.search(f"(?im){_COUNTS}", record), re.search(r"(?im)^M\s+END", record)
    if not counts or not end:
        raise ValueError("it lacks the line of counts or the line M  END, and may be cut off")
    table = record[counts.start() : end.start()]
    rows, bonds = _v3000(table) if "V3000" in counts[0].upper() else _v2000(table)
    nuclei = [
        isotope(nucleus_of(symbol)[0], given["MASS"]) if given.get("MASS") else nucleus_of(symbol)
        for symbol, _, given in rows
    ]
    atoms = atoms_of(nuclei, [position for _, position, _ in rows])
    program_line = "".join(record[: counts.start()].split("\n")[-3:-2])
    if is_flat(atoms) and re.search(r"(?i)(\d{10}|\s)2D", program_line):
        raise NotAMolecule("it is a flat drawing")
    properties = [given for *_, given in rows]
    _check_valences(atoms, properties, bonds)
    check_drawing(atoms)
    # Converters mark no charge where they know none, and the format does not say how spins are coupled.
    if any(given.get("CHG") or given.get("RAD") for given in properties):
        atoms.info["charge"] = sum(given.get("CHG", 0) for given in properties)
    unpaired = [_RADICALS[given["RAD"]][1] for given in properties if given.get("RAD")]
    return set_guess(atoms, ElectronicState(0, sum(unpaired) if unpaired else None))


def _v2000(table: str) -> tuple[list[_Atom], list[_Bond]]:
    counts, *lines = filter(str.strip, table.splitlines())
    n_atoms, n_bonds = _integers(counts)[:2]
    if len(lines) < n_atoms + n_bonds:
        raise ValueError(f"it announces {n_atoms} atoms and {n_bonds} bonds but has {len(lines)} rows")
    rows: list[_Atom] = []
    for line in lines[:n_atoms]:
        x, y, z, symbol, *codes = re.sub(r"(?<=\.\d{4})-", " -", line).split()
        shift, charge, *_, valence = [*map(int, codes), *[0] * 6][:6]
        given = {"RAD": 2} if charge == 4 else {"CHG": 4 - charge if charge else 0}
        given["VAL"] = -1 if valence == 15 else valence
        given["MASS"] = round(atomic_masses[nucleus_of(symbol)[0]]) + shift if shift else 0
        rows.append((symbol, [number(x), number(y), number(z)], given))
    bonds = [(a - 1, b - 1, kind) for a, b, kind, *_ in map(_integers, lines[n_atoms : n_atoms + n_bonds])]
    listed = re.findall(r"(?m)^M\s+(CHG|RAD|ISO)\s+\d+(.*)", table.upper())
    if any(key != "ISO" for key, _ in listed):  # such a line voids the codes in all the rows
        for *_, given in rows:
            given.update(CHG=0, RAD=0)
    for key, pairs in listed:
        for atom, value in re.findall(r"(\d+)\s+([-+]?\d+)", pairs):
            rows[int(atom) - 1][2]["MASS" if key == "ISO" else key] = int(value)
    return rows, bonds


def _integers(line: str) -> list[int]:
    """Fields are three wide, so those from 100 on touch the one before."""
    words = re.findall(r"\d+", line)
    return [int(word[max(end - 3, 0) : end]) for word in words for end in range(len(word), 0, -3)[::-1]]


def _v3000(table: str) -> tuple[list[_Atom], list[_Bond]]:
    text = re.sub(r"(?m)^M\s+V30\s", "", table.upper()).replace("-\n", "")
    atom_rows, bond_rows = (
        [line.split() for block in found[:1] for line in block.splitlines() if line.strip()]
        for found in (re.findall(rf"(?s)BEGIN\s+{name}(.*?)END\s+{name}", text) for name in ("ATOM", "BOND"))
    )
    rows: list[_Atom] = []
    for _, symbol, x, y, z, *rest in atom_rows:
        given = re.findall(r"\b(CHG|RAD|MASS|VAL)=([-+]?\d+)", " ".join(rest))
        rows.append((symbol, [number(x), number(y), number(z)], {key: int(value) for key, value in given}))
    places = {row[0]: place for place, row in enumerate(atom_rows)}
    return rows, [(places[a], places[b], int(kind)) for _, kind, a, b, *_ in bond_rows]


def _check_valences(atoms: Atoms, properties: list[dict[str, int]], bonds: list[_Bond]) -> None:
    """The format fills every open valence with a hydrogen that has no position."""
    used, is_whole = np.zeros(len(atoms)), in_stable_diatomic(atoms)
    for a, b, kind in bonds:
        used[[a, b]] += _ORDERS.get(kind, 1)
    for index, (element, given) in enumerate(zip(atoms.numbers, properties, strict=True)):
        if element in OUTER_ELECTRONS and element > 1 and not is_whole[index]:
            electrons = OUTER_ELECTRONS[element] - given.get("CHG", 0)
            valence = given.get("VAL") or min(electrons, 8 - electrons) - _RADICALS[given.get("RAD", 0)][0]
            if valence - used[index] >= 1:
                raise NotAMolecule(lacks_hydrogens(atoms, index))
