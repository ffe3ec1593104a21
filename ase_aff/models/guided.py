"""A model that is the sum of a guide and of the paid labels' difference from it, eq. 19."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.spatial.distance import cdist

from ase_aff.data.dataset import Dataset
from ase_aff.data.selection import fingerprints
from ase_aff.models.base import Model, State, fields_of
from ase_aff.models.conservative.model import ConservativeModel
from ase_aff.models.conservative.walls import Walls
from ase_aff.models.dipoles.fitting import Guiding
from ase_aff.models.loading import from_state
from ase_aff.models.prediction import Prediction, in_given_order, summed
from ase_aff.models.validation import Validation
from ase_aff.molecule.structure import Molecule
from ase_aff.progress import Progress
from ase_aff.wording import in_milli

_SAME_FRAME = 1e-3  # between fingerprints


@dataclass(frozen=True, eq=False)
class Guidance:
    """How a guide takes part in the sum.

    Attributes:
        name: What the guide is, such as its level of theory.
        order: (N,) the index among the sum's atoms of each of the guide's.
        unseen_share: The share of the guide's variance that the held-out paid frames could not show, and
            that the difference's calibration therefore lacks.
        unguided: (2,) the held-out force and energy MAE of a fit without the guide, or NaN.
    """

    name: str
    order: np.ndarray
    unseen_share: float
    unguided: np.ndarray


class GuidedModel(Model):
    """Its training frames are the paid ones. The difference carries the sum's walls and uncertainty."""

    method = "conservative"
    conserves_energy = True

    def __init__(self, guide: Model, difference: ConservativeModel, guidance: Guidance) -> None:
        super().__init__(difference._molecule, difference._data, difference.validation)
        self._guide, self._difference, self._guidance = guide, difference, guidance
        self._is_renumbered = bool((np.diff(guidance.order) != 1).any())
        self._options = {"guide": guide}

    @classmethod
    def of(
        cls,
        paid: Dataset,
        guide: Model,
        difference: ConservativeModel,
        *,
        name: str,
        order: np.ndarray | None = None,
        unguided: Model | None = None,
        walls: bool = True,
    ) -> Self:
        """Join two new fits, or a new difference to a user's guide whose atoms are in the given order.

        A new guide must have held out the frames that the difference did, under the same indices.
        """
        molecule, held_out, share = difference._molecule, difference._held_out, 0.0
        assert held_out is not None
        if order is None:
            assert isinstance(guide, ConservativeModel) and guide._held_out is not None
            held_out, order = held_out.plus(guide._held_out), np.arange(len(paid.numbers))
        else:
            share = _share_unseen(paid.take(held_out.frames), guide)
        calibration, validation = held_out.calibrated(molecule)
        seen = np.concatenate([paid.positions, guide._geometries[:, order.argsort()]])
        solution = replace(
            difference._solution,
            calibration=calibration,
            walls=Walls.around(molecule, seen) if walls else Walls.none(),
        )
        validation = validation.widened(np.sqrt(share) * guide.validation.threshold)
        errors = [unguided.validation.force_mae, unguided.validation.energy_mae] if unguided else [np.nan] * 2
        return cls(
            guide._without_walls(),
            ConservativeModel(molecule, paid, validation, solution),
            Guidance(name, order, share, np.array(errors)),
        )

    @property
    def _geometries(self) -> np.ndarray:
        of_guide = self._guide._geometries[:, self._guidance.order.argsort()]
        return np.concatenate([self._data.positions, of_guide])

    def _predict(self, positions: np.ndarray, uncertainty: bool) -> Prediction:
        order, share = self._guidance.order, self._guidance.unseen_share
        renumbered = positions[:, order] if self._is_renumbered else positions
        of_guide = self._guide._predict(renumbered, uncertainty and share > 0)
        if self._is_renumbered:
            of_guide = in_given_order(of_guide, np.tile(order, (len(positions), 1)))
        return summed(self._difference._predict(positions, uncertainty), of_guide, share)

    def _hessian(self, positions: np.ndarray) -> np.ndarray:
        return self._difference._hessian(positions) + self._guide._hessian_in_order(
            positions[self._guidance.order], self._guidance.order
        )

    def _without_walls(self) -> Self:
        model = type(self)(self._guide, self._difference._without_walls(), self._guidance)
        model._dipoles, model.validation = self._dipoles, self.validation
        return model

    def _dipole(self, positions: np.ndarray) -> np.ndarray | None:
        own = super()._dipole(positions)
        return own + self._guide_s_dipole(positions) if self._dipoles and self._dipoles.is_difference else own

    def _guide_s_dipole(self, positions: np.ndarray) -> np.ndarray:
        dipoles = self._guide._dipole(positions[:, self._guidance.order])
        assert dipoles is not None
        return dipoles

    def _learn_dipoles(
        self, seed: int, check: bool, progress: Progress, guide: Guiding | None = None
    ) -> None:
        if self._dipoles or self._data.dipoles is None:
            return
        self._guide._learn_dipoles(
            seed, False, lambda stage, *counts: progress(f"{stage} (the guide)", *counts)
        )
        if (error := self._guide.validation.dipole_mae) is not None:
            origin = self._data.positions[:1]
            charge = round((self._guide_s_dipole(origin + 1) - self._guide_s_dipole(origin)).mean())
            guide = Guiding(self._guide_s_dipole, charge, error)
        super()._learn_dipoles(seed, check, progress, guide)

    @property
    def _format_version(self) -> int:
        return max(self._guide._format_version, self._difference._format_version)

    def _describe(self) -> dict[str, str]:
        return self._difference._describe()

    def _describe_guide(self) -> dict[str, str]:
        own, unguided = self._guide.validation, self._guidance.unguided
        rows = {
            "Guide": f"{self._guidance.name}; {self._guide.n_frames} frames of its own",
            "The guide's own error": _errors(own.force_mae, own.energy_mae),
            "Error without the guide": _errors(*unguided),
        }
        return {title: text for title, text in rows.items() if text}

    def _state(self) -> State:
        return {
            "difference": self._difference._state(),
            "guide": self._guide._whole_state(),
            "guidance": fields_of(self._guidance),
        }

    @classmethod
    def _from_state(cls, molecule: Molecule, data: Dataset, validation: Validation, state: State) -> Self:
        difference = ConservativeModel._from_state(molecule, data, validation, state["difference"])
        return cls(from_state(state["guide"]), difference, Guidance(**state["guidance"]))


def parts_of(model: Model | None) -> tuple[Model | None, Model | None]:
    """The guide and the difference of an earlier model, to start from. A plain one is much like a guide."""
    return (model._guide, model._difference) if isinstance(model, GuidedModel) else (model, None)


def held_out_frames(model: ConservativeModel) -> np.ndarray:
    """The indices of the frames that a new fit left out."""
    assert model._held_out is not None
    return model._held_out.frames


def _share_unseen(held_out: Dataset, guide: Model) -> float:
    """A guide is nearly exact at its own frames, and energies alone show little of its error in forces."""
    if not held_out.has_forces.any():
        return 1.0
    marks = fingerprints(np.concatenate([held_out.positions, guide._geometries]))
    return float(np.mean(cdist(marks[: len(held_out)], marks[len(held_out) :]).min(axis=1) < _SAME_FRAME))


def _errors(force_mae: float, energy_mae: float) -> str:
    known = [(force_mae, "meV/Å"), (energy_mae, "meV")]
    text = ", ".join(f"{in_milli(error)} {unit}" for error, unit in known if np.isfinite(error))
    return text and f"MAE {text}"
