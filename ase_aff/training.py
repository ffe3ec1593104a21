"""Frames in, calibrated model out."""

import inspect
import warnings
from bisect import bisect_right
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from functools import partial
from numbers import Integral, Real
from typing import Any

import numpy as np

from ase_aff.arguments import check_seed
from ase_aff.data import checks
from ase_aff.data.dataset import Dataset
from ase_aff.data.selection import diverse_subset
from ase_aff.domains.assembly import MIN_FRAMES, Frames, build_dataset
from ase_aff.errors import AFFError, AFFWarning, TooLargeError
from ase_aff.geometry.geometries import copy_geometry
from ase_aff.guides.fitting import fit_guided, frames_for_guide
from ase_aff.guides.sources import Guide, GuideLike, ModelGuide, as_guide, inherited_guide, open_guide
from ase_aff.models.arrays import ArrayModel
from ase_aff.models.base import Model
from ase_aff.models.conservative.invariance import notice_after, notice_before
from ase_aff.models.methods import method_package
from ase_aff.molecule.states import State
from ase_aff.molecule.structure import Molecule
from ase_aff.progress import Progress, silent
from ase_aff.resources import available_memory

# Training time grows faster than the data, so unasked we stay where it takes minutes.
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
    reactive: bool = False,
    guide: GuideLike | None = None,
    **options: Any,
) -> Model:
    """Train a force field on frames of one molecule, labelled in eV and Å, and with any dipoles in e·Å.

    Args:
        frames: At least three `Atoms` with forces, energies or both; or the files that
            hold them, among which may be `.aff` models. For other units or keys, use `read_frames`.
        method: "conservative", or "atomized" for the paper's model, which does not conserve energy.
        max_frames: Train on a diverse subset of this size. By default every frame is used, up to 100,000
            force components (kept between 250 and 1500 frames) and as memory allows; a warning then
            says how many were chosen.
        seed: The same seed, frames and thread count give the same model.
        warm_start: An earlier model of the molecule, from whose hyperparameters to start.
        progress: Called as `progress(stage, done, total)`.
        check_labels: False skips the search for wrong signs, units and outliers.
        memory_limit_gb: The memory to plan for; by default, 80% of what is free.
        reactive: Take several isomers as the states of one surface, even if no frames lie between them.
        guide: A cheap method whose difference from the labels is all that they must teach: "xtb", a
            reference, a function that returns an ASE calculator, or a model or its file. With one, no frame
            needs forces. The result runs without it. By default, the guide of a model among `frames`.
        **options: The method's own. The conservative method has `walls`, true by default, and `solver`:
            "auto", "dense" or "iterative".

    Raises:
        TooLargeError: If memory would force it below 50 frames, or below `max_frames`.
    """
    _check_options(method, method_package(method).fit, options)
    check_seed(seed)
    check_size(max_frames, memory_limit_gb)
    if guide is not None and method != "conservative":
        raise AFFError(f"The {method} method takes no guide. Leave out the guide, or the method.")
    chosen, progress = None if guide is None else as_guide(guide), progress or silent
    data = build_dataset(frames, reactive=reactive or isinstance(chosen, Model))
    if chosen is None:
        chosen = inherited_guide(data, method)
    data = _usable_frames(data, method, chosen is not None)
    with (
        nullcontext()
        if chosen is None
        else open_guide(chosen, copy_geometry(data.frame(0)), progress) as opened
    ):
        model = train_on(
            opened.matched(data) if isinstance(opened, ModelGuide) else data,
            method=method,
            max_frames=max_frames,
            seed=seed,
            warm_start=warm_start,
            progress=progress,
            check_labels=check_labels,
            memory_limit_gb=memory_limit_gb,
            guide=opened,
            announce=True,
            **options,
        )
    ArrayModel(model).learn_dipoles(seed, check_labels, progress)
    if method == "conservative" and (notice := notice_after(model)):
        warnings.warn(notice, AFFWarning, stacklevel=2)
    return model


