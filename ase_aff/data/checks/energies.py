"""Energies held against those that the forces imply."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.spatial.distance import cdist
from scipy.stats import rankdata

from ase_aff.data.checks.finding import GROUP, MANY_FRAMES, SOME_FRAMES, Finding, name_frames
from ase_aff.data.checks.jumps import check_levels
from ase_aff.data.checks.rough_fit import RoughFit
from ase_aff.data.checks.unit_advice import unit_advice
from ase_aff.data.dataset import Stack
from ase_aff.molecule.fingerprints import fingerprints
from ase_aff.wording import counted

_SAMPLE = 400  # frames, to bound the time
_DECIMALS = 6  # of eV, to which copies of a frame agree
# Each frame is compared with this many of similar shape, but never with more than this share of the frames.
_NEIGHBOURS, _NEARBY = 8, 1 / 3
# A low quantile of differences is unmoved even if half of the pairs straddle a jump.
_TYPICAL = 0.3
_TYPICAL_OF_NORMAL = 0.545  # that quantile for the difference of two standard normal numbers
_TINY = 1e-12  # keeps ratios finite

# The energies' slope against the rough fit's.
# Two rough fits whose `doubt` is larger have nothing in common, and so say nothing of the labels.
_USELESS = 1.2
# The `scatter` that chance does not give: less for few frames, and none is small enough for the fewest.
_CLEAR_SCATTER, _SCATTER_PER_FRAME, _FEWEST_FOR_SLOPE = 0.6, 0.025, 6
# Bohr for Å makes a factor of 1.89, and the closest energy units 4.2. Few clean frames can reach 2.
_DOUBTFUL_FACTOR, _CERTAIN_FACTOR = 1.6, 2.5
_CLOSE_SCATTER = 0.35  # fixes the slope well enough to be certain of the smaller factor too

# Energies that are unrelated to the forces. Shuffling gives a `scatter` near 1 and a `correlation` near 0.
_UNRELATED_SCATTER, _UNRELATED_CORRELATION = 0.65, 0.55
_STEP = 1.0  # in Å: the forces that the rough fit misses do work between similar frames, over this length

# The slope is taken on each side of a jump: a gap in the residuals of this many eV, and times their spread.
_JUMP, _WELL_CLEAR = 0.4, 3

# In eV. A scan that breaks a triple bond spans less.
_WIDEST_SPAN, _SPAN_PER_ATOM = 12.0, 0.5

# Where bonds form and break.
_REACTIVE_FACTOR = 3.2  # between the 2.4 that a clean mixture of isomers has given, and the closest units
_WELL_FITTED = 0.25  # the misfit, as a share of the forces, of a rough fit that does not understate energies


@dataclass(frozen=True)
class EnergyFit:
    """How differences of energy between frames of similar shape compare with the rough fit's."""

    frames: np.ndarray  # the distinct frames that were compared
    slope: float  # the labels' differences over the rough fit's
    scatter: float  # about that slope, as a share of the labels' differences: near 1 if they are unrelated
    doubt: float  # the same between two rough fits that share no frame
    noise: float  # in eV: the standard deviation of the labels about the rough fit, leaving out any jump
    correlation: float  # Spearman's, of the energies themselves

    @classmethod
    def of(cls, data: Stack, rough: RoughFit) -> Self | None:
        """None if too few frames have energies."""
        frames = np.flatnonzero(np.isfinite(data.energies))
        # At random, since a stride could fall in step with a fault.
        frames = np.sort(np.random.default_rng(0).permutation(frames)[:_SAMPLE])
        frames = frames[np.sort(np.unique(rough.energies[frames].round(_DECIMALS), return_index=True)[1])]
        if len(frames) < GROUP:
            return None
        points = fingerprints(data.positions[frames])
        neighbours = min(_NEIGHBOURS, int(_NEARBY * len(frames)))
        nearest = np.argsort(cdist(points, points), axis=1)[:, 1 : 1 + neighbours]
        pairs = frames[np.array([np.repeat(np.arange(len(frames)), neighbours), nearest.ravel()])]
        above = data.energies - rough.energies > _level_of_jump((data.energies - rough.energies)[frames])
        level = pairs[:, above[pairs[0]] == above[pairs[1]]]
        level = level if level.size else pairs
        given, implied, halves = (
            np.diff(values[level], axis=0)[0]
            for values in (data.energies, rough.energies, rough.other_energies)
        )
        larger = frames[above[frames] == (above[frames].mean() > 0.5)]
        ranks = rankdata([data.energies[larger], rough.energies[larger]], axis=1) - (len(larger) + 1) / 2
        is_large = np.abs(implied) >= np.median(np.abs(implied))
        slope = float(np.median(given[is_large] / implied[is_large]))
        return cls(
            frames,
            slope,
            scatter=_typical(given - slope * implied) / _typical(given),
            doubt=_typical(halves[:, 0] - halves[:, 1]) / _typical(implied),
            noise=_typical(given - implied) / _TYPICAL_OF_NORMAL,
            correlation=float(ranks[0] @ ranks[1] / (ranks[1] @ ranks[1])),
        )

    @property
    def clear(self) -> bool:
        """Whether the energies follow the rough fit too closely for chance, so that the slope counts."""
        count = len(self.frames)
        close = self.scatter < min(_CLEAR_SCATTER, _SCATTER_PER_FRAME * count)
        return count >= _FEWEST_FOR_SLOPE and self.doubt < _USELESS and close


