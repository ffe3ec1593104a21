"""Numbers, lists and atoms as messages show them."""

from collections.abc import Sequence

import numpy as np
from ase.data import chemical_symbols


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'' if count == 1 else 's'}"


def listed(items: Sequence[str], most: int = 5) -> str:
    """The first few items, and how many more there are."""
    return "; ".join(items[:most]) + (f"; and {len(items) - most} more" if len(items) > most else "")


def in_milli(value: float) -> str:
    """An error or uncertainty in eV or eV/Å as every command shows it: in meV or meV/Å, with no exponent."""
    return f"{1000 * value:.3g}" if value < 0.1 else f"{1000 * value:.0f}"


def with_error(value: float, sigma: float) -> str:
    """An energy and its standard deviation in eV, as in "412.3 ± 0.1" in meV."""
    return f"{1000 * value:.1f} ± {max(1000 * sigma, 0.1):.1f}"


def named(numbers: np.ndarray, atoms: Sequence[int] | np.ndarray) -> str:
    """A chain of atoms, as in "C2–O3"."""
    return "–".join(f"{chemical_symbols[numbers[atom]]}{atom}" for atom in atoms)
