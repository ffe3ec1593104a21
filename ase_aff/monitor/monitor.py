"""The monitor: which steps it flags, and what it reports."""

import warnings
from array import array
from collections.abc import Callable
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms
from ase.optimize.optimize import Optimizer
from numpy.typing import ArrayLike

from ase_aff.domains.base import IsWhole
from ase_aff.errors import AFFError, AFFWarning
from ase_aff.files import PathLike, save_figure
from ase_aff.geometry.geometries import copy_geometry
from ase_aff.models.model import parts_of
from ase_aff.models.prediction import is_unsure
from ase_aff.monitor.ase_runs import can_be_stopped, find_calculator, moving_images, shows_every_step
from ase_aff.monitor.flag_file import FlagFile
from ase_aff.wording import in_milli

_CLEARLY_MORE = 1.2
_MOST_NAMED = 8  # atoms
_TOO_LARGE_TO_LABEL = 300  # atoms, for everyday DFT


class UncertaintyMonitor:
    """Attach to ASE dynamics or an optimiser, and keep the frames where the model is unsure.

    A step is over the threshold if its largest force uncertainty exceeds it or is NaN, or if it touches
    a wall. The first such step of an excursion is flagged. A later step that is clearly more uncertain,
    and still whole, takes its place, since its label would teach more.

    Args:
        dyn: ASE dynamics or an optimiser, whose atoms have an `AFFCalculator`, bare or in a wrapper.
        threshold: In eV/Å. By default the model's own.
        output: A `.xyz` or `.traj` file to append flagged frames to, or None. Monitors may share one.
        stop: Whether a step over the threshold ends the run. A driver that cannot be stopped is refused.
        callback: Called with the first frame of each excursion, once that is on disk.
        quiet_steps: The steps in a row under the threshold that end an excursion.

    Attributes:
        threshold: The one in use, in eV/Å.
        flagged: The flagged frames, with their charge and spin but no energy or forces. For a local
            model, `info["unsure_atoms"]` lists the atoms that were over the threshold.
        stopped: Whether the monitor ended the run.
    """

    def __init__(
        self,
        dyn: Any,
        threshold: float | None = None,
        output: PathLike | None = "flagged.xyz",
        stop: bool = False,
        *,
        callback: Callable[[Atoms], object] | None = None,
        quiet_steps: int = 50,
    ) -> None:
        if not hasattr(dyn, "attach"):
            raise AFFError(
                f"The monitor attaches to ASE dynamics or an optimiser, not to {type(dyn).__name__}. "
                "Pass, for example, the Langevin or BFGS object."
            )
        if threshold is not None and not threshold >= 0:
            raise AFFError(f"The threshold is {threshold}. Give a force uncertainty in eV/Å, 0 or more.")
        if stop and not can_be_stopped(dyn):
            raise _cannot_stop(dyn)
        self._caveat = ""
        if not shows_every_step(dyn):
            self._caveat = (
                f"The monitor cannot watch every step of {type(dyn).__name__}, which shows it only some "
                "geometries. Check the others with model.predict."
            )
            warnings.warn(self._caveat, AFFWarning, stacklevel=2)
        images = moving_images(dyn)
        model = find_calculator(images[0]).model
        self.threshold = model.validation.threshold if threshold is None else float(threshold)
        self.flagged: list[Atoms] = []
        self.stopped = False
        self._dyn = dyn
        self._model = parts_of(model)
        self._file = (
            None if output is None else FlagFile(Path(output), self._model.domain, self._model.data.state)
        )
        self._output = output
        self._matcher = self._model.domain.matcher()
        self._stop = stop
        self._callback = callback
        self._quiet_steps = quiet_steps
        self._steps = array("q")
        self._uncertainties = array("d")
        self._over = array("b")
        self._last_step_over: int | None = None
        dyn.attach(self._check)
        # ASE does not show observers the starting frame of a run that continues an earlier one.
        if dyn.nsteps > 0 or (isinstance(dyn, Optimizer) and dyn.trajectory is not None):
            self._check()

    @property
    def steps(self) -> np.ndarray:
        """The numbers (n,) of the steps that were checked."""
        return np.array(self._steps)

    @property
    def uncertainties(self) -> np.ndarray:
        """The largest force uncertainty (n,) at each of `steps`, in eV/Å."""
        return np.array(self._uncertainties)

    def summary(self) -> str:
        """A few sentences on what was seen."""
        if not self._steps:
            return f"No step has been checked yet. {self._caveat}".strip()
        worst = int(np.argmax(self._uncertainties))
        lines = [
            f"{sum(self._over)} of {len(self._steps)} steps were over the threshold of "
            f"{in_milli(self.threshold)} meV/Å. The largest uncertainty was "
            f"{in_milli(self._uncertainties[worst])} meV/Å, at step {self._steps[worst]}."
        ]
        if self.flagged:
            count = "1 frame was" if len(self.flagged) == 1 else f"{len(self.flagged)} frames were"
            saved = "" if self._output is None else f" and added to {self._output}"
            lines.append(f"{count} flagged{saved}, one for each excursion.")
            if self._model.domain.keeps_cell:
                lines += _where_unsure(max(self.flagged, key=lambda frame: frame.info["uncertainty"]))
        if self.stopped:
            lines.append(f"The monitor stopped the run at step {self._last_step_over}.")
        return "\n".join([*lines, self._caveat]).strip()

    def plot(self, path: PathLike) -> None:
        """Save a picture of the uncertainty along the run, with the threshold and the flagged frames."""
        from matplotlib.figure import Figure

        figure = Figure(figsize=(8, 3.5), layout="constrained")
        flags = [(one.info["step"], one.info["uncertainty"]) for one in self.flagged]
        axes = figure.add_subplot(xlabel="step")
        plot_uncertainty(axes, self.steps, self.uncertainties, self.threshold, flags)
        save_figure(figure, path)

    def _check(self) -> None:
        step = self._dyn.nsteps
        if self.stopped and step > self._dyn.max_steps:  # a driver from outside ASE has run on
            raise _cannot_stop(self._dyn)
        if self._steps and self._steps[-1] == step:
            del self._steps[-1], self._uncertainties[-1], self._over[-1]
        readings = [_read_uncertainty(image) for image in moving_images(self._dyn)]
        atoms, sigmas, touches_wall = max(readings, key=lambda r: (np.isnan(r[1]).any(), r[2], r[1].max()))
        largest = float(sigmas.max())
        over = is_unsure(largest, touches_wall, self.threshold)
        self._steps.append(step)
        self._uncertainties.append(largest)
        self._over.append(over)
        if not over:
            return
        new_excursion = self._last_step_over is None or step - self._last_step_over > self._quiet_steps
        self._last_step_over = step
        if self._stop:
            self._dyn.max_steps = step
            self.stopped = True
        if new_excursion:
            self.flagged.append(self._save(atoms, step, sigmas, touches_wall, None))
            if self._callback is not None:
                self._callback(self.flagged[-1])
        elif self._beats_flagged(atoms, largest):
            self.flagged[-1] = self._save(atoms, step, sigmas, touches_wall, self.flagged[-1])

    @cached_property
    def _is_whole(self) -> IsWhole:
        return self._model.domain.integrity(self._model.seen)

    def _beats_flagged(self, atoms: Atoms, uncertainty: float) -> bool:
        # The starting frame is the user's own geometry, so a flag on it stays.
        if not self.flagged or self.flagged[-1].info["step"] == self._steps[0]:
            return False
        if not uncertainty > _CLEARLY_MORE * self.flagged[-1].info["uncertainty"]:
            return False
        try:
            return self._is_whole(self._matcher.positions(atoms)[0], atoms)
        except AFFError:
            return False

    def _save(
        self, atoms: Atoms, step: int, sigmas: np.ndarray, touches_wall: bool, beaten: Atoms | None
    ) -> Atoms:
        frame = copy_geometry(atoms, state=self._model.data.state)
        largest = float(sigmas.max())
        frame.info |= {
            "step": step,
            "uncertainty": largest,
            "threshold": self.threshold,
            "atom": int(sigmas.max(axis=1).argmax()),
            "reason": "not-a-number" if np.isnan(largest) else "wall" if touches_wall else "uncertainty",
        }
        if self._model.domain.keeps_cell:
            is_over = is_unsure(sigmas.max(axis=1), False, self.threshold)
            frame.info["unsure_atoms"] = np.union1d(np.flatnonzero(is_over), frame.info["atom"])
        if self._file is not None:
            self._file.add(frame, in_place_of=beaten)
        return frame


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


