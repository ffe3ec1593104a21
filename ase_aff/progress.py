"""How long jobs report progress without printing."""

from collections.abc import Callable

# Called with the stage's name, the steps done, and the steps expected. A stage ends with done == total.
Progress = Callable[[str, int, int], None]


def silent(stage: str, done: int, total: int) -> None:
    """Report nothing."""


def for_part(progress: Progress, part: str) -> Progress:
    """The same, with each stage said to be of one part of the work."""
    return lambda stage, done, total: progress(f"{stage} ({part})", done, total)
