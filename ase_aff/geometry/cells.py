"""Periodic cells: their size, their vacuum, and those that no system can have."""

import numpy as np
from ase import Atoms

from ase_aff.errors import AFFError

RUNAWAY = 1e9  # Å
_FLAT = 1e-6  # Å: a height below this is none
# Diamond squeezed to half its length still has 0.7 Å³ an atom.
_LEAST_VOLUME = 0.1
# A search for neighbours within this many Å may visit this many images of the cell.
_REACH, _MOST_IMAGES = 6.0, 100_000
_VACUUM = 6.0  # Å between planes of atoms: wider than in a layered crystal, and narrower than around a slab


def is_finite(atoms: Atoms) -> bool:
    """Whether neighbours can be sought: no position or cell vector is NaN, or has run away."""
    return bool(np.abs(np.vstack([atoms.positions, atoms.cell.array])).max() < RUNAWAY)


def volume_of(cell: np.ndarray | None, pbc: np.ndarray | None) -> float:
    """That in Å³ of a cell (3, 3) which repeats along `pbc` (3,); NaN for atoms that can have no stress."""
    if cell is None or pbc is None or not pbc.any():
        return np.nan
    volume = abs(float(np.linalg.det(cell)))
    return volume if volume > _FLAT else np.nan


def has_volume(atoms: Atoms) -> bool:
    """Whether it can have a stress: it is periodic along some axis, and its cell has a volume."""
    return not np.isnan(volume_of(atoms.cell.array, atoms.pbc))


def heights(vectors: np.ndarray) -> np.ndarray:
    """(k,) in Å: how far each of the vectors (k, 3) reaches out of the plane or line of the others."""
    if len(vectors) and np.linalg.svd(vectors, compute_uv=False).min() < _FLAT:
        return np.zeros(len(vectors))
    return 1 / np.linalg.norm(np.linalg.pinv(vectors), axis=0)


def check_cell(atoms: Atoms, subject: str) -> None:
    """Refuse a finite cell that is flat along a periodic axis, or that would give endless neighbours."""
    across = heights(atoms.cell.array[atoms.pbc])
    if not across.all():
        axes = " ".join("T" if periodic else "F" for periodic in atoms.pbc)
        raise AFFError(
            f"{subject} is periodic along an axis in which its cell has no extent: pbc is {axes}, and the "
            f"vectors are {atoms.cell.array.round(3).tolist()}. Give the cell, or set pbc to False there."
        )
    if atoms.pbc.all() and atoms.cell.volume < _LEAST_VOLUME * len(atoms):
        raise AFFError(
            f"{subject} has only {atoms.cell.volume / len(atoms):.2g} Å³ for each atom, which is far denser "
            "than any matter. Check that the cell is in Å (--length-unit), and that no run has collapsed."
        )
    if np.prod(2 * _REACH / across + 1) > _MOST_IMAGES:
        raise AFFError(
            f"{subject} has a cell only {across.min():.2g} Å thick, which gives each atom too many images. "
            "Check that it is in Å (--length-unit); if it is merely skewed, use ase.build.niggli_reduce."
        )


def filled_axes(atoms: Atoms) -> np.ndarray:
    """(3,) booleans: whether the atoms repeat along each cell vector, with no vacuum between the images."""
    reciprocal = np.linalg.inv(atoms.cell.complete())
    fractions = np.sort(atoms.positions @ reciprocal % 1, axis=0)
    gaps = np.diff(fractions, axis=0, append=fractions[:1] + 1).max(axis=0)
    return atoms.pbc & (gaps / np.linalg.norm(reciprocal, axis=0) < _VACUUM)


def why_no_pressure(atoms: Atoms) -> str:
    """What keeps a barostat from scaling these atoms and their cell, or ""."""
    if not atoms.pbc.all():
        return "are not periodic along all three axes"
    if not filled_axes(atoms).all():
        return "have vacuum between their periodic images"
    return "have constraints" if atoms.constraints else ""
