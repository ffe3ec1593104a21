"""Laying one geometry on another, with like atoms exchanged: identity, symmetry numbers and chirality."""

from collections.abc import Iterator

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

_SAME_PLACE = 0.1  # Å: well over what a relaxation leaves in a soft mode, and under any turn of a torsion


def are_alike(kinds: np.ndarray, one: np.ndarray, other: np.ndarray) -> bool:
    """Whether positions (N, 3) of atoms of these kinds (N,) are the other's, or its mirror image's."""
    return any(superpositions(kinds, one, kinds, other))


def symmetry_number(kinds: np.ndarray, positions: np.ndarray) -> int:
    """How many permutations of like atoms are proper rotations."""
    return len({order.tobytes() for order, _ in superpositions(kinds, positions, kinds, positions, (1,))})


def is_chiral(kinds: np.ndarray, positions: np.ndarray) -> bool:
    return not any(superpositions(kinds, positions, kinds, positions, (-1,)))


def superpositions(
    kinds: np.ndarray,
    one: np.ndarray,
    their_kinds: np.ndarray,
    other: np.ndarray,
    hands: tuple[int, ...] = (1, -1),
    tolerance: float = _SAME_PLACE,
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Each order (N,) and turn (3, 3) for which `other[order] @ turn` is `one`, both about their centres.

    hands: 1 for proper rotations, and -1 for those with a mirror.
    tolerance: how far in Å an atom may lie from its match.
    """
    if not np.array_equal(np.sort(kinds), np.sort(their_kinds)):
        return
    one, other = one - one.mean(axis=0), other - other.mean(axis=0)
    radii, their_radii = np.linalg.norm(one, axis=1), np.linalg.norm(other, axis=1)
    # Where two atoms go settles a turn, and best if they are far from the centre and not in line with it.
    first = radii.argmax()
    second = np.linalg.norm(np.cross(one[first], one), axis=1).argmax()
    is_unlike = kinds[:, None] != their_kinds
    may_match = ~is_unlike & (np.abs(radii[:, None] - their_radii) < tolerance)
    is_as_far = np.abs(cdist(other, other) - np.linalg.norm(one[first] - one[second])) < 2 * tolerance
    for hand in hands:
        for pair in np.argwhere(np.outer(may_match[first], may_match[second]) & is_as_far):
            costs = cdist(one, other @ _turn(other[pair], one[[first, second]], hand), "sqeuclidean")
            order = linear_sum_assignment(np.where(is_unlike, np.inf, costs))[1]
            turn = _turn(other[order], one, hand)
            if np.linalg.norm(other[order] @ turn - one, axis=1).max() < tolerance:
                yield order, turn


def _turn(vectors: np.ndarray, images: np.ndarray, hand: int) -> np.ndarray:
    """Kabsch's rotation (3, 3), with this determinant. Unlike SciPy's, it takes atoms in a line."""
    left, _, right = np.linalg.svd(vectors.T @ images)
    left[:, 2] *= hand * np.sign(np.linalg.det(left @ right))
    return left @ right
