"""Bonds that come and go. A *state* is one bond graph that a molecule's atoms take, such as a reactant's."""

from dataclasses import dataclass

import numpy as np
from scipy.cluster.hierarchy import DisjointSet

from ase_aff.molecule.bonds import (
    BONDED_STRETCH,
    covalent_pairs,
    pair_stretches,
    stretches,
    stretches_by_chunk,
    without_solvation,
)
from ase_aff.molecule.graph import Graph

# Low enough to count a bond that is often stretched, high enough to ignore collisions.
BONDED_SHARE = 0.1
# Stretches. Heat alone takes no bond past _GONE (hot alkanes reach 1.38), nor another pair under _MADE.
_MADE = 1.15
_GONE = 1.5
_WITHIN_REACH = 1.65  # a saddle's half bonds are shorter, and most pairs two bonds apart longer
_BROKEN = 1.85  # beyond the longest half bond of an early or late saddle
_NEARER = 0.9  # times its stretch in the well, once a pair is on its way to a bond
# A hydrogen is shared if a second partner is within this reach, and this much further than the first.
_SHARED_REACH = 1.4
_SHARED_RATIO = 1.15


@dataclass(frozen=True, eq=False)
class State:
    """An adjacency matrix (N, N), and positions (N, 3) that show it."""

    adjacency: np.ndarray
    positions: np.ndarray

    @classmethod
    def of(cls, numbers: np.ndarray, positions: np.ndarray) -> "State":
        return cls(without_solvation(numbers, stretches(numbers, positions) < BONDED_STRETCH), positions)


def states_in(numbers: np.ndarray, positions: np.ndarray, fraction: np.ndarray) -> list[State]:
    """The states that frames (M, N, 3) show, the commonest first, given how often each pair is bonded."""
    pairs, shared = _changing_pairs(numbers, positions)
    lasting = without_solvation(numbers, fraction > BONDED_SHARE)
    lasting[pairs[:, 0], pairs[:, 1]] = lasting[pairs[:, 1], pairs[:, 0]] = False
    stretch = pair_stretches(numbers, positions, pairs)
    bonded = stretch < BONDED_STRETCH
    clear = np.flatnonzero(((stretch < _MADE) | (stretch > _GONE)).all(axis=1))
    patterns, members, counts = np.unique(bonded[clear], axis=0, return_inverse=True, return_counts=True)
    found = [(patterns[k], clear[members.ravel() == k]) for k in np.argsort(-counts, kind="stable")]

    # A bond may never be seen clearly made or gone, as when a proton only gets half way.
    for pair in range(len(pairs)):
        for present, frame in ((True, stretch[:, pair].argmin()), (False, stretch[:, pair].argmax())):
            if not any(pattern[pair] == present for pattern, _ in found):
                pattern = bonded[frame].copy()
                if shared[pair]:  # the hydrogen goes to one partner, and leaves any other
                    rivals = np.flatnonzero(
                        shared & np.isin(pairs, pairs[pair][numbers[pairs[pair]] == 1]).any(axis=1)
                    )
                    others = rivals[rivals != pair]
                    pattern[rivals] = False
                    pattern[pair if present else others[stretch[frame, others].argmin()]] = True
                found.append((pattern, np.array([frame])))

    states = []
    for pattern, frames in found:
        adjacency = lasting.copy()
        adjacency[pairs[:, 0], pairs[:, 1]] = adjacency[pairs[:, 1], pairs[:, 0]] = pattern
        states.append(State(adjacency, _typical(positions[frames], np.argwhere(np.triu(adjacency)))))
    return states


def linked_groups(
    numbers: np.ndarray, positions: np.ndarray, is_step: np.ndarray, *, renumber: bool
) -> np.ndarray:
    """A label (M,) for each frame, shared by frames whose bond graphs are joined through frames between.

    is_step: (M,) whether each frame follows on from the one before.
    renumber: whether bond graphs that differ only in their numbering count as joined.
    """
    pairs = np.column_stack(np.triu_indices(len(numbers), 1))
    bonded = np.array([stretches(numbers, frame)[tuple(pairs.T)] < BONDED_STRETCH for frame in positions])
    varies = bonded.any(axis=0) & ~bonded.all(axis=0)
    bonded, stretch = bonded[:, varies], pair_stretches(numbers, positions, pairs[varies])
    patterns, firsts, own = np.unique(bonded, axis=0, return_index=True, return_inverse=True)
    own, groups, by_shape = own.ravel(), DisjointSet(range(len(patterns))), dict[bytes, int]()
    is_on_the_way = is_half_made(stretch).any(axis=1)
    for index, pattern in enumerate(patterns):
        reaches = (stretch[:, pattern] < _WITHIN_REACH).all(axis=1)
        for other in np.unique(own[reaches & is_on_the_way]):
            groups.merge(index, other)
        if renumber:
            graph = Graph(numbers, State.of(numbers, positions[firsts[index]]).adjacency)
            shape = np.sort(graph.refine(graph.colours, len(numbers))).tobytes()
            groups.merge(index, by_shape.setdefault(shape, index))
    for frame in np.flatnonzero(is_step):
        groups.merge(own[frame], own[frame - 1])
    return np.array([groups[index] for index in own])


