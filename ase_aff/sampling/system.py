"""A model together with one user's atoms, so that all work can be done in their numbering."""

import numpy as np
from ase import Atoms

from ase_aff.domains.assembly import gather_frames
from ase_aff.errors import AFFError
from ase_aff.files import PathLike
from ase_aff.geometry.geometries import copy_geometry
from ase_aff.models.arrays import ArrayModel
from ase_aff.models.base import Model
from ase_aff.models.loading import load
from ase_aff.models.prediction import Prediction, in_given_order, is_unsure

LOST = 0.6  # eV/Å: the force uncertainty at which a geometry has left what any model knows


class System:
    """Predicts for positions (n, N, 3) of one molecule in a fixed numbering.

    Attributes:
        model: The model, which has its own numbering.
        atoms: The molecule in one piece with its masses, constraints, charge and spin.
        order: (N,) the index in `atoms` of each of the model's atoms.
        threshold: The model's, in eV/Å.
    """

    def __init__(self, model: Model, atoms: Atoms, order: np.ndarray | None = None) -> None:
        self.model, self.atoms = ArrayModel(model), atoms
        self.order = np.arange(len(atoms)) if order is None else order
        self.threshold = model.validation.threshold
        self._is_renumbered = bool((self.order != np.arange(len(atoms))).any())

    @classmethod
    def of(cls, model: Model) -> "System":
        """In the model's own numbering."""
        return cls(model, copy_geometry(ArrayModel(model).data.frame(0)))

    @classmethod
    def matched(cls, model: Model | PathLike, start: Atoms | PathLike) -> "System":
        """From a model or its file, and atoms or a file whose last frame they are."""
        model = model if isinstance(model, Model) else load(model)
        if not model.conserves_energy:
            raise AFFError(
                f"The forces of this {model.method} model do not conserve energy, so it has no equilibrium "
                'to sample and no path. Train with the default method, "conservative".'
            )
        arrays, frames = ArrayModel(model), gather_frames(start)[0][-1:]
        (positions,), (order,) = arrays.match(frames)
        atoms = copy_geometry(
            frames[0], positions[order.argsort()], state=arrays.data.state, cell=False, motion=True
        )
        return cls(model, atoms, order)

    def predict(self, positions: np.ndarray, uncertainty: bool = False) -> Prediction:
        if not self._is_renumbered:
            return self.model.predict(positions, uncertainty)
        prediction = self.model.predict(positions[:, self.order], uncertainty)
        return in_given_order(prediction, np.tile(self.order, (len(positions), 1)))

    def uncertainty(self, positions: np.ndarray) -> np.ndarray:
        """Each geometry's largest force uncertainty (n,), in eV/Å."""
        return largest_uncertainty(self.predict(positions, uncertainty=True))

    def is_unsure(self, positions: np.ndarray) -> np.ndarray:
        """(n,) booleans: whether each geometry is over the threshold, or at a wall."""
        prediction = self.predict(positions, uncertainty=True)
        return is_unsure(largest_uncertainty(prediction), prediction.touches_wall, self.threshold)

    def dipoles(self, positions: np.ndarray) -> np.ndarray:
        """(n, 3) in e·Å."""
        return self.model.dipoles(positions[:, self.order])

    def hessian(self, positions: np.ndarray) -> np.ndarray:
        """Second derivatives (3N, 3N) in eV/Å² at positions (N, 3)."""
        return self.model.hessian(positions[self.order], self.order)

    def pairs(self, of_model: np.ndarray) -> np.ndarray:
        """A matrix (N, N) over the model's atoms, in our numbering."""
        back = self.order.argsort()
        return of_model[np.ix_(back, back)]

    def frame(self, positions: np.ndarray, **info: object) -> Atoms:
        """A geometry with no labels."""
        atoms = copy_geometry(self.atoms, positions)
        atoms.info |= info
        return atoms


def largest_uncertainty(prediction: Prediction) -> np.ndarray:
    """Each frame's largest force uncertainty (n,), in eV/Å."""
    assert prediction.forces_uncertainty is not None
    return prediction.forces_uncertainty.max(axis=(1, 2))