def _where_unsure(frame: Atoms) -> list[str]:
    """Sentences on a flagged frame's unsure atoms, and on how to go on if it is too large to label."""
    unsure, worst = frame.info["unsure_atoms"], frame.info["atom"]
    first = [worst, *unsure[unsure != worst]][:_MOST_NAMED]
    names = ", ".join(f"{frame.symbols[index]}{index}" for index in first)
    more = ", and more in its `unsure_atoms`" if len(unsure) > len(first) else ""
    count = f"{len(unsure)} of the {len(frame)} atoms"
    lines = [f"At step {frame.info['step']} the model was unsure of {count}: {names}{more}."]
    if len(frame) > _TOO_LARGE_TO_LABEL:
        lines.append(
            f"If that many are too costly to label, build a small cell like what surrounds atom {worst}: "
            "the same phase, defect or surface. Learn it at this run's temperature and pressure, and keep "
            "the model's labels:\n  ase-aff learn SMALL_CELL MODEL.aff --reference ... --temperature ..."
        )
    return lines


def _cannot_stop(dyn: Any) -> AFFError:
    return AFFError(
        f"The monitor cannot stop {type(dyn).__name__}, which runs a loop of its own. Leave out stop=True "
        "and raise from a callback, or use a driver such as FIRE, BFGS or Langevin."
    )


def _read_uncertainty(atoms: Atoms) -> tuple[Atoms, np.ndarray, bool]:
    """The atoms that the model saw, their force uncertainties (N, 3), and whether they touch a wall."""
    calculator = find_calculator(atoms)
    if calculator is not atoms.calc and len(atoms) != len(calculator.results.get("forces", ())):
        atoms.get_forces()  # a wrapper such as QM/MM hands the model a part of the system
        if (part := calculator.atoms) and len(part) != len(atoms):
            atoms = part
    sigmas = calculator.get_property("forces_uncertainty", atoms)
    if not np.isfinite(calculator.results["forces"]).all():
        sigmas = np.where(np.isfinite(calculator.results["forces"]), sigmas, np.nan)
    return atoms, sigmas, bool(calculator.results["touches_wall"])
