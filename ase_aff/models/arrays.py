"""A model as the rest of the package works with it: on bare arrays, in the model's own atom order."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from ase import Atoms

from ase_aff.models.base import Model
from ase_aff.models.prediction import Prediction
from ase_aff.molecule.matching import Matcher
from ase_aff.progress import Progress


class ArrayModel:
    """All that code outside `models/` may know of a model, beyond its public members.

    It says nothing of how a prediction comes about, so a `Model` may as well be the sum of two others.

    Attributes:
        molecule: Its bonds and symmetry, in the atom order that every array here has.
        data: The paid training frames, with their level of theory, charge and spin.
    """

    def __init__(self, model: Model) -> None:
        self._model = model
        self.molecule = model._molecule
        self.data = model._data

    @property
    def geometries(self) -> np.ndarray:
        """The positions (n, N, 3) of all the frames that it has learnt from, a guide's included."""
        return self._model._geometries

    @property
    def is_draft(self) -> bool:
        """Whether it was fitted in haste to choose a run's next labels, so that it may be far too sure."""
        return self._model._is_draft

    def mark_as_draft(self) -> None:
        self._model._is_draft = True

    def matcher(self, *, follows_a_run: bool = False) -> Matcher:
        """What turns one `Atoms` after another into positions for `predict`, or refuses it."""
        return Matcher(self.molecule, self.data.state, follows_a_run=follows_a_run)

    def match(self, frames: Atoms | Iterable[Atoms]) -> tuple[np.ndarray, np.ndarray]:
        """Positions (n, N, 3) for `predict`, and the index (n, N) in its frame of each atom."""
        return self._model._matched(frames)

    def predict(self, positions: np.ndarray, uncertainty: bool = True) -> Prediction:
        """Predict for finite, unwrapped positions (n, N, 3) in Å."""
        return self._model._predict(positions, uncertainty)

    @property
    def has_dipoles(self) -> bool:
        return self._model.validation.dipole_mae is not None

    def dipoles(self, positions: np.ndarray) -> np.ndarray:
        """(n, 3) in e·Å at positions (n, N, 3). They are no part of `predict`, so that steps stay quick."""
        dipoles = self._model._dipole(positions)
        assert dipoles is not None
        return dipoles

    def learn_dipoles(self, seed: int, check: bool, progress: Progress) -> None:
        """Give a new model the dipoles of its frames, if they have any; `check` looks for faults in them."""
        self._model._learn_dipoles(seed, check, progress)

    def hessian(self, positions: np.ndarray, order: np.ndarray) -> np.ndarray:
        """Second derivatives (3N, 3N) in eV/Å² at positions (N, 3), with the order (N,) of a match undone."""
        return self._model._hessian_in_order(positions, order)

    def without_walls(self) -> "ArrayModel":
        return ArrayModel(self._model._without_walls())

    def describe(self) -> dict[str, str]:
        """The method's own rows of `ase-aff info`."""
        return self._model._describe()

    def describe_guide(self) -> dict[str, str]:
        """Those about its guide, if it has one."""
        return self._model._describe_guide()

    def training_options(self) -> dict[str, Any]:
        """The keywords with which `train` makes another model of this kind."""
        return {"method": self._model.method, "reactive": self.molecule.is_reactive, **self._model._options}
