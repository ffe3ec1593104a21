"""From what people call an atom, such as `cl`, `C1`, `8` or `D`, to its element and its mass."""

import re
from collections.abc import Sequence
from functools import lru_cache

from ase import Atoms
from ase.data import atomic_numbers, chemical_symbols

_HYDROGEN_MASSES = {1: 1.00782503, 2: 2.01410178, 3: 3.01604928}
_HEAVY_HYDROGEN = {"D": 2, "T": 3}

# The atomic number, and the mass if it is not the element's usual one.
Nucleus = tuple[int, float | None]


@lru_cache(maxsize=4096)
def nucleus_of(label: str) -> Nucleus:
    """A label is an atomic number, or a symbol with perhaps a tag that starts with no letter."""
    if label.isdecimal() and int(label) < len(chemical_symbols):
        return int(label), None
    found = re.fullmatch(r"([A-Za-z]{1,2})([\d_('*-]\S*)?", label)
    symbol = found[1].capitalize() if found else ""
    if symbol in _HEAVY_HYDROGEN:
        return 1, _HYDROGEN_MASSES[_HEAVY_HYDROGEN[symbol]]
    if symbol not in atomic_numbers:
        raise ValueError(f"{label[:30]!r} is not an element")
    return atomic_numbers[symbol], None


def isotope(number: int, mass: float) -> Nucleus:
    """A whole mass is a mass number. Past hydrogen, that is within 0.13% of the mass from carbon on."""
    return number, _HYDROGEN_MASSES.get(mass, mass) if number == 1 else mass  # type: ignore[call-overload]


def with_isotopes(atoms: Atoms, nuclei: Sequence[Nucleus]) -> Atoms:
    if any(mass for _, mass in nuclei):
        atoms.set_masses([mass for _, mass in nuclei])
    return atoms
