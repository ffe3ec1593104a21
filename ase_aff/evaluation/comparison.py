"""Test labels beside a model's predictions."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from ase.data import chemical_symbols

from ase_aff.data.consistency import one_state
from ase_aff.data.dataset import Dataset, Stack
from ase_aff.data.placeholders import (
    aligned_labels,
    is_prediction,
    no_labels,
    real_labels,
    warn_of_predictions,
)
from ase_aff.domains.assembly import Frames, gather_frames
from ase_aff.errors import AFFError
from ase_aff.evaluation.scores import DipoleScores, Scores, StressScores, plain_scores, score
from ase_aff.geometry.electrons import ElectronicState
from ase_aff.models.parts import ModelParts
from ase_aff.models.prediction import joined
from ase_aff.progress import Progress

_FRAMES_AT_ONCE = 100
_ROUNDING = 5e-6  # in eV and eV/Å: what a text file's eight decimals can do to a prediction
_ECHOES_BY_CHANCE = 0.1  # the share of real labels that a very good model might match so closely


def labelled_for(model: ModelParts, source: Frames) -> Dataset:
    """Test frames in the order given and the model's atom order, with NaN for any label that one lacks."""
    frames, origins = gather_frames(source)
    if not frames:
        raise AFFError("There are no test frames. Give labelled frames, or a file of them.")
    for atoms, origin in zip(frames, origins, strict=True):
        if is_prediction(atoms):
            raise _circular(origin, "are an ase-aff model's predictions")
    warn_of_predictions(frames, origins)
    found, with_placeholders = real_labels(frames, origins, "test on")
    batches, keeps_cell = model.domain.batches(frames), model.domain.keeps_cell
    if not keeps_cell:
        one_state(frames, origins)
    for index, labels in enumerate(found):
        can_test = labels.can_train or (keeps_cell and labels.stress is not None)
        if not can_test and (index not in with_placeholders or len(with_placeholders) == len(frames)):
            raise no_labels(frames[index], origins[index], "test on")
    stacks, own = [], slice(0)
    for batch, orders in batches:
        own = slice(own.stop, own.stop + len(batch))
        in_order = aligned_labels(found[own], frames[own], batch.positions, orders, model.data.state.charge)
        stacks.append(
            Stack.of(
                batch.numbers,
                batch.positions,
                in_order,
                origins[own],
                ElectronicState(),
                batch.cells,
                batch.pbc,
            )
        )
    return Dataset(*stacks)


@dataclass(frozen=True, eq=False)
class Series:
    """One kind of label in eV and Å, with a row for each frame or atom, and NaN where there is none."""

    labels: np.ndarray
    predicted: np.ndarray
    sigmas: np.ndarray

    @cached_property
    def errors(self) -> np.ndarray:
        return self.predicted - self.labels

    def scores(self, rows: np.ndarray | slice = slice(None)) -> Scores | None:
        return score(self.labels[rows], self.predicted[rows], self.sigmas[rows])


