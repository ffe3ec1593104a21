"""The choices that steer the loop."""

import math
from dataclasses import dataclass, replace
from numbers import Real

from ase_aff.arguments import check_seed, require_positive
from ase_aff.errors import AFFError
from ase_aff.training import check_size

DEFAULT_LABELS = 100
DEFAULT_TEMPERATURE_K = 300.0
DEFAULT_STABLE_TIME_PS = 20.0


@dataclass(frozen=True)
class Settings:
    """As `learn` describes them."""

    labels: int
    temperature_K: float
    threshold: float | None
    stable_time_ps: float | None
    target_error: float | None
    batch_size: int | None
    walkers: int
    timestep_fs: float
    seed: int
    check_labels: bool
    max_frames: int | None = None
    memory_limit_gb: float | None = None
    guide: str | None = None  # its name
    confine: float | None = None  # the sphere's radius in Å; 0 for none
    pressure_GPa: float | None = None  # None unless a cell may change

    def __post_init__(self) -> None:
        require_positive(labels=self.labels, batch_size=self.batch_size, walkers=self.walkers, whole=True)
        require_positive(
            temperature_K=self.temperature_K,
            threshold=self.threshold,
            stable_time_ps=self.stable_time_ps,
            target_error=self.target_error,
            timestep_fs=self.timestep_fs,
        )
        if not (
            self.pressure_GPa is None
            or isinstance(self.pressure_GPa, Real)
            and math.isfinite(self.pressure_GPa)
        ):
            raise AFFError(f"pressure_GPa must be a number, not {self.pressure_GPa!r}.")
        check_seed(self.seed)
        check_size(self.max_frames, self.memory_limit_gb)

    @property
    def may_stop_early(self) -> bool:
        return bool(self.threshold or self.target_error)

    def for_guide(self, labels: int) -> "Settings":
        """Those of the guide's own run, which spends its whole budget."""
        no_early_stop = replace(self, threshold=None, stable_time_ps=None, target_error=None)
        return replace(no_early_stop, labels=labels, batch_size=None, max_frames=None, check_labels=False)
