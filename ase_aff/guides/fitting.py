"""Fitting the difference from a guide, a model of the guide, and a plain model to hold them against."""

import warnings
from dataclasses import replace

import numpy as np
from scipy.spatial.distance import cdist

from ase_aff.data.dataset import Dataset, Stack
from ase_aff.domains.base import Domain
from ase_aff.errors import AFFWarning
from ase_aff.guides.generation import frames_like
from ase_aff.guides.sources import LocalGuide, ModelGuide, ReferenceGuide
from ase_aff.models.job import TrainingJob
from ase_aff.models.model import as_model
from ase_aff.models.parts import Guidance, ModelParts
from ase_aff.models.sum import Sum
from ase_aff.progress import for_part
from ase_aff.wording import in_milli

# The model of the guide must be better than the difference, and each of its frames slows every step.
_FRAMES_PER_FREEDOM, _USUAL_FRAMES, _FRAMES_PER_LABEL = 30, 360, 3
_SAME_FRAME = 1e-3  # between fingerprints


def frames_for_guide(n_atoms: int, n_labels: int) -> int:
    """How many of a cheap reference's labels its model should have, beside so many of the real one's."""
    usual = min(_FRAMES_PER_FREEDOM * max(3 * n_atoms - 6, 1), _USUAL_FRAMES)
    return max(usual, _FRAMES_PER_LABEL * n_labels)


def fit_guided(
    domain: Domain, data: Stack, job: TrainingJob, guide: ModelGuide | ReferenceGuide, n_frames: int
) -> ModelParts:
    """The guided model, or a plain one if that does better on held-out frames. A draft is always guided.

    A reference guide is modelled from `n_frames` of its labels.
    """
    # An earlier plain model is much like a guide.
    start = job.warm_start
    guide_start, difference_start = (
        (start.guide, start.difference) if isinstance(start, Sum) else (start, None)
    )
    of_guide = guide.labels_at(data)
    gaps = replace(data, forces=data.forces - of_guide.forces, energies=data.energies - of_guide.energies)
    difference = _fit("the difference", domain, gaps, replace(job, warm_start=difference_start))
    difference = replace(difference, data=Dataset(data))
    job = replace(job, warm_start=guide_start)
    plain = None if job.is_draft else _fit("without the guide", domain, data, job)
    model = None
    # The sum is no better than its difference, so a guide that loses here is not worth modelling.
    if plain is None or _error(difference) < _error(plain):
        if isinstance(guide, ModelGuide):
            model = _join(guide.model, difference, guide.name, plain, guide.order)
        else:
            if guide_start is None and plain and data.has_forces.any():
                job = replace(job, warm_start=plain.potential)
            model = _join(_model_of(guide, job, difference, n_frames), difference, guide.name, plain)
    if isinstance(guide, ReferenceGuide):
        guide.report_failures()
    if model is not None and (plain is None or _error(model) < _error(plain)):
        return model if job.options.get("walls", True) else model.without_walls()
    assert plain is not None
    _warn_of_no_help(model or difference, plain)
    return plain


def fit_guided_local(domain: Domain, data: Dataset, job: TrainingJob, guide: LocalGuide) -> ModelParts:
    """The same for a local model. Its guide is fixed, so the difference's held-out errors are the sum's."""
    start = job.warm_start.difference if isinstance(job.warm_start, Sum) else None
    gaps = Dataset(*map(guide.removed_from, data.stacks))
    difference = _fit("the difference", domain, gaps, replace(job, warm_start=start))
    plain = None if job.is_draft else _fit("without the guide", domain, data, replace(job, warm_start=None))
    if plain and _error(plain) <= _error(difference):
        _warn_of_no_help(difference, plain)
        return plain
    share = _share_unseen(data, guide.model)
    validation = difference.validation.widened(np.sqrt(share) * guide.model.validation.threshold)
    guidance = Guidance(guide.name, np.arange(0), share, _errors_of(plain))
    return replace(difference, data=data, validation=validation).with_guide(guide.model, guidance)


