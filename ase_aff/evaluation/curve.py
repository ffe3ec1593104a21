"""Error and training time against the number of training frames."""

import time
import warnings
from collections.abc import Iterable
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator

from ase_aff.arguments import check_seed
from ase_aff.data.dataset import Dataset
from ase_aff.domains.assembly import MIN_FRAMES, Frames, build_dataset, gather_frames, training_frames
from ase_aff.errors import AFFError, AFFWarning
from ase_aff.evaluation.comparison import compare, labelled_for
from ase_aff.evaluation.overlap import find_overlap
from ase_aff.evaluation.plots import log_axis, panels
from ase_aff.evaluation.scores import Scores, per_ev, scores_in
from ase_aff.evaluation.tables import Table, number
from ase_aff.files import PathLike, save_figure
from ase_aff.models.methods import AUTO, method_named
from ase_aff.models.model import Model, as_model, parts_of
from ase_aff.models.parts import ModelParts
from ase_aff.progress import Progress, silent
from ase_aff.training import check_frames, domain_for, method_for, train, train_on, training_job


@dataclass(frozen=True)
class LearningCurve:
    """Errors against the number of training frames. `learning_curve` makes it.

    Each tuple has one entry for each of the k models.

    Attributes:
        sizes: (k,) the numbers of training frames, rising.
        training_seconds: (k,) the wall-clock time of each training, in s.
        forces: (k,) `Scores` in eV/Å, each None if the test frames have no forces.
        energy: (k,) `Scores` in eV, each None if the test frames have no energies.
        energy_is_per_atom: Whether those are in eV/atom, as they are for local models.
    """

    sizes: tuple[int, ...]
    training_seconds: tuple[float, ...]
    forces: tuple[Scores | None, ...]
    energy: tuple[Scores | None, ...]
    energy_is_per_atom: bool = False

    def to_dict(self, *, unit: str = "eV") -> dict[str, Any]:
        """The fields as plain data for JSON, in "meV", "eV" or "kcal/mol"."""
        return {
            "sizes": list(self.sizes),
            "training_seconds": list(self.training_seconds),
            "forces": [scores_in(scores, unit) for scores in self.forces],
            "energy": [scores_in(scores, unit) for scores in self.energy],
        }

    def plot(self, path: PathLike, *, unit: str = "meV") -> None:
        """Save the curves as a picture, in "meV", "eV" or "kcal/mol"."""
        save_figure(curve_figure(self, unit), path)


def curve_table(curve: LearningCurve, unit: str) -> Table:
    columns = _columns(curve, unit)
    rows = zip(curve.sizes, *columns.values(), strict=True)
    return [["Training frames", *columns], *([str(size), *map(number, rest)] for size, *rest in rows)]


def curve_figure(curve: LearningCurve, unit: str) -> Figure:
    columns = _columns(curve, unit)
    figure, all_axes = panels(len(columns), height=3.2)
    for axes, (name, values) in zip(all_axes, columns.items(), strict=True):
        axes.plot(curve.sizes, values, "o-")
        axes.set(xlabel="Training frames", ylabel=name, xscale="log")
        axes.set_xticks(curve.sizes, [str(size) for size in curve.sizes])
        axes.xaxis.set_minor_locator(NullLocator())
        log_axis(axes, "y")
    return figure


def _columns(curve: LearningCurve, unit: str) -> dict[str, list[float]]:
    per = "/atom" if curve.energy_is_per_atom else ""
    named = {f"Force MAE, {unit}/Å": curve.forces, f"Energy MAE, {unit}{per}": curve.energy}
    errors = {name: [each.mae * per_ev(unit) for each in scores if each] for name, scores in named.items()}
    return {
        **{name: maes for name, maes in errors.items() if maes},
        "Training time, s": list(curve.training_seconds),
    }