def check_energies(data: Stack, rough: RoughFit, fit: EnergyFit) -> Iterator[Finding]:
    factor = max(fit.slope, 1 / fit.slope) if fit.clear else 1.0
    if fit.clear and fit.slope < 0:
        yield Finding(
            True,
            "The energies fall where the forces say that they rise. If gradients were given for forces, "
            "read them with --gradients (gradients=True); otherwise the energies have the wrong sign.",
        )
    elif factor > _innocent_factor(rough, fit):
        yield Finding(
            factor > _CERTAIN_FACTOR or fit.scatter < _CLOSE_SCATTER,
            f"The energies vary {fit.slope:.3g} times as much as the forces imply, so the two seem to be in "
            f"different units. {unit_advice(1.0, fit.slope)}",
        )
    elif mismatch := _mismatch(data, rough, fit):
        yield mismatch
    else:
        yield from check_levels(data, rough, fit.frames)


def check_lone_energies(data: Stack) -> Iterator[Finding]:
    """Frames without forces, of which only a gross offset from the others can be told."""
    known = np.isfinite(data.energies)
    anchors = known & data.has_forces if (known & data.has_forces).any() else known
    if not anchors.any():
        return
    gaps = np.abs(data.energies - np.quantile(data.energies[anchors], 0.5, method="lower"))
    astray = np.flatnonzero(~data.has_forces & (gaps > max(_WIDEST_SPAN, _SPAN_PER_ATOM * len(data.numbers))))
    if len(astray):
        yield Finding(
            True,
            f"The energies of {counted(len(astray), 'frame')} without forces are up to "
            f"{gaps[astray].max():.3g} eV from the others': {name_frames(data.origins, astray)}. They seem "
            "to be of another level of theory or in another unit. To join two levels, train on the higher "
            "with the lower as --guide.",
        )


def _innocent_factor(rough: RoughFit, fit: EnergyFit) -> float:
    """How far from 1 the slope of clean labels can be."""
    # Along a reaction path even a close rough fit may overstate the differences, which lowers the slope.
    if rough.bonding.reactive and (fit.slope < 1 or rough.unexplained > _WELL_FITTED):
        return _REACTIVE_FACTOR
    return _DOUBTFUL_FACTOR if len(fit.frames) >= MANY_FRAMES else _CERTAIN_FACTOR


def _typical(differences: np.ndarray) -> float:
    return float(np.quantile(np.abs(differences), _TYPICAL)) + _TINY


def _level_of_jump(residuals: np.ndarray) -> float:
    """The middle of a gap that parts the residuals into two tight groups, or else infinity."""
    inner = np.sort(residuals)[1:-1]
    if len(inner) <= GROUP:
        return np.inf
    below, above = np.split(inner, [np.diff(inner).argmax() + 1])
    gap = above[0] - below[-1]
    spread = max(below.std(), above.std())
    return below[-1] + gap / 2 if gap > max(_JUMP, _WELL_CLEAR * spread) else np.inf


def _mismatch(data: Stack, rough: RoughFit, fit: EnergyFit) -> Finding | None:
    if len(fit.frames) < SOME_FRAMES or fit.doubt >= _USELESS:
        return None
    given = data.energies[fit.frames]
    if np.ptp(given) == 0:
        return Finding(
            True, f"Every frame has the same energy, {given[0]:g} eV. Name the right one with --energy-key."
        )
    if fit.scatter < _UNRELATED_SCATTER or fit.correlation > _UNRELATED_CORRELATION:
        return None
    # Few frames of a reaction have no neighbours with the same bonds.
    if rough.bonding.reactive and len(fit.frames) < MANY_FRAMES:
        return None
    # Energies that vary by no more than the rough fit's error need not follow it.
    if fit.noise < _STEP * np.median(rough.misfits):
        return None
    return Finding(
        len(fit.frames) >= MANY_FRAMES,
        "The energies do not go with the forces: frames that the forces put higher in energy are not "
        "labelled higher. They may be shuffled or shifted against the geometries, or be another quantity, "
        "such as the total energy of a run. Pair each geometry with its own potential energy, or name that "
        "with --energy-key.",
    )
