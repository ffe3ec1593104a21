"""Isotopes, as users name them."""

from collections.abc import Mapping
from numbers import Integral, Real

import numpy as np
from ase import Atoms

from ase_aff.errors import AFFError

Isotopes = Mapping[int | str, float | str]
_HYDROGENS = {"D": 2.014102, "T": 3.016049}


def nuclides(atoms: Atoms) -> np.ndarray:
    """An integer (N,) for each isotope."""
    return 1000 * atoms.numbers + atoms.get_masses().round().astype(int)


def masses_with(atoms: Atoms, isotopes: Isotopes | None) -> np.ndarray:
    """The atoms' masses (N,) in u, with these given by an atom's index or for a whole element."""
    masses, indices, symbols = atoms.get_masses(), np.arange(len(atoms)), np.array(list(atoms.symbols))
    # An atom's own mass goes over its element's.
    for key, value in sorted((isotopes or {}).items(), key=lambda item: isinstance(item[0], Integral)):
        chosen = indices == key if isinstance(key, Integral) else symbols == str(key)
        if not chosen.any():
            raise AFFError(
                f"An isotope is for {key!r}, but {atoms.get_chemical_formula()} has no such atom. Give one "
                f"of its elements, or an index from 0 to {len(atoms) - 1}."
            )
        is_hydrogen = value in _HYDROGENS and (atoms.numbers[chosen] == 1).all()
        mass = _HYDROGENS[str(value)] if is_hydrogen else value
        if not (isinstance(mass, Real) and 0 < float(mass) < np.inf):
            raise AFFError(
                f"The isotope of {key!r} is {value!r}. Give a mass in u, or D or T for a hydrogen."
            )
        masses[chosen] = mass
    return masses