def learning_curve(
    training: Model | Frames,
    test: Frames,
    *,
    sizes: Iterable[int] | None = None,
    seed: int = 0,
    progress: Progress | None = None,
    **options: Any,
) -> LearningCurve:
    """Train on nested random subsets of some frames, and test each model on others.

    Args:
        training: Labelled frames or files; or a loaded model, whose training frames and method are
            then used.
        test: Labelled frames or files.
        sizes: The numbers of training frames. By default all of them, a half, a quarter and so on,
            five sizes at most.
        seed: Chooses the subsets, and is passed to `train`.
        progress: Called as `progress(stage, done, total)`.
        **options: Passed to `train`, such as `method="atomized"`.
    """
    check_seed(seed)
    if isinstance(training, Model):
        parts = parts_of(training)
        data = parts.data
        if options.get("method", training.method) == training.method:
            own = {"method": training.method, "reactive": parts.domain.is_reactive, **parts.potential.options}
            if parts.guide:
                own["guide"] = as_model(parts.guide)
            options = own | options
    else:
        given = training_frames(training)
        method = method_for(options.get("method", AUTO), given)
        options["method"] = method.name  # a subset alone might get another
        data = build_dataset(given, keeps_cell=method.keeps_cell, reactive=options.get("reactive", False))
        if options.get("check_labels", True):
            check_frames(data, method)
    chosen, progress = checked_sizes(sizes, len(data)), progress or silent
    # Frames with energies come first, so that a small subset has some.
    order = sorted(
        np.random.default_rng(seed).permutation(len(data)), key=lambda i: np.isnan(data.energies[i])
    )
    order.insert(0, order.pop(int(data.has_forces[order].argmax())))  # and forces, which training asks for
    order = data.elements_first(order)
    # `train` refuses energies alone, yet makes a model of them when it leaves out their guide.
    lost_guide = isinstance(training, Model) and not data.has_forces.any() and options.get("guide") is None
    lost_guide = lost_guide and not parts.domain.keeps_cell

    def timed_training(size: int) -> tuple[ModelParts, float]:
        subset, start = sorted(order[:size]), time.perf_counter()
        settings = {**options, "seed": seed, "max_frames": size, "check_labels": False}
        if lost_guide and not method_named(settings["method"]).needs_forces:
            model = _fit_energies(data.take(subset), settings)
        else:
            model = parts_of(train([data.frame(index) for index in subset], **settings))
        return model, time.perf_counter() - start

    progress("Learning curve", 0, len(chosen))
    # A trial run keeps compilation out of the timings, and refuses wrong test frames before the long work.
    with warnings.catch_warnings(action="ignore", category=AFFWarning):
        trial, _ = timed_training(min(chosen[0], 2 * MIN_FRAMES))
    frames, _ = gather_frames(test)
    largest_subset = data.take(order[: chosen[-1]]).stacks
    overlap = find_overlap(trial.domain, largest_subset, labelled_for(trial, frames).stacks)
    for message in overlap.warnings(len(frames)):
        warnings.warn(message, AFFWarning, stacklevel=2)
    points = []
    for size in chosen:
        model, seconds = timed_training(size)
        comparison = compare(model, labelled_for(model, frames), silent)
        points.append((size, seconds, comparison.force_scores, comparison.energy_scores))
        del model, comparison  # or two models' factors would be held at once
        progress("Learning curve", len(points), len(chosen))
    counts, times, forces, energies = zip(*points, strict=True)
    return LearningCurve(counts, times, forces, energies, trial.domain.keeps_cell)


def _fit_energies(data: Dataset, settings: dict[str, Any]) -> ModelParts:
    """`train` without its demand for forces, for frames that are aligned already."""
    method = method_named(settings["method"])
    options = {name: settings[name] for name in method.options if name in settings}
    job = training_job(method.name, options, settings["seed"], len(data), settings.get("memory_limit_gb"))
    if earlier := settings.get("warm_start"):
        job = replace(job, warm_start=parts_of(earlier).potential)
    return train_on(domain_for(data), data, job)


def checked_sizes(sizes: Iterable[int] | None, available: int) -> list[int]:
    """The training-set sizes in rising order."""
    if sizes is None:
        fewest = 10 if available >= 40 else MIN_FRAMES
        return [available >> halvings for halvings in range(4, -1, -1) if available >> halvings >= fewest]
    given = list(sizes) if isinstance(sizes, Iterable) else [sizes]
    if not given or not all(isinstance(size, Integral) and MIN_FRAMES <= size <= available for size in given):
        raise AFFError(
            f"Cannot draw a learning curve at the sizes {given}. Give whole numbers from {MIN_FRAMES} to "
            f"{available}, the number of training frames."
        )
    return sorted({int(size) for size in given})
