"""What a model predicts. Code that handles a prediction as a whole goes by its fields, and names none."""

from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np

from ase_aff.errors import AFFError

RARELY = 0.05  # the share of a run's frames that a sound model may be unsure of
_PER_ATOM = {"per_atom": True}


@dataclass(frozen=True, eq=False)
class Prediction:
    """Results for n frames of N atoms. An uncertainty is one standard deviation.

    If the frames differ in size, each field with an axis of N is a list of n arrays. If only some have
    a stress, that of the others is NaN.

    Attributes:
        energy: (n,) in eV.
        forces: (n, N, 3) in eV/Å.
        energy_uncertainty: (n,) in eV, or None when not asked for.
        forces_uncertainty: (n, N, 3) in eV/Å, or None when not asked for.
        touches_wall: (n,) booleans: whether the frame is beyond the limits of the model, so that the
            result is not to be trusted.
        dipole: (n, 3) in e·Å, about the origin of the positions; or None if the model learnt no dipoles.
        stress: (n, 6) in eV/Å³, with ASE's sign and order; or None for a molecular model, and for atoms
            that are not periodic or whose cell has no volume.
        site_energies: (n, N) in eV, which add up to the energy; or None for a molecular model.
    """

    energy: np.ndarray
    forces: np.ndarray = field(metadata=_PER_ATOM)
    energy_uncertainty: np.ndarray | None
    forces_uncertainty: np.ndarray | None = field(metadata=_PER_ATOM)
    touches_wall: np.ndarray
    dipole: np.ndarray | None = None
    stress: np.ndarray | None = None
    site_energies: np.ndarray | None = field(default=None, metadata=_PER_ATOM)

    @property
    def largest_uncertainty(self) -> np.ndarray:
        """Each frame's largest force uncertainty (n,), in eV/Å."""
        if self.forces_uncertainty is None:
            raise AFFError("This prediction has no uncertainty. Make it without uncertainty=False.")
        if isinstance(self.forces_uncertainty, list):
            return np.array([one.max() for one in self.forces_uncertainty])
        return self.forces_uncertainty.max(axis=(1, 2))

    def is_unsure(self, threshold: float) -> np.ndarray:
        """(n,) booleans: whether each frame is at a wall, or has an uncertainty over this, in eV/Å."""
        return is_unsure(self.largest_uncertainty, self.touches_wall, threshold)


PROPERTIES = tuple(one.name for one in fields(Prediction))
ASE_NAMES = {"site_energies": "energies"}
_OF_ATOMS = {one.name for one in fields(Prediction) if one.metadata.get("per_atom")}


def joined(parts: Sequence[Prediction]) -> Prediction:
    """The predictions for several batches of frames, as one."""
    is_ragged = len({part.forces.shape[1] for part in parts}) > 1
    values: dict[str, Any] = {}
    for name in PROPERTIES:
        columns = [getattr(part, name) for part in parts]
        if (known := next((column for column in columns if column is not None), None)) is None:
            continue
        columns = [
            np.full((len(part.energy), *known.shape[1:]), np.nan) if column is None else column
            for part, column in zip(parts, columns, strict=True)
        ]
        is_list = is_ragged and name in _OF_ATOMS
        values[name] = [row for column in columns for row in column] if is_list else np.concatenate(columns)
    return replace(parts[0], **values)


def summed(first: Prediction, second: Prediction, share: float) -> Prediction:
    """The prediction of the sum of two models, with the given share of the second's variance."""
    values = vars(first).copy()
    for name, more in vars(second).items():
        if more is not None:
            is_sigma = name.endswith("_uncertainty")
            values[name] = np.sqrt(values[name] ** 2 + share * more**2) if is_sigma else values[name] + more
    return Prediction(**values)


def renumbered(prediction: Prediction, orders: np.ndarray) -> Prediction:
    """With the atoms taken in one order (N,), or in each frame's own (n, N)."""
    rows = np.arange(len(prediction.energy))[:, None], orders
    values = vars(prediction).copy()
    for name in _OF_ATOMS:
        if values[name] is not None:
            values[name] = values[name][rows]
    return Prediction(**values)


def as_results(prediction: Prediction) -> dict[str, Any]:
    """The prediction for a single frame, as a calculator's results."""
    return {
        ASE_NAMES.get(name, name): values[0] if values.ndim > 1 else values.item()
        for name, values in vars(prediction).items()
        if values is not None
    }


def is_unsure(uncertainty: Any, touches_wall: Any, threshold: float) -> Any:
    """Whether a step is not to be trusted, given its largest force uncertainty in eV/Å; or each of many."""
    return touches_wall | (uncertainty > threshold) | (uncertainty != uncertainty)  # the last is NaN
