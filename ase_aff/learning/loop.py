"""The active-learning loop: explore, choose, label, refit."""

import logging
import math
import time
import warnings
from dataclasses import asdict, dataclass, field
from pathlib import Path

import numpy as np
from ase import Atoms

from ase_aff.data.checks import check_labels
from ase_aff.data.dataset import Dataset
from ase_aff.data.labels import labels_of
from ase_aff.data.selection import diverse_subset
from ase_aff.domains.assembly import MIN_FRAMES, build_dataset
from ase_aff.errors import AFFError, AFFWarning
from ase_aff.geometry.geometries import copy_geometry
from ase_aff.guides.sources import Guide
from ase_aff.labelling.folder import RunFolder
from ase_aff.labelling.labeller import Labeller
from ase_aff.learning.barriers import barrier_report, profiles_of, unconfirmed_points
from ase_aff.learning.explorers.driven import explore_driven, stationary_points
from ase_aff.learning.explorers.targets import Drive
from ase_aff.learning.explorers.thermal import Exploration, explore, flag_threshold
from ase_aff.learning.history import Round, plot_history
from ase_aff.learning.seeds import seeds_wanted
from ase_aff.learning.settings import Settings
from ase_aff.learning.walkers import Candidate
from ase_aff.models.arrays import ArrayModel
from ase_aff.models.base import Model
from ase_aff.models.conservative.invariance import notice_after, notice_before
from ase_aff.models.prediction import Prediction
from ase_aff.paths.result import Profile
from ase_aff.progress import Progress
from ase_aff.training import frames_to_fit, train_on
from ase_aff.wording import counted, in_milli, listed

