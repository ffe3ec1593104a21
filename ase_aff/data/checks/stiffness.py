"""How hard bonds pull back when stretched, which shows the sign and the unit of forces without energies."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.stats import rankdata

from ase_aff.data.checks.bonding import Bonding
from ase_aff.data.checks.finding import MANY_FRAMES
from ase_aff.data.dataset import Stack
from ase_aff.molecule.bonds import bonded_fraction

# Badger's rule (J. Chem. Phys. 2, 128, 1934): k = 11.6 eV Å / (r - d)³, with d split here between the two
# atoms by their rows of the periodic table. It is good to a factor of about two.
_BADGER = 11.6
_ROW_ENDS, _ROW_OFFSETS = (2, 10, 18, 36), np.array([0.0, 0.34, 0.6, 0.7, 0.85])
_LEAST_GAP = 0.3  # in Å, of r - d: keeps the rule finite for positions in a wrong unit
_SAMPLE = 1000  # frames, to bound the time
# Only a pair close in this share of the frames is a spring. A breaking bond pulls less as it stretches.
_LASTING = 0.9
# In Å. In a rigid or a relaxed scan the bonds change by less, and say nothing.
_STILL = 2e-4
_DECIMALS = 4  # of Å, to which copies of a frame agree
# Spreads are taken between these quantiles, so that a few wild frames change nothing.
_LOW, _HIGH = 0.15, 0.85
# The sign is clear if this share of the bonds shows it, by a strong rank correlation of length and tension.
_MOST, _STRONG = 0.75, 0.5
# In hot, flexible molecules the correlations are weak, but this many modes rule out chance.
_WEAK, _MANY_MODES = 0.25, 5
# Along one path, of fewer modes than this, everything is correlated by no law of bonds, so many must agree.
_ONE_PATH, _MANY_BONDS = 1.5, 8
# Tensions that fall by this factor mark a relaxation, which follows the softest motions.
_RELAXING = 5
# In Å. The rule overrates longer bonds, which are those of metals.
_METALLIC = 2.0


@dataclass(frozen=True)
class Stiffness:
    ratio: float = 1.0  # of the bonds' stiffness to the usual one; negative for gradients
    clear: bool = False  # whether the frames show it beyond doubt
    may_be_soft: bool = False  # whether clean data of this sort can give a ratio well below 1
    reactive: bool = False  # whether other bonds form or break meanwhile

    @classmethod
    def of(cls, data: Stack) -> Self:
        step = 1 + len(data) // _SAMPLE
        positions, forces = data.positions[::step], data.forces[::step]
        first, second = np.nonzero(np.triu(bonded_fraction(data.numbers, positions) > _LASTING))
        vectors = positions[:, second] - positions[:, first]
        lengths = np.linalg.norm(vectors, axis=2)
        tensions = ((forces[:, first] - forces[:, second]) * vectors).sum(axis=2) / (2 * lengths)
        moving = (_spread(lengths) > _STILL) & (_spread(tensions) > 0)
        distinct = len(np.unique(lengths.round(_DECIMALS), axis=0))
        if not moving.any():
            return cls()
        offsets = _ROW_OFFSETS[np.searchsorted(_ROW_ENDS, data.numbers)]
        gaps = np.median(lengths, axis=0) - offsets[first] - offsets[second]
        usual = _BADGER / np.maximum(gaps, _LEAST_GAP) ** 3
        lengths, tensions, usual = lengths[:, moving], tensions[:, moving], usual[moving]
        ranks = [rankdata(values, axis=0) - (len(values) + 1) / 2 for values in (lengths, tensions)]
        unit_ranks = [rank / np.linalg.norm(rank, axis=0) for rank in ranks]
        correlations = (unit_ranks[0] * unit_ranks[1]).sum(axis=0)
        ratio = float(np.median(correlations * _spread(tensions) / _spread(lengths) / usual))
        agreeing = np.sign(ratio) * correlations > _STRONG
        modes = len(usual) ** 2 / np.square(unit_ranks[0].T @ unit_ranks[0]).sum()
        one_path = modes < _ONE_PATH and len(data.numbers) > 2
        enough = distinct * len(usual) >= MANY_FRAMES and (not one_path or agreeing.sum() >= _MANY_BONDS)
        weakest, strongest = np.quantile(np.abs(tensions).mean(axis=1), [_LOW, _HIGH])
        may_be_soft = (
            one_path or strongest > _RELAXING * weakest or np.median(np.median(lengths, axis=0)) > _METALLIC
        )
        many = modes >= _MANY_MODES and (np.sign(ratio) * correlations > _WEAK).mean() >= _MOST
        clear = many or enough and agreeing.mean() >= _MOST
        return cls(ratio, bool(clear), bool(may_be_soft), Bonding.of(data.numbers, positions).reactive)


def _spread(values: np.ndarray) -> np.ndarray:
    low, high = np.quantile(values, [_LOW, _HIGH], axis=0)
    return high - low
