"""Forces, energies and stresses of the wrong sign, unit or order."""

from collections.abc import Iterator, Mapping

import numpy as np
from scipy.optimize import linear_sum_assignment

from ase_aff.data.checks.elements.pair_fit import Fit, Sample, rms
from ase_aff.data.checks.finding import GROUP, MANY_FRAMES, SOME_FRAMES, Finding
from ase_aff.data.units import ENERGY_UNITS, LENGTH_UNITS, STRESS_UNITS

# A pair potential says nothing of the slight forces in a relaxation: those under this share of the largest.
_SLIGHT, _LEAST_FORCE = 0.2, 1e-3
_UNEXPLAINED = 0.6  # its misfit as a share of the forces. Clean dynamics gives up to 0.5, and shuffling 1
# Values of `_agreement`: that which chance does not give, and that of unrelated numbers.
_CLEAR, _UNRELATED = 0.7, 0.4
# An atom's stiffness times the cube of its neighbour's distance, in eV Å. Solids and liquids lie from
# about 10 (alkali metals, water) to 350 (tungsten). Each pair is doubtful, then certain.
_SOFT, _USUAL, _STIFF = (6, 2.5), 80, (1000, 1500)
# The stiffness itself in eV/Å², which tells more of short bonds. Diamond has 45.
_SOFTEST_BOND, _USUAL_BOND, _STIFFEST = 2, 25, (120, 300)
# How far out clean labels can seem. The nearest wrong units are 14 for energies and 92 for stress.
_ENERGY_FACTOR, _STRESS_FACTOR = 8, 15
# By how many of its own standard deviations what the fit implies must differ from zero: to count at all,
# since they are generous, and to be relied on.
_FEWEST_SIGMAS, _SIGMAS = 0.5, 2
_GROSS_FACTOR = 18  # of energies, which leaves no doubt
_UNIT_MISS = 3.2  # a unit is suggested if it comes within this factor
_FORCE_UNITS = ENERGY_UNITS | {
    f"{energy}/bohr": ENERGY_UNITS[energy] / LENGTH_UNITS["bohr"] for energy in ("hartree", "rydberg")
}
_COMPONENTS = np.array(["xx", "yy", "zz", "yz", "xz", "xy"])


def check_conventions(sample: Sample, of: str = "") -> Iterator[Finding]:
    """At most one finding, since the stress is judged by the forces and energies. `of` names a file."""
    if finding := _forces_and_energies(sample, of) or _stress(sample, of):
        yield finding


def _forces_and_energies(sample: Sample, of: str) -> Finding | None:
    sizes = np.nan_to_num(sample.force_sizes)
    sample = sample.take(sizes > max(_LEAST_FORCE, _SLIGHT * np.quantile(sizes, 0.9)))
    if len(sample) <= GROUP:
        return None
    fit = sample.fit_forces()
    if np.median(rms(fit.values(sample.force_rows) - sample.forces) / sample.force_sizes) > _UNEXPLAINED:
        return None
    # Atoms on a perfect lattice leave it open, and the fit then makes it small, but never too large.
    known = np.abs(fit.values(sample.stiffness_rows)) > _SIGMAS * fit.sigmas(sample.stiffness_rows)
    if is_known := known.sum() > GROUP:
        sample = sample.take(known)
    stiffness = np.median(fit.values(sample.stiffness_rows))
    slope, is_sure = _energy_slope(sample, fit) if is_known else (None, False)
    if stiffness < (0 if is_known else -_SOFTEST_BOND) and (slope is None or slope < 0):
        return Finding(
            bool(is_known) and (len(sample) >= SOME_FRAMES or slope is not None),
            f"The forces{of} push displaced atoms further away, so they have the wrong sign: they are "
            "gradients. Read them with --gradients (gradients=True of read_frames), or negate them.",
        )
    if (is_known or abs(stiffness) > _SOFTEST_BOND) and (
        finding := _force_unit(sample, abs(stiffness), slope, of)
    ):
        return finding
    if slope is not None and slope < 0:
        return Finding(is_sure, f"The energies{of} fall where the forces say that they rise. Negate them.")
    if slope is not None and max(slope, 1 / slope) > _ENERGY_FACTOR:
        per_atom = " They must be of whole frames, not per atom." if slope < 1 else ""
        return Finding(
            is_sure and max(slope, 1 / slope) > _GROSS_FACTOR,
            f"The energies{of} vary about {slope:.2g} times as much as the forces imply, so the two seem to "
            f"be in different units. Set --energy-unit{_likely(slope, ENERGY_UNITS)} and --forces-unit, each "
            f"to its own (energy_unit= and forces_unit= of read_frames).{per_atom}",
        )
    return None


def _force_unit(sample: Sample, stiffness: float, slope: float | None, of: str) -> Finding | None:
    scaled = stiffness * np.median(sample.nearest) ** 3
    too_stiff = [scaled > most or stiffness > bond for most, bond in zip(_STIFF, _STIFFEST, strict=True)]
    too_soft = [scaled < least and stiffness < _SOFTEST_BOND and not sample.is_inert.any() for least in _SOFT]
    if not (too_stiff[0] or too_soft[0]):
        return None
    ratio = max(scaled / _USUAL, stiffness / _USUAL_BOND)
    both = slope is not None and max(abs(slope), 1 / abs(slope)) < _ENERGY_FACTOR
    return Finding(
        bool(too_stiff[1] or too_soft[1]) and len(sample) >= SOME_FRAMES,
        f"The forces{of} hold each atom with {stiffness:.2g} eV/Å², which is roughly "
        f"{max(ratio, 1 / ratio):.0f} times too {'stiff' if too_stiff[0] else 'soft'} for how far apart the "
        f"atoms are, as if {'they and the energies were ' if both else ''}in another unit"
        f"{_likely(ratio, _FORCE_UNITS)}. Set --energy-unit and --forces-unit (energy_unit= and forces_unit= "
        "of read_frames).",
    )


