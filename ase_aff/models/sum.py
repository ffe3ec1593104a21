"""A guide, and the labels' difference from it, as one potential: eq. 19."""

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
        self._order, self._share, self._renumbered_guide = order, share, Renumbered(guide, order)
        self.format_version = max(guide.format_version, difference.format_version)

    def predict(self, positions: np.ndarray, uncertainty: bool) -> Prediction:
        of_guide = self._renumbered_guide.predict(positions, uncertainty and self._share > 0)
        return summed(self.difference.predict(positions, uncertainty), of_guide, self._share)

    def hessian(self, positions: np.ndarray) -> np.ndarray:
        return self.difference.hessian(positions) + self._renumbered_guide.hessian(positions)

    def in_cell(self, cell: np.ndarray, pbc: np.ndarray) -> Self:
        guide, difference = self.guide.in_cell(cell, pbc), self.difference.in_cell(cell, pbc)
        return type(self)(guide, difference, self._order, self._share)

    def without_walls(self) -> Self:
        return type(self)(self.guide, self.difference.without_walls(), self._order, self._share)

    def describe(self) -> dict[str, str]:
        return self.difference.describe()

    def stored(self) -> Tree:
        """The guide is stored beside this, as a whole model."""
        return {"difference": self.difference.stored()}
