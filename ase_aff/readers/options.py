"""The keywords of `read_frames`, as one value."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ase_aff.data.units import Units
from ase_aff.errors import AFFError


@dataclass(frozen=True, kw_only=True)
class ReadingOptions:
    energy_unit: str | None = None
    length_unit: str | None = None
    forces_unit: str | None = None
    energy_key: str | None = None
    forces_key: str | None = None
    dipole_unit: str | None = None
    dipole_key: str | None = None
    stress_unit: str | None = None
    stress_key: str | None = None
    gradients: bool = False
    formula: str | None = None
    job: int | Iterable[int] | None = None
    theory: str | None = None
    same_theory: bool = False
    skip_bad: bool = False

    def __post_init__(self) -> None:
        if not all(isinstance(number, int | np.integer) and number > 0 for number in self.jobs):
            raise AFFError(f"A job is chosen by its number, counted from 1, not by {self.job!r}.")

    @cached_property
    def jobs(self) -> list[int]:
        if self.job is None:
            return []
        return list(self.job) if isinstance(self.job, Iterable) else [self.job]

    @property
    def units(self) -> Units:
        return Units.parse(
            self.energy_unit, self.length_unit, self.forces_unit, self.dipole_unit, self.stress_unit
        )

    @cached_property
    def keys(self) -> dict[str, str]:
        """The keys that are named, by their label."""
        keys = {
            "energy": self.energy_key,
            "forces": self.forces_key,
            "dipole": self.dipole_key,
            "stress": self.stress_key,
        }
        return {label: key for label, key in keys.items() if key is not None}
