"""The active-learning loop: explore, choose, label, refit."""

import logging
import warnings
from contextlib import suppress
from dataclasses import asdict, dataclass
from pathlib import Path

import numpy as np
from ase import Atoms

from ase_aff.data.assembly import MIN_FRAMES
from ase_aff.data.consistency import counted
from ase_aff.data.selection import diverse_subset
from ase_aff.data.units import in_milli
from ase_aff.errors import AFFError, AFFWarning
from ase_aff.learning.exploration import explore, flag_threshold
from ase_aff.learning.folder import RunFolder
from ase_aff.learning.geometries import displaced
from ase_aff.learning.history import Round, plot_history
from ase_aff.learning.labeller import Labeller
from ase_aff.learning.settings import Settings
from ase_aff.models.base import Model
from ase_aff.models.loading import load
from ase_aff.molecule.geometry import copy_geometry
from ase_aff.molecule.integrity import Integrity
from ase_aff.progress import Progress
from ase_aff.training import frames_to_fit, train

SEEDS = 5


@dataclass(frozen=True)
class LearningResult:
    """Where a run stands.

    Attributes:
        model: The latest model. It is None only while a `QueueReference` waits for its first batch.
        reason: Why the run stopped: "budget", "stable", "target" or "pending".
        message: The same, in a sentence.
        n_labels: How many labels the reference gave, over the whole run.
        n_failures: How many of its calls failed.
        rounds: One `Round` for each fit.
        pending: The inputs that a `QueueReference` waits for.
    """

    model: Model | None
    reason: str
    message: str
    n_labels: int
    n_failures: int
    rounds: list[Round]
    pending: list[Path]


