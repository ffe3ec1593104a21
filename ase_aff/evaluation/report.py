"""The report: one HTML page that needs no other file. All text passes through `escape` on its way in."""

import base64
import io
from collections.abc import Sequence
from html import escape

from matplotlib.figure import Figure

from ase_aff.evaluation import drawings, plots, tables
from ase_aff.evaluation.comparison import Comparison
from ase_aff.evaluation.curve import LearningCurve, curve_figure, curve_table
from ase_aff.evaluation.verdict import Verdict

_PLOTS = {
    "Parity": (
        plots.parity,
        "A perfect model lies on the dashed line. Energies count from the lowest test energy, once an "
        "offset for each element is taken away.",
    ),
    "Calibration": (
        plots.calibration,
        "Below the dashed line the model is too sure of itself; above it, too cautious.",
    ),
    "Uncertainty against error": (
        plots.uncertainty_against_error,
        "One point per frame; for forces, root mean squares. A useful uncertainty rises with the error.",
    ),
    "Energy along the frames": (plots.energy_along_frames, "The band is the model's 95% interval."),
}
_MOST_DRAWN = 1000  # atoms
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #222; background: #fff; max-width: 920px;
       margin: 2em auto; padding: 0 1em; overflow-wrap: anywhere }
h1 { font-size: 1.5em; margin-bottom: 0 }
h2 { font-size: 1.15em; margin: 1.8em 0 .4em }
.verdict, .warning { border-left: 6px solid; padding: .7em 1em; margin: 1em 0 }
.verdict h2 { margin: 0 }
.verdict ul { margin: .4em 0 0; padding-left: 1.2em }
.good { border-color: #2e7d32; background: #edf7ed }
.caution, .warning { border-color: #c77700; background: #fff6e5 }
.poor { border-color: #c62828; background: #fdeded }
.note { color: #555; font-size: .9em; margin: .4em 0 }
.table { overflow-x: auto }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; overflow-wrap: break-word }
th, td { padding: .25em .8em; border-bottom: 1px solid #ddd; text-align: left }
.swatch { display: inline-block; width: .9em; height: .9em; border-radius: 50%; margin-right: .5em }
img { max-width: 100%; display: block }
"""


def render(
    comparison: Comparison,
    verdict: Verdict,
    warnings: Sequence[str],
    title: str,
    unit: str,
    curve: LearningCurve | None,
) -> str:
    """The whole page."""
    body = [
        _tag("h1", title),
        _tag("p", describe(comparison), "note"),
        f'<section class="verdict {verdict.rating}">{_tag("h2", verdict.headline)}<ul>',
        *(_tag("li", reason) for reason in verdict.reasons),
        "</ul></section>",
        *(_tag("p", warning, "warning") for warning in warnings),
        _tag("h2", "Errors and intervals"),
        _table(tables.overall_table(comparison, unit)),
        _tag("p", " ".join(tables.LEGEND), "note"),
        _tag("h2", "Worst frames"),
        _table(tables.worst_table(comparison, unit)),
        _tag("p", "Frames count from 0, in the order given.", "note"),
        *_pictures(comparison, unit),
    ]
    by_atoms = tables.atoms_table(comparison, unit)
    if comparison.model.pe_sets:
        note = (
            "Atoms of one colour are permutationally equivalent. They are numbered as in the training frames."
        )
        body.append(_picture("PE sets", drawings.pe_sets(comparison), note))
        if by_atoms:
            body.append(_table(by_atoms, [drawings.set_colour(index) for index in range(len(by_atoms) - 1)]))
    elif by_atoms:
        body += [_tag("h2", "Elements"), _table(by_atoms)]
    if by_kind := tables.kinds_table(comparison, unit):
        body += [_tag("h2", "Kinds of frame"), _table(by_kind)]
    if curve is not None:
        note = (
            "New models, trained on nested random subsets of the training frames and tested on these frames."
        )
        body += [
            _picture("Learning curve", curve_figure(curve, unit), note),
            _table(curve_table(curve, unit)),
        ]
    head = '<meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">'
    return "\n".join(
        ['<!DOCTYPE html>\n<html lang="en"><head>', head, _tag("title", title), f"<style>{_STYLE}</style>"]
        + ["</head><body>", *body, "</body></html>\n"]
    )


def describe(comparison: Comparison) -> str:
    """One line on the model and the test."""
    model, data = comparison.model, comparison.model.data
    theory = f" of {data.theory}" if data.theory else ""
    return (
        f"{model.method.name.capitalize()} model of {model.domain.name}, trained on {len(data)} "
        f"frames{theory} and tested on {len(comparison.test)}."
    )


def _pictures(comparison: Comparison, unit: str) -> list[str]:
    pictures = [_picture(heading, plot(comparison, unit), note) for heading, (plot, note) in _PLOTS.items()]
    if comparison.force_scores and comparison.test.sizes[worst := comparison.worst()[0]] <= _MOST_DRAWN:
        note = "Reference and predicted forces share one scale. The error has its own."
        arrows = drawings.force_arrows(comparison, worst, unit)
        pictures.append(_picture(f"Forces on the worst frame, number {worst}", arrows, note))
    return pictures


def _tag(name: str, text: str, css_class: str = "") -> str:
    attribute = f' class="{css_class}"' if css_class else ""
    return f"<{name}{attribute}>{escape(text)}</{name}>"


def _table(table: tables.Table, colours: Sequence[str] = ()) -> str:
    lines = ["".join(_tag("th", cell) for cell in table[0])]
    for index, (first, *rest) in enumerate(table[1:]):
        swatch = f'<span class="swatch" style="background: {colours[index]}"></span>' if colours else ""
        lines.append(f"<td>{swatch}{escape(first)}</td>" + "".join(_tag("td", cell) for cell in rest))
    return '<div class="table"><table>' + "\n".join(f"<tr>{line}</tr>" for line in lines) + "</table></div>"


def _picture(heading: str, figure: Figure, note: str) -> str:
    png = io.BytesIO()
    figure.savefig(png, format="png", dpi=150)
    source = "data:image/png;base64," + base64.b64encode(png.getvalue()).decode()
    image = f'<img alt="{escape(heading)}" width="{round(100 * figure.get_figwidth())}" src="{source}">'
    return _tag("h2", heading) + image + _tag("p", note, "note")
