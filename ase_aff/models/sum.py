"""A guide, and the labels' difference from it, as one potential: eq. 19."""

from copy import copy
from typing import Self

import numpy as np

from ase_aff.data.container import Tree
from ase_aff.models.potential import Potential, Renumbered
from ase_aff.models.prediction import Prediction, summed


class Sum(Potential):
    """The difference carries the walls, and all of the uncertainty but a share of the guide's variance.

    `order` (N,) is the index among the sum's atoms of each of the guide's.
    """

    def __init__(self, guide: Potential, difference: Potential, order: np.ndarray, share: float) -> None:
        self.guide, self.difference = guide, difference
        self._share, self._renumbered_guide = share, Renumbered(guide, order)
        self.format_version = max(guide.format_version, difference.format_version)
        self.properties = tuple(name for name in difference.properties if name in guide.properties)
        if guide.cutoff and difference.cutoff:
            self.cutoff = max(guide.cutoff, difference.cutoff)

    def predict(self, positions: np.ndarray, uncertainty: bool) -> Prediction:
        of_guide = self._renumbered_guide.predict(positions, uncertainty and self._share > 0)
        return summed(self.difference.predict(positions, uncertainty), of_guide, self._share)

    def hessian(self, positions: np.ndarray) -> np.ndarray:
        return self.difference.hessian(positions) + self._renumbered_guide.hessian(positions)

    def bound_to(self, numbers: np.ndarray, cells: np.ndarray | None, pbc: np.ndarray | None) -> Self:
        twin = copy(self)
        twin.difference = self.difference.bound_to(numbers, cells, pbc)
        twin._renumbered_guide = self._renumbered_guide.bound_to(numbers, cells, pbc)
        return twin

    def without_walls(self) -> Self:
        twin = copy(self)
        twin.difference = self.difference.without_walls()
        return twin

    def describe(self) -> dict[str, str]:
        return self.difference.describe()

    def stored(self) -> Tree:
        """The guide is stored beside this, as a whole model."""
        return {"difference": self.difference.stored()}
