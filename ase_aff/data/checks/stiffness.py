"""How hard bonds pull back when stretched, which shows the sign and the unit of forces without energies."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.stats import rankdata

from ase_aff.data.dataset import Dataset
from ase_aff.molecule.bonds import bonded_fraction

# Badger's rule (J. Chem. Phys. 2, 128, 1934): k = 11.6 eV Å / (r - d)³, with d split here between the two
# atoms by their rows of the periodic table. It is good to a factor of about two.
_BADGER = 11.6
_ROW_ENDS, _ROW_OFFSETS = (2, 10, 18, 36), np.array([0.0, 0.34, 0.6, 0.7, 0.85])
_SAMPLE = 1000


@dataclass(frozen=True)
class Stiffness:
    ratio: float = 1.0  # of the bonds' stiffness to the usual one; negative for gradients
    clear: bool = False  # whether the frames show it beyond doubt
    may_be_soft: bool = False  # whether clean data of this sort can give a ratio well below 1
    n_frames: int = 0  # that differ

    @classmethod
    def of(cls, data: Dataset) -> Self:
        step = 1 + len(data) // _SAMPLE
        positions, forces = data.positions[::step], data.forces[::step]
        first, second = np.nonzero(np.triu(bonded_fraction(data.numbers, positions) > 0.9))
        vectors = positions[:, second] - positions[:, first]
        lengths = np.linalg.norm(vectors, axis=2)
        tensions = ((forces[:, first] - forces[:, second]) * vectors).sum(axis=2) / (2 * lengths)
        # In a rigid or a relaxed scan the bonds hardly change, and say nothing.
        moving = (_spread(lengths) > 2e-4) & (_spread(tensions) > 0)
        distinct = len(np.unique(lengths.round(4), axis=0))
        if not moving.any() or distinct < 3:
            return cls()
        offsets = _ROW_OFFSETS[np.searchsorted(_ROW_ENDS, data.numbers)]
        usual = _BADGER / np.maximum(np.median(lengths, axis=0) - offsets[first] - offsets[second], 0.3) ** 3
        lengths, tensions, usual = lengths[:, moving], tensions[:, moving], usual[moving]
        # Ranks and quantiles, so that a few wild frames change nothing.
        ranks = [rankdata(values, axis=0) - (len(values) + 1) / 2 for values in (lengths, tensions)]
        unit_ranks = [rank / np.linalg.norm(rank, axis=0) for rank in ranks]
        correlations = (unit_ranks[0] * unit_ranks[1]).sum(axis=0)
        ratio = float(np.median(correlations * _spread(tensions) / _spread(lengths) / usual))
        agreeing = np.sign(ratio) * correlations > 0.5
        # Along one path every quantity is correlated with every other, by no law of bonds.
        modes = len(usual) ** 2 / np.square(unit_ranks[0].T @ unit_ranks[0]).sum()
        one_path = modes < 1.5 and len(data.numbers) > 2
        enough = distinct * len(usual) >= 20 and (not one_path or agreeing.sum() >= 8)
        # A relaxation follows the softest motions, and the rule overrates the bonds of metals.
        weakest, strongest = np.quantile(np.abs(tensions).mean(axis=1), [0.15, 0.85])
        may_be_soft = one_path or strongest > 5 * weakest or np.median(np.median(lengths, axis=0)) > 2.0
        # In hot, flexible molecules each bond's evidence is weak, but there are many.
        many = (
            modes >= 5
            and distinct * len(usual) >= 200
            and (np.sign(ratio) * correlations > 0.25).mean() >= 0.75
        )
        return cls(ratio, bool(many or enough and agreeing.mean() >= 0.75), bool(may_be_soft), distinct)


def _spread(values: np.ndarray) -> np.ndarray:
    low, high = np.quantile(values, [0.15, 0.85], axis=0)
    return high - low
