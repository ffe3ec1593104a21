"""What a check reports, and how much evidence it needs."""

import re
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

    def of_one_file(self) -> "Finding":
        advice = "Other files are not affected, so mend that one with `ase-aff convert`."
        return Finding(self.certain, f"{self.message} {advice}")


def by_file(origins: Iterable[str]) -> dict[str, list[int]]:
    """The frames of each file. An origin reads "frame 3 of run.xyz", or only "frame 3"."""
    files: dict[str, list[int]] = {}
    for index, origin in enumerate(origins):
        files.setdefault(re.sub(r"^frame \d+( of )?", "", origin) or "the Atoms given", []).append(index)
    return files


def name_frames(origins: Sequence[str], indices: Iterable[int]) -> str:
    return listed([origins[index] for index in indices])
