"""The tables that the command prints and the report shows, as a header followed by rows of text."""

import numpy as np
from ase.data import chemical_symbols

from ase_aff.evaluation.comparison import Comparison
from ase_aff.evaluation.scores import Scores, per_ev

Table = list[list[str]]

_SCORE_COLUMNS = ["MAE", "RMSE", "Coverage", "Short of 95%", "Interval width", "Width/range"]
LEGEND = (
    "MAE, RMSE: mean absolute and root mean square error.",
    "Coverage: the share of labels inside their 95% interval.",
    "Interval width: those intervals' mean width. Width/range: that over the range of the labels.",
)


def number(value: float | None, scale: float = 1.0) -> str:
    if value is None or np.isnan(value):
        return "-"
    return f"{value * scale:.3g}" if abs(value * scale) < 100 else f"{value * scale:.0f}"


def overall_table(comparison: Comparison, unit: str) -> Table:
    named = {f"Forces, {unit}/Å": comparison.force_scores, f"Energy, {unit}": comparison.energy_scores}
    rows = [[name, *_cells(scores, unit)] for name, scores in named.items() if scores]
    if dipole := comparison.dipole_scores:
        no_intervals = ["-"] * (len(_SCORE_COLUMNS) - 2)
        rows.append(["Dipole, e·Å", number(dipole.mae), number(dipole.rmse), *no_intervals])
    return [["", *_SCORE_COLUMNS], *rows]


def pe_set_table(comparison: Comparison, unit: str) -> Table:
    """Empty if no frame has forces."""
    rows = [
        [" ".join(atom_names(comparison.test.numbers, atoms)), *_cells(scores, unit)]
        for atoms, scores in comparison.set_scores.items()
    ]
    return [[f"PE set, {unit}/Å", *_SCORE_COLUMNS], *rows] if rows else []


def worst_table(comparison: Comparison, unit: str) -> Table:
    columns = {
        f"Force RMSE, {unit}/Å": comparison.frame_errors,
        "Force uncertainty": comparison.frame_sigmas,
        f"Energy error, {unit}": comparison.energy_errors,
        "Energy uncertainty": comparison.energy_sigmas,
    }
    rows = [
        [
            str(index),
            *(number(values[index], per_ev(unit)) for values in columns.values()),
            comparison.test.origins[index],
        ]
        for index in comparison.worst()
    ]
    return [["Worst frames", *columns, "From"], *rows]


def atom_names(numbers: np.ndarray, atoms: tuple[int, ...]) -> list[str]:
    return [f"{chemical_symbols[numbers[atom]]}{atom}" for atom in atoms]


def _cells(scores: Scores, unit: str) -> list[str]:
    scale = per_ev(unit)
    return [
        number(scores.mae, scale),
        number(scores.rmse, scale),
        f"{scores.coverage:.1%}",
        f"{scores.coverage_gap:+.1%}",
        number(scores.interval_length, scale),
        number(scores.normalised_length),
    ]