_PLOT_INTERVAL_S = 30  # drawing takes longer than a small molecule's round
_SMALLEST_BATCH, _SMALLEST_DRIVEN_BATCH, _CONFIRMING_BATCH = 5, 8, 4
# The share of the budget that is kept for the model's own saddles and minima. Conformers have many, a
# reaction's take several rounds to confirm, and a guided run has few labels.
_LAST_SHARE, _LARGER_LAST_SHARE = 0.06, 0.2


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
        uncrossed: The names of the driven coordinates along which the labels still leave a gap.
        profiles: For each reaction, the `Profile` that `profile` gives with the last model.
    """

    model: Model | None
    reason: str
    message: str
    n_labels: int
    n_failures: int
    rounds: list[Round]
    pending: list[Path]
    uncrossed: list[str] = field(default_factory=list)
    profiles: list[Profile] = field(default_factory=list)


class Driver:
    """Each step reads where the run stands from the folder, so a resumed run is like any other.

    A scout runs on a guide's labels, to find the way for a paid run. Its models are all drafts.
    """

    def __init__(
        self,
        folder: RunFolder,
        labeller: Labeller,
        settings: Settings,
        progress: Progress,
        *,
        workers: int = 1,
        guide: Guide | None = None,
        is_scout: bool = False,
    ) -> None:
        self._folder = folder
        self._state = folder.state
        self._labeller = labeller
        self._settings = settings
        self._progress = progress
        self._workers = workers
        self._guide, self._is_scout = guide, is_scout
        self._drive = Drive(folder.state.start[0], **folder.state.drive)
        self._integrity = self._drive.integrity(folder.state.start)
        self._model = folder.own_model()
        self._noise_was_mentioned = self._labels_were_doubted = self._fit_changed = False
        self._plot_path = folder.path / "progress.png"
        self._plot_is_stale, self._plotted_at = False, time.monotonic()

    @property
    def _remaining(self) -> int:
        return max(0, self._settings.labels - self._folder.n_paid)

    def run(self) -> LearningResult:
        folder, settings = self._folder, self._settings
        if len(folder.labels) + self._remaining < MIN_FRAMES:
            raise AFFError(f"A model needs at least {MIN_FRAMES} labels. Raise --labels.")
        self._adopt_settings()
        if not self._is_scout and (notice := notice_before(self._integrity.molecule)):
            self._warn(notice)
        while True:
            if pending := self._labeller.answer(self._remaining):
                queue = pending[0].parent
                return self._end(
                    "pending", f"Waiting for {counted(len(pending), 'output')} in {queue}.", pending
                )
            if self._request_seeds():
                continue
            model = self._up_to_date_model()
            error, unconfirmed = self._state.rounds[-1]["batch_error"], self._unconfirmed(model)
            if (
                settings.target_error
                and error is not None
                and error <= settings.target_error
                and not (unconfirmed or self._uncrossed())
            ):
                return self._end(
                    "target",
                    f"Stopped on the target error of {in_milli(settings.target_error)} meV/Å: the mean "
                    f"force error on the last new batch was {in_milli(error)} meV/Å.",
                )
            if not self._remaining:
                return self._end("budget", f"Stopped on the budget of {counted(settings.labels, 'label')}.")
            if message := self._explore_and_request(model, unconfirmed):
                return self._end("stable", message)

    def _adopt_settings(self) -> None:
        old, new = self._state.settings, asdict(self._settings)
        if old.get("seed") is not None:
            self._folder.log(f"Resuming with {counted(len(self._folder.labels), 'label')}.")
            for name in (name for name in new if new[name] != old.get(name)):
                self._folder.log(f"Setting changed: {name} from {old.get(name)} to {new[name]}.")
        else:
            stated = ", ".join(f"{name} {value}" for name, value in new.items() if value is not None)
            self._folder.log(f"Starting on {self._integrity.molecule.formula} with {stated}.")
        for line in self._drive.describe():
            self._folder.log(line)
        self._fit_changed = any(
            new[name] != old.get(name) for name in ("max_frames", "memory_limit_gb", "guide")
        )
        self._state.settings = new
        self._folder.save()

    def _request_seeds(self) -> bool:
        """Request the labels that must come before any fit, and say whether there were any."""
        if not self._remaining:
            return False
        seeds = seeds_wanted(
            self._folder, self._drive, self._integrity, self._settings.temperature_K, self._rng()
        )
        if seeds := seeds[: self._remaining]:
            where = "each end" if self._drive.products else "the start"
            self._folder.log(f"Seeding with {len(seeds)} geometries at and near {where}.")
            self._folder.request(self._geometry(one, source="seed") for one in seeds)
        return bool(seeds)

    def _predict(self, model: Model, frames: list[Atoms]) -> Prediction:
        """A driven frame may have bonds that the model has yet to see, and would refuse to match."""
        if self._drive:
            return ArrayModel(model).predict(np.array([frame.positions for frame in frames]))
        return model.predict(frames)

    def _uncrossed(self) -> list[str]:
        if not (self._drive and self._folder.labels):
            return []
        positions = [frame.positions for frame in self._folder.labels]
        return self._drive.uncrossed(np.array([*positions, *(self._guide.positions if self._guide else ())]))

    def _up_to_date_model(self) -> Model:
        folder, rounds = self._folder, self._state.rounds
        # A driven run takes many rounds, and a guided one several fits in each. Unless it may stop early,
        # only its last model is kept.
        may_stop = self._settings.threshold or self._settings.target_error
        wants_draft = self._is_scout or bool(
            (self._drive or self._guide) and self._remaining and not may_stop
        )
        is_stale = self._fit_changed or (self._state.is_draft and not wants_draft)
        if self._model is not None and self._state.fitted == len(folder.labels) and not is_stale:
            return self._model
        # Saved before the refit, since afterwards no model is left that has not seen the batch.
        if not rounds or rounds[-1]["n_labels"] != len(folder.labels):
            rounds.append(asdict(Round(len(folder.labels), self._batch_error(), None)))
            folder.save()
        for index, frame in enumerate(folder.labels):
            frame.info["origin"] = f"frame {index} of {folder.path / 'labels.db'}"
        frames = self._labels_to_fit()
        # A driven run's numbering says which atom went where, so no frame may be renumbered.
        is_numbered = all(np.array_equal(frame.numbers, self._state.start[0].numbers) for frame in frames)
        data = build_dataset(
            frames, reactive=self._integrity.molecule.is_reactive, aligned=bool(self._drive) and is_numbered
        )
        if self._settings.check_labels:
            self._check_labels(data)
        self._model = train_on(
            data,
            max_frames=len(frames),
            memory_limit_gb=self._settings.memory_limit_gb,
            seed=self._settings.seed,
            warm_start=self._model,
            states=self._drive.states(self._state.start) if is_numbered else (),
            effort="draft" if wants_draft else "after drafts" if self._state.is_draft else "usual",
            progress=self._progress,
            check_labels=False,
            guide=self._guide,
        )
        self._fit_changed, self._state.is_draft = False, wants_draft
        if wants_draft:
            ArrayModel(self._model).mark_as_draft()
        self._model.save(folder.model_path)
        rounds[-1]["validation_error"] = error = self._model.validation.force_mae
        self._state.fitted = len(folder.labels)
        folder.save()
        self._plot_is_stale = True
        if time.monotonic() - self._plotted_at > _PLOT_INTERVAL_S:
            self._plot()
        folder.log(f"Fitted {len(frames)} labels: held-out force error {in_milli(error)} meV/Å.")
        return self._model

    def _check_labels(self, data: Dataset) -> None:
        """Labels that the user gave may stop the run. Those from its own reference get a warning at most."""
        given = [frame.info["origin"] for frame in self._folder.labels if "call" not in frame.info]
        is_given = np.isin(data.origins, given)
        if is_given.any():
            check_labels(data.take(np.flatnonzero(is_given)))
        if is_given.all() or self._labels_were_doubted:
            return
        try:
            check_labels(data)
        except AFFError as error:
            self._warn(f"The run goes on with the reference's labels, but they look wrong. {error}")
            self._labels_were_doubted = True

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
        batch = [one for one in self._folder.labels[self._state.fitted :] if labels_of(one)[1] is not None]
        if self._model is None or not batch:
            return None
        predicted = self._predict(self._model, batch).forces
        errors = np.abs(predicted - [frame.get_forces() for frame in batch])
        self._folder.log(
            f"New batch of {len(batch)}, before learning from it: mean force error "
            f"{in_milli(errors.mean())} meV/Å, largest {in_milli(errors.max())}."
        )
        return float(errors.mean())

    def _explore_and_request(self, model: Model, unconfirmed: list[Candidate]) -> str:
        """Request the next batch, or else say why none is needed."""
        settings = self._settings
        self._warn_if_under_noise(model)
        found = self._drive_walkers(model, unconfirmed) if self._drive else self._run_walkers(model)
        if not found.batch:
            threshold = flag_threshold(model, settings)
            return (
                f"Stopped as stable: {found.time_ps:.3g} ps of dynamics at {settings.temperature_K:g} K "
                f"raised no flag at the threshold of {in_milli(threshold)} meV/Å."
            )
        explored = (
            f"explored {found.time_ps:.3g} ps, with {counted(found.flags, 'flag')} and "
            f"{counted(found.returns, 'return')} to trusted ground. Labelling {len(found.batch)} at a "
            f"threshold of {in_milli(found.threshold)} meV/Å."
        )
        stationary = f"labelling {len(found.batch)} of the model's own saddles, minima and scanned points."
        self._folder.log(f"Round {len(self._state.rounds)}: {explored if found.time_ps else stationary}")
        batch = [
            self._geometry(
                one.positions,
                source=one.source,
                uncertainty=one.uncertainty,
                threshold=found.threshold,
            )
            for one in found.batch
        ]
        if settings.check_labels and np.isfinite(model.validation.energy_mae):
            _expect_energies(batch, self._predict(model, batch))
        self._state.walkers = found.walkers
        self._folder.request(batch)
        return ""

    def _run_walkers(self, model: Model) -> Exploration:
        settings, start = self._settings, self._state.start
        homes = [*self._state.walkers, *(one.positions for one in start * settings.walkers)][
            : settings.walkers
        ]
        size = self._batch_size(self._remaining, _SMALLEST_BATCH)
        return explore(model, start[0], homes, self._integrity, settings, size, self._rng(), self._progress)

    def _drive_walkers(self, model: Model, unconfirmed: list[Candidate]) -> Exploration:
        """The last labels, in two rounds or more, go first to stationary points and then to the walkers."""
        drive, rng, remaining = self._drive, self._rng(), self._remaining
        has_many = drive.conformers or drive.reactions or self._guide
        kept = round(self._settings.labels * (_LARGER_LAST_SHARE if has_many else _LAST_SHARE))
        if remaining > kept:
            # A saddle takes several rounds to find, so these are shorter until it is.
            is_searching = any(one.source != "minimum" for one in unconfirmed)
            available = min(remaining - kept, max(kept // 2, self._workers) if is_searching else remaining)
        elif unconfirmed:
            available = max(len(unconfirmed), _CONFIRMING_BATCH, self._workers)
        else:
            available = math.ceil(kept / 2)
        size = self._batch_size(min(available, remaining), _SMALLEST_DRIVEN_BATCH)
        points = list(unconfirmed)
        if remaining <= kept and not (self._uncrossed() or drive.start.constraints):
            points += stationary_points(model, drive, self._integrity, rng, self._progress)
        points = points[:size]
        found = explore_driven(
            model, drive, self._integrity, self._settings, size - len(points), rng, self._progress
        )
        found.batch[:0] = points
        return found

    def _unconfirmed(self, model: Model) -> list[Candidate]:
        """What the search for each barrier wants labelled, from half of the budget on or before a stop."""
        settings = self._settings
        is_due = 2 * self._remaining <= settings.labels or settings.threshold or settings.target_error
        if not (is_due and self._remaining):
            return []
        return unconfirmed_points(model, self._drive, self._integrity, self._progress)

    def _batch_size(self, available: int, smallest: int) -> int:
        if self._settings.batch_size:
            return min(self._settings.batch_size, available)
        most = max(20 if self._drive else 25, self._settings.labels // 10)
        size = max(smallest, self._workers, min(most, len(self._folder.labels) // 2))
        return available if available < 1.5 * size else size

    def _warn_if_under_noise(self, model: Model) -> None:
        threshold = self._settings.threshold
        if threshold is None or self._noise_was_mentioned:
            return
        sigmas = self._predict(model, self._folder.labels[-50:]).forces_uncertainty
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
        plot_history(
            self._rounds(),
            self._folder.labels,
            self._drive.main_coordinates,
            self._plot_path,
        )
        self._plot_is_stale, self._plotted_at = False, time.monotonic()

    def _finish(self, model: Model) -> None:
        """Do for the last model what no earlier one needs."""
        if not (arrays := ArrayModel(model)).has_dipoles:
            arrays.learn_dipoles(self._settings.seed, self._settings.check_labels, self._progress)
            if arrays.has_dipoles:
                model.save(self._folder.model_path)
        if notice := notice_after(model):
            self._warn(notice)

    def _end(self, reason: str, message: str, pending: list[Path] | None = None) -> LearningResult:
        if self._state.rounds and (self._plot_is_stale or not self._plot_path.exists()):
            self._plot()
        profiles = []
        if self._model and not (pending or self._is_scout):
            self._finish(self._model)
            profiles = profiles_of(self._model, self._drive, self._progress)
        # A path that the model is sure of shows better than any gap in the labels that they reach across.
        known = [one.coordinate_name for one in profiles if one.is_known]
        uncrossed = [name for name in self._uncrossed() if name not in known]
        if uncrossed and not (pending or self._is_scout):
            advice = (
                f"The labels do not yet reach across {listed(uncrossed, 3)}: the two fronts have not met, so "
                "the barrier there is not known. Repeat the command with a larger --labels."
            )
            self._warn(advice)
            message = f"{message} {advice}"
        message = "\n".join([message, *(barrier_report(one, self._folder.n_paid) for one in profiles)])
        self._folder.log(message, logging.DEBUG)
        counts = self._folder.n_paid, len(self._state.failures)
        return LearningResult(
            self._model, reason, message, *counts, self._rounds(), pending or [], uncrossed, profiles
        )


def _expect_energies(batch: list[Atoms], prediction: Prediction) -> None:
    """Another level of theory shifts the total energy by far more than a model is ever wrong."""
    assert prediction.energy_uncertainty is not None
    for atoms, energy, sigma in zip(batch, prediction.energy, prediction.energy_uncertainty, strict=True):
        margin = max(5.0, 0.5 * len(atoms), 10 * sigma)
        atoms.info["expected_energy_range"] = [energy - margin, energy + margin]
