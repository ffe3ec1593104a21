"""Forces of the wrong sign or size, in a whole data set, in one of its files or in single frames."""

from collections.abc import Iterator

import numpy as np

from ase_aff.data.checks.energies import EnergyFit
from ase_aff.data.checks.finding import SOME_FRAMES, Finding, by_file, name_frames
from ase_aff.data.checks.rough_fit import RoughFit
from ase_aff.data.checks.stiffness import Stiffness
from ase_aff.data.checks.unit_advice import unit_advice
from ase_aff.data.dataset import Stack
from ase_aff.wording import counted

# Factors from the usual stiffness. The closest pair of units, kcal/mol and kJ/mol, is 4.2 apart.
_DOUBTFUL, _CERTAIN = 3.0, 8.0
# In eV/Å, as a root mean square. Dynamics at 1000 K gives about 2, and no bond pulls harder than 20.
_IMPLAUSIBLE_FORCE = 15.0
# How many times softer than usual the clean frames of a relaxation or a metal can look.
_SOFT = 3
# The rough fit's typical misfit as a share of the forces. Shuffled forces give nearly 1, and the
# clean forces of a mixture of isomers up to 0.7.
_UNEXPLAINED, _UNEXPLAINED_IF_REACTIVE = 0.7, 0.85
# An outlier's misfit, over the typical one: clean frames differ by less.
_OUTLIER = 3.5
# The rough fit misses large forces by more, but not by this share of their size.
_WORST_MISS = 0.8
# In eV/Å. Along a path most frames are fitted almost exactly, and the rest may be missed by this much.
_HARMLESS = 0.25
# Where bonds change, misfits vary this many times more, and the rough fit may find as little as a third of a
# frame's forces. They are wrong only if they oppose the rough fit's, or dwarf them.
_REACTIVE_MISS = 2.2
_OPPOSED = -0.5  # the cosine of the angle between the two. A clean, strained frame can be at a right angle.
_OVERSIZED = 5  # the misfit over the rough fit's forces
_READ_AS_GRADIENTS = "Read them with --gradients (gradients=True of read_frames), or negate them."
_DIFFERENCES = (
    " If they are differences between two levels of theory, give the higher level's own labels, and the "
    "lower level as --guide (guide= of train)."
)


def check_force_scale(data: Stack, stiffness: Stiffness, fit: EnergyFit | None) -> Iterator[Finding]:
    slope = fit.slope if fit is not None and fit.clear else None
    size = np.median(np.sqrt(np.square(data.forces).mean(axis=(1, 2))))
    if stiffness.clear:
        yield from _judge(stiffness, slope, "The forces")
    elif size > _IMPLAUSIBLE_FORCE:
        yield Finding(
            False,
            f"The forces are typically {size:.3g} eV/Å, far more than bonds exert, as if in the wrong unit. "
            + unit_advice(size, slope and abs(slope)),
        )


def check_sources(data: Stack) -> Iterator[Finding]:
    """Judge each file alone, since one in another convention would only blur the whole."""
    files = by_file(data.origins)
    judged = {
        name: Stiffness.of(data.take(frames))
        for name, frames in files.items()
        if len(frames) >= SOME_FRAMES and len(files) > 1
    }
    findings = [
        list(_judge(stiffness, None, f"The forces of {name}"))
        for name, stiffness in judged.items()
        if stiffness.clear
    ]
    if not all(findings):
        for finding in (finding for found in findings for finding in found if finding.certain):
            yield finding.of_one_file()


def check_force_outliers(data: Stack, rough: RoughFit) -> Iterator[Finding]:
    if len(data) < SOME_FRAMES:
        return
    if rough.unexplained > (_UNEXPLAINED_IF_REACTIVE if rough.bonding.reactive else _UNEXPLAINED):
        yield Finding(
            False,
            "The forces do not follow from the geometries as a molecule's should. Some frames may have the "
            "opposite sign or another unit, or the forces may be of other frames or in another atom order.",
        )
        return
    floor = max(_OUTLIER * np.median(rough.misfits), _HARMLESS)
    limits = _WORST_MISS * np.minimum(rough.force_sizes, rough.own_sizes)
    if rough.bonding.reactive:
        floor *= _REACTIVE_MISS
        given, own = rough.force_sizes, rough.own_sizes
        if_opposed = np.sqrt(given**2 + own**2 - 2 * _OPPOSED * given * own)
        limits = np.minimum(if_opposed, _OVERSIZED * own)
        # Half way through a reaction two electronic states may cross, and real forces dwarf any smooth fit's.
        # Those in a wrong unit would still point its way.
        points_elsewhere = rough.misfits**2 > given**2 + own**2 - given * own
        limits[rough.bonding.is_half_way & (given > 2 * own) & points_elsewhere] = _IMPLAUSIBLE_FORCE
    astray = np.flatnonzero(rough.misfits > np.maximum(floor, limits))
    if len(astray):
        worst = astray[np.argsort(-rough.misfits[astray])]
        yield Finding(
            False,
            f"The forces are outliers, by up to {rough.misfits[worst[0]]:.3g} eV/Å from what the others "
            f"imply, in {counted(len(worst), 'frame')}: {name_frames(data.origins, worst)}. Look for a "
            "failed SCF, or a wrong sign or unit there, and calculate again or remove what is wrong.",
        )


def _judge(stiffness: Stiffness, energy_slope: float | None, subject: str) -> Iterator[Finding]:
    factor = max(abs(stiffness.ratio), 1 / abs(stiffness.ratio))
    allowance = _SOFT if stiffness.may_be_soft and abs(stiffness.ratio) < 1 else 1
    # In a reaction, a bond that lasts may still go from double to single, and so look 4.5 times too soft.
    reacting = stiffness.reactive and abs(stiffness.ratio) < 1
    doubtful = factor > max(allowance * _DOUBTFUL, _CERTAIN if reacting else 0)
    advice = unit_advice(abs(stiffness.ratio), energy_slope and abs(energy_slope))
    size = f"{factor:.3g} times too {'large' if abs(stiffness.ratio) > 1 else 'small'}"
    if stiffness.ratio < 0:
        # Energies that agree with such forces mean a ridge of the surface, unless both are negated.
        yield Finding(
            energy_slope is None or energy_slope < 0,
            f"{subject} push stretched bonds further apart, so they have the wrong sign: they are gradients. "
            + _READ_AS_GRADIENTS
            + (f" They are also about {size}. {advice}" if doubtful else "")
            + (_DIFFERENCES if doubtful and abs(stiffness.ratio) < 1 else ""),
        )
    elif doubtful:
        yield Finding(
            factor > allowance * _CERTAIN,
            f"{subject} are about {size} for how far the bonds stretch, as if in the wrong unit. {advice}"
            + (_DIFFERENCES if abs(stiffness.ratio) < 1 else ""),
        )
