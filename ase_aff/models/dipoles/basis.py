"""What each atom sees: invariant features, and *arms*, which are vectors that turn with the molecule.

Both are pooled over whatever the permutations exchange while they leave that atom alone. So every atom of a
PE set has the same list, and no orderings need be counted.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from typing import Self

import numpy as np
from scipy.sparse import csr_array

from ase_aff.molecule.features import ANGLE, CONTACTS, DISTANCE, TORSION, Features, Primitive
from ase_aff.molecule.structure import Molecule
from ase_aff.molecule.symmetry import pair_orbit_labels

# An arm sums (r_j - r_i) / rᵖ over atoms j. A bond carries charge whatever its length, a further atom acts
# through its field, and a partner that comes and goes counts only when it is close.
_BOND, _FIELD, _CLOSE = 0, 3, 6
_REACH = 3  # bonds from an atom to the furthest that its features involve
_FAR = 5  # bonds, or any more, or another molecule
_SQUARED_TORSION = -1  # a kind of our own: conjugation goes with it
_MOST_NEIGHBOURS = 4  # of an atom that gives angles and torsions


@dataclass(frozen=True, eq=False)
class Site:
    """The F features and m arms of each of a PE set's n atoms.

    Attributes:
        atoms: (n,)
        members: (members, 3) an atom's place in `atoms`, a feature, and a primitive in that feature's mean.
        feature_kinds: (F, 3) the kind of primitive, and the bonds to its nearest and its furthest atom.
        ends: (n, m, N) booleans: the atoms j of each arm.
        arm_kinds: (m, 2) its power p, and the bonds to its ends.
    """

    atoms: np.ndarray
    members: np.ndarray
    feature_kinds: np.ndarray
    ends: np.ndarray
    arm_kinds: np.ndarray

    @cached_property
    def _pooling(self) -> csr_array:
        rows = self.members[:, 0] * len(self.feature_kinds) + self.members[:, 1]
        return csr_array((1 / np.bincount(rows)[rows], (rows, self.members[:, 2])))

    def evaluate(self, positions: np.ndarray, primitives: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Features (n, M, F) and arms (n, 3, M, m), from positions (M, N, 3) and primitives (M, P)."""
        pooled = self._pooling @ primitives.T[: self._pooling.shape[1]]
        vectors = positions - positions[:, self.atoms].swapaxes(0, 1)[:, :, None]
        lengths = np.linalg.norm(vectors, axis=3)
        lengths[np.arange(len(self.atoms)), :, self.atoms] = 1
        arms = np.empty((len(self.atoms), 3, len(positions), len(self.arm_kinds)))
        for power in np.unique(self.arm_kinds[:, 0]):
            chosen = self.arm_kinds[:, 0] == power
            weighted = np.moveaxis(vectors / lengths[..., None] ** power, 3, 1)
            arms[..., chosen] = weighted @ self.ends[:, None, chosen].swapaxes(2, 3).astype(float)
        return pooled.reshape(len(self.atoms), -1, len(positions)).swapaxes(1, 2), arms


@dataclass(frozen=True, eq=False)
class Basis:
    """A molecule's sites.

    Attributes:
        primitives: Every one that a site uses, each as a feature. The torsions' squares follow them.
        sites: One for each PE set.
        spreads: (S, N) weights on the positions that give, for each kind of molecule in a cluster, its
            centre less that of the whole. A charge on that kind is such a vector's coefficient.
    """

    primitives: Features
    sites: list[Site]
    spreads: np.ndarray

    @classmethod
    def for_molecule(cls, molecule: Molecule) -> Self:
        labels = pair_orbit_labels(np.vstack([molecule.generators, *molecule.state_generators]))
        # Whatever holds for one pair is made to hold for all its equivalents.
        is_loose = np.isin(labels, labels[molecule.changing | molecule.are_apart])
        fewest = np.full(labels.max() + 1, _FAR)
        np.minimum.at(fewest, labels, np.where(molecule.are_apart, _FAR, molecule.bond_distances))
        apart, own = fewest[labels], np.diag(labels)
        primitives = _primitives((apart == 1) & ~is_loose, is_loose)
        squares = [(_SQUARED_TORSION, *chain) for kind, *chain in primitives if kind == TORSION]
        sites = [
            _site(np.flatnonzero(own == one), primitives + squares, labels, apart, is_loose)
            for one in np.unique(own)
        ]
        kinds = np.unique([np.isin(own, own[list(atoms)]) for atoms in molecule.fragments], axis=0)
        spreads = kinds / kinds.sum(axis=1, keepdims=True) - 1 / len(own)
        return cls(Features.from_list([(one,) for one in primitives]), sites, spreads)

    def evaluate(self, positions: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        """What `Site.evaluate` gives for each site, at positions (M, N, 3)."""
        values = self.primitives.evaluate(positions)[0]
        values = np.hstack([values, values[:, self.primitives.primitives[:, 0] == TORSION] ** 2])
        return [site.evaluate(positions, values) for site in self.sites]


def _primitives(lasting: np.ndarray, is_loose: np.ndarray) -> list[Primitive]:
    found: list[Primitive] = []
    for i, j in combinations(range(len(lasting)), 2):
        found += [(kind, i, j) for kind in (CONTACTS if is_loose[i, j] else [DISTANCE])]
    bonded = [np.flatnonzero(row).tolist() if row.sum() <= _MOST_NEIGHBOURS else [] for row in lasting]
    for j, ends in enumerate(bonded):
        found += [(ANGLE, i, j, k) for i, k in combinations(ends, 2)]
        chains = ((i, j, k, m) for k in ends if j < k for i in ends for m in bonded[k])
        found += [(TORSION, *chain) for chain in chains if len(set(chain)) == 4]
    return found


def _site(
    atoms: np.ndarray,
    primitives: list[Primitive],
    labels: np.ndarray,
    apart: np.ndarray,
    is_loose: np.ndarray,
) -> Site:
    features: dict[tuple, int] = {}
    members, feature_kinds, pair_labels = [], [], labels.tolist()
    for place, atom in enumerate(atoms.tolist()):
        seen_as, hops = pair_labels[atom], apart[atom].tolist()
        for number, (kind, *chain) in enumerate(primitives):
            steps = [hops[one] for one in chain]
            # Bonds, angles and torsions within reach; its own distances; and its neighbours' contacts.
            is_valence = max(steps) <= _REACH and (len(chain) > 2 or apart[chain[0], chain[1]] == 1)
            if not (is_valence or (len(chain) == 2 and min(steps) <= (kind in CONTACTS))):
                continue
            ways = (chain, chain[::-1])
            key = kind, min((*(seen_as[one] for one in way), pair_labels[way[0]][way[-1]]) for way in ways)
            if key not in features:
                features[key] = len(features)
                feature_kinds.append((kind, min(steps), max(steps)))
            members.append((place, features[key], number))
    first, arms = atoms[0], []
    for label, end in zip(*np.unique(labels[first], return_index=True), strict=True):
        if end != first:
            powers = [_BOND if apart[first, end] == 1 else _FIELD, *[_CLOSE] * int(is_loose[first, end])]
            arms += [(labels[atoms] == label, (power, apart[first, end])) for power in powers]
    ends, arm_kinds = zip(*arms, strict=True)
    return Site(
        atoms, np.array(members), np.array(feature_kinds), np.stack(ends, axis=1), np.array(arm_kinds)
    )
