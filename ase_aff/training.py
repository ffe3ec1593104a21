"""Frames in, calibrated model out."""

import warnings
from bisect import bisect_right
from dataclasses import replace
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np
from ase import Atoms

from ase_aff.arguments import check_seed, require_positive
from ase_aff.data import checks
from ase_aff.data.dataset import Dataset
from ase_aff.data.selection import diverse_subset
from ase_aff.domains.assembly import MIN_FRAMES, Frames, build_dataset, has_extended_frames, training_frames
from ase_aff.domains.base import Domain
from ase_aff.domains.elements import Elements
from ase_aff.domains.one_molecule import KnownStates, OneMolecule
from ase_aff.errors import AFFError, AFFWarning, TooLargeError
from ase_aff.guides.fitting import fit_guided, fit_guided_local, frames_for_guide
from ase_aff.guides.sources import (
    Guide,
    GuideLike,
    LocalGuide,
    ModelGuide,
    ReferenceGuide,
    as_guide,
    inherited_guide,
    open_guide,
)
from ase_aff.models.job import TrainingJob, notice_after, notice_before
from ase_aff.models.methods import AUTO, DEFAULT_METHOD, LOCAL_METHOD, Method, method_named
from ase_aff.models.model import Model, as_model, parts_of
from ase_aff.models.parts import ModelParts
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
    method: str = AUTO,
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
    """Train a force field on frames labelled in eV and Å, and with any dipoles in e·Å.

    Args:
        frames: At least three `Atoms` with any of energy, forces and stress; or the files that
            hold them, among which may be `.aff` models. For other units or keys, use `read_frames`.
        method: "conservative" for one molecule; "local" for any systems of up to eight elements; or
            "atomized" for the paper's model, which does not conserve energy. "auto" takes "local" if any
            frame is a crystal, liquid, slab or wire, and else "conservative".
        max_frames: Train on a diverse subset of this size. By default every frame is used as memory
            allows, and for a molecule up to 100,000 force components (kept between 250 and 1500 frames).
            A warning says how many were chosen.
        seed: The same seed, frames and thread count give the same model.
        warm_start: An earlier model of the molecule or elements, from whose hyperparameters to start.
        progress: Called as `progress(stage, done, total)`.
        check_labels: False skips the search for wrong signs, units and outliers.
        memory_limit_gb: The memory to plan for; by default, 80% of what is free.
        reactive: Take several isomers as the states of one surface, even if no frames lie between them.
        guide: A cheap method whose difference from the labels is all that they must teach: "xtb", a
            reference, a function that returns an ASE calculator, or a model or its file. With one, no frame
            needs forces. The result runs without it. By default, the guide of a model among `frames`.
        **options: The method's own. The conservative method has `walls`, true by default, and `solver`:
            "auto", "dense" or "iterative". The local method has `cutoff` in Å, which it otherwise chooses.

    Raises:
        TooLargeError: If memory would force it below 50 frames, or below `max_frames`.
    """
    given = training_frames(frames)
    method = method_for(method, given).name
    job = training_job(method, options, seed, max_frames, memory_limit_gb)
    if guide is not None and not job.method.takes_guide:
        raise AFFError(f"The {method} method takes no guide. Leave out the guide, or the method.")
    job = replace(job, progress=progress or silent, check_labels=check_labels)
    chosen = None if guide is None else as_guide(guide)
    data = build_dataset(
        given, keeps_cell=job.method.keeps_cell, reactive=reactive or isinstance(chosen, Model)
    )
    if chosen is None:
        chosen = inherited_guide(data, job.method)
    data = _usable_frames(data, job.method, chosen is not None)
    with open_guide(chosen, data, job.method, job.progress) as opened:
        if isinstance(opened, ModelGuide):
            data = Dataset(opened.matched(data.only_stack()))
        domain = Elements.found_in(data) if job.method.keeps_cell else domain_for(data, opened)
        if warm_start is not None:
            _check_warm_start(warm_start, method, domain)
            job = replace(job, warm_start=parts_of(warm_start).potential)
        if notice := notice_before(domain, job.method):
            warnings.warn(notice, AFFWarning, stacklevel=2)
        parts = train_on(domain, data, job, opened)
    parts = parts.with_dipoles(seed, check_labels, job.progress)
    if notice := notice_after(parts):
        warnings.warn(notice, AFFWarning, stacklevel=2)
    return as_model(parts)


def method_for(name: str, frames: list[Atoms]) -> Method:
    """The method of this name; or for "auto", the local one if any frame is more than a molecule in a box."""
    if name != AUTO:
        return method_named(name)
    return LOCAL_METHOD if has_extended_frames(frames) else DEFAULT_METHOD


def training_job(
    method: str, options: dict[str, Any], seed: int, max_frames: int | None, memory_limit_gb: float | None
) -> TrainingJob:
    """Check these arguments of `train`."""
    chosen = method_named(method)
    for name in options:
        if name not in chosen.options:
            raise AFFError(
                f"The {method} method has no option {name!r}. Its options are {', '.join(chosen.options)}."
            )
    check_seed(seed)
    check_size(max_frames, memory_limit_gb)
    limit = bytes_to_plan_for(memory_limit_gb)
    return TrainingJob(method=chosen, options=options, seed=seed, max_frames=max_frames, memory_limit=limit)


def domain_for(data: Dataset, guide: Guide | None = None, states: KnownStates = ()) -> Domain:
    """What a model of these frames is for: all that a guide's model is, or what the frames show."""
    if isinstance(guide, ModelGuide):
        return guide.domain(data.state)
    return OneMolecule.found_in(
        data.only_stack(), guide.positions if isinstance(guide, ReferenceGuide) else None, states
    )


