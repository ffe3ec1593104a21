"""Bonds that come and go. A *state* is one bond graph that a molecule's atoms take, such as a reactant's."""

from dataclasses import dataclass

import numpy as np
from scipy.cluster.hierarchy import DisjointSet

from ase_aff.molecule.bonds import (
    bond_ratios,
    bond_ratios_by_chunk,
    covalent_pairs,
    pair_ratios,
    without_solvation,
)
from ase_aff.molecule.graph import Graph
from ase_aff.molecule.thresholds import BONDED, BROKEN, HALF_BOND, LONGEST_BOND, OFTEN, OPENED, SHARING

_NEARER = 0.9  # times its ratio in the well, once a pair is on its way to a bond
_EVENLY_SHARED = 1.15  # the most times further a shared hydrogen's second partner is than its first


@dataclass(frozen=True, eq=False)
class BondGraph:
    """An adjacency matrix (N, N), and positions (N, 3) that show it."""

    adjacency: np.ndarray
    positions: np.ndarray

    @classmethod
    def of(cls, numbers: np.ndarray, positions: np.ndarray) -> "BondGraph":
        return cls(without_solvation(numbers, bond_ratios(numbers, positions) < BONDED), positions)


def states_in(numbers: np.ndarray, positions: np.ndarray, fraction: np.ndarray) -> list[BondGraph]:
    """The states that frames (M, N, 3) show, the commonest first, given how often each pair is bonded."""
    pairs, shared = _changing_pairs(numbers, positions)
    lasting = without_solvation(numbers, fraction > OFTEN)
    lasting[pairs[:, 0], pairs[:, 1]] = lasting[pairs[:, 1], pairs[:, 0]] = False
    ratios = pair_ratios(numbers, positions, pairs)
    bonded = ratios < BONDED
    clear = np.flatnonzero(((ratios < LONGEST_BOND) | (ratios > OPENED)).all(axis=1))
    patterns, members, counts = np.unique(bonded[clear], axis=0, return_inverse=True, return_counts=True)
    found = [(patterns[k], clear[members.ravel() == k]) for k in np.argsort(-counts, kind="stable")]

    # A bond may never be seen clearly made or gone, as when a proton only gets half way.
    for pair in range(len(pairs)):
        for present, frame in ((True, ratios[:, pair].argmin()), (False, ratios[:, pair].argmax())):
            if not any(pattern[pair] == present for pattern, _ in found):
                pattern = bonded[frame].copy()
                if shared[pair]:  # the hydrogen goes to one partner, and leaves any other
                    rivals = np.flatnonzero(
                        shared & np.isin(pairs, pairs[pair][numbers[pairs[pair]] == 1]).any(axis=1)
                    )
                    others = rivals[rivals != pair]
                    pattern[rivals] = False
                    pattern[pair if present else others[ratios[frame, others].argmin()]] = True
                found.append((pattern, np.array([frame])))

    states = []
    for pattern, frames in found:
        adjacency = lasting.copy()
        adjacency[pairs[:, 0], pairs[:, 1]] = adjacency[pairs[:, 1], pairs[:, 0]] = pattern
        states.append(BondGraph(adjacency, _typical(positions[frames], np.argwhere(np.triu(adjacency)))))
    return states


def linked_groups(
    numbers: np.ndarray, positions: np.ndarray, is_step: np.ndarray, *, renumber: bool
) -> np.ndarray:
    """A label (M,) for each frame, shared by frames whose bond graphs are joined through frames between.

    is_step: (M,) whether each frame follows on from the one before.
    renumber: whether bond graphs that differ only in their numbering count as joined.
    """
    pairs = np.column_stack(np.triu_indices(len(numbers), 1))
    bonded = np.array([bond_ratios(numbers, frame)[tuple(pairs.T)] < BONDED for frame in positions])
    varies = bonded.any(axis=0) & ~bonded.all(axis=0)
    bonded, ratios = bonded[:, varies], pair_ratios(numbers, positions, pairs[varies])
    patterns, firsts, own = np.unique(bonded, axis=0, return_index=True, return_inverse=True)
    own, groups, by_shape = own.ravel(), DisjointSet(range(len(patterns))), dict[bytes, int]()
    is_on_the_way = ((ratios > LONGEST_BOND) & (ratios < HALF_BOND)).any(axis=1)
    for index, pattern in enumerate(patterns):
        reaches = (ratios[:, pattern] < HALF_BOND).all(axis=1)
        for other in np.unique(own[reaches & is_on_the_way]):
            groups.merge(index, other)
        if renumber:
            graph = Graph(numbers, BondGraph.of(numbers, positions[firsts[index]]).adjacency)
            shape = np.sort(graph.refine(graph.colours, len(numbers))).tobytes()
            groups.merge(index, by_shape.setdefault(shape, index))
    for frame in np.flatnonzero(is_step):
        groups.merge(own[frame], own[frame - 1])
    return np.array([groups[index] for index in own])


