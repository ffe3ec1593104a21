"""One GP for all the equivalent ways of a reaction, by a smooth choice of numbering, eq. 18.

Any of a methyl group's hydrogens may be the one that moves. Terms that treated all three alike would have
many features that matter for none of them. So the terms know one way only, and a geometry is renumbered
to fit that way best. Where two numberings fit about equally, their energies are blended.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from ase_aff.molecule.closure import numberings_of
from ase_aff.molecule.structure import Molecule

_MOST_NUMBERINGS, _MOST_STEPS = 2000, 3
_REACH = 0.7  # Å of misfit beyond the best, at which a numbering's share has fallen to zero
_LEAST_SHARE = 0.003  # of a numbering in a frame, for which it is worth fitting the frame again
_SOFTNESS = 0.08  # Å, of the soft minimum that stands for the best


@dataclass(frozen=True, eq=False)
class Numberings:
    """K numberings, of which the first is the identity.

    Attributes:
        orders: (K, N) for each, the index in a frame of each of the GP's atoms.
        pairs: (P, 2) the pairs of atoms that are bonds in some numberings but not in all.
        bonded: (K, P) whether each is a bond, in any state, under each numbering.
    """

    orders: np.ndarray
    pairs: np.ndarray
    bonded: np.ndarray

    @classmethod
    def for_molecule(cls, molecule: Molecule) -> Self:
        way = molecule.one_way
        orders, unions = numberings_of(way.bond_kinds, molecule.generators)
        # Where not every chain of reactions can be listed as states, the first few steps of each still can.
        for own in way.state_generators * _MOST_STEPS:
            steps = numberings_of(way.bond_kinds, own, orders, _MOST_NUMBERINGS)[0]
            further = numberings_of(way.bond_kinds, molecule.generators, steps, _MOST_NUMBERINGS)
            if len(further[0]) > _MOST_NUMBERINGS:
                break
            orders, unions = further
        is_bond = unions > 0
        pairs = np.argwhere(np.triu(is_bond.any(axis=0) & ~is_bond.all(axis=0)))
        return cls(orders, pairs, is_bond[:, pairs[:, 0], pairs[:, 1]])

    @classmethod
    def single(cls, n_atoms: int) -> Self:
        return cls(np.arange(n_atoms)[None], np.zeros((0, 2), int), np.zeros((1, 0), bool))

    def __len__(self) -> int:
        return len(self.orders)

    def best(self, positions: np.ndarray) -> np.ndarray:
        """The order (n, N) in which each of the frames (n, N, 3) fits best."""
        misfits = self._misfits(positions)[0]
        return self.orders[np.argmax(misfits <= misfits.min(axis=1, keepdims=True) + 1e-6, axis=1)]

    def runners_up(self, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The frames (R,) and orders (R, N) of the other numberings that have a share in frames (n, N, 3).

        A frame that is fitted in its best numbering alone is missed by the blend, however often it is
        labelled. There are no more than frames, the largest shares first.
        """
        if len(self) == 1:
            return np.zeros(0, int), self.orders[:0]
        frames, orders, shares, _ = self.shares(positions)
        others = np.flatnonzero(
            (orders != self.best(positions)[frames]).any(axis=1) & (shares > _LEAST_SHARE)
        )
        chosen = others[np.argsort(-shares[others], kind="stable")[: len(positions)]]
        return frames[chosen], orders[chosen]

    def shares(self, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """The A numberings that have a share in the frames (n, N, 3), frame by frame.

        Returns:
            Each one's frame (A,), its order (A, N), its share (A,), and that share's gradient (A, N, 3).
        """
        misfits, directions = self._misfits(positions)
        lowest = misfits.real.min(axis=1, keepdims=True)
        nearness = np.exp((lowest - misfits) / _SOFTNESS)
        total = nearness.sum(axis=1, keepdims=True)
        # Scaled, so that however many numberings tie, none is out of reach.
        reach = max(_REACH, 1.1 * _SOFTNESS * np.log(len(self)))
        room = 1 - (misfits - lowest + _SOFTNESS * np.log(total)) / reach
        frames, which = np.nonzero(~(room.real <= 0))
        room = np.where(room.real <= 0, 0, room)
        sums = (room**3).sum(axis=1)
        shares = room[frames, which] ** 3 / sums[frames]
        # By the length of each pair: that of room³ for each numbering, then the quotient rule.
        leads = self.bonded[which] - (nearness / total @ self.bonded)[frames]
        slopes = (-3 * room[frames, which] ** 2 / reach / sums[frames])[:, None] * leads
        of_sums = np.add.reduceat(slopes, np.searchsorted(frames, np.arange(len(positions))))
        by_length = slopes - shares[:, None] * of_sums[frames]
        gradients = self._incidence @ (by_length[:, :, None] * directions[frames])
        return frames, self.orders[which], shares, gradients

    def share_hessians(self, positions: np.ndarray) -> np.ndarray:
        """The second derivatives (A, 3N, 3N) of the shares of one frame (N, 3), by an imaginary step."""
        step, moves = 1e-100, np.eye(positions.size).reshape(-1, *positions.shape)
        gradients = self.shares(positions + 1j * step * moves)[3].imag / step
        return gradients.reshape(positions.size, -1, positions.size).swapaxes(0, 1)

    def _misfits(self, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each numbering's total length (n, K) of bonds, and the unit vectors (n, P, 3) along the pairs."""
        vectors = positions[:, self.pairs[:, 1]] - positions[:, self.pairs[:, 0]]
        lengths = np.sqrt(np.square(vectors).sum(axis=2))
        return lengths @ self.bonded.T, vectors / lengths[:, :, None]

    @cached_property
    def _incidence(self) -> np.ndarray:
        """(N, P): 1 at a pair's second atom, and -1 at its first."""
        identity = np.eye(self.orders.shape[1])
        return identity[:, self.pairs[:, 1]] - identity[:, self.pairs[:, 0]]