@dataclass(frozen=True, eq=False)
class Comparison:
    """For M frames of A atoms in all, which are in the model's order.

    Attributes:
        energies: (M,) for each atom if `is_per_atom`, and else for each frame.
        forces: (A, 3)
        stresses: (M, 6), which have no uncertainty.
        kinds: (M,) each frame's `config_type`, or "".
    """

    model: ModelParts
    test: Dataset
    energies: Series
    forces: Series
    stresses: Series
    touches_wall: np.ndarray
    kinds: np.ndarray

    @property
    def is_per_atom(self) -> bool:
        return self.model.domain.keeps_cell

    def energy_unit(self, unit: str) -> str:
        return f"{unit}/atom" if self.is_per_atom else unit

    @cached_property
    def numbers(self) -> np.ndarray:
        """(A,) atomic numbers."""
        return np.concatenate([np.tile(stack.numbers, len(stack)) for stack in self.test.stacks])

    @cached_property
    def frame_of(self) -> np.ndarray:
        """(A,) the frame of each atom."""
        return np.repeat(np.arange(len(self.test)), self.test.sizes)

    @cached_property
    def energy_scores(self) -> Scores | None:
        return self.energies.scores()

    @cached_property
    def force_scores(self) -> Scores | None:
        return self.forces.scores()

    @cached_property
    def stress_scores(self) -> StressScores | None:
        errors = self.stresses.errors[np.isfinite(self.stresses.errors[:, 0])]
        return StressScores(*plain_scores(errors), float(errors[:, :3].mean())) if len(errors) else None

    @cached_property
    def dipole_scores(self) -> DipoleScores | None:
        if not self.model.has_dipoles or (stack := self.test.only_stack()).dipoles is None:
            return None
        known = np.isfinite(stack.dipoles[:, 0])
        return DipoleScores(*plain_scores(self.model.dipoles(stack.positions[known]) - stack.dipoles[known]))

    @cached_property
    def set_scores(self) -> dict[tuple[int, ...], Scores]:
        """Those of the forces on each PE set; none if no frame has forces."""
        firsts = self.test.sizes.cumsum() - self.test.sizes
        found = {atoms: self.forces.scores(firsts[:, None] + atoms) for atoms in self.model.pe_sets}
        return {atoms: scores for atoms, scores in found.items() if scores}

    @cached_property
    def element_scores(self) -> dict[str, Scores]:
        """The same for each element."""
        found = {chemical_symbols[z]: self.forces.scores(self.numbers == z) for z in np.unique(self.numbers)}
        return {symbol: scores for symbol, scores in sorted(found.items()) if scores}

    @cached_property
    def kind_scores(self) -> dict[str, tuple[int, Scores | None, Scores | None]]:
        """The frames, and the scores of forces and energies, of each `config_type`, if there are several."""
        members = {kind or "none": self.kinds == kind for kind in np.unique(self.kinds).tolist()}
        return {
            kind: (int(own.sum()), self.forces.scores(own[self.frame_of]), self.energies.scores(own))
            for kind, own in members.items()
            if len(members) > 1
        }

    @cached_property
    def frame_errors(self) -> np.ndarray:
        """Each frame's root mean square force error."""
        return self._by_frame(self.forces.errors)

    @cached_property
    def frame_sigmas(self) -> np.ndarray:
        """What the model expects each frame's root mean square force error to be."""
        return self._by_frame(self.forces.sigmas)

    def _by_frame(self, values: np.ndarray) -> np.ndarray:
        return np.sqrt(np.bincount(self.frame_of, np.square(values).mean(axis=1)) / self.test.sizes)

    def worst(self, count: int = 5) -> list[int]:
        """The frames of largest force error; then, of those without forces, of largest energy error."""
        energy_only = np.where(np.isnan(self.frame_errors), np.abs(self.energies.errors), np.nan)
        return [
            int(index)
            for errors in (self.frame_errors, energy_only)
            for index in np.argsort(-errors, kind="stable")[:count]
            if np.isfinite(errors[index])
        ]


def compare(model: ModelParts, test: Dataset, progress: Progress, kinds: Sequence[str] = ()) -> Comparison:
    """Predict the test frames, with uncertainties."""
    batches, done = [], 0
    for stack in test.stacks:
        for start in range(0, len(stack), _FRAMES_AT_ONCE):
            progress("Predicting", done + start, len(test))
            batches.append(model.predict(stack.take(np.arange(len(stack))[start:][:_FRAMES_AT_ONCE]), True))
        done += len(stack)
    progress("Predicting", len(test), len(test))
    predicted = joined(batches)
    assert predicted.energy_uncertainty is not None and predicted.forces_uncertainty is not None
    atoms, none = test.sizes if model.domain.keeps_cell else 1, np.full((len(test), 6), np.nan)
    forces = [row for stack in test.stacks for row in stack.forces]
    stresses = [none[: len(stack)] if stack.stresses is None else stack.stresses for stack in test.stacks]
    comparison = Comparison(
        model,
        test,
        Series(test.energies / atoms, predicted.energy / atoms, predicted.energy_uncertainty / atoms),
        Series(*(np.vstack(list(rows)) for rows in (forces, predicted.forces, predicted.forces_uncertainty))),
        Series(np.concatenate(stresses), none if predicted.stress is None else predicted.stress, none),
        predicted.touches_wall,
        np.array(kinds or [""] * len(test)),
    )
    _refuse_echoes(comparison)
    return comparison


def _refuse_echoes(comparison: Comparison) -> None:
    """Refuse labels that are this very model's predictions, in a file that does not say so."""
    errors = np.abs(comparison.energies.errors)
    np.fmax.at(errors, comparison.frame_of, np.abs(comparison.forces.errors).max(axis=1))
    rounding = np.minimum(_ROUNDING, 0.1 * comparison.frame_sigmas)
    echoes = np.flatnonzero(errors < rounding)
    if len(echoes) > _ECHOES_BY_CHANCE * len(errors):
        raise _circular(comparison.test.origins[echoes[0]], "equal this model's own predictions")


def _circular(origin: str, fault: str) -> AFFError:
    return AFFError(
        f"Cannot test on {origin}: its labels {fault}, so they say nothing of the true error. Calculate "
        "real ones with `ase-aff label`, and test on those."
    )
