"""The interface that both methods meet."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import fields, replace
from typing import Any, ClassVar, Self

import numpy as np
from ase import Atoms

from ase_aff import __version__
from ase_aff.data.container import State, write_state
from ase_aff.data.dataset import Dataset
from ase_aff.errors import AFFError
from ase_aff.files import PathLike
from ase_aff.models.dipoles.fitting import Guiding, fit_dipoles
from ase_aff.models.dipoles.model import DipoleModel
from ase_aff.models.prediction import Prediction, in_given_order
from ase_aff.models.validation import Validation
from ase_aff.molecule.matching import Matcher
from ase_aff.molecule.structure import Molecule
from ase_aff.progress import Progress


class Model(ABC):
    """A trained force field for one molecule. `train` and `load` make them.

    Attributes:
        method: "conservative" or "atomized".
        conserves_energy: Whether its forces are the gradient of its energy.
        validation: Its errors on training frames that were left out of the solve, and the threshold
            above which its force uncertainty counts as unsure.
    """

    method: ClassVar[str]
    conserves_energy: ClassVar[bool]

    def __init__(self, molecule: Molecule, data: Dataset, validation: Validation) -> None:
        self._molecule = molecule
        self._data = data
        self._options: dict[str, Any] = {}  # the method's own, to train another like it
        self._dipoles: DipoleModel | None = None
        self._is_draft = False
        self.validation = validation

    def __repr__(self) -> str:
        return f"<{self.method} model of {self.formula}, trained on {self.n_frames} frames>"

    @property
    def formula(self) -> str:
        """The molecule's chemical formula."""
        return self._molecule.formula

    @property
    def n_frames(self) -> int:
        """How many frames it was trained on, not counting a guide's."""
        return len(self._data)

    @property
    def theory(self) -> str:
        """The labels' level of theory, or "" if their files did not state it."""
        return self._data.theory

    @property
    def charge(self) -> int | None:
        """The molecule's net charge, or None if the labels did not say."""
        return self._data.charge

    @property
    def spin(self) -> int | None:
        """Its number of unpaired electrons, the multiplicity less one, or None if the labels did not say."""
        return self._data.spin

    @property
    def pe_sets(self) -> tuple[tuple[int, ...], ...]:
        """The permutationally equivalent atoms, as indices in the order of the training frames."""
        return self._molecule.pe_sets

    def predict(self, frames: Atoms | Iterable[Atoms], *, uncertainty: bool = True) -> Prediction:
        """Predict for many frames at once. Each frame's forces come in that frame's own atom order."""
        positions, orders = self._matched(frames)
        prediction = replace(self._predict(positions, uncertainty), dipole=self._dipole(positions))
        return in_given_order(prediction, orders)

    def save(self, path: PathLike) -> None:
        """Write a `.aff` file. If that fails, a file already at `path` is left as it was."""
        write_state(path, self._whole_state(), self._format_version)

    @property
    def _format_version(self) -> int:
        """The lowest that holds this model, so that earlier releases read all that they can."""
        return 2

    def _whole_state(self) -> State:
        state: State = {
            "method": self.method,
            "written_by": __version__,
            "molecule": fields_of(self._molecule),
            "pe_sets": {str(index): members for index, members in enumerate(self.pe_sets)},
            "training": self._data.stored(),
            "validation": fields_of(self.validation),
            "model": self._state(),
        }
        if self._dipoles:
            state["dipoles"] = self._dipoles.to_state()
        if self._is_draft:
            state["is_draft"] = True
        return state

    def _dipole(self, positions: np.ndarray) -> np.ndarray | None:
        """Dipoles (n, 3) at positions (n, N, 3) in the model's own atom order, if it has learnt any."""
        return self._dipoles.predict(positions) if self._dipoles else None

    def _learn_dipoles(
        self, seed: int, check: bool, progress: Progress, guide: Guiding | None = None
    ) -> None:
        """Fit those of the training frames, unless that has been done."""
        if not self._dipoles and (
            found := fit_dipoles(self._molecule, self._data, guide, seed, check, progress)
        ):
            self._dipoles, self.validation = found[0], replace(self.validation, dipole_mae=found[1])

    @property
    def _geometries(self) -> np.ndarray:
        """The positions (n, N, 3) of all the frames that it has learnt from, a guide's included."""
        return self._data.positions

    def _matched(self, frames: Atoms | Iterable[Atoms]) -> tuple[np.ndarray, np.ndarray]:
        """Positions (n, N, 3) in the model's atom order, and the orders (n, N) that put them so."""
        from ase_aff.domains.assembly import gather_frames  # brings ase.io, which dynamics can start without

        matcher = Matcher(self._molecule, self._data.state)
        matches = []
        for atoms, origin in zip(*gather_frames(frames), strict=True):
            try:
                matches.append(matcher.positions(atoms))
            except AFFError as error:
                raise type(error)(f"Cannot predict for {origin}. {error}") from None
        if not matches:
            raise AFFError("There are no frames to predict for. Give one Atoms or a list of them.")
        positions, orders = zip(*matches, strict=True)
        return np.array(positions), np.array(orders)

    @abstractmethod
    def _predict(self, positions: np.ndarray, uncertainty: bool) -> Prediction:
        """Predict for finite, unwrapped positions (n, N, 3) in the model's own atom order."""

    def _hessian(self, positions: np.ndarray) -> np.ndarray:
        """The energy's second derivatives (3N, 3N) at positions (N, 3) in the model's own atom order."""
        raise AFFError(f"The {self.method} method has no Hessian. Train with the conservative method.")

    def _hessian_in_order(self, positions: np.ndarray, order: np.ndarray) -> np.ndarray:
        """The same, with the order (N,) of a match undone."""
        back = (3 * order.argsort()[:, None] + np.arange(3)).ravel()
        return self._hessian(positions)[np.ix_(back, back)]

    def _without_walls(self) -> Self:
        return self

    @abstractmethod
    def _describe(self) -> dict[str, str]:
        """The method's own rows of `ase-aff info`."""

    def _describe_guide(self) -> dict[str, str]:
        return {}

    @abstractmethod
    def _state(self) -> State:
        """What the model file holds besides the molecule, the data and the validation."""

    @classmethod
    @abstractmethod
    def _from_state(cls, molecule: Molecule, data: Dataset, validation: Validation, state: State) -> Self:
        """The inverse of `_state`."""


def fields_of(record: Any) -> State:
    values = {field.name: getattr(record, field.name) for field in fields(record) if field.init}
    return {name: value for name, value in values.items() if value is not None}
