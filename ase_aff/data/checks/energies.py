"""Energies held against those that the forces imply."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.spatial.distance import cdist
from scipy.stats import rankdata

from ase_aff.data.checks.finding import Finding, name_frames
from ase_aff.data.checks.sketch import Sketch
from ase_aff.data.checks.unit_advice import unit_advice
from ase_aff.data.consistency import counted
from ase_aff.data.dataset import Dataset
from ase_aff.data.selection import fingerprints

_SAMPLE = 400
_NEIGHBOURS = 8
# In eV. The sketch may misplace a conformer, or a frame far from the rest, by about this much.
_CONFORMER_GAP = 0.4
_SMALL_MOLECULE = 30  # atoms
_CERTAIN_GAP = 3.0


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
        frames = frames[:: 1 + len(frames) // _SAMPLE]
        frames = frames[np.sort(np.unique(rough.energies[frames].round(6), return_index=True)[1])]
        if len(frames) < 3:
            return None
        points = fingerprints(data.positions[frames])
        nearest = np.argsort(cdist(points, points), axis=1)[:, 1 : 1 + min(_NEIGHBOURS, len(frames) // 3)]
        pairs = frames[np.array([np.repeat(np.arange(len(frames)), nearest.shape[1]), nearest.ravel()])]
        above = data.energies - rough.energies > _level_of_jump((data.energies - rough.energies)[frames])
        level = pairs[:, above[pairs[0]] == above[pairs[1]]]
        level = level if level.size else pairs
        given, implied, halves = (
            np.diff(values[level], axis=0)[0]
            for values in (data.energies, rough.energies, rough.other_energies)
        )
        larger = frames[above[frames] == (above[frames].mean() > 0.5)]
        ranks = rankdata([data.energies[larger], rough.energies[larger]], axis=1) - (len(larger) + 1) / 2
        telling = np.abs(implied) >= np.quantile(np.abs(implied), 0.5)
        slope = float(np.median(given[telling] / implied[telling]))
        return cls(
            frames,
            pairs,
            slope,
            scatter=_typical(given - slope * implied) / _typical(given),
            doubt=_typical(halves[:, 0] - halves[:, 1]) / _typical(implied),
            # 0.545 is the quantile of `_typical` for the difference of two standard normal numbers.
            noise=_typical(given - implied) / 0.545,
            correlation=float(ranks[0] @ ranks[1] / (ranks[1] @ ranks[1])),
        )

    @property
    def clear(self) -> bool:
        """Whether the energies follow the sketch too closely for chance, so that the slope counts."""
        count = len(self.frames)
        return self.slope != 0 and count >= 6 and self.doubt < 1.2 and self.scatter < min(0.6, 0.025 * count)


def check_energies(data: Dataset, rough: Sketch, fit: EnergyFit) -> Iterator[Finding]:
    factor = max(fit.slope, 1 / fit.slope) if fit.clear else 1.0
    if fit.clear and fit.slope < 0:
        yield Finding(
            True,
            "The energies fall where the forces say that they rise. If gradients were given for forces, "
            "read them with --gradients (gradients=True); otherwise the energies have the wrong sign.",
        )
    elif fit.clear and factor > (1.6 if len(fit.frames) >= 20 else 2.5):
        yield Finding(
            factor > 2.5 or fit.scatter < 0.35,
            f"The energies vary {fit.slope:.3g} times as much as the forces imply, so the two seem to be in "
            f"different units. {unit_advice(1.0, fit.slope)}",
        )
    elif mismatch := _mismatch(data, rough, fit):
        yield mismatch
    else:
        yield from _jumps_and_outliers(data, rough, fit)


def _typical(differences: np.ndarray) -> float:
    """A low quantile, which is unmoved even if half of the pairs straddle a jump."""
    return float(np.quantile(np.abs(differences), 0.3)) + 1e-12


def _level_of_jump(residuals: np.ndarray) -> float:
    """The middle of a gap that parts the residuals into two tight groups, or else infinity."""
    inner = np.sort(residuals)[1:-1]
    if len(inner) < 4:
        return np.inf
    below, above = np.split(inner, [np.diff(inner).argmax() + 1])
    gap = above[0] - below[-1]
    return below[-1] + gap / 2 if gap > max(_CONFORMER_GAP, 3 * below.std(), 3 * above.std()) else np.inf


def _mismatch(data: Dataset, rough: Sketch, fit: EnergyFit) -> Finding | None:
    trusted = fit.doubt < 1.2 and np.median(rough.misfits) < 0.5 * np.median(rough.force_sizes)
    if len(fit.frames) < 10 or not trusted:
        return None
    given, implied = data.energies[fit.frames], rough.energies[fit.frames]
    if np.ptp(given) == 0:
        return Finding(
            True, f"Every frame has the same energy, {given[0]:g} eV. Name the right one with --energy-key."
        )
    # Frames close to several minima differ in energy by more than their small forces can show.
    if fit.scatter < 0.65 or fit.correlation > 0.55 or 2 * implied.std() < given.std() < _CONFORMER_GAP:
        return None
    return Finding(
        len(fit.frames) >= 20 and fit.doubt < 0.7,
        "The energies do not go with the forces: frames that the forces put higher in energy are not "
        "labelled higher. They may be shuffled or shifted against the geometries, or be another quantity, "
        "such as the total energy of a run. Pair each geometry with its own potential energy, or name that "
        "with --energy-key.",
    )


def _jumps_and_outliers(data: Dataset, rough: Sketch, fit: EnergyFit) -> Iterator[Finding]:
    residuals = data.energies - rough.energies
    # Where the sketch misses the forces, or its two halves disagree, its energy is less sure too.
    disagreement = np.diff(rough.other_energies, axis=1)[:, 0]
    # The misplacements of a large molecule's many parts add up.
    conformer_gap = _CONFORMER_GAP * np.sqrt(max(1, len(data.numbers) / _SMALL_MOLECULE))
    tolerances = np.maximum.reduce(
        [
            6 * fit.noise * np.maximum(1, rough.misfits / (np.median(rough.misfits) + 1e-12)),
            3 * np.abs(disagreement - np.median(disagreement)),
            0.5 * np.abs(rough.energies - np.median(rough.energies)),
            np.full(len(data), conformer_gap if len(fit.frames) >= 10 else _CERTAIN_GAP),
        ]
    )
    known = np.flatnonzero(np.isfinite(residuals))
    ordered = known[np.argsort(residuals[known])]
    # The commonest level is the densest half, or third, of the residuals.
    width = max(len(ordered) // 3, 1)
    start = int(np.argmin(residuals[ordered[width:]] - residuals[ordered[:-width]]))
    offsets = residuals - np.median(residuals[ordered[start : start + width + 1]])
    astray = known[np.abs(offsets[known]) > tolerances[known]]
    if not len(astray):
        return
    typical_offset = float(np.median(offsets[astray]))
    together = astray[np.abs(offsets[astray] - typical_offset) < tolerances[astray]]
    gross = np.abs(offsets[astray]) > np.maximum(_CERTAIN_GAP, 3 * tolerances[astray])
    if len(astray) >= 3 and (len(together) >= 0.8 * len(astray) or len(astray) > 0.2 * len(known)):
        mixed = np.isin(fit.pairs, astray).sum(axis=0) == 1
        if mixed.any() or gross.any():  # or else it is another conformer, which the sketch may misplace
            yield Finding(
                bool(
                    gross.any()
                    or abs(typical_offset) > 2 * np.median(tolerances[astray])
                    and mixed.mean() > 0.1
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