def train_on(
    data: Dataset,
    *,
    method: str = "conservative",
    max_frames: int | None,
    seed: int,
    warm_start: Model | None,
    progress: Progress,
    check_labels: bool,
    memory_limit_gb: float | None,
    states: Sequence[State] = (),
    guide: Guide | None = None,
    announce: bool = False,
    **options: Any,
) -> Model:
    """What `train` does once it has read the frames and checked its arguments, with any known states.

    announce: whether to say what to expect of a large cluster.
    """
    memory_limit, rng = _memory_limit(memory_limit_gb), np.random.default_rng(seed)
    if isinstance(guide, ModelGuide):
        molecule = guide.molecule
    else:
        seen = data.positions if guide is None else np.concatenate([data.positions, guide.positions])
        molecule = Molecule.from_frames(data.numbers, seen, states)
    n_frames = frames_to_fit(molecule, len(data), max_frames, memory_limit / GB, method=method)
    if check_labels:
        checks.check_labels(data)
    if announce and method == "conservative" and (notice := notice_before(molecule)):
        warnings.warn(notice, AFFWarning, stacklevel=3)
    if warm_start is not None:
        _check_warm_start(warm_start, method, molecule)
    if n_frames < len(data):
        if max_frames is None:
            is_quick = n_frames == _affordable(molecule)
            reason = "train in minutes" if is_quick else f"fit in {memory_limit / GB:.3g} GB of memory"
            warnings.warn(
                f"{len(data)} frames are more than would {reason}, so a diverse subset of {n_frames} is "
                "used. Choose another size with --frames N (max_frames=N in Python).",
                AFFWarning,
                stacklevel=3,
            )
        data = data.take(_subset(data, n_frames, rng))
    if guide is not None:
        wanted = frames_for_guide(len(data.numbers), len(data))
        return fit_guided(
            molecule,
            data,
            guide,
            n_guide_frames=frames_to_fit(molecule, wanted, None, memory_limit / GB, at_least=len(data)),
            seed=seed,
            progress=progress,
            warm_start=warm_start,
            memory_limit=memory_limit,
            **options,
        )
    return method_package(method).fit(
        molecule,
        data,
        rng=rng,
        progress=progress,
        memory_limit=memory_limit,
        warm_start=warm_start,
        **options,
    )


def frames_to_fit(
    molecule: Molecule,
    available: int,
    max_frames: int | None,
    memory_limit_gb: float | None,
    *,
    method: str = "conservative",
    at_least: int = 0,
) -> int:
    """How many frames to train on: `max_frames`, or else what is quick or `at_least`, as memory allows."""
    memory_needed = partial(method_package(method).memory_needed, molecule)
    memory_limit = _memory_limit(memory_limit_gb)
    wanted = min(available, max_frames or max(_affordable(molecule), at_least))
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
                f"Training on {wanted} frames of {len(molecule.numbers)} atoms needs about "
                f"{memory_needed(wanted) / GB:.3g} GB of memory, and {memory_limit / GB:.3g} GB is "
                f"available. {fix}, or give it more memory."
            )
    return fitting


def _subset(data: Dataset, size: int, rng: np.random.Generator) -> np.ndarray:
    """Diverse frames: first those with forces, which teach far more."""
    chosen = np.zeros(0, int)
    for kind in (np.flatnonzero(data.has_forces), np.flatnonzero(~data.has_forces)):
        if len(kind) and len(chosen) < size:
            chosen = np.r_[chosen, kind[diverse_subset(data.positions[kind], size - len(chosen), rng)]]
    return np.sort(chosen)


def _usable_frames(data: Dataset, method: str, is_guided: bool) -> Dataset:
    """Energies alone need forces beside them or a guide, and are named, in case forces were lost."""
    if data.has_forces.all():
        return data
    lacking = np.flatnonzero(~data.has_forces)
    found = (
        f"There is an energy but no forces in {len(lacking)} of the {len(data)} frames, starting with "
        f"{data.origins[lacking[0]]}."
    )
    key = "If the files have forces, name them with --forces-key (forces_key= of read_frames)."
    if method != "conservative":
        if data.has_forces.sum() < MIN_FRAMES:
            raise AFFError(f"{found} The {method} method needs forces in {MIN_FRAMES} frames or more. {key}")
        warnings.warn(f"{found} The {method} method leaves them out. {key}", AFFWarning, stacklevel=3)
        return data.take(np.flatnonzero(data.has_forces))
    if not (data.has_forces.any() or is_guided):
        raise AFFError(
            f"{found} Energies alone need a guide, which gives the shape of the surface: add --guide xtb, or "
            f"--guide with a model of a cheaper level (guide= in Python). Or add frames with forces. {key}"
        )
    warnings.warn(f"{found} They teach their energies alone. {key}", AFFWarning, stacklevel=3)
    return data


def _affordable(molecule: Molecule) -> int:
    return int(np.clip(AFFORDABLE_COMPONENTS // (3 * len(molecule.numbers)), *AFFORDABLE_FRAMES))


def _memory_limit(gigabytes: float | None) -> int:
    return available_memory() if gigabytes is None else round(gigabytes * GB)


def _check_options(method: str, fit: Callable[..., Model], options: dict[str, Any]) -> None:
    supplied = {"molecule", "data", "rng", "progress", "memory_limit", "warm_start", "effort", "hold_out"}
    known = [name for name in inspect.signature(fit).parameters if name not in supplied]
    for name in options:
        if name not in known:
            raise AFFError(f"The {method} method has no option {name!r}. Its options are {', '.join(known)}.")


def check_size(max_frames: Any, memory_limit_gb: Any) -> None:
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
