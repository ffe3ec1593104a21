"""Coordinates to drive a molecule along, and harmonic restraints on them. Angles are in radians."""

import math
import re
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from ase import Atoms
from ase.geometry import find_mic, minkowski_reduce

from ase_aff.errors import AFFError
from ase_aff.resources import compiled
from ase_aff.wording import named

_ATOM_COUNTS = {"distance": 2, "angle": 3, "dihedral": 4}
_TEXT = re.compile(r"(\w+)((?: \d+)*)(?: from (\S+) to (\S+))?")
_EXAMPLES = '"dihedral 0 1 2 3", "angle 0 1 2 from 90 to 150" or "distance 2 7 from 1.0 to 2.5"'
_CLOSEST = 0.4  # Å: no pair of atoms is worth driving nearer
_STRAIGHT = math.radians(10)  # heat bends a straight angle by about this much, to any side
# In Å/fs and rad/fs: about as fast as heavy atoms move by heat.
_SPEED_OF_LENGTHS, _SPEED_OF_ANGLES = 0.01, 0.015


@dataclass(frozen=True)
class Coordinate:
    """An angle, a dihedral, or a sum of distances each with a sign.

    Attributes:
        kind: "distance", "angle" or "dihedral".
        terms: The atoms of each term.
        signs: The sign of each.
        span: The values that it is driven from and to, in Å or radians, if any.
        shifts: The lattice vectors in Å that are added to each term's bond vectors, flattened; or none.
    """

    kind: str
    terms: tuple[tuple[int, ...], ...]
    signs: tuple[int, ...] = (1,)
    span: tuple[float, float] | None = None
    shifts: tuple[float, ...] = ()

    @classmethod
    def parse(cls, text: str, n_atoms: int, *, needs_span: bool = True) -> Self:
        """Read "distance 2 7 from 1.0 to 2.5", in Å and degrees. A dihedral spans a turn by default."""
        found = _TEXT.fullmatch(" ".join(str(text).lower().replace(",", " ").split()))
        atoms = tuple(map(int, found[2].split())) if found else ()
        if not found or len(atoms) != _ATOM_COUNTS.get(found[1]):
            raise AFFError(f"Cannot read the coordinate {text!r}. Write it like {_EXAMPLES}.")
        if max(atoms) >= n_atoms or len(set(atoms)) < len(atoms):
            fault = f"there is no atom {max(atoms)}" if max(atoms) >= n_atoms else "it names an atom twice"
            raise AFFError(f"Cannot use the coordinate {text!r}: {fault}. The atoms are 0 to {n_atoms - 1}.")
        kind = found[1]
        if found[3] is None:
            if needs_span and kind != "dihedral":
                raise AFFError(f"The coordinate {text!r} needs a range. Write it like {_EXAMPLES}.")
            return cls(kind, (atoms,), span=(-math.pi, math.pi) if kind == "dihedral" else None)
        try:
            ends = float(found[3]), float(found[4])
        except ValueError:
            raise AFFError(
                f"The range of the coordinate {text!r} is not two numbers. Write it like {_EXAMPLES}."
            ) from None
        allowed = {
            "distance": (min(ends) >= _CLOSEST and max(ends) < math.inf, f"{_CLOSEST} Å or more"),
            "angle": (min(ends) > 0 and max(ends) <= 180, "between 0 and 180 degrees"),
            "dihedral": (abs(ends[1] - ends[0]) <= 360, "at most 360 degrees apart"),
        }
        if not (abs(ends[1] - ends[0]) > 0 and allowed[kind][0]):
            raise AFFError(
                f"The range of the coordinate {text!r} is empty or impossible. Give two different values, "
                f"{allowed[kind][1]}."
            )
        scale = 1 if kind == "distance" else math.pi / 180
        return cls(kind, (atoms,), span=(ends[0] * scale, ends[1] * scale))

    def in_cell(self, atoms: Atoms) -> Self:
        """Between the images that are nearest in these atoms. It keeps to those, and so never jumps."""
        if not atoms.pbc.any():
            return self
        bonds = np.diff(atoms.positions[np.array(self.terms)], axis=1).reshape(-1, 3)
        shifts = find_mic(bonds, atoms.cell, atoms.pbc)[0] - bonds
        return replace(self, shifts=tuple(shifts.ravel().tolist()))

    def check_defined(self, atoms: Atoms) -> None:
        """Refuse a distance that reaches past half of these atoms' cell, or a dihedral along a line."""
        if self.kind == "distance" and self.span is not None and atoms.pbc.any():
            vectors = minkowski_reduce(atoms.cell.complete(), atoms.pbc)[0][atoms.pbc]
            if self.limits[1] > (half := np.linalg.norm(vectors, axis=1).min() / 2):
                raise AFFError(
                    f"The range of {self.name(atoms.numbers)} reaches {self.limits[1]:g} Å, and beyond "
                    f"{half:.2f} Å, half the width of the cell, another image of the atom may be nearer. "
                    "Shorten the range, or repeat the cell."
                )
        if self.kind != "dihedral":
            return
        numbers = atoms.numbers
        for three in (self.terms[0][:3], self.terms[0][1:]):
            (angle,) = Coordinate("angle", (three,)).in_cell(atoms).values(atoms.positions[None])
            if math.sin(angle) < math.sin(_STRAIGHT):
                raise AFFError(
                    f"The {self.name(numbers)} is undefined, since {named(numbers, three)} lie in a line, at "
                    f"{math.degrees(angle):.0f}°. Take the two ends of the straight part as its middle atoms."
                )

    @property
    def limits(self) -> tuple[float, float]:
        """The lower and the upper end of the span."""
        assert self.span is not None
        return min(self.span), max(self.span)

    @property
    def unit(self) -> str:
        """The unit that users see."""
        return "Å" if self.kind == "distance" else "°"

    @property
    def scale(self) -> float:
        """What takes a value to that unit."""
        return 1.0 if self.kind == "distance" else 180 / math.pi

    @property
    def stiffness(self) -> float:
        """That of a restraint which holds it on most barriers, in eV/Å² or eV/rad²."""
        return 4.0 if self.kind == "dihedral" else 15.0

    @property
    def is_full_turn(self) -> bool:
        return (
            self.kind == "dihedral"
            and self.span is not None
            and math.isclose(abs(self.span[1] - self.span[0]), math.tau)
        )

    def name(self, numbers: np.ndarray) -> str:
        """As in "dihedral C0–C1–O2–H3" or "C2–O3 − C0–C5"."""
        parts = (
            f"{'+' if sign > 0 else '−'} {named(numbers, atoms)}"
            for atoms, sign in zip(self.terms, self.signs, strict=True)
        )
        text = " ".join(parts).removeprefix("+ ")
        return text if self.kind == "distance" else f"{self.kind} {text}"

    def evaluate(self, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Values (n,) and gradients (n, N, 3) at positions (n, N, 3). A dihedral lies near its span."""
        values, gradients = _evaluate(np.ascontiguousarray(positions), *self._table)
        if self.kind == "dihedral" and self.span is not None:
            middle = sum(self.span) / 2
            values = middle + self.difference(values, middle)
        return values, gradients

    def values(self, positions: np.ndarray) -> np.ndarray:
        return self.evaluate(positions)[0]

    def difference(self, values: np.ndarray, others: np.ndarray | float) -> np.ndarray:
        """Values less others, the short way round for a dihedral."""
        gaps = values - others
        return (gaps + math.pi) % math.tau - math.pi if self.kind == "dihedral" else gaps

    @cached_property
    def _table(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        terms = np.array(self.terms, dtype=np.int64)
        shifts = np.resize(self.shifts or 0.0, (len(terms), terms.shape[1] - 1, 3))
        return terms, np.array(self.signs, dtype=float), shifts


@dataclass(eq=False)
class Restraint:
    """½ k (s − centre)² on each of n replicas, with centres (n,) and stiffnesses k (n,) that may be 0.

    The centres may travel to `goals` (n,).
    """

    coordinate: Coordinate
    centres: np.ndarray
    stiffness: np.ndarray
    goals: np.ndarray | None = None

    @classmethod
    def at(cls, coordinate: Coordinate, centres: np.ndarray, firmness: float = 1.0) -> Self:
        return cls(
            coordinate, np.array(centres, dtype=float), np.full(len(centres), firmness * coordinate.stiffness)
        )

    def evaluate(
        self, positions: np.ndarray, rows: np.ndarray | slice = slice(None)
    ) -> tuple[np.ndarray, np.ndarray]:
        """Energies (m,) and forces (m, N, 3) for the replicas in `rows`, at positions (m, N, 3)."""
        values, gradients = self.coordinate.evaluate(positions)
        gaps = self.coordinate.difference(values, self.centres[rows])
        pulls = self.stiffness[rows] * gaps
        return pulls * gaps / 2, -pulls[:, None, None] * gradients

    def advance(self, time_fs: float) -> bool:
        """Move the centres towards their goals, and say whether any has further to go."""
        assert self.goals is not None
        reach = time_fs * (_SPEED_OF_LENGTHS if self.coordinate.kind == "distance" else _SPEED_OF_ANGLES)
        gaps = self.coordinate.difference(self.goals, self.centres)
        self.centres += np.clip(gaps, -reach, reach)
        return bool(np.abs(gaps).max() > reach)


@compiled
def _evaluate(
    positions: np.ndarray, terms: np.ndarray, signs: np.ndarray, shifts: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    values, gradients = np.zeros(len(positions)), np.zeros(positions.shape)
    size = terms.shape[1]
    # Each bond vector along the chain, and the value's derivative by it.
    bonds, by_bond, normals = np.zeros((3, 3)), np.zeros((3, 3)), np.zeros((2, 3))
    for n in range(len(positions)):
        for term in range(len(terms)):
            for k in range(size - 1):
                for x in range(3):
                    bonds[k, x] = positions[n, terms[term, k + 1], x] - positions[n, terms[term, k], x]
                    bonds[k, x] += shifts[term, k, x]
            a, b, c = bonds[0], bonds[1], bonds[2]
            if size == 2:
                value = math.sqrt(_dot(a, a))
                for x in range(3):
                    by_bond[0, x] = a[x] / value
            elif size == 3:
                aa, ab, bb = _dot(a, a), _dot(a, b), _dot(b, b)
                area = math.sqrt(max(aa * bb - ab * ab, 1e-12))
                value = math.atan2(area, -ab)
                for x in range(3):
                    by_bond[0, x] = (b[x] - ab / aa * a[x]) / area
                    by_bond[1, x] = (a[x] - ab / bb * b[x]) / area
            else:
                for k in range(2):
                    for x in range(3):
                        y, z = (x + 1) % 3, (x + 2) % 3
                        normals[k, x] = bonds[k, y] * bonds[k + 1, z] - bonds[k, z] * bonds[k + 1, y]
                first, second, length = normals[0], normals[1], math.sqrt(_dot(b, b))
                value = math.atan2(length * _dot(a, second), _dot(first, second))
                for x in range(3):
                    by_bond[0, x] = length * first[x] / (_dot(first, first) + 1e-12)
                    by_bond[2, x] = length * second[x] / (_dot(second, second) + 1e-12)
                    by_bond[1, x] = -(_dot(a, b) * by_bond[0, x] + _dot(b, c) * by_bond[2, x]) / length**2
            values[n] += signs[term] * value
            for k in range(size - 1):
                for x in range(3):
                    gradients[n, terms[term, k + 1], x] += signs[term] * by_bond[k, x]
                    gradients[n, terms[term, k], x] -= signs[term] * by_bond[k, x]
    return values, gradients


@compiled
def _dot(a: np.ndarray, b: np.ndarray) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]