def bond_orders(ratios: np.ndarray) -> np.ndarray:
    """From 1 for pairs whose bond ratios are plainly a bond's, to 0 for those of a bond that is broken."""
    return np.clip((BROKEN - ratios) / (BROKEN - LONGEST_BOND), 0, 1)


def among_reacting(changes: np.ndarray) -> np.ndarray:
    """The pairs (N, N) of atoms that both have a bond that changes (N, N). A saddle may bond any of them."""
    return np.outer(changes.any(axis=0), changes.any(axis=0))


def is_between(numbers: np.ndarray, positions: np.ndarray, first: BondGraph, second: BondGraph) -> bool:
    """Whether a geometry is like a saddle between two states: no other bond changes, and one is half way."""
    ratios = bond_ratios(numbers, positions)
    lasting, lacking = first.adjacency & second.adjacency, ~(first.adjacency | second.adjacency)
    # A hydrogen bond, or a pair across a small ring, is as short in the well that lacks the bond.
    apart = np.maximum(*(bond_ratios(numbers, one.positions) for one in (first, second)))
    is_half_way = (ratios > LONGEST_BOND) & (ratios < np.minimum(BROKEN, _NEARER * apart))
    changes = first.adjacency != second.adjacency
    return bool(
        is_half_way[changes].any()
        and (ratios[lasting] < HALF_BOND).all()
        and (ratios[lacking & covalent_pairs(numbers) & ~among_reacting(changes)] > LONGEST_BOND).all()
    )


def _changing_pairs(numbers: np.ndarray, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The pairs (C, 2) that are plainly bonded in one frame and not in another; and which are shared."""
    least, most = np.full((len(numbers),) * 2, np.inf), np.zeros((len(numbers),) * 2)
    least_plain, most_plain, times_astray = least.copy(), most.copy(), np.zeros(len(numbers))
    for ratios in bond_ratios_by_chunk(numbers, positions):
        least, most = np.minimum(least, ratios.min(axis=0)), np.maximum(most, ratios.max(axis=0))
        # A hydrogen that collides with a second atom makes no bond, and one flung off by heat no state.
        crowded = (numbers == 1) & ((ratios < BONDED).sum(axis=1) > 1)
        astray = (numbers == 1) & (ratios.min(axis=1) > SHARING)
        uncrowded = np.where(crowded[:, None] | crowded[:, :, None], np.inf, ratios)
        attached = np.where(astray[:, None] | astray[:, :, None], 0, ratios)
        least_plain = np.minimum(least_plain, uncrowded.min(axis=0))
        most_plain = np.maximum(most_plain, attached.max(axis=0))
        times_astray += astray.sum(axis=0)
    is_free = times_astray > OFTEN * len(positions)
    most = np.where(is_free | is_free[:, None], most, most_plain)
    covalent = covalent_pairs(numbers)
    shared = np.zeros_like(covalent)
    for hydrogen in np.flatnonzero(numbers == 1):
        partners = np.flatnonzero(covalent[hydrogen] & (numbers > 1) & (least[hydrogen] < SHARING))
        if len(partners) > 1:
            ratios = pair_ratios(
                numbers, positions, np.column_stack([np.full_like(partners, hydrogen), partners])
            )
            near = ratios < np.minimum(SHARING, _EVENLY_SHARED * ratios.min(axis=1, keepdims=True))
            sharing = partners[near[near.sum(axis=1) > 1].any(axis=0)]
            # One that never takes sides, as in diborane, is simply bonded to both.
            if (most[hydrogen, sharing] > OPENED).any():
                shared[hydrogen, sharing] = shared[sharing, hydrogen] = True
    pairs = np.argwhere(np.triu(shared | (covalent & (least_plain < LONGEST_BOND) & (most > OPENED))))
    return pairs, shared[pairs[:, 0], pairs[:, 1]]


def _typical(positions: np.ndarray, bonds: np.ndarray) -> np.ndarray:
    """The frame whose bond lengths are nearest their medians."""
    lengths = np.linalg.norm(positions[:, bonds[:, 0]] - positions[:, bonds[:, 1]], axis=-1)
    oddness = np.square(lengths - np.median(lengths, axis=0)).sum(axis=1)
    return positions[np.argmax(oddness <= oddness.min() + 1e-7)].copy()  # rounding must not decide a tie
