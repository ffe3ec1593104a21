"""Fitting the difference from a guide, a model of the guide, and a plain model to hold them against."""

import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ase_aff.data.dataset import Dataset
from ase_aff.errors import AFFWarning
from ase_aff.guides.generation import frames_like
from ase_aff.guides.sources import Guide, ModelGuide, ReferenceGuide
from ase_aff.models.base import Model
from ase_aff.models.conservative import ConservativeModel, fit
from ase_aff.models.guided import GuidedModel, held_out_frames, parts_of
from ase_aff.molecule.structure import Molecule
from ase_aff.progress import Progress
from ase_aff.wording import in_milli

# The model of the guide must be better than the difference, and each of its frames slows every step.
_FRAMES_PER_FREEDOM, _USUAL_FRAMES, _FRAMES_PER_PAID = 30, 360, 3


def frames_for_guide(n_atoms: int, n_paid: int) -> int:
    """How many of a cheap reference's labels its model should have."""
    usual = min(_FRAMES_PER_FREEDOM * max(3 * n_atoms - 6, 1), _USUAL_FRAMES)
    return max(usual, _FRAMES_PER_PAID * n_paid)


def fit_guided(
    molecule: Molecule,
    paid: Dataset,
    guide: Guide,
    *,
    n_guide_frames: int,
    seed: int,
    progress: Progress,
    warm_start: Model | None,
    **options: Any,
) -> Model:
    """The guided model, or a plain one if that does better on held-out frames. A draft is always guided.

    The options are those of the conservative `fit`.
    """
    job = _Job(molecule, paid, seed, progress, options)
    earlier_guide, earlier_difference = parts_of(warm_start)
    of_guide = guide.labels_at(paid)
    gaps = replace(paid, forces=paid.forces - of_guide.forces, energies=paid.energies - of_guide.energies)
    difference = job.fit("the difference", gaps, warm_start=earlier_difference, walls=False)
    model: Model | None = None
    plain = None if job.is_draft else job.fit("without the guide", paid, warm_start=earlier_guide)
    # The sum is no better than its difference, so a guide that loses here is not worth modelling.
    if plain is None or _error(difference) < _error(plain):
        if isinstance(guide, ModelGuide):
            model = job.join(guide.model, difference, name=guide.name, order=guide.order, unguided=plain)
        else:
            start = earlier_guide or (plain if paid.has_forces.any() else None)
            modelled = _model_of(guide, job, difference, n_guide_frames, start)
            model = job.join(modelled, difference, name=guide.name, unguided=plain)
    if isinstance(guide, ReferenceGuide):
        guide.report_failures()
    if model is not None and (plain is None or _error(model) < _error(plain)):
        return model
    assert plain is not None
    kind, unit = ("force", "meV/Å") if np.isfinite(plain.validation.force_mae) else ("energy", "meV")
    warnings.warn(
        f"The guide does not help, and is left out: the held-out {kind} error is "
        f"{in_milli(_error(model or difference))} {unit} with it and {in_milli(_error(plain))} without. If "
        "that is unexpected, check the labels' units, charge and spin.",
        AFFWarning,
        stacklevel=4,
    )
    return plain


@dataclass(frozen=True)
class _Job:
    """What all the fits share. Each starts from the same seed, and so holds out the same paid frames."""

    molecule: Molecule
    paid: Dataset
    seed: int
    progress: Progress
    options: dict[str, Any]

    @property
    def is_draft(self) -> bool:
        return self.options.get("effort") == "draft"

    def fit(self, part: str, data: Dataset, **changes: Any) -> ConservativeModel:
        return fit(
            self.molecule,
            data,
            rng=np.random.default_rng(self.seed),
            progress=lambda stage, done, total: self.progress(f"{stage} ({part})", done, total),
            **self.options | changes,
        )

    def join(self, guide: Model, difference: ConservativeModel, **about: Any) -> GuidedModel:
        return GuidedModel.of(self.paid, guide, difference, walls=self.options.get("walls", True), **about)


def _model_of(
    guide: ReferenceGuide, job: _Job, difference: ConservativeModel, n_frames: int, start: Model | None
) -> Model:
    """Fit the guide's labels, once dynamics on drafts of the sum has brought them up to `n_frames`."""

    def fitted(start: Model | None, **changes: Any) -> Model:
        data = guide.everything(job.paid)
        hold_out = np.isin(np.arange(len(data)), held_out_frames(difference))
        return job.fit(
            "the guide", data, warm_start=start, hold_out=hold_out, walls=False, solver="auto", **changes
        )

    rng = np.random.default_rng([job.seed, len(guide.positions)])
    for share in () if job.is_draft else (1 / 3, 1):
        if (count := round(share * (n_frames - len(guide.positions)))) > 0:
            start = fitted(start, effort="draft")
            rough = GuidedModel.of(job.paid, start, difference, name=guide.name)
            guide.label(frames_like(rough, count, rng, job.progress))
    return fitted(start, effort="draft" if job.is_draft else "after drafts")


def _error(model: Model) -> float:
    validation = model.validation
    return validation.force_mae if np.isfinite(validation.force_mae) else validation.energy_mae