def _warn_of_no_help(guided: ModelParts, plain: ModelParts) -> None:
    kind, unit = ("force", "meV/Å") if np.isfinite(plain.validation.force_mae) else ("energy", "meV")
    warnings.warn(
        f"The guide does not help, and is left out: the held-out {kind} error is "
        f"{in_milli(_error(guided))} {unit} with it and {in_milli(_error(plain))} without. If "
        "that is unexpected, check the labels' units, charge and spin.",
        AFFWarning,
        stacklevel=5,
    )


def _fit(part: str, domain: Domain, data: Stack | Dataset, job: TrainingJob) -> ModelParts:
    """Each fit starts from the same seed, and so holds out the same frames."""
    job = replace(job, progress=for_part(job.progress, part))
    return job.fit(
        domain, Dataset(data) if isinstance(data, Stack) else data, np.random.default_rng(job.seed)
    )


def _model_of(guide: ReferenceGuide, job: TrainingJob, difference: ModelParts, n_frames: int) -> ModelParts:
    """Fit the guide's labels, once dynamics on drafts of the sum has brought them up to `n_frames`."""

    def fit_labels(job: TrainingJob) -> ModelParts:
        assert difference.held_out
        data = guide.everything(difference.stack)
        hold_out = np.isin(np.arange(len(data)), difference.held_out.frames)
        return _fit("the guide", difference.domain, data, replace(job, options={}, hold_out=hold_out))

    if job.is_draft:
        return fit_labels(job)
    rng = np.random.default_rng([job.seed, len(guide.positions)])
    for share in (1 / 3, 1):
        if (count := round(share * (n_frames - len(guide.positions)))) > 0:
            draft = fit_labels(replace(job, effort="draft"))
            guide.label(frames_like(as_model(_join(draft, difference, guide.name)), count, rng, job.progress))
            job = replace(job, warm_start=draft.potential)
    return fit_labels(replace(job, effort="after drafts"))


def _join(
    guide: ModelParts,
    difference: ModelParts,
    name: str,
    plain: ModelParts | None = None,
    order: np.ndarray | None = None,
) -> ModelParts:
    """Add a new difference to a new fit of the guide, or to a user's model with its atoms in this order.

    A new fit must have held out the frames that the difference did, under the same indices.
    """
    domain, data, held_out, share = difference.domain, difference.stack, difference.held_out, 0.0
    assert held_out
    if order is None:
        assert guide.held_out
        held_out, order = held_out.summed_with(guide.held_out), np.arange(domain.n_atoms)
    else:
        share = _share_unseen(Dataset(data.take(held_out.frames)), guide)
    seen = np.concatenate([data.positions, guide.geometries[:, order.argsort()]])
    potential, validation = difference.potential.finished(domain, held_out, seen)
    validation = validation.widened(np.sqrt(share) * guide.validation.threshold)
    return replace(difference, potential=potential, validation=validation, held_out=None).with_guide(
        replace(guide.without_walls(), is_draft=False), Guidance(name, order, share, _errors_of(plain))
    )


def _errors_of(plain: ModelParts | None) -> np.ndarray:
    return np.array([plain.validation.force_mae, plain.validation.energy_mae] if plain else [np.nan, np.nan])


def _share_unseen(held_out: Dataset, guide: ModelParts) -> float:
    """A guide is nearly exact at its own frames, and energies alone show little of its error in forces."""
    if not held_out.has_forces.any():
        return 1.0
    points = guide.domain.fingerprints([*held_out.stacks, *guide.seen])
    return float(np.mean(cdist(points[: len(held_out)], points[len(held_out) :]).min(axis=1) < _SAME_FRAME))


def _error(model: ModelParts) -> float:
    validation = model.validation
    return validation.force_mae if np.isfinite(validation.force_mae) else validation.energy_mae
