"""Energies held against those that the forces imply."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.spatial.distance import cdist
from scipy.stats import rankdata

from ase_aff.data.checks.finding import GROUP, MANY_FRAMES, SOME_FRAMES, Finding, name_frames
from ase_aff.data.checks.sketch import Sketch
from ase_aff.data.checks.unit_advice import unit_advice
from ase_aff.data.consistency import counted
from ase_aff.data.dataset import Dataset
from ase_aff.data.selection import fingerprints

_SAMPLE = 400  # frames, to bound the time
_DECIMALS = 6  # of eV, to which copies of a frame agree
# Each frame is compared with this many of similar shape, but never with more than this share of the frames.
_NEIGHBOURS, _NEARBY = 8, 1 / 3
# A low quantile of differences is unmoved even if half of the pairs straddle a jump.
_TYPICAL = 0.3
_TYPICAL_OF_NORMAL = 0.545  # that quantile for the difference of two standard normal numbers
_TINY = 1e-12  # keeps ratios finite

# The energies' slope against the sketch's.
# Two sketches whose `doubt` is larger have nothing in common, and so say nothing of the labels.
_USELESS = 1.2
# The `scatter` that chance does not give: less for few frames, and none is small enough for the fewest.
_CLEAR_SCATTER, _SCATTER_PER_FRAME, _FEWEST_FOR_SLOPE = 0.6, 0.025, 6
# Bohr for Å makes a factor of 1.89, and the closest energy units 4.2. Few clean frames can reach 2.
_DOUBTFUL_FACTOR, _CERTAIN_FACTOR = 1.6, 2.5
_CLOSE_SCATTER = 0.35  # fixes the slope well enough to be certain of the smaller factor too

# Energies that are unrelated to the forces. Shuffling gives a `scatter` near 1 and a `correlation` near 0.
_UNRELATED_SCATTER, _UNRELATED_CORRELATION = 0.65, 0.55

# Jumps and outliers.
# In eV. The sketch may misplace a conformer, or a frame far from the rest, by about this much.
_CONFORMER_GAP = 0.4
_SMALL_MOLECULE = 30  # atoms. Beyond it, the misplacements of a molecule's many parts add up.
_CERTAIN_GAP = 3.0  # in eV: more than the sketch misplaces any frame, even from a handful
# In standard deviations: the sketch's errors have long tails, and no clean frame of thousands may be named.
_OUTLIER = 6
# One quantity is well clear of another at this many times its size.
_WELL_CLEAR = 3
# The share of a frame's height above the others that the sketch may get wrong, as polynomials extrapolate.
_EXTRAPOLATION = 0.5
_COMMONEST = 1 / 3  # the densest such share of the residuals marks the main level, even among three
# Stray frames are a jump, not outliers, if this share of them is at one level, or they are this share of all.
_ONE_LEVEL, _TOO_MANY = 0.8, 0.2
# A jump is certain at this many tolerances, if this share of the pairs of similar shape straddles it.
_CERTAIN_JUMP, _INTERLEAVED = 2, 0.1

# In eV. A scan that breaks a triple bond spans less.
_WIDEST_SPAN, _SPAN_PER_ATOM = 12.0, 0.5

# Where bonds form and break.
_REACTIVE_FACTOR = 3.2  # between the 2.4 that a clean mixture of isomers has given, and the closest units
_WELL_FITTED = 0.25  # the misfit, as a share of the forces, of a sketch that does not understate energies
# In Å. The forces that the sketch misses do work along a reaction path, over about this length.
_PATH_LENGTH = 4.0
_STEP = 1.0  # in Å: the same between frames of similar shape
_REACTIVE_GAP = 1.0  # in eV: it misplaces strained frames by up to 0.8 even where it fits their forces
_BOND_ENERGY = 3.0  # in eV: what the sketch may get wrong for each bond made or broken
_SAME_BONDS = 0.25  # frames that differ by this much of a bond are all equally good to compare with
_WITNESSES = 0.25  # the share of those that must contradict a frame, even if half are wrong in the same way


@dataclass(frozen=True)
class EnergyFit:
    """How differences of energy between frames of similar shape compare with the sketch's."""

    frames: np.ndarray  # the distinct frames that were compared
    pairs: np.ndarray  # (2, pairs) of their indices in the data
    slope: float  # the labels' differences over the sketch's
    scatter: float  # about that slope, as a share of the labels' differences: near 1 if they are unrelated
    doubt: float  # the same between two sketches that share no frame
    noise: float  # in eV: the standard deviation of the labels about the sketch, leaving out any jump
    correlation: float  # Spearman's, of the energies themselves

    @classmethod
    def of(cls, data: Dataset, rough: Sketch) -> Self | None:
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
        telling = np.abs(implied) >= np.median(np.abs(implied))
        slope = float(np.median(given[telling] / implied[telling]))
        return cls(
            frames,
            pairs,
            slope,
            scatter=_typical(given - slope * implied) / _typical(given),
            doubt=_typical(halves[:, 0] - halves[:, 1]) / _typical(implied),
            noise=_typical(given - implied) / _TYPICAL_OF_NORMAL,
            correlation=float(ranks[0] @ ranks[1] / (ranks[1] @ ranks[1])),
        )

    @property
    def clear(self) -> bool:
        """Whether the energies follow the sketch too closely for chance, so that the slope counts."""
        count = len(self.frames)
        close = self.scatter < min(_CLEAR_SCATTER, _SCATTER_PER_FRAME * count)
        return count >= _FEWEST_FOR_SLOPE and self.doubt < _USELESS and close


