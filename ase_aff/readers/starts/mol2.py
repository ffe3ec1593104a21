"""Tripos mol2 files, with Sybyl's atom types or a force field's."""

import re
import warnings
from pathlib import Path

import numpy as np
from ase import Atoms

from ase_aff.errors import AFFWarning
from ase_aff.geometry.electrons import ElectronicState, set_guess
from ase_aff.readers.elements import atoms_of, nuclei_of_names
from ase_aff.readers.limits import MAX_ATOMS
from ase_aff.readers.starts.formal_charge import DELOCALISED, net_charge
from ase_aff.readers.starts.sanity import check_drawing, check_molecule
from ase_aff.readers.text import number

SIGNATURE = re.compile(r"(?im)^[ \t]*@<TRIPOS>MOLECULE")
_NO_NUCLEUS = ("du", "lp", "ep")
_ORDERS = {"1": 1, "2": 2, "3": 3, "am": 1, "ar": DELOCALISED}
_IONIC_TYPES = {"n.4", "c.cat", "o.co2"}


def records(text: str, path: Path) -> list[str]:
    return SIGNATURE.split(text)[1:]


def parse(record: str) -> Atoms:
    counts = re.match(r".*\n.*\n\s*(\d+)", record)
    rows = _section(record, "ATOM")
    if not counts or int(counts[1]) != len(rows) or any(len(row) < 6 for row in rows):
        raise ValueError("its ATOM section should have a full row for each atom that its third line counts")
    partial_charge = sum(number(row[8]) for row in rows if len(row) > 8)
    rows = [row for row in rows if row[5].partition(".")[0].lower() not in _NO_NUCLEUS]
    positions = [[number(word) for word in row[2:5]] for row in rows]
    atoms = atoms_of(nuclei_of_names([row[5] for row in rows], positions) if rows else [], positions)
    shown = _charge_in_bonds(atoms, rows, _section(record, "BOND"))
    if shown is None or not (atoms.numbers == 1).any() and shown:
        check_molecule(atoms)
    else:  # every valence is filled
        check_drawing(atoms)
    # Many programs make the partial charges of an ion sum to zero, so zero says nothing.
    if formal := [int(row[1]) for row in _section(record, "UNITY_ATOM_ATTR") if row[0].lower() == "charge"]:
        atoms.info["charge"] = sum(formal)
    elif round(partial_charge) and abs(partial_charge - round(partial_charge)) < 0.05:
        set_guess(atoms, ElectronicState(round(partial_charge)))
    else:
        _guess_charge(atoms, shown, has_ionic_types=any(row[5].lower() in _IONIC_TYPES for row in rows))
    return atoms


def _guess_charge(atoms: Atoms, shown: int | None, *, has_ionic_types: bool) -> None:
    may_be_radical = shown == -1 and not has_ionic_types  # methoxide has the bonds of the methoxy radical
    if may_be_radical or shown is None and has_ionic_types:
        warnings.warn(
            f"The mol2 file of {atoms.get_chemical_formula()} may be of an ion, but does not settle its "
            "charge. If it is one, give --charge.",
            AFFWarning,
            stacklevel=2,
        )
    elif shown:
        set_guess(atoms, ElectronicState(shown))


def _charge_in_bonds(atoms: Atoms, rows: list[list[str]], bonds: list[list[str]]) -> int | None:
    if not bonds or len(atoms) > MAX_ATOMS:
        return None
    places = {row[0]: place for place, row in enumerate(rows)}
    orders = np.zeros((len(atoms), len(atoms)))
    for _, a, b, kind in (bond[:4] for bond in bonds if len(bond) > 3):
        if a in places and b in places:
            orders[places[a], places[b]] = orders[places[b], places[a]] = _ORDERS.get(kind.lower(), 0)
    return net_charge(atoms.numbers, orders, np.array([row[5].lower() == "c.cat" for row in rows]))


def _section(record: str, name: str) -> list[list[str]]:
    found = re.search(rf"(?i)@<TRIPOS>{name}\s([^@]*)", record)
    rows = map(str.split, found[1].splitlines() if found else [])
    return [row for row in rows if row and not row[0].startswith("#")]
