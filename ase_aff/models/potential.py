"""How a model predicts: on bare arrays, in the order of its domain. Each method has its own subclass."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from copy import copy
from typing import Any, Self

import numpy as np

from ase_aff.data.container import Tree
from ase_aff.domains.base import Domain
from ase_aff.models.prediction import Prediction, renumbered
from ase_aff.models.validation import HeldOut, Validation

_DISPLACEMENT = 1e-4  # Å, for a Hessian by differences


class Potential(ABC):
    """An energy surface with its uncertainty.

    Attributes:
        format_version: The lowest that holds it, so that earlier releases read all that they can.
        options: Those with which `train` makes another of its kind.
        pe_sets: The atoms that it treats alike, if they are not the domain's groups.
        properties: The fields of `Prediction` that it fills beyond the usual, such as "stress".
        cutoff: In Å, how far an atom's energy looks; or None if it sees every atom.
    """

    format_version = 2
    options: Mapping[str, Any] = {}
    pe_sets: tuple[tuple[int, ...], ...] = ()
    properties: tuple[str, ...] = ()
    cutoff: float | None = None

    @abstractmethod
    def predict(self, positions: np.ndarray, uncertainty: bool) -> Prediction:
        """Predict for finite positions (n, N, 3) in Å, in which no cell splits a molecule."""

    def hessian(self, positions: np.ndarray) -> np.ndarray:
        """The energy's second derivatives (3N, 3N) in eV/Å² at positions (N, 3)."""
        return hessian_by_differences(self.predict, positions, np.arange(len(positions)))

    @abstractmethod
    def describe(self) -> dict[str, str]:
        """Its rows of `ase-aff info`."""

    @abstractmethod
    def stored(self) -> Tree:
        """The group `model/` of a model file."""

    def bound_to(self, numbers: np.ndarray, cells: np.ndarray | None, pbc: np.ndarray | None) -> Self:
        """For atoms of these atomic numbers (N,), in a cell that repeats along `pbc` (3,), or in none.

        `cells` is (3, 3), or (n, 3, 3) with one for each frame then given to `predict`. This is called
        at every step, so it must be cheap. A molecule's potential knows its atoms and ignores the cell.
        """
        return self

    def without_walls(self) -> Self:
        return self

    def finished(self, domain: Domain, held_out: HeldOut, seen: np.ndarray) -> tuple[Self, Validation]:
        """Calibrated on these errors, with walls around the frames (M, N, 3). Only a guide calls for this."""
        raise NotImplementedError


class Renumbered:
    """A potential for atoms in another order, given the index (N,) among them of each of its own.

    An order that changes nothing, even an empty one, serves any number of atoms.
    """

    def __init__(self, potential: Potential, order: np.ndarray) -> None:
        self._potential, self._order, self._back = potential, order, order.argsort()
        self._is_in_order = bool((order == np.arange(len(order))).all())

    def bound_to(self, numbers: np.ndarray, cells: np.ndarray | None, pbc: np.ndarray | None) -> Self:
        """See `Potential.bound_to`. The numbers are in the other order."""
        twin, numbers = copy(self), numbers if self._is_in_order else numbers[self._order]
        twin._potential = self._potential.bound_to(numbers, cells, pbc)
        return twin

    def predict(self, positions: np.ndarray, uncertainty: bool) -> Prediction:
        if self._is_in_order:
            return self._potential.predict(positions, uncertainty)
        prediction = self._potential.predict(positions.take(self._order, axis=1), uncertainty)
        return renumbered(prediction, self._back)

    def hessian(self, positions: np.ndarray) -> np.ndarray:
        if self._is_in_order:
            return self._potential.hessian(positions)
        rows = (3 * self._back[:, None] + np.arange(3)).ravel()
        return self._potential.hessian(positions[self._order])[np.ix_(rows, rows)]


def hessian_by_differences(
    predict: Callable[[np.ndarray, bool], Prediction], positions: np.ndarray, atoms: np.ndarray
) -> np.ndarray:
    """Second derivatives (3F, 3F) in eV/Å² at positions (N, 3), among the atoms of these indices (F,)."""
    rows = []
    for atom in atoms:
        moves = np.zeros((3, *positions.shape))
        moves[:, atom] = _DISPLACEMENT * np.eye(3)
        forces = predict(positions + np.concatenate([-moves, moves]), False).forces[:, atoms]
        rows.append((forces[:3] - forces[3:]).reshape(3, -1) / (2 * _DISPLACEMENT))
    result = np.concatenate(rows)
    return (result + result.T) / 2
