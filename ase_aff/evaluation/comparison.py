"""Test labels beside a model's predictions."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ase_aff.data.consistency import one_state
from ase_aff.data.dataset import Stack
from ase_aff.data.placeholders import (
    aligned_labels,
    is_prediction,
    no_labels,
    real_labels,
    warn_of_predictions,
)
from ase_aff.domains.assembly import Frames, gather_frames
from ase_aff.errors import AFFError
from ase_aff.evaluation.scores import DipoleScores, Scores, score
from ase_aff.geometry.electrons import ElectronicState
from ase_aff.models.parts import ModelParts
from ase_aff.models.prediction import joined
from ase_aff.progress import Progress

_FRAMES_AT_ONCE = 100
_ROUNDING = 5e-6  # in eV and eV/Å: what a text file's eight decimals can do to a prediction
_ECHOES_BY_CHANCE = 0.1  # the share of real labels that a very good model might match so closely


def labelled_for(model: ModelParts, source: Frames) -> Stack:
    """Test frames in the model's atom order, with NaN for the energy or the forces that one lacks."""
    frames, origins = gather_frames(source)
    if not frames:
        raise AFFError("There are no test frames. Give labelled frames, or a file of them.")
    for atoms, origin in zip(frames, origins, strict=True):
        if is_prediction(atoms):
            raise _circular(origin, "are an ase-aff model's predictions")
    warn_of_predictions(frames, origins)
    found, with_placeholders = real_labels(frames, origins, "test on")
    positions, orders = model.domain.match(frames)
    one_state(frames, origins)
    for index, labels in enumerate(found):
        if not labels.can_train and (index not in with_placeholders or len(with_placeholders) == len(frames)):
            raise no_labels(frames[index], origins[index], "test on")
    in_order = aligned_labels(found, frames, positions, orders, model.data.state.charge)
    return Stack.of(model.stack.numbers, positions, in_order, origins, ElectronicState())


@dataclass(frozen=True, eq=False)
class Comparison:
    """Everything is in the model's atom order, in eV and Å. An error is NaN where there is no label."""

    model: ModelParts
    test: Stack
    energies: np.ndarray
    forces: np.ndarray
    energy_sigmas: np.ndarray
    force_sigmas: np.ndarray
    touches_wall: np.ndarray

    @cached_property
    def energy_scores(self) -> Scores | None:
        return score(self.test.energies, self.energies, self.energy_sigmas)

    @cached_property
    def force_scores(self) -> Scores | None:
        return score(self.test.forces, self.forces, self.force_sigmas)

    @cached_property
    def dipole_scores(self) -> DipoleScores | None:
        labels = self.test.dipoles
        if labels is None or not self.model.has_dipoles or np.isnan(labels).all():
            return None
        known = np.isfinite(labels[:, 0])
        errors = self.model.dipoles(self.test.positions[known]) - labels[known]
        return DipoleScores(
            errors.size, float(np.abs(errors).mean()), float(np.sqrt(np.square(errors).mean()))
        )

    @cached_property
    def set_scores(self) -> dict[tuple[int, ...], Scores]:
        """Those of the forces on each PE set; none if no frame has forces."""
        arrays = self.test.forces, self.forces, self.force_sigmas
        found = {atoms: score(*(array[:, atoms] for array in arrays)) for atoms in self.model.pe_sets}
        return {atoms: scores for atoms, scores in found.items() if scores}

    @cached_property
    def energy_errors(self) -> np.ndarray:
        return self.energies - self.test.energies

    @cached_property
    def force_errors(self) -> np.ndarray:
        return self.forces - self.test.forces

    @cached_property
    def frame_errors(self) -> np.ndarray:
        """Each frame's root mean square force error."""
        return np.sqrt(np.square(self.force_errors).mean(axis=(1, 2)))

    @cached_property
    def frame_sigmas(self) -> np.ndarray:
        """What the model expects each frame's root mean square force error to be."""
        return np.sqrt(np.square(self.force_sigmas).mean(axis=(1, 2)))

    def worst(self, count: int = 5) -> list[int]:
        """The frames of largest force error; then, of those without forces, of largest energy error."""
        energy_only = np.where(np.isnan(self.frame_errors), np.abs(self.energy_errors), np.nan)
        return [
            int(index)
            for errors in (self.frame_errors, energy_only)
            for index in np.argsort(-errors, kind="stable")[:count]
            if np.isfinite(errors[index])
        ]


def compare(model: ModelParts, test: Stack, progress: Progress) -> Comparison:
    """Predict the test frames, with uncertainties."""
    batches = []
    for start in range(0, len(test), _FRAMES_AT_ONCE):
        progress("Predicting", start, len(test))
        batches.append(model.potential.predict(test.positions[start : start + _FRAMES_AT_ONCE], True))
    progress("Predicting", len(test), len(test))
    predicted = joined(batches)
    assert predicted.energy_uncertainty is not None and predicted.forces_uncertainty is not None
    comparison = Comparison(
        model,
        test,
        energies=predicted.energy,
        forces=predicted.forces,
        energy_sigmas=predicted.energy_uncertainty,
        force_sigmas=predicted.forces_uncertainty,
        touches_wall=predicted.touches_wall,
    )
    _refuse_echoes(comparison)
    return comparison


def _refuse_echoes(comparison: Comparison) -> None:
    """Refuse labels that are this very model's predictions, in a file that does not say so."""
    errors = np.column_stack(
        [comparison.energy_errors, comparison.force_errors.reshape(len(comparison.test), -1)]
    )
    rounding = np.minimum(_ROUNDING, 0.1 * comparison.frame_sigmas)
    echoes = np.flatnonzero(np.fmax.reduce(np.abs(errors), axis=1) < rounding)
    if len(echoes) > _ECHOES_BY_CHANCE * len(errors):
        raise _circular(comparison.test.origins[echoes[0]], "equal this model's own predictions")


def _circular(origin: str, fault: str) -> AFFError:
    return AFFError(
        f"Cannot test on {origin}: its labels {fault}, so they say nothing of the true error. Calculate "
        "real ones with `ase-aff label`, and test on those."
    )
