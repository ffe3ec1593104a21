"""Labelled frames of one molecule, as arrays."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np


@dataclass(frozen=True, eq=False)
class Dataset:
    """Unwrapped frames in one atom order, in eV and Å."""

    numbers: np.ndarray  # (atoms,)
    positions: np.ndarray  # (frames, atoms, 3)
    forces: np.ndarray  # (frames, atoms, 3)
    energies: np.ndarray  # (frames,), NaN where a frame has none
    origins: tuple[str, ...]  # where each frame came from, as messages name it
    theory: str = ""  # the level of theory, where the files state it

    def __len__(self) -> int:
        return len(self.positions)

    def take(self, indices: Sequence[int] | np.ndarray) -> "Dataset":
        """The given frames, in the given order."""
        chosen = np.asarray(indices, dtype=int)
        return replace(
            self,
            positions=self.positions[chosen],
            forces=self.forces[chosen],
            energies=self.energies[chosen],
            origins=tuple(self.origins[index] for index in chosen),
        )
