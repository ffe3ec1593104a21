"""The features of a molecule that terms choose from.

A *rotor* is three like terminal atoms on one centre, such as a methyl group's hydrogens; or two on a
centre whose other bonds change, which has no handedness to tell them apart. A *pooled* list
sees a rotor only through mean inverse distances, which its turning leaves alone. That makes a term exactly
invariant at no cost, where listing the turns of k rotors would take 3ᵏ copies.
"""

from collections.abc import Sequence
from itertools import combinations, product

import numpy as np

from ase_aff.models.conservative.clusters import groups
from ase_aff.molecule.features import (
    ANGLE,
    CONTACT,
    CONTACTS,
    DISTANCE,
    MIRRORED_TWIST,
    TORSION,
    TWIST,
    Feature,
    Primitive,
)
from ase_aff.molecule.structure import Molecule


def axes(molecule: Molecule) -> list[tuple[int, ...]]:
    """The bonds that have torsions in any state."""
    return sorted({axis for state in molecule.state_copies for axis in _axes(_neighbours(state))})


def rotors(molecule: Molecule) -> dict[int, tuple[int, ...]]:
    """Each rotor's atoms, by its centre."""
    found: dict[int, tuple[int, ...]] = {}
    for centre, bonded in enumerate(molecule.neighbours):
        ends = tuple(
            atom
            for atom in bonded
            if len(molecule.neighbours[atom]) == 1 and not molecule.changing[centre, atom]
        )
        can_turn = len(ends) > 1 if molecule.changing[centre].any() else (len(bonded), len(ends)) == (4, 3)
        if can_turn and any({*ends} <= {*atoms} for atoms in molecule.pe_sets):
            found[centre] = ends
    return found


def permuted(feature: Feature, permutation: Sequence[int]) -> Feature:
    return tuple(sorted(_primitive(kind, *(permutation[atom] for atom in atoms)) for kind, *atoms in feature))


def mirrored(feature: Feature) -> Feature:
    return tuple((MIRRORED_TWIST if kind == TWIST else kind, *atoms) for kind, *atoms in feature)


def _primitive(kind: int, *atoms: int) -> Primitive:
    """The one spelling of a primitive."""
    return (kind, *min(atoms, atoms[::-1]))


def _neighbours(adjacency: np.ndarray) -> list[list[int]]:
    return [np.flatnonzero(row).tolist() for row in adjacency]


def _axes(bonded: list[list[int]]) -> list[tuple[int, ...]]:
    """An atom with over four bonds, a metal say, would give hundreds of torsions, and so gives none."""
    inner = [1 < len(ends) <= 4 for ends in bonded]
    return [(i, j) for i, ends in enumerate(bonded) for j in ends if i < j and inner[i] and inner[j]]


def _torsions(adjacency: np.ndarray) -> set[Primitive]:
    """The torsions and twists along the chains of one state."""
    bonded = _neighbours(adjacency)
    chains = [(i, j, k, m) for j, k in _axes(bonded) for i in bonded[j] for m in bonded[k]]
    torsions = {_primitive(TORSION, *chain) for chain in chains if len(set(chain)) == 4}
    # Near a plane, other features see only the square of a bend out of it. Twists keep its sign.
    twists = {(TWIST, i, j, k, m) for _, i, j, k, m in torsions if max(len(bonded[j]), len(bonded[k])) < 4}
    return torsions | twists