def check_energies(data: Dataset, rough: Sketch, fit: EnergyFit) -> Iterator[Finding]:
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
        yield from _jumps_and_outliers(data, rough, fit)


def check_lone_energies(data: Dataset) -> Iterator[Finding]:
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


def _innocent_factor(rough: Sketch, fit: EnergyFit) -> float:
    """How far from 1 the slope of clean labels can be."""
    # Along a reaction path even a close sketch may overstate the differences, which lowers the slope.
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
    return below[-1] + gap / 2 if gap > max(_CONFORMER_GAP, _WELL_CLEAR * spread) else np.inf


def _mismatch(data: Dataset, rough: Sketch, fit: EnergyFit) -> Finding | None:
    if len(fit.frames) < SOME_FRAMES or fit.doubt >= _USELESS:
        return None
    given = data.energies[fit.frames]
    if np.ptp(given) == 0:
        return Finding(
            True, f"Every frame has the same energy, {given[0]:g} eV. Name the right one with --energy-key."
        )
    if fit.scatter < _UNRELATED_SCATTER or fit.correlation > _UNRELATED_CORRELATION:
        return None
    # Few frames of a reaction have no neighbours with the same bonds, and many may differ by mere misfit.
    if rough.bonding.reactive and (
        len(fit.frames) < MANY_FRAMES or fit.noise < _STEP * np.median(rough.misfits)
    ):
        return None
    return Finding(
        len(fit.frames) >= MANY_FRAMES,
        "The energies do not go with the forces: frames that the forces put higher in energy are not "
        "labelled higher. They may be shuffled or shifted against the geometries, or be another quantity, "
        "such as the total energy of a run. Pair each geometry with its own potential energy, or name that "
        "with --energy-key.",
    )


