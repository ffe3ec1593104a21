"""What a molecule is: its bonds and symmetry, and how a user's atoms map onto a model's."""

from ase_aff.molecule.structure import Molecule

__all__ = ["Molecule"]
