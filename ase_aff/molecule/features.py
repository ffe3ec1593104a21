"""Numbers that describe a geometry whatever its position and orientation, with their derivatives.

Shapes are for n frames, N atoms and F features. docs/methods.md says why these features were chosen.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from ase_aff.resources import compiled

# The kinds of primitive. With a, b, c the unit bond vectors along the atoms i-j-k-l:
DISTANCE = 0  # 1 / r_ij
ANGLE = 1  # the cosine of the angle at j
TORSION = 2  # (a x b) . (b x c) = sin θ1 sin θ2 cos φ, which stays smooth at straight angles
TWIST = 3  # a . (b x c) = sin θ1 sin θ2 sin φ, the one kind that a mirror changes
MIRRORED_TWIST = 4  # minus that
# Between molecules, functions of r_ij that fade as they part:
CONTACT = 5  # exp(-(r / 5)²) / r
NEAR_CONTACT, CLOSE_CONTACT = 6, 7  # 2ᵖ / (rᵖ + 1.6ᵖ), for p = 4 and 8
CONTACTS = (CONTACT, NEAR_CONTACT, CLOSE_CONTACT)

# A primitive is its kind followed by its atoms. A feature is the mean of one or more primitives.
Primitive = tuple[int, ...]
Feature = tuple[Primitive, ...]


@dataclass(frozen=True, eq=False)
class Features:
    """A list of features. Their Jacobian J is sparse: one 3-vector, an *entry*, per atom of a feature.

    Attributes:
        primitives: (primitives, 5) the kind, then the atoms, padded with -1.
        owners: (primitives,) the feature that each belongs to, ascending.
    """

    primitives: np.ndarray
    owners: np.ndarray

    @classmethod
    def from_list(cls, features: Sequence[Feature]) -> Self:
        rows = [(*part, *[-1] * (5 - len(part))) for feature in features for part in feature]
        owners = np.repeat(np.arange(len(features)), [len(feature) for feature in features])
        return cls(np.array(rows, dtype=np.int64), owners)

    def __len__(self) -> int:
        return int(self.owners[-1]) + 1

    @cached_property
    def _entries(self) -> tuple[np.ndarray, np.ndarray]:
        """Rows of (feature, atom), and the entry that each atom of each primitive adds to."""
        numbers: dict[tuple[int, int], int] = {}
        targets = [
            [numbers.setdefault((owner, atom), len(numbers)) if atom >= 0 else 0 for atom in atoms]
            for owner, atoms in zip(self.owners.tolist(), self.primitives[:, 1:].tolist(), strict=True)
        ]
        return np.array(list(numbers)), np.array(targets, dtype=np.uint32)

    @cached_property
    def entry_atoms(self) -> np.ndarray:
        """The atom (entries,) that each entry differentiates by."""
        return self._entries[0][:, 1].copy()

    @cached_property
    def entry_starts(self) -> np.ndarray:
        """Feature f owns the entries from entry_starts[f] up to entry_starts[f + 1]."""
        return np.searchsorted(self._entries[0][:, 0], np.arange(len(self) + 1))

    @cached_property
    def _shares(self) -> np.ndarray:
        """Each primitive's share (primitives,) in its feature's mean."""
        return 1.0 / np.bincount(self.owners)[self.owners]

    def evaluate(self, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Values (n, F) and Jacobian entries (n, entries, 3) at positions (n, N, 3)."""
        values = np.zeros((len(positions), len(self)), positions.dtype)
        jacobian = np.zeros((len(positions), len(self.entry_atoms), 3), positions.dtype)
        recipe = self.primitives, self.owners, self._shares, self._entries[1]
        _evaluate(np.ascontiguousarray(positions), recipe, values, jacobian)
        return values, jacobian

    def to_atoms(self, jacobian: np.ndarray, feature_gradients: np.ndarray, n_atoms: int) -> np.ndarray:
        """Jᵀ times gradients in feature space (n, F): the Cartesian ones (n, N, 3)."""
        gradients = np.zeros((len(jacobian), n_atoms, 3))
        _to_atoms(jacobian, self.entry_starts, self.entry_atoms, feature_gradients, gradients)
        return gradients

    def from_atoms(self, jacobian: np.ndarray, displacements: np.ndarray) -> np.ndarray:
        """J times Cartesian vectors (n, N, 3): the changes of the features (n, F)."""
        changes = np.zeros((len(jacobian), len(self)))
        _from_atoms(
            jacobian, self.entry_starts, self.entry_atoms, np.ascontiguousarray(displacements), changes
        )
        return changes

    def hessian(self, positions: np.ndarray, feature_gradients: np.ndarray) -> np.ndarray:
        """Σ gradient · ∇∇feature (3N, 3N), at one frame (N, 3) and for gradients in feature space (F,).

        A tiny imaginary step differentiates the Jacobian's formulas exactly: no difference is taken.
        """
        step = 1e-100
        displacements = np.eye(positions.size).reshape(-1, *positions.shape)
        changes = self.evaluate(positions + 1j * step * displacements)[1].imag / step
        rows = self.to_atoms(changes, np.tile(feature_gradients, (len(displacements), 1)), len(positions))
        return rows.reshape(len(displacements), -1)


