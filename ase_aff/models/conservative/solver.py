"""What training asks of a way to solve K α = y, eq. 5."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import ClassVar, NamedTuple

import numpy as np

from ase_aff.models.conservative.covariance import Plan
from ase_aff.models.conservative.kernel import Kernel
from ase_aff.models.conservative.observations import Observations
from ase_aff.progress import Progress


class Problem(NamedTuple):
    """K α = y for these frames, of which the last form blocks of the sizes `held_out`."""

    kernel: Kernel
    plan: Plan
    frames: Observations
    pe_sets: Sequence[Sequence[int]]
    held_out: Sequence[int]


class Solver(ABC):
    """Finds the duals, and with them the errors on held-out frames. `sizing.SOLVERS` lists the solvers.

    Attributes:
        name: What users, and the model file, call it.
        tunes_on_held_out: Whether the hyperparameters are fitted to the held-out frames too. They must be
            if the solver may hold out every frame in turn.
    """

    name: ClassVar[str]
    tunes_on_held_out: ClassVar[bool]

    @abstractmethod
    def memory(self, n_atoms: int, n_frames: int) -> float:
        """The bytes that its own arrays take at their peak."""

    @abstractmethod
    def blocks_to_hold_out(self, sizes: Sequence[int]) -> int:
        """How many to hold out, from the first on, of blocks with these numbers of frames."""

    @abstractmethod
    def solve(self, problem: Problem, progress: Progress) -> tuple[np.ndarray, np.ndarray]:
        """Fit all the frames.

        Returns:
            The duals (M, C), and the residuals (sum(held_out), C) of the last frames: each one's labels,
            less the prediction of a fit without its block.

        Raises:
            LinAlgError: If rounding leaves K not positive definite. More noise mends that.
        """


def blocks_to_reach(n_frames: int, sizes: Sequence[int]) -> int:
    """How many of the first blocks it takes to have so many frames, or all of them."""
    return min(int(np.searchsorted(np.cumsum(sizes), n_frames)) + 1, len(sizes))


def independent_components(n_atoms: int) -> int:
    """About how many rows of K a frame has: its internal degrees of freedom, and its energy."""
    return max(3 * n_atoms - 5, 2)
