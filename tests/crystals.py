"""Small periodic starts. The frozen periodic run began from these, so they must not change."""

from ase.build import add_adsorbate, bulk, fcc111
from ase.constraints import FixAtoms


def crystal(repeats=(2, 1, 1), element="Cu"):
    return bulk(element, "fcc", a=3.6, cubic=True).repeat(repeats)


def slab():
    atoms = fcc111("Cu", (2, 2, 2), a=3.6, vacuum=6, periodic=True)
    add_adsorbate(atoms, "Ni", 2.1, "fcc")
    atoms.constraints, atoms.info = FixAtoms(range(4)), {}
    return atoms