def is_half_made(stretch: np.ndarray) -> np.ndarray:
    """Whether pairs of these stretches are neither plainly bonded nor plainly apart."""
    return (stretch > _MADE) & (stretch < _WITHIN_REACH)


def bond_orders(stretch: np.ndarray) -> np.ndarray:
    """From 1 for pairs whose stretches are plainly a bond's, to 0 for those of a bond that is broken."""
    return np.clip((_BROKEN - stretch) / (_BROKEN - _MADE), 0, 1)


def among_reacting(changes: np.ndarray) -> np.ndarray:
    """The pairs (N, N) of atoms that both have a bond that changes (N, N). A saddle may bond any of them."""
    return np.outer(changes.any(axis=0), changes.any(axis=0))


def is_between(numbers: np.ndarray, positions: np.ndarray, first: State, second: State) -> bool:
    """Whether a geometry is like a saddle between two states: no other bond changes, and one is half way."""
    stretch = stretches(numbers, positions)
    lasting, lacking = first.adjacency & second.adjacency, ~(first.adjacency | second.adjacency)
    # A hydrogen bond, or a pair across a small ring, is as short in the well that lacks the bond.
    apart = np.maximum(*(stretches(numbers, one.positions) for one in (first, second)))
    is_half_way = (stretch > _MADE) & (stretch < np.minimum(_BROKEN, _NEARER * apart))
    changes = first.adjacency != second.adjacency
    return bool(
        is_half_way[changes].any()
        and (stretch[lasting] < _WITHIN_REACH).all()
        and (stretch[lacking & covalent_pairs(numbers) & ~among_reacting(changes)] > _MADE).all()
    )


def _changing_pairs(numbers: np.ndarray, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The pairs (C, 2) that are plainly bonded in one frame and not in another; and which are shared."""
    least, most = np.full((len(numbers),) * 2, np.inf), np.zeros((len(numbers),) * 2)
    least_plain, most_plain, times_astray = least.copy(), most.copy(), np.zeros(len(numbers))
    for stretch in stretches_by_chunk(numbers, positions):
        least, most = np.minimum(least, stretch.min(axis=0)), np.maximum(most, stretch.max(axis=0))
        # A hydrogen that collides with a second atom makes no bond, and one flung off by heat no state.
        crowded = (numbers == 1) & ((stretch < BONDED_STRETCH).sum(axis=1) > 1)
        astray = (numbers == 1) & (stretch.min(axis=1) > _SHARED_REACH)
        uncrowded = np.where(crowded[:, None] | crowded[:, :, None], np.inf, stretch)
        attached = np.where(astray[:, None] | astray[:, :, None], 0, stretch)
        least_plain = np.minimum(least_plain, uncrowded.min(axis=0))
        most_plain = np.maximum(most_plain, attached.max(axis=0))
        times_astray += astray.sum(axis=0)
    is_free = times_astray > BONDED_SHARE * len(positions)
    most = np.where(is_free | is_free[:, None], most, most_plain)
    covalent = covalent_pairs(numbers)
    shared = np.zeros_like(covalent)
    for hydrogen in np.flatnonzero(numbers == 1):
        partners = np.flatnonzero(covalent[hydrogen] & (numbers > 1) & (least[hydrogen] < _SHARED_REACH))
        if len(partners) > 1:
            stretch = pair_stretches(
                numbers, positions, np.column_stack([np.full_like(partners, hydrogen), partners])
            )
            near = stretch < np.minimum(_SHARED_REACH, _SHARED_RATIO * stretch.min(axis=1, keepdims=True))
            sharing = partners[near[near.sum(axis=1) > 1].any(axis=0)]
            # One that never takes sides, as in diborane, is simply bonded to both.
            if (most[hydrogen, sharing] > _GONE).any():
                shared[hydrogen, sharing] = shared[sharing, hydrogen] = True
    pairs = np.argwhere(np.triu(shared | (covalent & (least_plain < _MADE) & (most > _GONE))))
    return pairs, shared[pairs[:, 0], pairs[:, 1]]


def _typical(positions: np.ndarray, bonds: np.ndarray) -> np.ndarray:
    """The frame whose bond lengths are nearest their medians."""
    lengths = np.linalg.norm(positions[:, bonds[:, 0]] - positions[:, bonds[:, 1]], axis=-1)
    oddness = np.square(lengths - np.median(lengths, axis=0)).sum(axis=1)
    return positions[np.argmax(oddness <= oddness.min() + 1e-7)].copy()  # rounding must not decide a tie
