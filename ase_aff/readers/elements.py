"""From what people call an atom, such as `cl`, `C1`, `8` or `D`, to its element and its mass."""

import re
from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from ase import Atoms
from ase.data import atomic_numbers, chemical_symbols
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

_HYDROGEN_MASSES: dict[float, float] = {1: 1.00782503, 2: 2.01410178, 3: 3.01604928}
_HEAVY_HYDROGEN = {"D": 2, "T": 3}
# In Å. No atom comes this near to a metal, or to one of these five, so a name like CA is then a carbon's.
_METAL_GAP = 1.7
_GAPS = dict.fromkeys(("Cl", "Br", "Si", "Se", "Fe"), 1.2)

# The atomic number, and the mass if it is not the element's usual one.
Nucleus = tuple[int, float | None]


@lru_cache(maxsize=4096)
def nucleus_of(label: str) -> Nucleus:
    """A label is an atomic number, or a symbol with perhaps a tag that starts with no letter."""
    if label.isdecimal() and int(label) < len(chemical_symbols):
        return int(label), None
    found = re.fullmatch(r"([A-Za-z]{1,2})([\d_('*+-]\S*)?", label)
    symbol = found[1].capitalize() if found else ""
    if symbol in _HEAVY_HYDROGEN:
        return isotope(1, _HEAVY_HYDROGEN[symbol])
    if symbol not in atomic_numbers:
        raise ValueError(f"{label[:30]!r} is not an element")
    return atomic_numbers[symbol], None


def nuclei_of_names(names: Sequence[str], positions: ArrayLike) -> list[Nucleus]:
    """The same for a force field's names, in which CA may be carbon or calcium. The nearest atom tells."""
    gaps = KDTree(positions).query(positions, k=2)[0][:, 1]
    nuclei = []
    for name, gap in zip(names, gaps, strict=True):
        found = re.match(r"\d*([A-Za-z]{1,2})", name)
        letters = found[1] if found else name
        symbol = letters.capitalize()
        is_element = 0 < atomic_numbers.get(symbol, 0) <= atomic_numbers["Bi"]
        has_room = gap > _GAPS.get(symbol, _METAL_GAP) or symbol[0] not in "BCDFHNOPS"
        if not (letters in atomic_numbers or is_element and has_room):
            symbol = symbol[0] if symbol[0] in "BCDFHINOPS" else name
        nuclei.append(nucleus_of(symbol))
    return nuclei


def isotope(number: int, mass: float) -> Nucleus:
    """`mass` may be a mass number, which from carbon on is within 0.15% of the mass."""
    return number, _HYDROGEN_MASSES.get(mass, mass) if number == 1 else mass


def atoms_of(nuclei: Sequence[Nucleus], positions: ArrayLike) -> Atoms:
    if not nuclei:
        raise ValueError("it has no atoms")
    numbers, masses = zip(*nuclei, strict=True)
    return Atoms(numbers=np.array(numbers), positions=positions, masses=masses if any(masses) else None)
