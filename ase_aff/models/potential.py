"""How a model predicts: on bare arrays, in the order of its domain. Each method has its own subclass."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, Self

import numpy as np

from ase_aff.data.container import Tree
from ase_aff.domains.base import Domain
from ase_aff.models.prediction import Prediction, renumbered
from ase_aff.models.validation import HeldOut, Validation


class Potential(ABC):
    """An energy surface with its uncertainty.

    Attributes:
        format_version: The lowest that holds it, so that earlier releases read all that they can.
        options: Those with which `train` makes another of its kind.
        pe_sets: The atoms that it treats alike, if they are not the domain's groups.
    """

    format_version = 2
    options: Mapping[str, Any] = {}
    pe_sets: tuple[tuple[int, ...], ...] = ()

    @abstractmethod
    def predict(self, positions: np.ndarray, uncertainty: bool) -> Prediction:
        """Predict for finite, unwrapped positions (n, N, 3) in Å."""

    @abstractmethod
    def hessian(self, positions: np.ndarray) -> np.ndarray:
        """The energy's second derivatives (3N, 3N) in eV/Å² at positions (N, 3)."""

    @abstractmethod
    def describe(self) -> dict[str, str]:
        """Its rows of `ase-aff info`."""

    @abstractmethod
    def stored(self) -> Tree:
        """The group `model/` of a model file."""

    def in_cell(self, cell: np.ndarray, pbc: np.ndarray) -> Self:
        """For atoms in this cell (3, 3), which is periodic along `pbc` (3,). A molecule's ignores it."""
        return self

    def without_walls(self) -> Self:
        return self

    def finished(self, domain: Domain, held_out: HeldOut, seen: np.ndarray) -> tuple[Self, Validation]:
        """Calibrated on these errors, with walls around the frames (M, N, 3). Only a guide calls for this."""
        raise NotImplementedError


class Renumbered:
    """A potential for atoms in another order, given the index (N,) among them of each of its own."""

    def __init__(self, potential: Potential, order: np.ndarray) -> None:
        self._potential, self._order, self._back = potential, order, order.argsort()
        self._is_in_order = bool((order == np.arange(len(order))).all())

    def predict(self, positions: np.ndarray, uncertainty: bool) -> Prediction:
        if self._is_in_order:
            return self._potential.predict(positions, uncertainty)
        prediction = self._potential.predict(positions.take(self._order, axis=1), uncertainty)
        return renumbered(prediction, self._back)

    def hessian(self, positions: np.ndarray) -> np.ndarray:
        rows = (3 * self._back[:, None] + np.arange(3)).ravel()
        return self._potential.hessian(positions[self._order])[np.ix_(rows, rows)]
