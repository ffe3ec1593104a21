"""The interface that both methods meet."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np

from ase_aff.data.dataset import Dataset
from ase_aff.errors import AFFError
from ase_aff.models.validation import Validation
from ase_aff.molecule import Molecule

# Nested dictionaries of arrays, numbers and strings: groups and datasets of the model file.
State = dict[str, Any]


@dataclass(frozen=True, eq=False)
class Prediction:
    """Results for n frames of N atoms, in eV and Å. An uncertainty is one standard deviation."""

    energy: np.ndarray  # (n,)
    forces: np.ndarray  # (n, N, 3)
    energy_uncertainty: np.ndarray | None  # (n,), None when not asked for
    forces_uncertainty: np.ndarray | None  # (n, N, 3), None when not asked for
    touches_wall: np.ndarray  # (n,), whether a pair of atoms is outside its limits


class Model(ABC):
    """A trained force field for one molecule. `train` and `load` make them."""

    method: ClassVar[str]
    conserves_energy: ClassVar[bool]

    def __init__(self, molecule: Molecule, data: Dataset, validation: Validation) -> None:
        self._molecule = molecule
        self._data = data
        self.validation = validation

    @property
    def pe_sets(self) -> tuple[tuple[int, ...], ...]:
        """The permutationally equivalent atoms, as indices in the order of the training frames."""
        return self._molecule.pe_sets

    @abstractmethod
    def _predict(self, positions: np.ndarray, uncertainty: bool) -> Prediction:
        """Predict for finite, unwrapped positions (n, N, 3) in the model's own atom order."""

    def _hessian(self, positions: np.ndarray) -> np.ndarray:
        """The energy's second derivatives (3N, 3N) at positions (N, 3) in the model's own atom order."""
        raise AFFError(f"The {self.method} method has no Hessian. Train with the conservative method.")

    @abstractmethod
    def _describe(self) -> dict[str, str]:
        """The method's own rows of `ase-aff info`."""

    @abstractmethod
    def _state(self) -> State:
        """What the model file holds besides the molecule, the data and the validation."""

    @classmethod
    @abstractmethod
    def _from_state(cls, molecule: Molecule, data: Dataset, validation: Validation, state: State) -> Self:
        """The inverse of `_state`."""
