"""Energies that leave the level of the rest: jumps between groups of frames, and outliers.

Forces fix the difference in energy between two frames only as far as other frames fill the way between them.
So each frame is held against those from which the rough fit is surest of that difference, its neighbours, and
is blamed only for many times the rough fit's own error. A new conformer or isomer needs no rule of its own.
"""

from collections.abc import Iterator

import numpy as np

from ase_aff.data.checks.finding import GROUP, SOME_FRAMES, Finding, name_frames
from ase_aff.data.checks.rough_fit import RoughFit
from ase_aff.data.dataset import Stack
from ase_aff.wording import counted

_NEIGHBOURS = 3  # the fewest that outvote a wrong one
# In the rough fit's standard errors. Their tails are long: clean frames of reactions reach 8.
_DOUBTFUL, _CERTAIN = 10, 15
# In eV. A smaller gap is never named, and a single frame stops training only by the larger.
_LEAST_GAP, _CERTAIN_GAP = 0.4, 3.0
_MEDIAN_OF_NORMAL = 0.6745  # the median size of a standard normal number
_COMMONEST = 1 / 3  # the densest such share of the residuals marks the main level, even among three
_PASSES = 10  # in which trust spreads from that level, from neighbour to neighbour
# Stray frames are a jump, not outliers, if this share of them is at one level, or they are this share of all.
_ONE_LEVEL, _TOO_MANY = 0.8, 0.2
_FRAMES_AT_ONCE = 2000  # to bound the memory


def check_levels(data: Stack, rough: RoughFit, sample: np.ndarray) -> Iterator[Finding]:
    """`sample` holds the indices of distinct frames with energies, among which neighbours are sought."""
    astray, gaps, errors = _strays(data.energies - rough.energies, rough, sample)
    if not len(astray):
        return
    sizes, n_known = np.abs(gaps), np.isfinite(data.energies).sum()
    is_gross = bool((sizes > np.maximum(_CERTAIN * errors, _CERTAIN_GAP)).any())
    at_one_level = (np.abs(gaps - np.median(gaps)) < _DOUBTFUL * errors).mean() >= _ONE_LEVEL
    if len(astray) >= GROUP and (at_one_level or len(astray) > _TOO_MANY * n_known):
        # Where bonds change, many frames can share one error of the rough fit.
        are_many = len(astray) >= SOME_FRAMES and not rough.bonding.reactive
        yield Finding(
            is_gross or are_many or bool(np.median(sizes / errors) > _CERTAIN),
            f"The energies jump by about {np.median(sizes):.3g} eV, with nothing in the forces to explain "
            f"it, for {counted(len(astray), 'frame')} of {n_known}: {name_frames(data.origins, astray)}. "
            "That points to mixed levels of theory, charges or zeros of energy. Train on the frames of one "
            "level.",
        )
    else:
        worst = astray[np.argsort(-sizes)]
        yield Finding(
            is_gross,
            f"The energy is an outlier, by up to {sizes.max():.3g} eV from what the forces imply, in "
            f"{counted(len(worst), 'frame')}: {name_frames(data.origins, worst)}. Look for a failed SCF or "
            "another level of theory there, and calculate again or remove what is wrong.",
        )


def _strays(residuals: np.ndarray, rough: RoughFit, sample: np.ndarray) -> tuple[np.ndarray, ...]:
    """The frames that most of their trusted neighbours contradict, with their gaps and errors in eV."""
    least = _LEAST_GAP if len(sample) >= SOME_FRAMES else _CERTAIN_GAP
    scale = _understatement(residuals, rough, sample)

    def judge(frames: np.ndarray, trusted: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        gaps, errors = _to_neighbours(residuals, rough, frames, trusted)
        median = np.arange(len(frames)), np.argsort(np.abs(gaps) / errors)[:, gaps.shape[1] // 2]
        gaps, errors = gaps[median], scale * errors[median]
        return np.abs(gaps) > np.maximum(_DOUBTFUL * errors, least), gaps, errors

    trusted = _main_level(residuals, sample)
    for _ in range(_PASSES):
        agreeing = sample[~judge(sample, trusted)[0]]
        if len(agreeing) < GROUP or np.array_equal(agreeing, trusted):
            break
        trusted = agreeing
    known = np.flatnonzero(np.isfinite(residuals))
    parts = [judge(chunk, trusted) for chunk in np.array_split(known, 1 + len(known) // _FRAMES_AT_ONCE)]
    is_astray, gaps, errors = map(np.concatenate, zip(*parts, strict=True))
    return known[is_astray], gaps[is_astray], errors[is_astray]


def _understatement(residuals: np.ndarray, rough: RoughFit, sample: np.ndarray) -> float:
    """How many times the rough fit understates its errors, as it does for a large molecule; or 1."""
    gaps, errors = np.abs(_to_neighbours(residuals, rough, sample, sample))
    sound = gaps < _LEAST_GAP  # so that a jump cannot excuse itself
    return max(1.0, float(np.median((gaps / errors)[sound])) / _MEDIAN_OF_NORMAL) if sound.any() else 1.0


def _main_level(residuals: np.ndarray, frames: np.ndarray) -> np.ndarray:
    """Those of the frames, two at least, whose residuals lie closest together."""
    ordered = frames[np.argsort(residuals[frames])]
    width = int(_COMMONEST * len(ordered))
    start = int(np.argmin(residuals[ordered[width:]] - residuals[ordered[:-width]]))
    return ordered[start : start + width + 1]


def _to_neighbours(
    residuals: np.ndarray, rough: RoughFit, frames: np.ndarray, others: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """How far each frame's residual lies above those of its neighbours among the others, and the error.

    Both are (frames, neighbours) in eV. No frame is its own neighbour.
    """
    errors = rough.errors(frames, others)
    errors[frames[:, None] == others] = np.inf
    nearest = np.argsort(errors)[:, :_NEIGHBOURS]
    return residuals[frames, None] - residuals[others[nearest]], np.take_along_axis(errors, nearest, axis=1)
