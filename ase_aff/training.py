"""Frames in, calibrated model out."""

import inspect
import warnings
from bisect import bisect_right
from collections.abc import Callable
from functools import partial
from numbers import Integral, Real
from typing import Any

import numpy as np

from ase_aff.data import checks
from ase_aff.data.assembly import MIN_FRAMES, Frames, build_dataset
from ase_aff.data.dataset import Dataset
from ase_aff.data.selection import diverse_subset
from ase_aff.errors import AFFError, AFFWarning, TooLargeError
from ase_aff.models.base import Model
from ase_aff.models.methods import method_package
from ase_aff.molecule import Molecule
from ase_aff.progress import Progress, silent
from ase_aff.resources import available_memory

# Training time grows with the square of the data, so unasked we stay where it takes minutes.
AFFORDABLE_COMPONENTS = 100_000
AFFORDABLE_FRAMES = (250, 1500)
# A smaller subset than this is too poor a model to choose on the user's behalf.
FEWEST_CHOSEN = 50
GB = 1e9


def train(
    frames: Frames,
    *,
    method: str = "conservative",
    max_frames: int | None = None,
    seed: int = 0,
    warm_start: Model | None = None,
    progress: Progress | None = None,
    check_labels: bool = True,
    memory_limit_gb: float | None = None,
    **options: Any,
) -> Model:
    """Train a force field on frames of one molecule, labelled in eV and Å.

    frames: `Atoms` with forces and, if there are any, energies; or the files that hold them.
    method: "conservative", or "atomized" for the paper's model, which does not conserve energy.
    max_frames: train on a diverse subset of this size. By default every frame is used, unless
        there are more than time and memory allow; a warning then says how many were chosen.
    seed: the same seed and frames give the same model.
    warm_start: an earlier model of the molecule, from whose hyperparameters to start.
    progress: called as `progress(stage, done, total)`.
    check_labels: False skips the search for wrong signs, units and outliers.
    memory_limit_gb: the memory to plan for; by default, what is free.
    options: the method's own, such as `walls=False`.
    """
    package = method_package(method)
    _check_options(method, package.fit, options)
    check_seed(seed)
    _check_numbers(max_frames, memory_limit_gb)
    memory_limit = available_memory() if memory_limit_gb is None else int(memory_limit_gb * GB)
    rng = np.random.default_rng(seed)

    data = build_dataset(frames)
    if check_labels:
        checks.check_labels(data)
    molecule = Molecule.from_frames(data.numbers, data.positions)
    if warm_start is not None:
        _check_warm_start(warm_start, method, molecule)
    n_frames = _frames_to_use(data, max_frames, partial(package.memory_needed, molecule), memory_limit)
    if n_frames < len(data):
        data = data.take(diverse_subset(data.positions, n_frames, rng))
    return package.fit(
        molecule,
        data,
        rng=rng,
        progress=progress or silent,
        memory_limit=memory_limit,
        warm_start=warm_start,
        **options,
    )


def check_seed(seed: Any) -> None:
    if not (isinstance(seed, Integral) and int(seed) >= 0):
        raise AFFError(f"The seed must be a whole number, zero or more, not {seed!r}.")


def _frames_to_use(
    data: Dataset, max_frames: int | None, memory_needed: Callable[[int], int], memory_limit: int
) -> int:
    affordable = int(np.clip(AFFORDABLE_COMPONENTS // data.forces[0].size, *AFFORDABLE_FRAMES))
    wanted = min(len(data), max_frames or affordable)
    fitting = wanted
    if memory_needed(wanted) > memory_limit:
        fitting = bisect_right(range(1, wanted), memory_limit, key=memory_needed)
        if max_frames is not None or fitting < FEWEST_CHOSEN:
            fix = (
                f"{fitting} frames would fit: use --frames {fitting} (max_frames={fitting} in Python)"
                if fitting >= MIN_FRAMES
                else f"Even {MIN_FRAMES} frames need {memory_needed(MIN_FRAMES) / GB:.3g} GB, so none "
                "would fit: train on a smaller molecule"
            )
            raise TooLargeError(
                f"Training on {wanted} frames of {len(data.numbers)} atoms needs about "
                f"{memory_needed(wanted) / GB:.3g} GB of memory, and {memory_limit / GB:.3g} GB is "
                f"available. {fix}, or give it more memory."
            )
    if max_frames is None and fitting < len(data):
        reason = f"fit in {memory_limit / GB:.3g} GB of memory" if fitting < wanted else "train in minutes"
        warnings.warn(
            f"{len(data)} frames are more than would {reason}, so a diverse subset of {fitting} is used. "
            "Choose another size with --frames N (max_frames=N in Python).",
            AFFWarning,
            stacklevel=3,
        )
    return fitting


def _check_options(method: str, fit: Callable[..., Model], options: dict[str, Any]) -> None:
    supplied = {"molecule", "data", "rng", "progress", "memory_limit", "warm_start"}
    known = [name for name in inspect.signature(fit).parameters if name not in supplied]
    for name in options:
        if name not in known:
            raise AFFError(f"The {method} method has no option {name!r}. Its options are {', '.join(known)}.")


def _check_numbers(max_frames: Any, memory_limit_gb: Any) -> None:
    if max_frames is not None and not (isinstance(max_frames, Integral) and int(max_frames) >= MIN_FRAMES):
        raise AFFError(
            f"Cannot train on {max_frames!r} frames. Ask for a whole number, {MIN_FRAMES} or more."
        )
    if memory_limit_gb is not None and not (
        isinstance(memory_limit_gb, Real) and 0 < float(memory_limit_gb) < np.inf
    ):
        raise AFFError(f"memory_limit_gb must be a number above zero, not {memory_limit_gb!r}.")


def _check_warm_start(earlier: Any, method: str, molecule: Molecule) -> None:
    if not (isinstance(earlier, Model) and earlier.method == method and earlier.formula == molecule.formula):
        raise AFFError(
            f"warm_start must be a model of {molecule.formula} by the {method} method, as `train` or `load` "
            f"returns, but it is {earlier!r}. Leave it out to start afresh."
        )
