"""The record of a run's rounds, and its picture."""

import time
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms

from ase_aff.data.labels import labels_of
from ase_aff.files import save_figure
from ase_aff.labelling.folder import RunFolder
from ase_aff.learning.explorers.targets import Targets
from ase_aff.sampling.coordinates import Coordinate

_MOST_COORDINATES = 6

_BELOW: dict[str, Any] = {"loc": "upper center", "bbox_to_anchor": (0.5, -0.16), "ncols": 2, "frameon": False}


@dataclass(frozen=True)
class Round:
    """One batch of labels in a run of `learn`, and the fit that followed.

    Attributes:
        n_labels: How many labels the run had after the batch, given ones included.
        batch_error: The mean absolute force error on the batch in eV/Å, of the model that had not yet
            seen it; or None if there was no such model.
        validation_error: The refitted model's mean absolute force error on its held-out frames, in
            eV/Å; or None until that fit is done.
    """

    n_labels: int
    batch_error: float | None
    validation_error: float | None


def rounds_in(folder: RunFolder) -> list[Round]:
    return [Round(**fields) for fields in folder.state.rounds]


class ProgressPlot:
    """A run's progress.png, with a panel for each of the driven coordinates."""

    def __init__(self, folder: RunFolder, targets: Targets) -> None:
        self._folder, self._targets, self._path = folder, targets, folder.path / "progress.png"
        self._shown, self._drawn_at = rounds_in(folder), time.monotonic()

    def update(self, unless_newer_than_s: float = 0) -> None:
        rounds = rounds_in(self._folder)
        is_stale = rounds != self._shown or not self._path.exists()
        if rounds and is_stale and time.monotonic() - self._drawn_at >= unless_newer_than_s:
            _plot(rounds, self._folder.labels, self._targets, self._path)
            self._shown, self._drawn_at = rounds, time.monotonic()


def _plot(rounds: list[Round], labels: list[Atoms], targets: Targets, path: Path) -> None:
    from matplotlib.figure import Figure
    from matplotlib.ticker import MaxNLocator

    from ase_aff.evaluation.plots import log_axis

    driven = targets.like_start(labels)
    shown = targets.main_coordinates[:_MOST_COORDINATES] if driven else []
    rows = [["errors", "calls"]] + [
        [str(k), str(min(k + 1, len(shown) - 1))] for k in range(0, len(shown), 2)
    ]
    figure = Figure(figsize=(10, 4 + 3 * (len(rows) - 1)), layout="constrained")
    panels = figure.subplot_mosaic(rows)  # type: ignore[arg-type]
    errors, calls = panels["errors"], panels["calls"]
    calls.sharex(errors)
    for index, coordinate in enumerate(shown):
        _plot_along(panels[str(index)], coordinate, driven)
    for field, name in (("batch_error", "new batch, before learning it"), ("validation_error", "held out")):
        known = [(one.n_labels, 1000 * getattr(one, field)) for one in rounds if getattr(one, field)]
        errors.plot([count for count, _ in known], [error for _, error in known], "o-", label=name)
    errors.set(title="Mean force error")

    explored = {count: frame.info for count, frame in enumerate(labels, 1) if "threshold" in frame.info}
    uncertainties, thresholds = (
        [1000 * info[key] for info in explored.values()] for key in ("uncertainty", "threshold")
    )
    calls.plot(list(explored), uncertainties, ".", label="largest force uncertainty")
    calls.step(list(explored), thresholds, where="mid", color="black", linewidth=1, label="threshold")
    calls.set(title="Why each geometry was labelled")

    for axes in (errors, calls):
        axes.set(xlabel="labels", ylabel="meV/Å")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        if any(np.size(line.get_xdata(orig=False)) for line in axes.lines):
            log_axis(axes, "y")
        axes.legend(**_BELOW)
        axes.grid(alpha=0.3)
    save_figure(figure, path)


def _plot_along(axes: Any, coordinate: Coordinate, labels: Sequence[Atoms]) -> None:
    """Each label's energy against a driven coordinate, coloured by when it came."""
    values = coordinate.scale * coordinate.values(np.array([frame.positions for frame in labels]))
    values[[frame.info.get("source") == "apart" for frame in labels]] = np.nan  # far off the scale
    energies = np.array([labels_of(frame).energy for frame in labels], dtype=float)
    energies -= np.nanmin(energies)
    dots = axes.scatter(values, energies, c=np.arange(1, len(labels) + 1), s=14)
    axes.figure.colorbar(dots, label="label number", pad=0.01)
    for source, marker in (("saddle", "^"), ("minimum", "v")):
        if (chosen := np.array([frame.info.get("source") == source for frame in labels])).any():
            name = f"the model's {source}"
            axes.plot(values[chosen], energies[chosen], marker, color="tab:red", fillstyle="none", label=name)
            axes.legend(**_BELOW)
    axes.set(
        xlabel=f"{coordinate.name(labels[0].numbers)} ({coordinate.unit})", ylabel="eV above the lowest label"
    )
    axes.grid(alpha=0.3)