class Vocabulary:
    """Lists the features about a piece of the molecule, with one method for each choice of them.

    A star reaches the atoms of its own part, among the `parts`.

    Attributes:
        rotor_turns: For each rotor, the permutation of the atoms that turns it by one place.
    """

    def __init__(self, molecule: Molecule, parts: Sequence[Sequence[int]] = ()) -> None:
        self._apart, self._is_foreign = molecule.bond_distances, molecule.are_apart
        self._pe_sets, self._parts = molecule.pe_sets, parts
        self._kinds = np.where(molecule.are_apart & bool(groups(molecule)), CONTACT, DISTANCE).tolist()
        bonded = molecule.neighbours
        angles = {
            _primitive(ANGLE, i, j, k) for j, ends in enumerate(bonded) for i, k in combinations(ends, 2)
        }

        self._bends = sorted(angles.union(*map(_torsions, molecule.state_copies)))

        self._sites: list[tuple[int, ...]] = [(atom,) for atom in range(len(bonded))]
        self.rotor_turns: list[list[int]] = []
        for ends in rotors(molecule).values():
            turn = list(range(len(bonded)))
            for atom, following in zip(ends, (*ends[1:], ends[0]), strict=True):
                self._sites[atom], turn[atom] = ends, following
            self.rotor_turns.append(turn)

    def everything(self, piece: Sequence[int], pooled: bool) -> list[Feature]:
        return self._among(piece, pooled)

    def shell(self, piece: Sequence[int], pooled: bool) -> list[Feature]:
        """All features among the atoms within two bonds of the piece."""
        return self._among(self._within(piece, 2), pooled)

    def hinge(self, piece: Sequence[int], pooled: bool) -> list[Feature]:
        """The same within three bonds, always pooled."""
        return self._among(self._within(piece, 3), True)

    def surroundings(self, piece: Sequence[int], pooled: bool) -> list[Feature]:
        """Distances, angles and torsions among the piece and its neighbours."""
        return [feature for feature in self._among(self._within(piece, 1), pooled) if feature[0][0] != TWIST]

    def valence(self, piece: Sequence[int], pooled: bool) -> list[Feature]:
        """The same, with no distances but bond lengths."""
        return self._valence_among(self._within(piece, 1), pooled)

    def rotor(self, piece: Sequence[int], pooled: bool) -> list[Feature]:
        """All features within five bonds of a rotor's centre, with only the other rotors pooled."""
        return self._among(self._within(piece, 5), True, except_for=() if pooled else self._within(piece, 1))

    def star(self, piece: Sequence[int], pooled: bool) -> list[Feature]:
        """The inverse distances from an atom to all others, which are always pooled."""
        sites = dict.fromkeys(self._sites[i] for part in self._parts if piece[0] in part for i in part)
        return [
            _distance(piece, site, self._kinds[piece[0]][site[0]]) for site in sites if piece[0] not in site
        ]

    def pair(self, piece: Sequence[int], pooled: bool) -> list[Feature]:
        """Two groups' own bond lengths and angles, and the contacts between them."""
        first, second = ([i for i in piece if self._is_foreign[piece[0], i] == side] for side in (0, 1))
        features = self._of_group(first, pooled) + self._of_group(second, pooled)
        for one, other in product(self._like_atoms(first, pooled), self._like_atoms(second, pooled)):
            # Means of several kinds give back some of what pooling takes.
            features += [
                _distance(one, other, kind) for kind in (CONTACTS if len(one + other) > 2 else [CONTACT])
            ]
        return features

    def environment(self, piece: Sequence[int], pooled: bool) -> list[Feature]:
        """A group's own, and its atoms' mean contacts with each PE set of the other molecules."""
        others = ([i for i in atoms if self._is_foreign[piece[0], i]] for atoms in self._pe_sets)
        ends = product(self._like_atoms(piece, pooled), filter(None, others), CONTACTS)
        return self._of_group(piece, pooled) + [_distance(*end) for end in ends]

    def _like_atoms(self, group: Sequence[int], pooled: bool) -> list[tuple[int, ...]]:
        """A pooled group has all its equivalent atoms pooled, whether or not they are a rotor."""
        sets = self._pe_sets if pooled else [(atom,) for atom in group]
        return [alike for atoms in sets if (alike := tuple(i for i in atoms if i in group))]

    def _of_group(self, group: Sequence[int], pooled: bool) -> list[Feature]:
        first_like = {atom: atoms[0] for atoms in self._like_atoms(group, pooled) for atom in atoms}
        means: dict[Feature, Feature] = {}
        for feature in self._valence_among(group, False):
            kind, *atoms = feature[0]
            key = (_primitive(kind, *map(first_like.__getitem__, atoms)),)
            means[key] = tuple(sorted(means.get(key, ()) + feature))
        return list(means.values())

    def _valence_among(self, atoms: Sequence[int], pooled: bool) -> list[Feature]:
        return [
            feature
            for feature in self._among(atoms, pooled)
            if feature[0][0] != TWIST and (feature[0][0] != DISTANCE or self._apart[feature[0][1:]] == 1)
        ]

    def _within(self, piece: Sequence[int], n_bonds: int) -> list[int]:
        is_near = (self._apart <= n_bonds) & ~self._is_foreign
        return np.flatnonzero(is_near[list(piece)].any(axis=0)).tolist()

    def _among(self, atoms: Sequence[int], pooled: bool, except_for: Sequence[int] = ()) -> list[Feature]:
        sites = list(dict.fromkeys(self._sites[i] if pooled and i not in except_for else (i,) for i in atoms))
        single = {site[0] for site in sites if len(site) == 1}
        distances = [
            _distance(one, other, self._kinds[one[0]][other[0]]) for one, other in combinations(sites, 2)
        ]
        return distances + [(bend,) for bend in self._bends if single.issuperset(bend[1:])]


def _distance(first: Sequence[int], second: Sequence[int], kind: int) -> Feature:
    return tuple(sorted(_primitive(kind, i, j) for i in first for j in second))
