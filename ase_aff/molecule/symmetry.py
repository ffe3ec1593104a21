"""Permutation groups, handled through their generators. A permutation p sends atom i to p[i]."""

from collections.abc import Sequence

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from ase_aff.molecule.graph import Graph, Pattern, single_out
from ase_aff.molecule.handedness import mirrored

Permutations = np.ndarray | Sequence[np.ndarray]


def find_generators(kinds: np.ndarray, adjacency: np.ndarray, quartets: np.ndarray) -> np.ndarray:
    """Generators (G, N) of the automorphisms that keep the handedness of every quartet, or flip them all."""
    graph = Graph(kinds, adjacency, quartets)
    pattern = Pattern(graph)
    found: list[np.ndarray] = []
    # From the innermost stabiliser outwards, add one permutation for each image not reached so far.
    for depth, level in reversed(list(enumerate(pattern.levels))):
        if level.atom is None:
            continue
        orbits = orbit_labels(found, len(kinds))
        for image in np.flatnonzero(level.colours == level.colours[level.atom]).tolist():
            if orbits[image] != orbits[level.atom]:
                permutation = pattern.complete(graph, depth + 1, single_out(level.colours, image))
                if permutation is not None:
                    found.append(permutation)
                    orbits = orbit_labels(found, len(kinds))
    if len(quartets) and (flip := pattern.find_in(Graph(kinds, adjacency, mirrored(quartets)))) is not None:
        found.append(flip)
    return np.array(found, dtype=int).reshape(-1, len(kinds))


def orbit(item: tuple[int, ...], generators: Permutations, limit: float = np.inf) -> list[tuple[int, ...]]:
    """The distinct images of a list of indices, itself first. Stops early once there are over `limit`."""
    maps = [np.asarray(generator).tolist() for generator in generators]
    images = [tuple(map(int, item))]
    seen = set(images)
    for known in images:
        if len(images) > limit:
            break
        for mapping in maps:
            image = tuple(map(mapping.__getitem__, known))
            if image not in seen:
                seen.add(image)
                images.append(image)
    return images


def set_orbit(atoms: Sequence[int], generators: Sequence[Sequence[int]]) -> set[frozenset[int]]:
    """The distinct images of a set of indices."""
    images = [frozenset(atoms)]
    seen = set(images)
    for known in images:
        new = {frozenset(generator[atom] for atom in known) for generator in generators} - seen
        seen |= new
        images += new
    return seen


def orbit_labels(generators: Permutations, size: int) -> np.ndarray:
    """The orbit of each of `size` indices, numbered from 0 in order of first appearance."""
    images = np.asarray(generators, dtype=int).ravel()
    sources = np.tile(np.arange(size), len(generators))
    links = coo_array((np.ones(len(images)), (sources, images)), shape=(size, size))
    return connected_components(links, directed=False)[1].astype(int)


def pair_orbit_labels(generators: np.ndarray) -> np.ndarray:
    """The orbit of each ordered pair of atoms, (N, N)."""
    n_atoms = generators.shape[1]
    on_pairs = generators[:, :, None] * n_atoms + generators[:, None, :]
    return orbit_labels(on_pairs, n_atoms**2).reshape(n_atoms, n_atoms)


def subgroup(generators: np.ndarray, max_order: int) -> np.ndarray:
    """The group (S, N), identity first, that results from taking each generator in turn if it still fits."""
    identity = tuple(range(generators.shape[1]))
    taken: list[np.ndarray] = []
    group = [identity]
    for generator in generators:
        larger = orbit(identity, [*taken, generator], limit=max_order)
        if len(group) < len(larger) <= max_order:
            taken.append(generator)
            group = larger
    return np.array(group, dtype=int)
