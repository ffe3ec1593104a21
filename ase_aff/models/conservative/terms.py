"""The families of terms, and the terms that they give for a molecule."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import numpy as np

from ase_aff.models.conservative.kernel import Structure, Term
from ase_aff.models.conservative.vocabulary import Vocabulary, axes, mirrored, permuted, rotors
from ase_aff.molecule import Molecule
from ase_aff.molecule.features import Feature, Features
from ase_aff.molecule.symmetry import orbit

# The atoms that a term is about: none for the whole molecule, else an atom or a bond.
Piece = tuple[int, ...]

# A term's cost grows with its images, so one piece may have at most this many orderings.
_MOST_ORDERINGS = 72
_ORDERINGS_TIMES_ATOMS_SQUARED = 50_000


@dataclass(frozen=True)
class Family:
    """`features(vocabulary, piece, pooled)` lists a term's features. Offsets are in natural logarithms."""

    pieces: Callable[[Molecule], Iterable[Piece]]
    features: Callable[[Vocabulary, Piece, bool], list[Feature]]
    local: bool
    amplitude_offset: float
    weight_offset: float


def _molecule(molecule: Molecule) -> list[Piece]:
    return [()]


def _atoms(molecule: Molecule) -> list[Piece]:
    return [(atom,) for atom in range(len(molecule.numbers))]


def _inner_atoms(molecule: Molecule) -> list[Piece]:
    return [(atom,) for atom, bonded in enumerate(molecule.neighbours) if len(bonded) > 1]


def _rotor_centres(molecule: Molecule) -> list[Piece]:
    return [(centre,) for centre in rotors(molecule)]


# The likelihood makes "whole" nearly linear in the features, so "collective" repeats it at a shorter range.
FAMILIES = {
    "whole": Family(_molecule, Vocabulary.everything, local=False, amplitude_offset=2.5, weight_offset=-2.5),
    "collective": Family(
        _molecule, Vocabulary.everything, local=False, amplitude_offset=0, weight_offset=1.5
    ),
    "centre": Family(_inner_atoms, Vocabulary.valence, local=True, amplitude_offset=4.7, weight_offset=-0.3),
    "bond": Family(axes, Vocabulary.surroundings, local=True, amplitude_offset=2, weight_offset=0.3),
    "shell": Family(_inner_atoms, Vocabulary.shell, local=True, amplitude_offset=0.3, weight_offset=2.5),
    "rotor": Family(_rotor_centres, Vocabulary.rotor, local=True, amplitude_offset=-0.5, weight_offset=2),
    "star": Family(_atoms, Vocabulary.star, local=False, amplitude_offset=-0.7, weight_offset=2.5),
}


def build_structure(molecule: Molecule) -> Structure:
    """One term per family and class of equivalent pieces.

    A term with too many images first pools its rotors, which keeps it exactly invariant. If that is not
    enough, as in a cluster of like molecules, it makes do with a subgroup of the permutations.
    """
    words, n_atoms = Vocabulary(molecule), len(molecule.numbers)
    most_global = int(np.clip(_ORDERINGS_TIMES_ATOMS_SQUARED // n_atoms**2, 4, _MOST_ORDERINGS))
    table = _FeatureTable()
    whole_group = molecule.generators.tolist()
    subgroup = [*molecule.small_group(most_global).tolist(), *words.rotor_turns]
    terms = []
    for name, family in FAMILIES.items():
        most = _MOST_ORDERINGS if family.local else most_global
        attempts: list[tuple[list[list[int]], bool, float]] = (
            [(whole_group, False, most)] if family.local else []
        )
        attempts += [(whole_group, True, most), (subgroup, True, np.inf)]
        covered: set[frozenset[int]] = set()
        for piece in family.pieces(molecule):
            if frozenset(piece) in covered:
                continue
            for generators, pooled, orderings in attempts:
                copies = set(map(frozenset, orbit(piece, np.array(generators))))
                limit = orderings * len(copies)
                images = table.images(family.features(words, piece, pooled), generators, limit)
                if len(images) <= limit:
                    break
            covered |= copies
            if images.size:
                terms.append(_term(name, images, table.mirror_images(images)))

    used = np.unique(np.concatenate([term.images.ravel() for term in terms]))
    features = Features.from_list([table.features[index] for index in used])
    return Structure(
        n_atoms, features, [replace(term, images=np.searchsorted(used, term.images)) for term in terms]
    )


class _FeatureTable:
    """Numbers features as they come, and keeps how each permutation of atoms acts on them."""

    def __init__(self) -> None:
        self.features: list[Feature] = []
        self._numbers: dict[Feature, int] = {}
        self._actions: dict[tuple[int, ...], list[int]] = {}

    def images(self, features: list[Feature], generators: list[list[int]], limit: float) -> np.ndarray:
        first = tuple(map(self._number, features))
        actions = [(generator, self._actions.setdefault(tuple(generator), [])) for generator in generators]
        while any(len(action) < len(self.features) for _, action in actions):
            for generator, action in actions:
                action += [self._number(permuted(new, generator)) for new in self.features[len(action) :]]
        return np.array(orbit(first, [np.array(action) for _, action in actions], limit), dtype=int)

    def mirror_images(self, images: np.ndarray) -> np.ndarray:
        """The lists that a reflection adds: none, unless the term has twists."""
        mirror = np.array(
            [[self._number(mirrored(self.features[index])) for index in image] for image in images]
        )
        return mirror[(mirror != images).any(axis=1)]

    def _number(self, feature: Feature) -> int:
        if feature not in self._numbers:
            self._numbers[feature] = len(self.features)
            self.features.append(feature)
        return self._numbers[feature]


def _term(family: str, images: np.ndarray, mirror_images: np.ndarray) -> Term:
    representatives = np.sort(np.unique(np.sort(images, axis=1), axis=0, return_index=True)[1])
    others = np.delete(images, representatives, axis=0)
    return Term(family, np.vstack([images[representatives], others, mirror_images]), len(representatives))
