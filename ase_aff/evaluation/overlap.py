"""Finding test frames that the model has as good as seen."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from ase_aff.data.selection import independent_spacing
from ase_aff.domains.base import Domain
from ase_aff.geometry.geometries import Geometries
from ase_aff.wording import listed

_SAME = 5e-6  # between fingerprints, in 1/Å: what a text file's rounding leaves
_CHANCE = 0.01  # that a set of independent test frames has one that passes for a near copy
_MOST_DIMENSIONS = 8  # a few soft motions set the distance between frames, however many atoms there are


@dataclass(frozen=True)
class Overlap:
    """Indices of test frames, compared under any rigid motion and renumbering."""

    in_training_set: tuple[int, ...]
    near_copies: tuple[int, ...]

    def warnings(self, n_frames: int) -> list[str]:
        kinds = {
            "in the training set": self.in_training_set,
            "near copies of training frames": self.near_copies,
        }
        return [
            f"{len(indices)} of {n_frames} test frames are {kind} "
            f"({listed([f'frame {index}' for index in indices], 3)}), "
            "so the errors are smaller than they would be on new frames. Test on a separate run, or on a "
            "later part of the same one."
            for kind, indices in kinds.items()
            if indices
        ]


def find_overlap(domain: Domain, training: Sequence[Geometries], test: Sequence[Geometries]) -> Overlap:
    """A near copy is far closer to a training frame than independent frames come by chance."""
    known, new = np.split(domain.fingerprints([*training, *test]), [sum(map(len, training))])
    distances = KDTree(known).query(new)[0]
    freedoms = domain.freedoms
    centred = known - known.mean(axis=0)
    variances = np.cumsum(np.square(np.linalg.svd(centred, compute_uv=False)))
    dimensions = min(int(np.searchsorted(variances, 0.95 * variances[-1])) + 1, freedoms, _MOST_DIMENSIONS)
    near = independent_spacing(centred, freedoms) * (_CHANCE / len(new)) ** (1 / dimensions)
    if len(training) > 1:  # so varied a set says nothing of how near its frames come by chance
        near = 0
    return Overlap(
        tuple(np.flatnonzero(distances <= _SAME).tolist()),
        tuple(np.flatnonzero((distances > _SAME) & (distances < near)).tolist()),
    )