def train_on(domain: Domain, data: Dataset, job: TrainingJob, guide: Guide | None = None) -> ModelParts:
    """Check the frames, and fit as many of them as the job allows."""
    gigabytes, rng = job.memory_limit / GB, np.random.default_rng(job.seed)
    n_frames = frames_to_fit(domain, len(data), job.max_frames, gigabytes, method=job.method)
    if job.check_labels:
        check_frames(data, job.method)
    if n_frames < len(data):
        if job.max_frames is None:
            is_quick = not domain.keeps_cell and n_frames == _affordable(domain)
            reason = "train in minutes" if is_quick else f"fit in {gigabytes:.3g} GB of memory"
            warnings.warn(
                f"{len(data)} frames are more than would {reason}, so a diverse subset of {n_frames} is "
                "used. Choose another size with --frames N (max_frames=N in Python).",
                AFFWarning,
                stacklevel=3,
            )
        # Frames with forces teach far more.
        points = domain.fingerprints(data.stacks)
        chosen = diverse_subset(points, n_frames, rng, data.has_forces)
        order = data.elements_first([*chosen, *np.setdiff1d(np.arange(len(data)), chosen)])
        data = data.take(sorted(order[:n_frames]))
    if guide is None:
        return job.fit(domain, data, rng)
    if isinstance(guide, LocalGuide):
        return fit_guided_local(domain, data, job, guide)
    wanted = frames_for_guide(domain.n_atoms, len(data))
    n_frames = frames_to_fit(domain, wanted, None, gigabytes, method=job.method, at_least=len(data))
    return fit_guided(domain, data.only_stack(), job, guide, n_frames)


def check_frames(data: Dataset, method: Method) -> None:
    """Raise for labels that are certainly wrong, and warn of doubtful ones."""
    checks.check_labels(data if method.keeps_cell else data.only_stack())


def frames_to_fit(
    domain: Domain,
    available: int,
    max_frames: int | None,
    memory_limit_gb: float | None,
    *,
    method: Method = DEFAULT_METHOD,
    at_least: int = 0,
) -> int:
    """How many frames to train on: `max_frames`, or else what is quick or `at_least`, as memory allows."""
    memory_needed = partial(method.package.memory_needed, domain)
    memory_limit = bytes_to_plan_for(memory_limit_gb)
    wanted = min(
        available, max_frames or (available if method.keeps_cell else max(_affordable(domain), at_least))
    )
    if memory_needed(wanted) <= memory_limit:
        return wanted
    fitting = bisect_right(range(1, wanted), memory_limit, key=memory_needed)
    if max_frames is None and fitting >= FEWEST_CHOSEN:
        return fitting
    if fitting >= MIN_FRAMES:
        fix = f"{fitting} frames would fit: use --frames {fitting} (max_frames={fitting} in Python)"
    else:
        least = memory_needed(MIN_FRAMES) / GB
        fix = f"Even {MIN_FRAMES} frames need {least:.3g} GB, so none would fit: train on fewer atoms"
    raise TooLargeError(
        f"Training on {wanted} frames of {domain.largest_frame} atoms needs about "
        f"{memory_needed(wanted) / GB:.3g} GB of memory, and {memory_limit / GB:.3g} GB is available. {fix}, "
        "or give it more memory."
    )


def _usable_frames(data: Dataset, method: Method, is_guided: bool) -> Dataset:
    """Energies alone need forces beside them or a guide, and are named, in case forces were lost."""
    if data.has_forces.all():
        return data
    lacking = np.flatnonzero(~data.has_forces)
    what = "are no forces" if method.keeps_cell else "is an energy but no forces"
    found = (
        f"There {what} in {len(lacking)} of the {len(data)} frames, starting with {data.origins[lacking[0]]}."
    )
    key = "If the files have forces, name them with --forces-key (forces_key= of read_frames)."
    if method.needs_forces:
        if data.has_forces.sum() < MIN_FRAMES:
            raise AFFError(
                f"{found} The {method.name} method needs forces in {MIN_FRAMES} frames or more. {key}"
            )
        warnings.warn(f"{found} The {method.name} method leaves them out. {key}", AFFWarning, stacklevel=3)
        return data.take(np.flatnonzero(data.has_forces))
    if method.keeps_cell:
        warnings.warn(f"{found} Their other labels teach far less. {key}", AFFWarning, stacklevel=3)
        return data
    if not (data.has_forces.any() or is_guided):
        raise AFFError(
            f"{found} Energies alone need a guide, which gives the shape of the surface: add --guide xtb, or "
            f"--guide with a model of a cheaper level (guide= in Python). Or add frames with forces. {key}"
        )
    warnings.warn(f"{found} They teach their energies alone. {key}", AFFWarning, stacklevel=3)
    return data


def _affordable(domain: Domain) -> int:
    return int(np.clip(AFFORDABLE_COMPONENTS // (3 * domain.n_atoms), *AFFORDABLE_FRAMES))


def bytes_to_plan_for(gigabytes: float | None) -> int:
    return available_memory() if gigabytes is None else round(gigabytes * GB)


def check_size(max_frames: Any, memory_limit_gb: Any) -> None:
    if max_frames is not None and not (isinstance(max_frames, Integral) and int(max_frames) >= MIN_FRAMES):
        raise AFFError(
            f"Cannot train on {max_frames!r} frames. Ask for a whole number, {MIN_FRAMES} or more."
        )
    require_positive(memory_limit_gb=memory_limit_gb)


def _check_warm_start(earlier: Any, method: str, domain: Domain) -> None:
    if not (isinstance(earlier, Model) and earlier.method == method and earlier.formula == domain.name):
        raise AFFError(
            f"warm_start must be a model of {domain.name} by the {method} method, as `train` or `load` "
            f"returns, but it is {earlier!r}. Leave it out to start afresh."
        )
