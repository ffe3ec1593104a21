"""The tables that the command prints and the report shows, as a header followed by rows of text."""

import numpy as np
from ase.data import chemical_symbols
from ase.units import GPa

from ase_aff.evaluation.comparison import Comparison
from ase_aff.evaluation.scores import Scores, per_ev

Table = list[list[str]]

_SCORE_COLUMNS = ["MAE", "RMSE", "Coverage", "Short of 95%", "Interval width", "Width/range"]
_MOST_KINDS = 12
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
    named = {
        f"Forces, {unit}/Å": comparison.force_scores,
        f"Energy, {comparison.energy_unit(unit)}": comparison.energy_scores,
    }
    rows = [[name, *_cells(scores, unit)] for name, scores in named.items() if scores]
    no_intervals = ["-"] * (len(_SCORE_COLUMNS) - 2)
    if stress := comparison.stress_scores:
        rows.append(["Stress, GPa", number(stress.mae / GPa), number(stress.rmse / GPa), *no_intervals])
    if dipole := comparison.dipole_scores:
        rows.append(["Dipole, e·Å", number(dipole.mae), number(dipole.rmse), *no_intervals])
    return [["", *_SCORE_COLUMNS], *rows]


def scores_by_atoms(comparison: Comparison) -> dict[str, Scores]:
    """Those of the forces, under the name of each PE set; or of each element, if the model has no sets."""
    by_set = comparison.set_scores.items()
    named = {" ".join(atom_names(comparison.numbers, atoms)): scores for atoms, scores in by_set}
    return named or comparison.element_scores


def atoms_table(comparison: Comparison, unit: str) -> Table:
    """Empty if no frame has forces, or if one element would only repeat the overall scores."""
    rows = [[name, *_cells(scores, unit)] for name, scores in scores_by_atoms(comparison).items()]
    title = "PE set" if comparison.model.pe_sets else "Element"
    return [[f"{title}, {unit}/Å", *_SCORE_COLUMNS], *rows] if comparison.set_scores or rows[1:] else []


def kinds_table(comparison: Comparison, unit: str) -> Table:
    """The kinds of frame with the largest force errors; empty unless there are several."""
    kinds = sorted(comparison.kind_scores.items(), key=lambda kind: -kind[1][1].mae if kind[1][1] else 0)
    rows = [
        [kind, str(count), *(cell for one in scores for cell in _brief_cells(one, unit))]
        for kind, (count, *scores) in kinds[:_MOST_KINDS]
    ]
    title = "config_type" + (f" (worst {_MOST_KINDS} of {len(kinds)})" if len(kinds) > _MOST_KINDS else "")
    energy = f"Energy MAE, {comparison.energy_unit(unit)}"
    return [[title, "Frames", f"Force MAE, {unit}/Å", "Coverage", energy, "Coverage"], *rows] if rows else []


def worst_table(comparison: Comparison, unit: str) -> Table:
    columns = {
        f"Force RMSE, {unit}/Å": comparison.frame_errors,
        "Force uncertainty": comparison.frame_sigmas,
        f"Energy error, {comparison.energy_unit(unit)}": comparison.energies.errors,
        "Energy uncertainty": comparison.energies.sigmas,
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


def _brief_cells(scores: Scores | None, unit: str) -> list[str]:
    return [number(scores.mae, per_ev(unit)), f"{scores.coverage:.1%}"] if scores else ["-", "-"]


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