def _jumps_and_outliers(data: Dataset, rough: Sketch, fit: EnergyFit) -> Iterator[Finding]:
    residuals = data.energies - rough.energies
    # Where the sketch misses the forces, or its two halves disagree, its energy is less sure too.
    disagreement = np.diff(rough.other_energies, axis=1)[:, 0]
    conformer_gap = _CONFORMER_GAP * np.sqrt(max(1, len(data.numbers) / _SMALL_MOLECULE))
    tolerances = np.maximum.reduce(
        [
            _OUTLIER * fit.noise * np.maximum(1, rough.misfits / (np.median(rough.misfits) + _TINY)),
            _WELL_CLEAR * np.abs(disagreement - np.median(disagreement)),
            _EXTRAPOLATION * np.abs(rough.energies - np.median(rough.energies)),
            np.full(len(data), conformer_gap if len(fit.frames) >= SOME_FRAMES else _CERTAIN_GAP),
        ]
    )
    known = np.flatnonzero(np.isfinite(residuals))
    ordered = known[np.argsort(residuals[known])]
    width = int(_COMMONEST * len(ordered))
    start = int(np.argmin(residuals[ordered[width:]] - residuals[ordered[:-width]]))
    offsets = residuals - np.median(residuals[ordered[start : start + width + 1]])
    astray = known[np.abs(offsets[known]) > tolerances[known]]
    if rough.bonding.reactive:
        astray = astray[_contradicted(astray, fit.frames, offsets, tolerances, rough)]
    if not len(astray):
        return
    typical_offset = float(np.median(offsets[astray]))
    together = astray[np.abs(offsets[astray] - typical_offset) < tolerances[astray]]
    gross = np.abs(offsets[astray]) > np.maximum(_CERTAIN_GAP, _WELL_CLEAR * tolerances[astray])
    shared = len(together) >= _ONE_LEVEL * len(astray) or len(astray) > _TOO_MANY * len(known)
    if len(astray) >= GROUP and shared:
        mixed = np.isin(fit.pairs, astray).sum(axis=0) == 1
        if mixed.any() or gross.any():  # or else it is another conformer, which the sketch may misplace
            yield Finding(
                bool(
                    gross.any()
                    or abs(typical_offset) > _CERTAIN_JUMP * np.median(tolerances[astray])
                    and mixed.mean() > _INTERLEAVED
                ),
                f"The energies jump by about {np.median(np.abs(offsets[astray])):.3g} eV, with nothing in "
                f"the forces to explain it, for {counted(len(astray), 'frame')} of {len(known)}: "
                f"{name_frames(data.origins, astray)}. That points to mixed levels of theory, charges or "
                "zeros of energy. Train on the frames of one level.",
            )
        return
    worst = astray[np.argsort(-np.abs(offsets[astray]))]
    yield Finding(
        bool(gross.any()),
        f"The energy is an outlier, by up to {abs(offsets[worst[0]]):.3g} eV from what the forces imply, in "
        f"{counted(len(worst), 'frame')}: {name_frames(data.origins, worst)}. Look for a failed SCF or "
        "another level of theory there, and calculate again or remove what is wrong.",
    )


def _contradicted(
    suspects: np.ndarray, others: np.ndarray, offsets: np.ndarray, tolerances: np.ndarray, rough: Sketch
) -> np.ndarray:
    """Whether each suspect is also astray from the frames whose bonds are most like its own.

    The sketch misplaces all the frames of an isomer, or of a stretch of a path, by about the same energy.
    """
    energies = offsets + rough.energies
    changes = rough.bonding.changes(suspects, others)
    reach = np.sort(changes, axis=1)[:, min(_NEIGHBOURS, len(others) - 1), None]
    peers = (changes <= np.maximum(reach, _SAME_BONDS)) & (suspects[:, None] != others)
    tolerances = np.maximum(tolerances, _PATH_LENGTH * rough.misfits).clip(min=_REACTIVE_GAP)
    # The labels themselves must differ too, as the sketch knows little of a rare isomer's conformers.
    gaps = np.minimum(*(np.abs(values[suspects, None] - values[others]) for values in (offsets, energies)))
    # With another bond, all of the difference that the sketch finds may be wrong too.
    per_bond = _BOND_ENERGY + np.abs(rough.energies[suspects, None] - rough.energies[others])
    apart = gaps > tolerances[suspects, None] + changes * per_bond
    to_blame = np.abs(offsets[suspects, None]) > np.abs(offsets[others])
    return (peers & apart & to_blame).sum(axis=1) > _WITNESSES * peers.sum(axis=1)