@compiled
def _unit(frame: np.ndarray, start: int, end: int) -> Any:
    """The unit vector from one atom to another, and the inverse of their distance."""
    x = frame[end, 0] - frame[start, 0]
    y = frame[end, 1] - frame[start, 1]
    z = frame[end, 2] - frame[start, 2]
    inverse = 1.0 / np.sqrt(x * x + y * y + z * z)
    return (x * inverse, y * inverse, z * inverse), inverse


@compiled
def _dot(a: Any, b: Any) -> Any:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@compiled
def _cross(a: Any, b: Any) -> Any:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@compiled
def _contact(kind: int, inverse: Any) -> Any:
    """The value at the distance 1 / inverse, and its derivative by that distance."""
    if kind == CONTACT:
        exponent = 0.04 / (inverse * inverse)
        value = inverse * np.exp(-exponent)
        return value, -value * inverse * (1.0 + 2.0 * exponent)
    rising, core, power = 2.0 * inverse, 1.6 * inverse, 1
    while power < (4 if kind == NEAR_CONTACT else 8):  # a complex power would spoil the Hessian's step
        rising, core, power = rising * rising, core * core, 2 * power
    value = rising / (1.0 + core)
    return value, -power * inverse * value / (1.0 + core)


@compiled
def _torsion(a: Any, b: Any, c: Any) -> Any:
    """The value, and its derivatives by the three vectors."""
    ab, bc = _cross(a, b), _cross(b, c)
    first, second = _cross(bc, a), _cross(c, ab)
    of_b = first[0] + second[0], first[1] + second[1], first[2] + second[2]
    return _dot(ab, bc), _cross(b, bc), of_b, _cross(ab, b)


@compiled
def _twist(a: Any, b: Any, c: Any) -> Any:
    """The value, and its derivatives by the three vectors."""
    return _dot(a, _cross(b, c)), _cross(b, c), _cross(c, a), _cross(a, b)


@compiled
def _evaluate(
    positions: np.ndarray, recipe: tuple[np.ndarray, ...], values: np.ndarray, jacobian: np.ndarray
) -> None:
    primitives, owners, shares, targets = recipe
    for n in range(len(positions)):
        frame, out = positions[n], jacobian[n]
        for p in range(len(primitives)):
            kind, share = primitives[p, 0], shares[p]
            i, j, k, m = primitives[p, 1], primitives[p, 2], primitives[p, 3], primitives[p, 4]
            at_i, at_j, at_k, at_m = targets[p, 0], targets[p, 1], targets[p, 2], targets[p, 3]
            a, over_a = _unit(frame, i, j)
            if kind == DISTANCE or kind >= CONTACT:
                value, slope = (over_a, -over_a * over_a) if kind == DISTANCE else _contact(kind, over_a)
                for x in range(3):
                    by_a = share * slope * a[x]
                    out[at_i, x] -= by_a
                    out[at_j, x] += by_a
            elif kind == ANGLE:
                b, over_b = _unit(frame, j, k)
                value = -_dot(a, b)
                for x in range(3):
                    by_a = -share * over_a * (b[x] + value * a[x])
                    by_b = -share * over_b * (a[x] + value * b[x])
                    out[at_i, x] -= by_a
                    out[at_j, x] += by_a - by_b
                    out[at_k, x] += by_b
            else:
                b, over_b = _unit(frame, j, k)
                c, over_c = _unit(frame, k, m)
                value, of_a, of_b, of_c = _torsion(a, b, c) if kind == TORSION else _twist(a, b, c)
                if kind == MIRRORED_TWIST:
                    share = -share
                along_a, along_b, along_c = _dot(of_a, a), _dot(of_b, b), _dot(of_c, c)
                for x in range(3):
                    by_a = share * over_a * (of_a[x] - along_a * a[x])
                    by_b = share * over_b * (of_b[x] - along_b * b[x])
                    by_c = share * over_c * (of_c[x] - along_c * c[x])
                    out[at_i, x] -= by_a
                    out[at_j, x] += by_a - by_b
                    out[at_k, x] += by_b - by_c
                    out[at_m, x] += by_c
            values[n, owners[p]] += share * value


@compiled
def _to_atoms(
    jacobian: np.ndarray,
    starts: np.ndarray,
    atoms: np.ndarray,
    feature_gradients: np.ndarray,
    out: np.ndarray,
) -> None:
    for n in range(len(jacobian)):
        for f in range(len(starts) - 1):
            for entry in range(starts[f], starts[f + 1]):
                for x in range(3):
                    out[n, atoms[entry], x] += feature_gradients[n, f] * jacobian[n, entry, x]


@compiled
def _from_atoms(
    jacobian: np.ndarray, starts: np.ndarray, atoms: np.ndarray, displacements: np.ndarray, out: np.ndarray
) -> None:
    for n in range(len(jacobian)):
        for f in range(len(starts) - 1):
            for entry in range(starts[f], starts[f + 1]):
                for x in range(3):
                    out[n, f] += displacements[n, atoms[entry], x] * jacobian[n, entry, x]
