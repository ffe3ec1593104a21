"""Watching a model's uncertainty during ASE dynamics and optimisations."""

from array import array
from collections.abc import Callable
from pathlib import Path
from typing import Any

import ase.io
import numpy as np
from ase import Atoms
from ase.calculators.calculator import BaseCalculator
from ase.calculators.mixing import Mixer
from ase.io.trajectory import TrajectoryWriter
from ase.optimize.optimize import Optimizer

from ase_aff.calculator import AFFCalculator
from ase_aff.data.writing import format_for
from ase_aff.errors import AFFError
from ase_aff.files import PathLike, atomic_write, check_writable, save_figure
from ase_aff.molecule.matching import Matcher
from ase_aff.molecule.recognition import Recogniser

_CLEARLY_MORE = 1.2


class UncertaintyMonitor:
    """Attach to ASE dynamics or an optimiser, and keep the frames where the model is unsure.

    A step is over the threshold (eV/Å, by default the model's own) if its largest force
    uncertainty exceeds it or is NaN, or if it touches a wall. The first such step of an excursion
    is flagged: it is added to `flagged`, appended to `output` (None writes nothing) and passed to
    `callback`. A later step that is clearly more uncertain, and still whole, takes its place, since
    its label would teach more. An excursion ends after `quiet_steps` steps in a row under the
    threshold. With `stop`, a step over the threshold ends the run.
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
        images = _moving_images(dyn)
        model = _find_calculator(images[0]).model
        self.threshold = model.validation.threshold if threshold is None else float(threshold)
        self.flagged: list[Atoms] = []
        self.stopped = False
        self._dyn = dyn
        self._output = None if output is None else _checked_output(Path(output), model.formula)
        self._earlier_output = b""  # the file as it was before this excursion
        self._matcher = Matcher(model._molecule)
        self._recogniser = Recogniser(model._molecule)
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
        """The numbers of the steps that were checked."""
        return np.array(self._steps)

    @property
    def uncertainties(self) -> np.ndarray:
        """The largest force uncertainty at each of `steps`, in eV/Å."""
        return np.array(self._uncertainties)

    def summary(self) -> str:
        """A few sentences on what was seen."""
        if not self._steps:
            return "No step has been checked yet."
        worst = int(np.argmax(self._uncertainties))
        lines = [
            f"{sum(self._over)} of {len(self._steps)} steps were over the threshold of "
            f"{self.threshold:.3g} eV/Å. The largest uncertainty was "
            f"{self._uncertainties[worst]:.3g} eV/Å, at step {self._steps[worst]}."
        ]
        if self.flagged:
            count = "1 frame was" if len(self.flagged) == 1 else f"{len(self.flagged)} frames were"
            saved = "" if self._output is None else f" and added to {self._output}"
            lines.append(f"{count} flagged{saved}, one for each excursion.")
        if self.stopped:
            lines.append(f"The monitor stopped the run at step {self._last_step_over}.")
        return "\n".join(lines)

    def plot(self, path: PathLike) -> None:
        """Save a picture of the uncertainty along the run, with the threshold and the flagged frames."""
        from matplotlib.figure import Figure

        figure = Figure(figsize=(8, 3.5), layout="constrained")
        axes = figure.subplots()
        axes.plot(self.steps, self.uncertainties, linewidth=0.6, label="largest force uncertainty")
        axes.axhline(self.threshold, color="black", linestyle="--", linewidth=1, label="threshold")
        flags = [[frame.info[key] for frame in self.flagged] for key in ("step", "uncertainty")]
        axes.plot(*flags, "o", color="tab:red", markersize=4, label=f"flagged ({len(self.flagged)})")
        axes.set(xlabel="step", ylabel="eV/Å", ylim=(0, None))
        figure.legend(loc="outside upper center", ncols=3, frameon=False)
        save_figure(figure, path)

    def _check(self) -> None:
        step = self._dyn.nsteps
        if self._steps and self._steps[-1] == step:
            del self._steps[-1], self._uncertainties[-1], self._over[-1]
        readings = [_read_uncertainty(image) for image in _moving_images(self._dyn)]
        atoms, sigmas, touches_wall = max(readings, key=lambda r: (np.isnan(r[1]).any(), r[2], r[1].max()))
        largest = float(sigmas.max())
        over = touches_wall or not largest <= self.threshold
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
            output = self._output
            self._earlier_output = output.read_bytes() if output and output.exists() else b""
            self.flagged.append(self._save(atoms, step, sigmas, touches_wall))
            if self._callback is not None:
                self._callback(self.flagged[-1])
        elif self._beats_flagged(atoms, largest):
            self.flagged[-1] = self._save(atoms, step, sigmas, touches_wall)

    def _beats_flagged(self, atoms: Atoms, uncertainty: float) -> bool:
        # The starting frame is the user's own geometry, so a flag on it stays.
        if not self.flagged or self.flagged[-1].info["step"] == self._steps[0]:
            return False
        if not uncertainty > _CLEARLY_MORE * self.flagged[-1].info["uncertainty"]:
            return False
        try:
            return self._recogniser.fits_exactly(self._matcher.positions(atoms)[0])
        except AFFError:
            return False

    def _save(self, atoms: Atoms, step: int, sigmas: np.ndarray, touches_wall: bool) -> Atoms:
        # Built afresh, so that no prediction, and no label of the starting file, passes for a label.
        frame = Atoms(atoms.numbers, atoms.positions, cell=atoms.cell, pbc=atoms.pbc)
        largest = float(sigmas.max())
        frame.info = {
            "step": step,
            "uncertainty": largest,
            "threshold": self.threshold,
            "atom": int(sigmas.max(axis=1).argmax()),
            "reason": "not-a-number" if np.isnan(largest) else "wall" if touches_wall else "uncertainty",
        }
        if self._output is not None:
            _write_after(self._earlier_output, frame, self._output)
        return frame


def _moving_images(dyn: Any) -> list[Atoms]:
    """The atoms that `dyn` moves: behind any filters, or a band's inner images."""
    target = dyn.atoms
    while not isinstance(target, Atoms):
        if hasattr(target, "images"):
            return list(target.images[1:-1])
        if not hasattr(target, "atoms"):
            raise AFFError(f"The monitor cannot find the atoms inside {type(target).__name__}.")
        target = target.atoms
    return [target]


