"""Keeping a run's model fitted to its labels."""

from dataclasses import asdict

import numpy as np
from ase import Atoms

from ase_aff.data.dataset import Dataset
from ase_aff.data.labels import labels_of
from ase_aff.data.selection import diverse_subset
from ase_aff.domains.assembly import build_dataset
from ase_aff.domains.base import Domain
from ase_aff.domains.elements import Elements
from ase_aff.errors import AFFError
from ase_aff.geometry.geometries import batched
from ase_aff.learning.explorers.base import Explorer
from ase_aff.learning.history import Round
from ase_aff.learning.run import Run
from ase_aff.models.job import Effort, TrainingJob, notice_after
from ase_aff.models.model import Model, as_model, parts_of
from ase_aff.training import bytes_to_plan_for, check_frames, domain_for, frames_to_fit, train_on
from ase_aff.wording import in_milli


class Fitter:
    """Holds the latest model, which is model.aff. A draft is a quick fit, only to choose labels."""

    def __init__(self, run: Run, explorer: Explorer, drafts_only: bool) -> None:
        self.model = run.folder.own_model()
        elements = {symbol for atoms in (*run.targets.starts, *run.folder.labels) for symbol in atoms.symbols}
        if self.model and set(self.model.elements) != elements:  # a new start has brought another
            self.model = None
        self._run, self._explorer, self._drafts_only = run, explorer, drafts_only
        self._labels_looked_wrong = False
        self._settings_changed = any(
            getattr(run.settings, name) != run.folder.state.settings.get(name)
            for name in ("max_frames", "memory_limit_gb", "guide")
        )

    def up_to_date_model(self) -> Model:
        """Refit, unless the model has seen every label and is of the quality wanted."""
        folder, state, as_draft = self._run.folder, self._run.folder.state, self._wants_draft()
        is_stale = self._settings_changed or (state.is_draft and not as_draft)
        if self.model is not None and state.fitted == len(folder.labels) and not is_stale:
            return self.model
        # Saved before the refit, since afterwards no model is left that has not seen the batch.
        if not state.rounds or state.rounds[-1]["n_labels"] != len(folder.labels):
            state.rounds.append(asdict(Round(len(folder.labels), self._batch_error(), None)))
            folder.save()
        frames = self._labels_to_fit()
        self.model = self._fit(frames, as_draft)
        self.model.save(folder.model_path)
        error = self.model.validation.force_mae
        state.rounds[-1]["validation_error"] = error
        state.fitted, state.is_draft = len(folder.labels), as_draft
        folder.save()
        self._settings_changed = False
        folder.log(f"Fitted {len(frames)} labels: held-out force error {in_milli(error)} meV/Å.")
        return self.model

    def finish(self, model: Model) -> Model:
        """Do for the last model what no earlier one needs."""
        run = self._run
        parts = parts_of(model).with_dipoles(run.settings.seed, run.settings.check_labels, run.progress)
        if parts.has_dipoles and not parts_of(model).has_dipoles:
            model = as_model(parts)
            model.save(run.folder.model_path)
        if notice := notice_after(parts):
            run.warn(notice, stacklevel=4)
        return model

    def _wants_draft(self) -> bool:
        """Drafts save time in a run of many fits, unless any of its models may turn out to be the last."""
        run = self._run
        has_many_fits = self._explorer.takes_many_rounds or run.guide is not None
        return self._drafts_only or (has_many_fits and run.remaining > 0 and not run.settings.may_stop_early)

    def _fit(self, frames: list[Atoms], as_draft: bool) -> Model:
        run, targets = self._run, self._run.targets
        is_numbered = all(np.array_equal(frame.numbers, targets.start.numbers) for frame in frames)
        data = build_dataset(
            frames,
            keeps_cell=targets.is_periodic,
            reactive=targets.domain.is_reactive,
            aligned=is_numbered and self._explorer.keeps_numbering,
        )
        if run.settings.check_labels:
            self._check_labels(data)
        final_effort: Effort = "after drafts" if run.folder.state.is_draft else "usual"
        job = TrainingJob(
            method=run.method,
            seed=run.settings.seed,
            memory_limit=bytes_to_plan_for(run.settings.memory_limit_gb),
            max_frames=len(frames),
            progress=run.progress,
            warm_start=parts_of(self.model).potential if self.model else None,
            effort="draft" if as_draft else final_effort,
        )
        domain: Domain
        if targets.is_periodic:
            domain = Elements.found_in(data, targets.domain.numbers)
        else:
            domain = domain_for(data, run.guide, targets.states if is_numbered else ())
        return as_model(train_on(domain, data, job, run.guide))

    def _batch_error(self) -> float | None:
        """The model's mean force error on the labels that it has not seen."""
        folder = self._run.folder
        batch = [one for one in folder.labels[folder.state.fitted :] if labels_of(one).forces is not None]
        batch = [one for one in batch if one.info.get("source") != "apart"]  # which no model could foresee
        if self.model is None or not batch:
            return None
        predicted = self._explorer.predict(self.model, batch).forces
        errors = np.abs(np.concatenate(predicted) - np.concatenate([frame.get_forces() for frame in batch]))
        folder.log(
            f"New batch of {len(batch)}, before learning from it: mean force error "
            f"{in_milli(errors.mean())} meV/Å, largest {in_milli(errors.max())}."
        )
        return float(errors.mean())

    def _labels_to_fit(self) -> list[Atoms]:
        """All that the run computed, as the user and the memory allow; and given ones while that is quick."""
        run, labels = self._run, self._run.folder.labels
        for index, frame in enumerate(labels):
            frame.info["origin"] = f"frame {index} of {run.folder.path / 'labels.db'}"
        count = frames_to_fit(
            run.targets.domain,
            len(labels),
            run.settings.max_frames,
            run.settings.memory_limit_gb,
            method=run.method,
            at_least=run.folder.n_computed,
        )
        if count == len(labels):
            return labels
        is_computed = np.array(["call" in frame.info for frame in labels])
        points = run.targets.domain.fingerprints(batched(labels))
        chosen = diverse_subset(points, count, run.rng(), preferred=is_computed)
        run.warn(
            f"The model is fitted to a diverse subset of {count} of the {len(labels)} labels, with "
            f"{is_computed[chosen].sum()} of the {is_computed.sum()} that this run computed. Choose another "
            "size with --frames N and the memory with --memory-limit GB (max_frames= and memory_limit_gb= in "
            "Python).",
            stacklevel=6,
        )
        return [labels[index] for index in sorted(chosen, key=lambda index: not is_computed[index])]

    def _check_labels(self, data: Dataset) -> None:
        """Labels that the user gave may stop the run. Those from its own reference get a warning at most."""
        given = [frame.info["origin"] for frame in self._run.folder.labels if "call" not in frame.info]
        is_given = np.isin(data.origins, given)
        if is_given.any():
            check_frames(data.take(np.flatnonzero(is_given)), self._run.method)
        if is_given.all() or self._labels_looked_wrong:
            return
        try:
            check_frames(data, self._run.method)
        except AFFError as error:
            message = f"The run goes on with the reference's labels, but they look wrong. {error}"
            self._run.warn(message, stacklevel=7)
            self._labels_looked_wrong = True
