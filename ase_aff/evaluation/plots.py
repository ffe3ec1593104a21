"""Plots of errors and uncertainties."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from ase.units import GPa
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter, StrMethodFormatter
from scipy.special import ndtri
from scipy.stats import spearmanr

from ase_aff.evaluation.comparison import Comparison
from ase_aff.evaluation.scores import per_ev
from ase_aff.models.validation import Z_95

_GUIDE: dict[str, Any] = {"color": "0.4", "linewidth": 0.8, "linestyle": "--"}
_MOST_POINTS = 20_000


def panels(count: int, *, height: float = 3.8, width: float | None = None) -> tuple[Figure, list[Axes]]:
    """A row of panels, made without pyplot so that no window or global state is involved."""
    figure = Figure(figsize=(width or min(4.6 * count, 9.2), height), dpi=150, layout="constrained")
    return figure, list(figure.subplots(1, count, squeeze=False)[0])


def log_axis(axes: Axes, which: str) -> None:
    """A logarithmic axis with plain labels, enough of them even if it spans less than a decade."""
    getattr(axes, f"set_{which}scale")("log")
    axis = getattr(axes, f"{which}axis")
    low, high = axis.get_view_interval()
    steps = (1.0,) if high > 100 * low else (1.0, 3.0) if high > 20 * low else (1.0, 2.0, 5.0)
    axis.set_major_locator(LogLocator(subs=steps) if high > 4 * low else MaxNLocator(5))
    axis.set_major_formatter(StrMethodFormatter("{x:g}"))
    axis.set_minor_formatter(NullFormatter())


@dataclass(frozen=True)
class _Series:
    """The labels of one kind that there are, flat and in the report's unit."""

    name: str
    unit: str
    colour: str
    labels: np.ndarray
    errors: np.ndarray
    sigmas: np.ndarray
    frames: np.ndarray  # that of each label


def _series(comparison: Comparison, unit: str, *, with_stress: bool = False) -> Iterator[_Series]:
    frames, scale = np.arange(len(comparison.test)), per_ev(unit)
    kinds = [
        ("force", f"{unit}/Å", scale, comparison.forces, 0, comparison.frame_of.repeat(3)),
        ("energy", comparison.energy_unit(unit), scale, comparison.energies, _zeros(comparison), frames),
        ("stress", "GPa", 1 / GPa, comparison.stresses, 0, frames.repeat(6)),
    ]
    for index, (name, own_unit, scale, values, zero, owners) in enumerate(kinds[: 3 if with_stress else 2]):
        known = np.isfinite(values.errors).ravel()
        if known.any():
            arrays = values.labels - zero, values.errors, values.sigmas
            labels, errors, sigmas = (scale * array.ravel()[known] for array in arrays)
            yield _Series(name, own_unit, f"C{index}", labels, errors, sigmas, owners[known])


def _zeros(comparison: Comparison) -> np.ndarray:
    """(M,) what each energy counts from. Differences of composition would dwarf all else."""
    energies = comparison.energies.labels if comparison.energy_scores else comparison.energies.predicted
    numbers, known = comparison.numbers, np.isfinite(energies)
    counts = np.transpose([np.bincount(comparison.frame_of, numbers == one) for one in np.unique(numbers)])
    shares = counts / comparison.test.sizes[:, None]
    zeros = shares @ np.linalg.lstsq(shares[known], energies[known], rcond=1e-9)[0]
    return zeros + np.nanmin(energies - zeros)


