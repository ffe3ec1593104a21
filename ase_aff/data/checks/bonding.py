"""Bonds that form and break, which the rough fit follows far worse than it does vibrations.

The checks ask less of frames the more their bonds differ. Where no bond changes, nothing here has any effect.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.spatial.distance import cdist

from ase_aff.molecule.bonds import bond_ratios, bond_ratios_by_chunk, radius_sums
from ase_aff.molecule.thresholds import APART, APPROACHING, FORMED, NO_ORDER

# A pair reacts if its order changes by more. Hot alkanes stretch bonds to 1.38, a change of 0.56.
_REACTING = 0.6


@dataclass(frozen=True)
class Bonding:
    orders: np.ndarray  # (frames, pairs), from 0 to 1, of only those pairs that react

    @classmethod
    def of(cls, numbers: np.ndarray, positions: np.ndarray) -> Self:
        shortest = longest = bond_ratios(numbers, positions[0])
        for ratios in bond_ratios_by_chunk(numbers, positions):
            shortest, longest = np.minimum(shortest, ratios.min(0)), np.maximum(longest, ratios.max(0))
        changing = _order(shortest) - _order(longest) > _REACTING
        first, second = np.nonzero(np.triu(changing | (shortest < APPROACHING) & (longest > APART)))
        lengths = np.linalg.norm(positions[:, first] - positions[:, second], axis=2)
        return cls(_order(lengths / radius_sums(numbers)[first, second]))

    @property
    def reactive(self) -> bool:
        return bool(self.orders.size)

    @property
    def is_half_way(self) -> np.ndarray:
        """(frames,) whether their partial bonds add up to one that is half made."""
        return np.minimum(self.orders, 1 - self.orders).sum(axis=1) > 0.5

    def changes(self, frames: np.ndarray, others: np.ndarray) -> np.ndarray:
        """How many bonds are made and broken, in whole or part, from each frame to each of the others."""
        return cdist(self.orders[frames], self.orders[others], "cityblock")


def _order(ratios: np.ndarray) -> np.ndarray:
    return np.clip((NO_ORDER - ratios) / (NO_ORDER - FORMED), 0, 1)
