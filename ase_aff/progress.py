"""How long jobs report progress without printing."""

from collections.abc import Callable

# Called with the stage's name, the steps done, and the steps expected. A stage ends with done == total.
Progress = Callable[[str, int, int], None]


def silent(stage: str, done: int, total: int) -> None:
    """Report nothing."""
