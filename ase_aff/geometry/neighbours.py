"""The pairs of atoms within a distance of each other, periodic images included."""

from typing import NamedTuple

import numpy as np
from ase import Atoms
from vesin import NeighborList


class Pairs(NamedTuple):
    """P pairs, each listed in both directions, in the order of `first`.

    Attributes:
        first, second: (P,) atoms. In a small cell an atom meets several images of another, and of itself.
        vectors: (P, 3) in Å, from the first atom to the image of the second.
    """

    first: np.ndarray
    second: np.ndarray
    vectors: np.ndarray

    @property
    def distances(self) -> np.ndarray:
        """(P,) in Å."""
        return np.sqrt(np.einsum("pk,pk->p", self.vectors, self.vectors))


def neighbours(
    positions: np.ndarray, cell: np.ndarray | None, pbc: np.ndarray | None, cutoff: float
) -> Pairs:
    """For finite positions (N, 3) anywhere in space, and a cell (3, 3) that repeats along `pbc` (3,)."""
    if cell is None or pbc is None:
        cell, pbc = np.zeros((3, 3)), np.zeros(3, bool)
    search = NeighborList(cutoff=cutoff, full_list=True, sorted=True, n_threads=1)
    return Pairs(*search.compute(positions, cell, pbc, "ijD"))


def nearest_distances(atoms: Atoms, most: float) -> np.ndarray:
    """(N,) in Å: how far each atom is from its nearest neighbour, or `most` if that is less."""
    pairs, nearest = neighbours(atoms.positions, atoms.cell.array, atoms.pbc, most), np.full(len(atoms), most)
    np.minimum.at(nearest, pairs.first, pairs.distances)
    return nearest
