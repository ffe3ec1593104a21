"""What is asked of a fit, and handing that to its method."""

from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from ase_aff.data.dataset import Dataset
from ase_aff.domains.base import Domain
from ase_aff.models.methods import DEFAULT_METHOD, Method
from ase_aff.models.parts import ModelParts
from ase_aff.models.potential import Potential
from ase_aff.progress import Progress, silent

Effort = Literal["usual", "draft", "after drafts"]


@dataclass(frozen=True, eq=False, kw_only=True)
class TrainingJob:
    """The arguments of `train`, once they are checked.

    Attributes:
        options: The method's own.
        memory_limit: The bytes to plan for.
        warm_start: An earlier potential, from whose hyperparameters to start.
        effort: How long to tune. A draft also takes its held-out errors as they come.
        hold_out: (M,) booleans: the frames to hold out before any others.
    """

    method: Method = DEFAULT_METHOD
    options: dict[str, Any] = field(default_factory=dict)
    seed: int
    memory_limit: int
    max_frames: int | None = None
    check_labels: bool = False
    progress: Progress = silent
    warm_start: Potential | None = None
    effort: Effort = "usual"
    hold_out: np.ndarray | None = None

    @property
    def is_draft(self) -> bool:
        return self.effort == "draft"

    def fit(self, domain: Domain, data: Dataset, rng: np.random.Generator) -> ModelParts:
        """Fit all of the frames."""
        potential, validation, held_out = self.method.package.fit(domain, data, self, rng, **self.options)
        return ModelParts(self.method, domain, data, potential, validation, self.is_draft, held_out)


def notice_before(domain: Domain, method: Method = DEFAULT_METHOD) -> str:
    """What the method warns of before it is trained for this domain, or ""."""
    return method.package.notice_before(domain) if hasattr(method.package, "notice_before") else ""


def notice_after(model: ModelParts) -> str:
    """What its method warns of in a new model, or ""."""
    package = model.method.package
    return package.notice_after(model) if hasattr(package, "notice_after") else ""