def parity(comparison: Comparison, unit: str) -> Figure:
    every = list(_series(comparison, unit, with_stress=True))
    figure, all_axes = panels(len(every), height=3.8 if len(every) < 3 else 3.0)
    for axes, series in zip(all_axes, every, strict=True):
        labels, errors = series.labels, series.errors
        # When points are thinned out, the worst stay.
        worst_first = np.argsort(-np.abs(errors))
        shown = np.union1d(worst_first[:2000], worst_first[:: 1 + len(errors) // _MOST_POINTS])
        size = 4 if len(shown) > 1000 else 14
        axes.scatter(
            labels[shown], (labels + errors)[shown], s=size, alpha=0.6, color=series.colour, linewidths=0
        )
        axes.axline((labels[0], labels[0]), slope=1, **_GUIDE)
        axes.set(
            xlabel=f"Reference {series.name}, {series.unit}", ylabel=f"Predicted {series.name}, {series.unit}"
        )
    return figure


def calibration(comparison: Comparison, unit: str) -> Figure:
    figure, (axes,) = panels(1)
    levels = np.append(np.linspace(0, 0.99, 100), 0.999)
    for series in _series(comparison, unit):
        misses = np.sort(np.abs(series.errors / series.sigmas), axis=None)
        held = np.searchsorted(misses, ndtri((1 + levels) / 2), side="right") / len(misses)
        axes.plot(100 * levels, 100 * held, color=series.colour, label=series.name)
    axes.plot([0, 100], [0, 100], label="ideal", **_GUIDE)
    axes.set(xlabel="Stated level of the interval, %", ylabel="Labels inside it, %")
    axes.legend()
    return figure


def uncertainty_against_error(comparison: Comparison, unit: str) -> Figure:
    every = list(_series(comparison, unit))
    figure, all_axes = panels(len(every) or 1)
    for axes, series in zip(all_axes, every, strict=False):
        _, frames, counts = np.unique(series.frames, return_inverse=True, return_counts=True)
        sigmas, errors = (
            np.sqrt(np.bincount(frames, one**2) / counts) for one in (series.sigmas, series.errors)
        )
        errors = np.maximum(errors, 1e-4 * sigmas)  # an exact hit has no logarithm
        axes.scatter(sigmas, errors, s=14, alpha=0.6, color=series.colour, linewidths=0)
        ends = [sigmas.min() / 1.1, sigmas.max() * 1.1]
        axes.plot(ends, ends, **_GUIDE)
        name = series.name.capitalize()
        axes.set(xlabel=f"{name} uncertainty, {series.unit}", ylabel=f"{name} error, {series.unit}")
        log_axis(axes, "x")
        log_axis(axes, "y")
        if len(errors) > 2 and np.ptp(sigmas) and np.ptp(errors):
            axes.set_title(f"Spearman correlation {spearmanr(sigmas, errors).statistic:.2f}", fontsize=10)
    return figure


def energy_along_frames(comparison: Comparison, unit: str) -> Figure:
    figure = Figure(figsize=(9.2, 4.6), dpi=150, layout="constrained")
    all_axes = figure.subplots(2 if comparison.energy_scores else 1, 1, sharex=True, squeeze=False)[:, 0]
    scale, lowest, index = per_ev(unit), _zeros(comparison), np.arange(len(comparison.test))
    energies, unit = comparison.energies, comparison.energy_unit(unit)
    predicted, reach = (energies.predicted - lowest) * scale, Z_95 * energies.sigmas * scale
    band = {"color": "C1", "alpha": 0.3, "linewidth": 0}
    dots = {"color": "black", "marker": ".", "markersize": 3, "linestyle": ""}
    top = all_axes[0]
    top.plot(index, predicted, color="C1", linewidth=0.9, label="predicted")
    top.fill_between(index, predicted - reach, predicted + reach, label="95% interval", **band)
    top.set_ylabel(f"Energy, {unit}")
    if comparison.energy_scores:
        top.plot(index, (energies.labels - lowest) * scale, label="reference", **dots)
        all_axes[1].fill_between(index, -reach, reach, **band)
        all_axes[1].plot(index, energies.errors * scale, **dots)
        all_axes[1].set_ylabel(f"Error, {unit}")
    all_axes[-1].set_xlabel("Test frame")
    all_axes[-1].xaxis.set_major_locator(MaxNLocator(integer=True))
    figure.legend(loc="outside upper center", ncols=3, frameon=False)
    return figure
