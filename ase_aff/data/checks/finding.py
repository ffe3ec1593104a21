"""What a check reports, and how much evidence it needs."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from ase_aff.wording import listed

# With fewer frames, the rest cannot show that one is odd.
SOME_FRAMES = 10
# With fewer, clean frames can be out by a factor of two, or look unrelated to their labels, by chance.
MANY_FRAMES = 20
# A fault in this share of the frames is the data set's, and no accident of single calculations.
WIDESPREAD = 0.1
# The fewest frames that make a pattern.
GROUP = 3


class Finding(NamedTuple):
    certain: bool  # whether it stops training
    message: str


def name_frames(origins: Sequence[str], indices: Iterable[int]) -> str:
    return listed([origins[index] for index in indices])