class Driver:
    """Each step reads where the run stands from the folder, so a resumed run is like any other."""

    def __init__(
        self, folder: RunFolder, labeller: Labeller, settings: Settings, progress: Progress, workers: int
    ) -> None:
        self._folder = folder
        self._state = folder.state
        self._labeller = labeller
        self._settings = settings
        self._progress = progress
        self._workers = workers
        self._integrity = Integrity.of(folder.state.start)
        self._model: Model | None = None
        self._noise_was_mentioned = self._size_changed = False
        if self._state.fitted:
            with suppress(AFFError):  # a lost model can be fitted again
                self._model = load(folder.model_path)

    @property
    def _remaining(self) -> int:
        return max(0, self._settings.labels - self._folder.n_paid)

    def run(self) -> LearningResult:
        folder, settings = self._folder, self._settings
        if len(folder.labels) + self._remaining < MIN_FRAMES:
            raise AFFError(f"A model needs at least {MIN_FRAMES} labels. Raise --labels.")
        self._adopt_settings()
        while True:
            if pending := self._labeller.answer(self._remaining):
                queue = pending[0].parent
                return self._end(
                    "pending", f"Waiting for {counted(len(pending), 'output')} in {queue}.", pending
                )
            if len(folder.labels) < (MIN_FRAMES if self._state.requested else SEEDS) and self._remaining:
                self._request_seeds()
                continue
            model = self._up_to_date_model()
            error = self._state.rounds[-1]["batch_error"]
            if settings.target_error and error is not None and error <= settings.target_error:
                return self._end(
                    "target",
                    f"Stopped on the target error of {in_milli(settings.target_error)} meV/Å: the mean "
                    f"force error on the last new batch was {in_milli(error)} meV/Å.",
                )
            if not self._remaining:
                return self._end("budget", f"Stopped on the budget of {counted(settings.labels, 'label')}.")
            if message := self._explore_and_request(model):
                return self._end("stable", message)

    def _adopt_settings(self) -> None:
        old, new = self._state.settings, asdict(self._settings)
        if old:
            self._folder.log(f"Resuming with {counted(len(self._folder.labels), 'label')}.")
            for name in (name for name in new if new[name] != old.get(name)):
                self._folder.log(f"Setting changed: {name} from {old.get(name)} to {new[name]}.")
        else:
            stated = ", ".join(f"{name} {value}" for name, value in new.items() if value is not None)
            self._folder.log(f"Starting on {self._integrity.molecule.formula} with {stated}.")
        self._size_changed = any(new[name] != old.get(name) for name in ("max_frames", "memory_limit_gb"))
        self._state.settings = new
        self._folder.save()

    def _request_seeds(self) -> None:
        start, rng = self._state.start, self._rng()
        count = min(SEEDS - len(self._folder.labels), self._remaining)
        positions = [
            displaced(start[index % len(start)], self._integrity, self._settings.temperature_K, rng)
            for index in range(count)
        ]
        if not (self._folder.labels or self._state.requested):
            positions[0] = start[0].positions
        self._folder.log(f"Seeding with {count} geometries at and near the start.")
        self._folder.request(self._geometry(one, source="seed") for one in positions)

    def _up_to_date_model(self) -> Model:
        folder, rounds = self._folder, self._state.rounds
        if self._model is not None and self._state.fitted == len(folder.labels) and not self._size_changed:
            return self._model
        # Saved before the refit, since afterwards no model is left that has not seen the batch.
        if not rounds or rounds[-1]["n_labels"] != len(folder.labels):
            rounds.append(asdict(Round(len(folder.labels), self._batch_error(), None)))
            folder.save()
        for index, frame in enumerate(folder.labels):
            frame.info["origin"] = f"frame {index} of {folder.path / 'labels.db'}"
        frames = self._labels_to_fit()
        self._model = train(
            frames,
            max_frames=len(frames),
            memory_limit_gb=self._settings.memory_limit_gb,
            seed=self._settings.seed,
            warm_start=self._model,
            progress=self._progress,
            check_labels=self._settings.check_labels,
        )
        self._size_changed = False
        self._model.save(folder.model_path)
        rounds[-1]["validation_error"] = error = self._model.validation.force_mae
        self._state.fitted = len(folder.labels)
        self._plot()
        folder.save()
        folder.log(f"Fitted {len(frames)} labels: held-out force error {in_milli(error)} meV/Å.")
        return self._model

    def _labels_to_fit(self) -> list[Atoms]:
        """Every paid label, unless the user or the memory says otherwise; and given ones while quick."""
        folder, settings = self._folder, self._settings
        count = frames_to_fit(
            self._integrity.molecule,
            len(folder.labels),
            settings.max_frames,
            settings.memory_limit_gb,
            at_least=folder.n_paid,
        )
        if count == len(folder.labels):
            return folder.labels
        paid = [frame for frame in folder.labels if "call" in frame.info]
        given = [frame for frame in folder.labels if "call" not in frame.info]
        frames: list[Atoms] = []
        for pool in (paid, given):
            if pool and len(frames) < count:
                positions = np.array([frame.positions for frame in pool])
                frames += [
                    pool[index] for index in diverse_subset(positions, count - len(frames), self._rng())
                ]
        self._warn(
            f"The model is fitted to a diverse subset of {count} of the {len(folder.labels)} labels, with "
            f"{min(count, len(paid))} of the {len(paid)} that were paid for. Choose another size with "
            "--frames N and the memory with --memory-limit GB (max_frames= and memory_limit_gb= in Python)."
        )
        return frames

    def _warn(self, message: str) -> None:
        self._folder.log(f"Warning: {message}", logging.DEBUG)
        warnings.warn(message, AFFWarning, stacklevel=6)

    def _batch_error(self) -> float | None:
        batch = self._folder.labels[self._state.fitted :]
        if self._model is None or not batch:
            return None
        predicted = self._model.predict(batch, uncertainty=False).forces
        errors = np.abs(predicted - [frame.get_forces() for frame in batch])
        self._folder.log(
            f"New batch of {len(batch)}, before learning from it: mean force error "
            f"{in_milli(errors.mean())} meV/Å, largest {in_milli(errors.max())}."
        )
        return float(errors.mean())

    def _explore_and_request(self, model: Model) -> str:
        """Request the next batch, or else say why none is needed."""
        settings, start = self._settings, self._state.start
        self._warn_if_under_noise(model)
        homes = [*self._state.walkers, *(one.positions for one in start * settings.walkers)]
        found = explore(
            model,
            start[0],
            homes[: settings.walkers],
            self._integrity,
            settings,
            self._batch_size(),
            self._rng(),
            self._progress,
        )
        if not found.batch:
            threshold = flag_threshold(model, settings)
            return (
                f"Stopped as stable: {found.time_ps:.3g} ps of dynamics at {settings.temperature_K:g} K "
                f"raised no flag at the threshold of {in_milli(threshold)} meV/Å."
            )
        self._folder.log(
            f"Round {len(self._state.rounds)}: explored {found.time_ps:.3g} ps, with "
            f"{counted(found.flags, 'flag')} and {counted(found.returns, 'return')} to trusted ground. "
            f"Labelling {len(found.batch)} at a threshold of {in_milli(found.threshold)} meV/Å."
        )
        batch = [
            self._geometry(
                one.positions,
                source="edge" if one.at_edge else "explored",
                uncertainty=one.uncertainty,
                threshold=found.threshold,
            )
            for one in found.batch
        ]
        if settings.check_labels and np.isfinite(model.validation.energy_mae):
            _expect_energies(batch, model)
        self._state.walkers = found.walkers
        self._folder.request(batch)
        return ""

    def _batch_size(self) -> int:
        if self._settings.batch_size:
            return min(self._settings.batch_size, self._remaining)
        most = max(25, self._settings.labels // 10)
        size = max(SEEDS, self._workers, min(most, len(self._folder.labels) // 2))
        return self._remaining if self._remaining < 1.5 * size else size

    def _warn_if_under_noise(self, model: Model) -> None:
        threshold = self._settings.threshold
        if threshold is None or self._noise_was_mentioned:
            return
        sigmas = model.predict(self._folder.labels[-50:]).forces_uncertainty
        assert sigmas is not None
        noise = float(np.median(sigmas.max(axis=(1, 2))))
        if threshold < noise:
            message = (
                f"The threshold of {in_milli(threshold)} meV/Å is below the model's noise: it reports "
                f"{in_milli(noise)} meV/Å on its own {len(self._folder.labels)} labels. Until that falls, "
                "nearly every geometry is flagged. Raise the threshold, or expect the run to use its "
                "whole budget."
            )
            self._warn(message)
            self._noise_was_mentioned = True

    def _geometry(self, positions: np.ndarray, **info: object) -> Atoms:
        atoms = copy_geometry(self._state.start[0], positions)
        atoms.info |= {"round": len(self._state.rounds), **info}
        return atoms

    def _rng(self) -> np.random.Generator:
        return np.random.default_rng([self._settings.seed, self._state.requested])

    def _rounds(self) -> list[Round]:
        return [Round(**fields) for fields in self._state.rounds]

    def _plot(self) -> None:
        plot_history(self._rounds(), self._folder.labels, self._folder.path / "progress.png")

    def _end(self, reason: str, message: str, pending: list[Path] | None = None) -> LearningResult:
        self._folder.log(message, logging.DEBUG)
        counts = self._folder.n_paid, len(self._state.failures)
        return LearningResult(self._model, reason, message, *counts, self._rounds(), pending or [])


def _expect_energies(batch: list[Atoms], model: Model) -> None:
    """Another level of theory shifts the total energy by far more than a model is ever wrong."""
    prediction = model.predict(batch)
    assert prediction.energy_uncertainty is not None
    for atoms, energy, sigma in zip(batch, prediction.energy, prediction.energy_uncertainty, strict=True):
        margin = max(5.0, 0.5 * len(atoms), 10 * sigma)
        atoms.info["expected_energy_range"] = [energy - margin, energy + margin]
