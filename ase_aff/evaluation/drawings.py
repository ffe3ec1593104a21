"""Pictures of atoms: a molecule's PE sets, and force arrows."""

from colorsys import hls_to_rgb
from typing import Any

import numpy as np
from ase.data import covalent_radii
from ase.data.colors import jmol_colors
from matplotlib.axes import Axes
from matplotlib.colors import to_hex
from matplotlib.figure import Figure
from matplotlib.patches import Circle
from scipy.spatial.distance import pdist
from scipy.spatial.transform import Rotation

from ase_aff.evaluation.comparison import Comparison
from ase_aff.evaluation.plots import panels
from ase_aff.evaluation.scores import per_ev
from ase_aff.evaluation.tables import atom_names, number

_LONGEST_ARROW = 1.5  # Å


def set_colour(index: int) -> str:
    """Hues a golden angle apart stay distinct however many sets there are."""
    return to_hex(hls_to_rgb((0.58 + 0.382 * index) % 1, (0.74, 0.85, 0.66)[index % 3], 0.75))


def pe_sets(comparison: Comparison) -> Figure:
    sets = comparison.model.pe_sets
    colours = {atom: set_colour(index) for index, atoms in enumerate(sets) for atom in atoms}
    positions = comparison.model.stack.positions[0]
    figure, (axes,) = panels(1, height=4.4, width=9.2)
    points = positions @ _view(positions)
    _draw(
        axes,
        comparison,
        comparison.model.stack.numbers,
        points,
        [colours[atom] for atom in sorted(colours)],
        named=True,
    )
    return figure


def force_arrows(comparison: Comparison, frame: int, unit: str) -> Figure:
    atoms, forces = comparison.test.frame(frame), comparison.forces
    positions = atoms.get_positions(wrap=True)
    view = _view(positions)
    points = positions @ view
    vectors = np.array([forces.labels, forces.predicted, forces.errors])[:, comparison.frame_of == frame]
    largest = np.linalg.norm(vectors, axis=-1).max(axis=1)
    full = np.maximum([largest[:2].max(), largest[:2].max(), largest[2]], 1e-12)
    arrows = vectors @ view * _LONGEST_ARROW / full[:, None, None]
    figure, all_axes = panels(3, height=3.2)
    for index, (axes, title) in enumerate(zip(all_axes, ("Reference", "Predicted", "Error"), strict=True)):
        _draw(axes, comparison, atoms.numbers, points, [to_hex(jmol_colors[z]) for z in atoms.numbers])
        _frame(axes, np.vstack([points, *(points + arrows)]))
        style: dict[str, Any] = {"color": "C3" if title == "Error" else "C0", "width": 0.008, "zorder": 4}
        axes.quiver(
            *points[:, :2].T, *arrows[index, :, :2].T, angles="xy", scale_units="xy", scale=1, **style
        )
        axes.set_title(f"{title}: up to {number(largest[index], per_ev(unit))} {unit}/Å", fontsize=10)
    return figure


def _view(positions: np.ndarray) -> np.ndarray:
    """Axes that show the molecule's broad side, tilted so that the fewest atoms hide each other."""
    broad = np.linalg.svd(positions - positions.mean(axis=0))[2].T
    broad[:, 2] = np.cross(broad[:, 0], broad[:, 1])  # a mirror image would be another molecule
    tilts = [(x, y) for x in range(-60, 61, 15) for y in (-30, -15, 0, 15, 30)]
    views = broad @ Rotation.from_euler("xy", tilts, degrees=True).as_matrix()
    return min(views, key=lambda view: np.exp(-3 * pdist(positions @ view[:, :2])).sum())


def _draw(
    axes: Axes,
    comparison: Comparison,
    numbers: np.ndarray,
    points: np.ndarray,
    colours: list[str],
    *,
    named: bool = False,
) -> None:
    for pair in comparison.model.domain.bonds:
        axes.plot(*points[pair, :2].T, color="0.55", linewidth=2, zorder=1)
    names = atom_names(numbers, tuple(range(len(points))))
    font = np.clip(110 / max(np.ptp(points[:, 0]), 2 * np.ptp(points[:, 1]), 1), 4, 11)
    for depth, atom in enumerate(np.argsort(points[:, 2])):
        radius = (0.2 if named else 0.1) + 0.2 * covalent_radii[numbers[atom]]
        x, y, layer = *points[atom, :2], 2 + depth / len(points)
        axes.add_patch(
            Circle((x, y), radius, facecolor=colours[atom], edgecolor="0.2", linewidth=0.6, zorder=layer)
        )
        if named:
            axes.text(x, y, names[atom], ha="center", va="center", fontsize=font, zorder=layer)
    _frame(axes, points)


def _frame(axes: Axes, points: np.ndarray) -> None:
    low, high = points.min(axis=0) - 0.5, points.max(axis=0) + 0.5
    axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), aspect="equal")
    axes.set_axis_off()
