"""Single frames whose energy or forces are far from what the others imply."""

from collections.abc import Iterator

import numpy as np

from ase_aff.data.checks.elements.pair_fit import Fit, Sample, rms
from ase_aff.data.checks.finding import MANY_FRAMES, Finding, name_frames
from ase_aff.wording import counted

# An energy's excess over that of similar frames, as a multiple of what is usual among them; and in eV/atom,
# if it is among its like and if not.
_ENERGY_OUTLIER, _LEAST_EXCESS = 10, (0.02, 2.0)
# Forces are wrong if they are missed by this many times the usual, and oppose the fit's or dwarf them.
_FORCE_OUTLIER, _HARMLESS, _OPPOSED, _OVERSIZED = 3.5, 0.5, -0.7, 8
_LOOK_FOR = "Look for a failed SCF or other settings there, and calculate again or remove what is wrong."


def check_outliers(sample: Sample) -> Iterator[Finding]:
    if len(sample) < MANY_FRAMES:
        return
    fit, excess = sample.fit()
    yield from _forces(sample.take(np.nan_to_num(sample.force_sizes) > 0), fit)
    known = np.isfinite(excess) & sample.energy_rows.any(axis=1)  # a lone atom is like nothing else
    yield from _energies(sample.take(known), excess[known], fit)


def _is_among_its_like(sample: Sample, others: np.ndarray) -> np.ndarray:
    """(n,) whether most of the similar frames have its formula. One slab or dimer among crystals has not."""
    return (sample.stacks[others] == sample.stacks[:, None]).mean(axis=1) > 0.5


def _forces(sample: Sample, fit: Fit) -> Iterator[Finding]:
    if len(sample) < MANY_FRAMES:
        return
    own = fit.values(sample.force_rows)
    misfits, sizes = rms(own - sample.forces), sample.force_sizes
    opposed = (own * sample.forces).mean(axis=1) < _OPPOSED * rms(own) * sizes
    oversized = sizes > _OVERSIZED * np.maximum(rms(own), np.median(sizes))
    others = sample.most_alike()[0]
    usual = np.maximum(np.median(misfits[others], axis=1), np.median(misfits))
    is_wrong = (opposed | oversized) & _is_among_its_like(sample, others)
    astray = np.flatnonzero((misfits > np.maximum(_FORCE_OUTLIER * usual, _HARMLESS)) & is_wrong)
    if len(astray):
        worst = astray[np.argsort(-misfits[astray])]
        yield Finding(
            False,
            f"The forces are outliers, by up to {misfits[worst[0]]:.3g} eV/Å from what the others imply, in "
            f"{counted(len(worst), 'frame')}: {name_frames(sample.origins.tolist(), worst)}. {_LOOK_FOR}",
        )


def _energies(sample: Sample, excess: np.ndarray, fit: Fit) -> Iterator[Finding]:
    """The fit errs alike on similar frames, and the more differently the less similar they are."""
    if len(sample) < MANY_FRAMES:
        return
    others, distances = sample.most_alike()
    gaps = np.abs(excess - np.median(excess[others], axis=1))
    reach = np.median(distances, axis=1) + 1e-9
    rates = gaps / reach
    usual = np.maximum(np.median(rates[others], axis=1), np.quantile(rates, 0.75)) * reach
    usual = np.maximum(usual, np.median(gaps[others], axis=1))
    changes = sample.energy_rows[others] - sample.energy_rows[:, None]
    usual = np.maximum(usual, np.median(fit.sigmas(changes), axis=1))
    apart = np.median(np.abs(fit.values(changes)), axis=1)  # which it may miss entirely
    least = np.where(_is_among_its_like(sample, others), *_LEAST_EXCESS)
    astray = np.flatnonzero(gaps > np.maximum(_ENERGY_OUTLIER * usual, least + apart))
    if len(astray):
        worst = astray[np.argsort(-gaps[astray])]
        yield Finding(
            False,
            f"The energies are outliers, by up to {gaps[worst[0]]:.3g} eV/atom from those of similar frames, "
            f"in {counted(len(worst), 'frame')}: {name_frames(sample.origins.tolist(), worst)}. {_LOOK_FOR}",
        )