def _read_uncertainty(atoms: Atoms) -> tuple[Atoms, np.ndarray, bool]:
    """The atoms that the model saw, their force uncertainties (N, 3), and whether they touch a wall."""
    calculator = _find_calculator(atoms)
    if calculator is not atoms.calc and len(atoms) != len(calculator.model._molecule.numbers):
        atoms.get_forces()  # a wrapper such as QM/MM hands the model a part of the system
        atoms = calculator.atoms or atoms
    sigmas = calculator.get_property("forces_uncertainty", atoms)
    if not np.isfinite(calculator.results["forces"]).all():
        sigmas = np.where(np.isfinite(calculator.results["forces"]), sigmas, np.nan)
    return atoms, sigmas, bool(calculator.results["touches_wall"])


def _find_calculator(atoms: Atoms) -> AFFCalculator:
    found = _calculators_within(atoms.calc, set())
    if len(found) != 1:
        holder = "no calculator" if atoms.calc is None else f"a {type(atoms.calc).__name__}"
        raise AFFError(
            f"The monitor needs exactly one AFFCalculator, and found {len(found)}: the atoms have {holder}. "
            "Set atoms.calc to an AFFCalculator, or to a wrapper such as SumCalculator that holds one."
        )
    if "forces_uncertainty" not in found[0].implemented_properties:
        raise AFFError("The monitor needs uncertainties. Make the AFFCalculator without uncertainty=False.")
    return found[0]


def _calculators_within(holder: object, seen: set[int]) -> list[AFFCalculator]:
    if id(holder) in seen:
        return []
    seen.add(id(holder))
    if isinstance(holder, AFFCalculator):
        return [holder]
    if isinstance(holder, BaseCalculator | Mixer):
        holder = list(vars(holder).values())
    if isinstance(holder, list | tuple):
        return [found for part in holder for found in _calculators_within(part, seen)]
    return []


def _write_after(earlier: bytes, frame: Atoms, path: Path) -> None:
    """Make `path` the file whose bytes were `earlier`, with one more frame."""
    with atomic_write(path) as scratch:
        scratch.write_bytes(earlier)
        if format_for(path) == "traj":
            with TrajectoryWriter(scratch, "a") as writer:
                writer.write(frame)
        else:
            with scratch.open("a", encoding="utf-8") as text:
                ase.io.write(text, frame, format="extxyz")


def _checked_output(path: Path, formula: str) -> Path:
    file_format = format_for(path)
    check_writable(path)
    if path.exists() and path.stat().st_size:
        try:
            last = ase.io.read(path, format=file_format, do_not_split_by_at_sign=True)
        except Exception as error:
            raise AFFError(
                f"Cannot add flagged frames to {path}: it is not readable ({error}). Choose another file."
            ) from error
        assert isinstance(last, Atoms)
        if "uncertainty" not in last.info or last.get_chemical_formula() != formula:
            raise AFFError(
                f"{path} holds something other than flagged frames of {formula}. Choose another file."
            )
    return path
