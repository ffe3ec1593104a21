"""The families of terms, and the terms of eq. 1 that they give for a molecule."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse.csgraph import connected_components

from ase_aff.models.conservative.clusters import group_pairs, groups
from ase_aff.models.conservative.kernel import KernelStructure, Term
from ase_aff.models.conservative.vocabulary import Vocabulary, axes, mirrored, permuted, rotors
from ase_aff.molecule.features import Feature, Features
from ase_aff.molecule.structure import Molecule
from ase_aff.molecule.symmetry import orbit, set_orbit

# The atoms that a term is about, such as a molecule, an atom or a bond.
Piece = tuple[int, ...]

# A term's cost grows with its copies, so one piece may have at most this many orderings.
_MOST_ORDERINGS = 72
_ORDERINGS_TIMES_ATOMS_SQUARED = 50_000


@dataclass(frozen=True)
class Family:
    """A rule that gives a molecule one kind of term.

    Attributes:
        pieces: Lists the pieces of a molecule that get a term.
        features: Lists a term's features, given the vocabulary, the piece and whether to pool rotors.
        local: Whether those involve only nearby atoms.
        amplitude_offset: Added to the starting log amplitude.
        relevance_offset: Added to the starting log λ. The amplitude makes up for it, as in `Hyperparameters`.
        most_nonzeros: A term that would add more to Λ is pooled, or else left out.
        needs_ample_data: Whether it repays its work only with many frames.
        is_essential: Whether pruning must leave it whole.
    """

    pieces: Callable[[Molecule], Iterable[Piece]]
    features: Callable[[Vocabulary, Piece, bool], list[Feature]]
    local: bool
    amplitude_offset: float
    relevance_offset: float
    most_nonzeros: float = np.inf
    needs_ample_data: bool = False
    is_essential: bool = False


def _most_global(molecule: Molecule) -> int:
    return int(np.clip(_ORDERINGS_TIMES_ATOMS_SQUARED // len(molecule.numbers) ** 2, 4, _MOST_ORDERINGS))


def _parts(molecule: Molecule) -> list[Piece]:
    """All the atoms as one; or the molecules of a cluster, if together they have too many orderings."""
    everything, most = tuple(range(len(molecule.numbers))), _most_global(molecule)
    if groups(molecule):
        features = Vocabulary(molecule).everything(everything, True)
        if len(_FeatureTable().copies(features, molecule.generators.tolist(), most)) > most:
            # A molecule such as water has all that it needs in its centre term.
            centred = {
                tuple(sorted((atom, *molecule.neighbours[atom]))) for (atom,) in _inner_atoms(molecule)
            }
            return [atoms for atoms in molecule.fragments if atoms not in centred]
    return [everything]


def _atoms(molecule: Molecule) -> list[Piece]:
    return [(atom,) for part in _parts(molecule) for atom in part]


def _inner_atoms(molecule: Molecule) -> list[Piece]:
    return [(atom,) for atom, bonded in enumerate(molecule.neighbours) if len(bonded) > 1]


def _hinges(molecule: Molecule) -> list[Piece]:
    """The ends of the axes that lie in no ring, unless three bonds from there reach the whole molecule."""
    ends: set[int] = set()
    for i, j in axes(molecule):
        cut = molecule.adjacency.copy()
        cut[i, j] = cut[j, i] = False
        parts = connected_components(cut)[1]
        if parts[i] != parts[j]:
            ends |= {i, j}
    reach = np.where(molecule.are_apart, 0, molecule.bond_distances).max(axis=1)
    return [(atom,) for atom in sorted(ends) if reach[atom] > 3]


def _rotor_centres(molecule: Molecule) -> list[Piece]:
    return [(centre,) for centre in rotors(molecule)]


# The likelihood makes "whole" nearly linear, so "collective" repeats it at shorter length scales.
FAMILIES = {
    "whole": Family(_parts, Vocabulary.everything, local=False, amplitude_offset=2.5, relevance_offset=-2.5),
    "collective": Family(
        _parts, Vocabulary.everything, local=False, amplitude_offset=0, relevance_offset=1.5
    ),
    "centre": Family(
        _inner_atoms,
        Vocabulary.valence,
        local=True,
        amplitude_offset=4.7,
        relevance_offset=-0.3,
        is_essential=True,
    ),
    "bond": Family(axes, Vocabulary.surroundings, local=True, amplitude_offset=2, relevance_offset=0.3),
    "shell": Family(_inner_atoms, Vocabulary.shell, local=True, amplitude_offset=0.3, relevance_offset=2.5),
    "hinge": Family(
        _hinges,
        Vocabulary.hinge,
        local=True,
        amplitude_offset=-0.7,
        relevance_offset=2.5,
        most_nonzeros=2000,
        needs_ample_data=True,
    ),
    "rotor": Family(_rotor_centres, Vocabulary.rotor, local=True, amplitude_offset=-0.5, relevance_offset=2),
    "star": Family(_atoms, Vocabulary.star, local=False, amplitude_offset=-0.7, relevance_offset=2.5),
    "pair": Family(
        group_pairs,
        Vocabulary.pair,
        local=True,
        amplitude_offset=1,
        relevance_offset=3,
        most_nonzeros=650_000,
    ),
    "environment": Family(
        groups, Vocabulary.environment, local=True, amplitude_offset=0.7, relevance_offset=2
    ),
}


def build_structure(molecule: Molecule, ample: bool = False) -> KernelStructure:
    """One term per family and class of equivalent pieces, given whether the data is `ample`.

    A term with too many copies first pools its rotors, which keeps it exactly invariant. If that is not
    enough, as in a large cluster or a cage, it makes do with a subgroup of the permutations.
    """
    vocabulary, n_atoms = Vocabulary(molecule, _parts(molecule)), len(molecule.numbers)
    most_global = _most_global(molecule)
    table = _FeatureTable()
    whole_group = molecule.generators.tolist()
    subgroup = [*molecule.small_group(most_global).tolist(), *vocabulary.rotor_turns]
    terms = []
    for name, family in FAMILIES.items():
        if family.needs_ample_data and not ample:
            continue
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
                equivalents = set_orbit(piece, generators)
                limit = orderings * len(equivalents)
                copies = table.copies(family.features(vocabulary, piece, pooled), generators, limit)
                is_affordable = copies.size * len(equivalents) <= family.most_nonzeros
                if len(copies) <= limit and (is_affordable or pooled):
                    break
            covered |= equivalents
            if copies.size and is_affordable:
                terms.append(_term(name, copies, table.mirror_images(copies)))

    used = np.unique(np.concatenate([term.copies.ravel() for term in terms]))
    features = Features.from_list([table.features[index] for index in used])
    return KernelStructure(
        n_atoms, features, [replace(term, copies=np.searchsorted(used, term.copies)) for term in terms]
    )


class _FeatureTable:
    """Numbers features as they come, and keeps how each permutation of atoms acts on them."""

    def __init__(self) -> None:
        self.features: list[Feature] = []
        self._numbers: dict[Feature, int] = {}
        self._actions: dict[tuple[int, ...], list[int]] = {}

    def copies(self, features: list[Feature], generators: list[list[int]], limit: float) -> np.ndarray:
        """The lists (copies, size) that the generators make of `features`, cut short beyond `limit`."""
        first = tuple(map(self._number, features))
        actions = [(generator, self._actions.setdefault(tuple(generator), [])) for generator in generators]
        while any(len(action) < len(self.features) for _, action in actions):
            for generator, action in actions:
                action += [self._number(permuted(new, generator)) for new in self.features[len(action) :]]
        return np.array(orbit(first, [np.array(action) for _, action in actions], limit), dtype=int)

    def mirror_images(self, copies: np.ndarray) -> np.ndarray:
        """The lists that a reflection adds: none, unless the term has twists."""
        mirror = np.array(
            [[self._number(mirrored(self.features[index])) for index in copy] for copy in copies]
        )
        return mirror[(mirror != copies).any(axis=1)]

    def _number(self, feature: Feature) -> int:
        if feature not in self._numbers:
            self._numbers[feature] = len(self.features)
            self.features.append(feature)
        return self._numbers[feature]


def _term(family: str, copies: np.ndarray, mirror_images: np.ndarray) -> Term:
    representatives = np.sort(np.unique(np.sort(copies, axis=1), axis=0, return_index=True)[1])
    others = np.delete(copies, representatives, axis=0)
    return Term(family, np.vstack([copies[representatives], others, mirror_images]), len(representatives))
