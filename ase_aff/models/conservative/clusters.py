"""How a system of several molecules is cut up for the pair and environment terms."""

from itertools import combinations

import numpy as np

from ase_aff.molecule.structure import Molecule
from ase_aff.molecule.symmetry import set_orbit

# Pairings grow with the fourth power of the number of like molecules, and a sum over the others touches
# every atom. Beyond either limit a fit would take hours.
MOST_MOLECULES = 12
_MOST_EQUIVALENT_PAIRS = 2000  # of atoms
_SMALL_SOLUTE = 10  # atoms


def is_large_cluster(molecule: Molecule) -> bool:
    """Whether it has too many molecules, or too many like atoms, for these terms."""
    count = len(molecule.fragments)
    return count > MOST_MOLECULES or (count > 1 and _equivalent_pairs(molecule) > _MOST_EQUIVALENT_PAIRS)


def groups(molecule: Molecule) -> list[tuple[int, ...]]:
    """Each atom of two or more bonds with its neighbours, each lone atom or diatomic, and a small solute.

    A single molecule has none, nor has a large cluster.
    """
    if len(molecule.fragments) == 1 or is_large_cluster(molecule):
        return []
    found = [fragment for fragment in molecule.fragments if len(fragment) < 3]
    found += [tuple(sorted((atom, *ends))) for atom, ends in enumerate(molecule.neighbours) if len(ends) > 1]
    for atoms in molecule.fragments:
        if len(atoms) <= _SMALL_SOLUTE and len(set_orbit(atoms, molecule.generators.tolist())) == 1:
            found.append(atoms)
    return list(dict.fromkeys(found))


def group_pairs(molecule: Molecule) -> list[tuple[int, ...]]:
    """The atoms of each two groups in different molecules."""
    return [
        (*first, *second)
        for first, second in combinations(groups(molecule), 2)
        if molecule.are_apart[first[0], second[0]]
    ]


def plan_memory(molecule: Molecule) -> int:
    """Bytes for listing the products of the environment terms."""
    return 400 * _equivalent_pairs(molecule) ** 2 if groups(molecule) else 0


def _equivalent_pairs(molecule: Molecule) -> int:
    return int(np.square([len(atoms) for atoms in molecule.pe_sets]).sum())
