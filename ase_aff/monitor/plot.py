"""The picture of the force uncertainty along a run."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike


def plot_uncertainty(
    axes: Any, times: ArrayLike, sigmas: ArrayLike, threshold: float | None, flags: list[tuple[float, float]]
) -> None:
    """Draw uncertainties in eV/Å, with any threshold and each flagged frame's time and uncertainty."""
    axes.plot(times, np.multiply(1000, sigmas), linewidth=0.8, label="largest of any atom")
    if threshold is not None:
        axes.axhline(1000 * threshold, color="black", linestyle="--", linewidth=1, label="threshold")
    if flags:
        x, y = np.transpose(flags)
        axes.plot(x, 1000 * y, "o", color="tab:red", markersize=4, label=f"flagged ({len(flags)})")
    axes.margins(x=0, y=0.1)
    axes.set(ylabel="force\nuncertainty (meV/Å)", ylim=(0, None))
    axes.legend(loc="lower right", bbox_to_anchor=(1, 0.98), ncols=3, frameon=False)
