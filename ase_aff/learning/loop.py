"""The active-learning loop: label, refit, explore, and choose what to label next."""

import logging
from dataclasses import asdict, dataclass, field
from pathlib import Path

import numpy as np
from ase import Atoms

from ase_aff.geometry.geometries import copy_geometry
from ase_aff.labelling.labeller import Labeller, expect_energies
from ase_aff.learning.explorers.base import Exploration, Explorer
from ase_aff.learning.explorers.driven import DrivenExplorer
from ase_aff.learning.explorers.periodic import PeriodicExplorer
from ase_aff.learning.explorers.thermal import ThermalExplorer
from ase_aff.learning.fitter import Fitter
from ase_aff.learning.history import ProgressPlot, Round, rounds_in
from ase_aff.learning.run import Run
from ase_aff.minima.result import Conformers
from ase_aff.models.model import Model
from ase_aff.paths.result import Profile
from ase_aff.wording import counted, in_milli

_PLOT_INTERVAL_S = 30  # drawing takes longer than a small molecule's round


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
        conformers: For a run on conformers, what `conformers` gives with the last model; or None.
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
    conformers: Conformers | None = None


class Loop:
    """Rounds of labelling and fitting. Where to look for the next labels is its explorer's business.

    drafts_only: whether no model of this run is kept, as in a guide's own run.
    """

    def __init__(self, run: Run, labeller: Labeller, *, drafts_only: bool = False) -> None:
        self._run, self._folder, self._settings = run, run.folder, run.settings
        self._labeller = labeller
        undriven = PeriodicExplorer if run.targets.is_periodic else ThermalExplorer
        self._explorer: Explorer = DrivenExplorer(run) if run.targets else undriven(run)
        self._fitter = Fitter(run, self._explorer, drafts_only)
        self._plot = ProgressPlot(run.folder, run.targets)
        self._pending: list[Path] = []
        self._noise_was_mentioned = False
        self._record_settings()

    def run(self) -> tuple[str, str]:
        """Go on until there is a reason to stop. Returns that reason, as a word and as a sentence."""
        stop = None
        while stop is None:
            stop = self._step()
        self._plot.update()
        self._folder.log(stop[1], logging.DEBUG)
        return stop

    def conclude(self, reason: str, message: str) -> LearningResult:
        """Finish the last model, and add what the explorer has to say of it."""
        folder, model = self._folder, self._fitter.model
        if model is None or self._pending:
            uncrossed, profiles, conformers = self._explorer.uncrossed(), list[Profile](), None
        else:
            model = self._fitter.finish(model)
            uncrossed, profiles, report = self._explorer.conclude(model)
            message += report
            conformers = self._explorer.conformers(model)
        counts = folder.n_computed, len(folder.state.failures)
        return LearningResult(
            model, reason, message, *counts, rounds_in(folder), self._pending, uncrossed, profiles, conformers
        )

    def _step(self) -> tuple[str, str] | None:
        """Get the labels that have been requested, refit, and request more; or else say why to stop."""
        run, settings = self._run, self._settings
        self._pending = self._labeller.answer(run.remaining)
        if self._pending:
            queue = self._pending[0].parent
            return "pending", f"Waiting for {counted(len(self._pending), 'output')} in {queue}."

        if run.remaining and (seeds := self._explorer.seeds()[: run.remaining]):
            self._folder.log(f"Seeding with {len(seeds)} geometries at and near {self._explorer.seeded}.")
            self._folder.request(self._geometry(one, one.positions, source="seed") for one in seeds)
            return None

        model = self._fitter.up_to_date_model()
        self._plot.update(unless_newer_than_s=_PLOT_INTERVAL_S)

        target, error = settings.target_error, self._folder.state.rounds[-1]["batch_error"]
        if target and error is not None and error <= target and self._explorer.is_complete(model):
            return "target", (
                f"Stopped on the target error of {in_milli(target)} meV/Å: the mean force error on the last "
                f"new batch was {in_milli(error)} meV/Å."
            )
        if not run.remaining:
            return "budget", f"Stopped on the budget of {counted(settings.labels, 'label')}."

        self._warn_if_under_noise(model)
        found = self._explorer.explore(model)
        if not found.batch:
            return "stable", (
                f"Stopped as stable: {found.time_ps:.3g} ps of dynamics at {settings.temperature_K:g} K "
                f"raised no flag at the threshold of {in_milli(found.threshold)} meV/Å."
            )
        self._request(found, model)
        return None

    def _record_settings(self) -> None:
        folder, targets = self._folder, self._run.targets
        old, new = folder.state.settings, asdict(self._settings)
        if not targets.is_periodic:  # so that earlier releases can resume a molecule's run
            del new["pressure_GPa"]
        if old.get("seed") is None:
            stated = ", ".join(f"{name} {value}" for name, value in new.items() if value is not None)
            folder.log(f"Starting on {targets.domain.name} with {stated}.")
        else:
            folder.log(f"Resuming with {counted(len(folder.labels), 'label')}.")
            for name in new:
                if new[name] != old.get(name):
                    folder.log(f"Setting changed: {name} from {old.get(name)} to {new[name]}.")
        for line in targets.describe():
            folder.log(line)
        folder.state.settings = new
        folder.save()

    def _request(self, found: Exploration, model: Model) -> None:
        self._folder.log(f"Round {len(self._folder.state.rounds)}: {found.describe()}")
        batch = [
            self._geometry(
                one.like or self._run.targets.start,
                one.positions,
                source=one.source,
                uncertainty=one.uncertainty,
                threshold=found.threshold,
            )
            for one in found.batch
        ]
        if self._settings.check_labels and np.isfinite(model.validation.energy_mae):
            expect_energies(batch, self._explorer.predict(model, batch), self._run.targets.is_periodic)
        self._folder.state.walkers = found.walkers
        self._folder.request(batch)

    def _geometry(self, like: Atoms, positions: np.ndarray, **info: object) -> Atoms:
        atoms = copy_geometry(like, positions)
        atoms.info |= {"round": len(self._folder.state.rounds), **info}
        return atoms

    def _warn_if_under_noise(self, model: Model) -> None:
        threshold, labels = self._settings.threshold, self._folder.labels
        if threshold is None or self._noise_was_mentioned:
            return
        noise = float(np.median(self._explorer.predict(model, labels[-50:]).largest_uncertainty))
        if threshold < noise:
            self._run.warn(
                f"The threshold of {in_milli(threshold)} meV/Å is below the model's noise: it reports "
                f"{in_milli(noise)} meV/Å on its own {len(labels)} labels. Until that falls, nearly every "
                "geometry is flagged. Raise the threshold, or expect the run to use its whole budget.",
                stacklevel=5,
            )
            self._noise_was_mentioned = True
