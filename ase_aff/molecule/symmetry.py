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
    orbits = np.arange(len(kinds))
    # From the innermost stabiliser outwards, add one permutation for each image not reached so far.
    for depth, level in reversed(list(enumerate(pattern.levels))):
        if level.atom is None:
            continue
        for image in np.flatnonzero(level.colours == level.colours[level.atom]).tolist():
            if orbits[image] != orbits[level.atom]:
                below, marked = pattern.levels[depth + 1], single_out(level.colours, image)
                permutation = _local_exchange(graph, below.colours, graph.refine(marked, below.rounds))
                if permutation is None:
                    permutation = pattern.complete(graph, depth + 1, marked)
                if permutation is not None:
                    found.append(permutation)
                    for atom in np.flatnonzero(orbits != orbits[permutation]):
                        orbits[orbits == orbits[permutation[atom]]] = orbits[atom]
    if len(quartets) and (flip := pattern.find_in(Graph(kinds, adjacency, mirrored(quartets)))) is not None:
        found.append(flip)
    return np.array(found, dtype=int).reshape(-1, len(kinds))


def _local_exchange(graph: Graph, ours: np.ndarray, theirs: np.ndarray) -> np.ndarray | None:
    """An automorphism that takes our colours to theirs and moves only the atoms in which they differ.

    Most exchange two like groups or molecules, and this spares a search through all the others. It never
    turns back, so None does not show that there is none.
    """
    while np.array_equal(np.sort(ours), np.sort(theirs)):
        moved = np.flatnonzero(ours != theirs)
        sources, images = (moved[colours[moved].argsort(kind="stable")] for colours in (ours, theirs))
        permutation = np.arange(len(ours))
        permutation[sources] = images
        if graph.is_kept_by(permutation):
            return permutation
        in_doubt = [atom for atom in moved.tolist() if np.count_nonzero(ours == ours[atom]) > 1]
        if not in_doubt:
            break
        atom = max(in_doubt, key=lambda atom: graph.adjacency[atom].sum())
        ours, rounds = graph.settle(single_out(ours, atom))
        theirs = graph.refine(single_out(theirs, permutation[atom]), rounds)
    return None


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
    return _components(np.tile(np.arange(size), len(generators)), images, size)


def pair_orbit_labels(generators: np.ndarray) -> np.ndarray:
    """The orbit of each ordered pair of atoms, (N, N)."""
    n_atoms = generators.shape[1]
    pairs = np.arange(n_atoms**2, dtype=np.int32).reshape(n_atoms, n_atoms)
    # A large cluster has hundreds of generators, but each moves few atoms.
    which, moved = np.nonzero(generators != np.arange(n_atoms))
    sources, images = pairs[moved], pairs[generators[which, moved][:, None], generators[which]]
    sources, images = (np.r_[one.ravel(), pairs.T.ravel()[one.ravel()]] for one in (sources, images))
    return _components(sources, images, n_atoms**2).reshape(n_atoms, n_atoms)


def _components(sources: np.ndarray, images: np.ndarray, size: int) -> np.ndarray:
    """A label for each of `size` indices, shared by those that a chain of these links joins."""
    links = coo_array((np.ones(len(images), dtype=bool), (sources, images)), shape=(size, size))
    return connected_components(links, directed=False)[1].astype(int)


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
