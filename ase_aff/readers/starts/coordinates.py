"""The rows of atoms in a program's input: Cartesian, a Z-matrix or both, with numbers or variables."""

import re
from collections.abc import Iterable

import numpy as np
from ase import Atoms

from ase_aff.molecule.bonds import is_distorted
from ase_aff.readers.elements import Nucleus, atoms_of, isotope, nucleus_of
from ase_aff.readers.limits import MAX_ATOMS
from ase_aff.readers.text import number

_DEFINITION = re.compile(r"(?i)\s*([a-z]\w*)\s*[=,\s]\s*([-+]?\.?\d[^\s,]*)")
_DUMMY = re.compile(r"(?i)(x|xx|da)\d*|-1")
_GHOST = re.compile(r"(?i)(.*-)?(bq|gh|q|tv)\d*(\(.*)?|@.*|.*[:>].*")
_MASS = re.compile(r"(?i)\b(?:iso|m)=([\d.]+)")
_IN_LINE = 1e-6


def variables_in(lines: Iterable[str]) -> dict[str, str]:
    """Definitions such as `R1=0.99` or `R1 0.99`. The first of a name counts."""
    found = filter(None, map(_DEFINITION.match, lines))
    return {match[1].lower(): match[2] for match in reversed(list(found))}


def atoms_in(lines: Iterable[str], variables: dict[str, str], angle_unit: float = np.pi / 180) -> Atoms:
    """In the file's unit of length, and without the dummy atoms."""

    def value(word: str) -> float:
        if (name := word.lstrip("+-").lower()) in variables:
            return number(variables[name]) * (-1 if word[0] == "-" else 1)
        return number(word)

    def earlier(word: str) -> np.ndarray:
        places = [int(word) - 1] if word.isdecimal() else np.flatnonzero(np.array(labels) == word.lower())
        if len(places) != 1 or not 0 <= places[0] < len(positions):
            raise ValueError(f"{word!r} does not name one earlier atom")
        return positions[places[0]]

    labels: list[str] = []
    positions: list[np.ndarray] = []
    nuclei: dict[int, Nucleus] = {}
    for line in filter(str.strip, lines):
        try:
            # Options in brackets belong to the label, whatever spaces and commas they hold.
            label, *words = re.sub(r"\s*\(.*\)", "", _MASS.sub("", line)).replace(",", " ").split()
            if _GHOST.fullmatch(label):
                raise ValueError("ghost atoms, point charges and lattice vectors cannot be used")
            if not _DUMMY.fullmatch(label):
                nucleus, mass = nucleus_of(label), _MASS.search(line)
                nuclei[len(labels)] = isotope(nucleus[0], number(mass[1])) if mass else nucleus
            if cartesian := _cartesian(words):
                position = np.array([value(word) for word in cartesian])
            elif len(words) == 2 * min(len(labels), 3) or words[6:] == ["0"] and len(labels) > 2:
                length, *angles = [value(word) for word in words[1::2]] or [0.0]
                anchors = [earlier(word) for word in words[:6:2]]
                position = _placed(anchors, length, [angle * angle_unit for angle in angles], positions)
            else:
                raise ValueError("it is neither x, y and z nor a row of a Z-matrix")
        except ValueError as error:
            raise ValueError(f"in the row {line.strip()[:60]!r}, {error}") from None
        labels.append(label.lower())
        positions.append(position)
    return atoms_of(list(nuclei.values()), [positions[row] for row in nuclei])


def without_flags(rows: list[list[str]]) -> list[list[str]]:
    """Rows of an element and numbers, less any column of flags or nuclear charges before x, y and z."""
    # Seven are positions and forces.
    if min(map(len, rows)) < 5 or len(rows[0]) == 7 or len(rows) > MAX_ATOMS:
        return rows
    column = np.array([number(row[1]) for row in rows])
    if (column % 1).any():
        return rows
    numbers = np.array([nucleus_of(row[0])[0] for row in rows])
    shorter = [[row[0], *row[2:]] for row in rows]
    if (column == numbers).all():
        return shorter
    # A core potential lowers a nuclear charge. A flag has no decimal point, but neither may an x of 0.
    is_charge = (column == numbers).any() and (column[numbers > 2] > 0).all() and (column <= numbers).all()
    if not is_charge and any("." in row[1] for row in rows):
        return rows
    values = np.array([[number(word) for word in row[1:5]] for row in rows])
    first, last = (not is_distorted(numbers, values[:, start : start + 3]) for start in (0, 1))
    if first != last:
        return rows if first else shorter
    has_points = all("." in word for row in rows for word in row[2:5])
    if has_points or not (np.ptp(column) or np.ptp(values[:, 3])):
        return shorter
    raise ValueError(
        "it is unclear whether the first number of each row is x or a flag. Remove the extra column, or "
        "write x, y and z with decimal points"
    )


def _cartesian(words: list[str]) -> list[str]:
    """x, y and z, if that is what the row holds. Gaussian may put a flag before them and a layer after."""
    for start in (0, 1) if words[:1] in (["0"], ["-1"]) else (0,):
        rest = words[start + 3 :]
        if len(words) >= start + 3 and (not rest or rest[0] in "HML" and (start or "." in words[0])):
            return words[start : start + 3]
    return []


def _placed(anchors: list[np.ndarray], length: float, angles: list[float], others: list) -> np.ndarray:
    """The point at a distance from one anchor, an angle with the second and a dihedral with the third."""
    if len(anchors) < 2:
        return anchors[0] + [0, 0, length] if anchors else np.zeros(3)
    bend, twist = [*angles, 0.0][:2]
    axis = anchors[0] - anchors[1]
    if np.linalg.norm(axis) < _IN_LINE:
        raise ValueError("the atoms that it refers to are at one place")
    axis /= np.linalg.norm(axis)
    normal = np.cross(anchors[1] - anchors[-1], axis)
    if np.linalg.norm(normal) < _IN_LINE:
        # Any direction will do for an atom on the axis, or for the first one off it.
        if abs(np.sin(bend)) > _IN_LINE and np.abs(np.cross(others - anchors[0], axis)).max() > _IN_LINE:
            raise ValueError("the atoms that it refers to are in a line, so its dihedral means nothing")
        normal = np.cross(axis, np.eye(3)[np.abs(axis).argmin()])
    normal /= np.linalg.norm(normal)
    sideways = np.cos(twist) * np.cross(normal, axis) + np.sin(twist) * normal
    return anchors[0] + length * (np.sin(bend) * sideways - np.cos(bend) * axis)
