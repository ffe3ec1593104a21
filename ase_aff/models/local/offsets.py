"""The energy that each element brings to a frame, as far as the frames' compositions can tell."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ase_aff.models.local.examples import ENERGY, Example, compositions

_LEAST_DOUBT = 3.0  # eV for each atom added or taken away, which is about a cohesive energy


@dataclass(frozen=True, eq=False)
class Offsets:
    """
    Attributes:
        energies: (E,) in eV; of those that fit the frames, the smallest.
        unknown: (E, E) the projection onto the changes of composition that no frame's energy shows.
    """

    energies: np.ndarray
    unknown: np.ndarray

    @classmethod
    def of(cls, examples: list[Example], n_elements: int) -> Self:
        energies = np.array([example.labels[ENERGY] for example in examples])
        known = np.isfinite(energies)
        counts = compositions(examples, n_elements)[known]
        sizes = counts.sum(axis=1)
        shares = counts / sizes[:, None]
        inverse = np.linalg.pinv(shares, rcond=1e-10)
        unknown = np.eye(n_elements) - inverse @ shares
        return cls(inverse @ (energies[known] / sizes), np.where(np.abs(unknown) < 1e-10, 0, unknown))

    def removed_from(self, example: Example) -> Example:
        labels = example.labels.copy()
        labels[ENERGY] -= self.energies[example.elements].sum()
        return replace(example, labels=labels)

    def doubt(self, elements: np.ndarray) -> float:
        """The standard deviation in eV of the offsets of these elements (N,); 0 for a known mixture."""
        unseen = np.linalg.norm(self.unknown @ np.bincount(elements, minlength=len(self.energies)))
        return float(unseen * max(_LEAST_DOUBT, np.abs(self.energies).max()))