def _energy_slope(sample: Sample, fit: Fit) -> tuple[float | None, bool]:
    """The differences of energy between similar frames over those that the forces imply, if that is clear.

    Also whether there are frames enough, and the forces fix those differences well enough, to be sure.
    """
    sample = sample.take(np.isfinite(sample.energies))
    if len(sample) < SOME_FRAMES:
        return None, False
    others = sample.most_alike()[0]
    alike = sample.stacks[others] == sample.stacks[:, None]
    given, rows = ((one[others] - one[:, None])[alike] for one in (sample.energies, sample.energy_rows))
    implied = fit.values(rows)
    if len(given) < SOME_FRAMES or not _is_known(fit, rows, _FEWEST_SIGMAS):
        return None, False
    is_sure = len(sample) >= MANY_FRAMES and _is_known(fit, rows)
    # A pair potential follows a covalent crystal's energies loosely, but knows roughly how far they vary.
    spread = float(np.median(np.abs(given)) / (np.median(np.abs(implied)) + 1e-300))
    is_gross = is_sure and spread > 0 and max(spread, 1 / spread) > _GROSS_FACTOR
    return _slope(given, implied) or (spread if is_gross else None), is_sure


def _stress(sample: Sample, of: str) -> Finding | None:
    known = sample.take(np.isfinite(sample.stresses[:, 0]))
    if len(known) < SOME_FRAMES:
        return None
    # Only changes count: a fixed cell leaves the fit's mean pressure open, and the labels' may be offset.
    fit = sample.fit()[0]
    given, rows = (_changes(values, known.stacks) for values in (known.stresses, known.stress_rows))
    implied = fit.values(rows)
    if not _is_known(fit, rows):
        return None
    if order := _other_order(given, implied) or _other_order(-given, implied):
        return Finding(
            len(known) >= MANY_FRAMES,
            f"The six numbers of the stresses{of} seem to be in the order {order}, going by how the energy "
            f"and forces change with strain. Write them in ASE's order, {' '.join(_COMPONENTS)}, or as all "
            "nine.",
        )
    slope = _slope(given, implied)
    if slope is None or 1 / _STRESS_FACTOR < slope < _STRESS_FACTOR:
        return None
    faults = ["have the wrong sign (a squeezed cell's is negative in ASE)"] if slope < 0 else []
    unit = "eV/angstrom^3"
    if (factor := max(abs(slope), 1 / abs(slope))) > _STRESS_FACTOR:
        faults.append(f"are about {factor:.0f} times too {'large' if abs(slope) > 1 else 'small'}")
        unit = min(STRESS_UNITS, key=lambda name: abs(np.log(abs(slope) * STRESS_UNITS[name])))
    virials = " If they are virials, give them the key virial instead." if slope < -1.5 else ""
    return Finding(
        True,
        f"The stresses{of} {' and '.join(faults)}, going by how the energy and forces change with strain. "
        f"Read them with --stress-unit={'-' * (slope < 0)}{unit} (stress_unit= of read_frames).{virials}",
    )


def _other_order(given: np.ndarray, implied: np.ndarray) -> str:
    """What the given columns (n, 6) are, if some clearly follow another component and not their own."""
    matches = np.array([[_agreement(one, other) for other in implied.T] for one in given.T])
    places = linear_sum_assignment(matches, maximize=True)[1]
    moved = np.flatnonzero(places != np.arange(6))
    if not len(moved) or matches[moved, places[moved]].min() < _CLEAR:
        return ""
    return " ".join(_COMPONENTS[places]) if np.abs(matches[moved, moved]).mean() < _UNRELATED else ""


def _changes(values: np.ndarray, stacks: np.ndarray) -> np.ndarray:
    """(n, ...) less the mean of each formula's frames; those of rare formulas are taken together."""
    groups = np.where(np.bincount(stacks)[stacks] >= GROUP, stacks, -1)
    means = {group: values[groups == group].mean(axis=0) for group in np.unique(groups)}
    return values - np.array([means[group] for group in groups])


def _is_known(fit: Fit, rows: np.ndarray, sigmas: float = _SIGMAS) -> bool:
    return bool(np.abs(fit.values(rows)).mean() > sigmas * fit.sigmas(rows).mean())


def _agreement(first: np.ndarray, second: np.ndarray) -> float:
    """From -1 to 1, whatever their scales: a cosine, of square roots so that no few values rule it."""
    ours, theirs = (np.copysign(np.sqrt(np.abs(one)), one).ravel() for one in (first, second))
    return float(ours @ theirs / (np.linalg.norm(ours) * np.linalg.norm(theirs) + 1e-300))


def _slope(given: np.ndarray, implied: np.ndarray) -> float | None:
    """The typical ratio of the two, if they clearly go together."""
    if abs(_agreement(given, implied)) < _CLEAR:
        return None
    large = np.abs(implied) >= 0.2 * np.quantile(np.abs(implied[implied != 0]), 0.95)
    return float(np.median(given[large] / implied[large])) or None


def _likely(ratio: float, units: Mapping[str, float]) -> str:
    """The units in which numbers that are this many times too large would be about right."""
    misses = {name: abs(np.log(ratio * size)) for name, size in units.items()}
    names = [name for name in sorted(misses, key=misses.__getitem__) if misses[name] < np.log(_UNIT_MISS)]
    return f" (perhaps {' or '.join(names[:3])})" if names else ""
