"""What the parts of the loop share."""

import logging
import warnings
from dataclasses import dataclass

import numpy as np

from ase_aff.errors import AFFWarning
from ase_aff.guides.sources import Guide
from ase_aff.labelling.folder import RunFolder
from ase_aff.learning.explorers.targets import Targets
from ase_aff.learning.settings import Settings
from ase_aff.models.methods import DEFAULT_METHOD, LOCAL_METHOD, Method
from ase_aff.progress import Progress


@dataclass(frozen=True)
class Run:
    """One call of `learn`. All that changes is kept in the folder, so a resumed run is like any other."""

    folder: RunFolder
    targets: Targets
    settings: Settings
    progress: Progress
    workers: int = 1
    guide: Guide | None = None

    @property
    def remaining(self) -> int:
        """The labels left in the budget."""
        return max(0, self.settings.labels - self.folder.n_computed)

    @property
    def method(self) -> Method:
        return LOCAL_METHOD if self.targets.is_periodic else DEFAULT_METHOD

    def rng(self) -> np.random.Generator:
        """A new generator that depends only on where the run stands."""
        return np.random.default_rng([self.settings.seed, self.folder.state.requested])

    def warn(self, message: str, stacklevel: int) -> None:
        """Warn as `warnings.warn` does, and in run.log."""
        self.folder.log(f"Warning: {message}", logging.DEBUG)
        warnings.warn(message, AFFWarning, stacklevel=stacklevel + 1)
