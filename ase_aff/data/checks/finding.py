"""What a check reports."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from ase_aff.data.consistency import listed


class Finding(NamedTuple):
    certain: bool  # whether it stops training
    message: str


def name_frames(origins: Sequence[str], indices: Iterable[int]) -> str:
    return listed([origins[index] for index in indices])
