"""Naming the flags that would put labels of the wrong size right."""

from itertools import product

import numpy as np

from ase_aff.data.units import ENERGY_UNITS, Units

# Those that quantum chemistry programs print. On a tie the earlier wins.
_FORCE_UNITS = [(energy, "angstrom") for energy in ENERGY_UNITS] + [
    ("hartree", "bohr"),
    ("rydberg", "bohr"),
    ("eV", "bohr"),
]
_RARE = {"rydberg", "meV"}
# Standard errors of the logarithms of the two ratios: Badger's rule is far rougher than the energies' slope.
_FORCE_ERROR, _SLOPE_ERROR = 0.35, 0.12
# A choice of units is scored by its χ², plus these for being unusual.
_RARE_PENALTY, _MIXED_PENALTY = 2, 1
# Choices that score worse than this, or this far behind the best, would mislead.
_WORST_SCORE, _TIE = 7, 1.5
_SUGGESTIONS = 2  # more would be no advice


def unit_advice(force_ratio: float, energy_slope: float | None) -> str:
    """Advice for forces `force_ratio` times too large, and energies `energy_slope` times larger again.

    The data does not say what it was read as, so both defaults are tried.
    """
    as_ev, as_kcal = (
        _best_flags(Units(read_as), force_ratio, energy_slope) for read_as in ("eV", "kcal/mol")
    )
    advice = [f"If they were read as eV, set {as_ev}."] if as_ev else []
    if as_kcal and not (as_ev and any(unit in as_kcal for unit in _RARE)):
        advice.append(f"If they were read as kcal/mol, as sGDML and rMD17 files are, set {as_kcal}.")
    general = "Check --energy-unit and --forces-unit"
    return f"{' '.join(advice) or general + '.'} (In Python: energy_unit= and forces_unit= of read_frames.)"


def _best_flags(read_as: Units, force_ratio: float, energy_slope: float | None) -> str:
    read = read_as.factors()
    scores = {}
    for energy, forces in product(ENERGY_UNITS, _FORCE_UNITS):
        true = Units(energy, forces=forces).factors()
        force_error, energy_error = read["forces"] / true["forces"], read["energy"] / true["energy"]
        if energy_slope is None and energy != forces[0] or force_error == energy_error == 1:
            continue
        score = (np.log(force_error / force_ratio) / _FORCE_ERROR) ** 2
        if energy_slope:
            score += (np.log(energy_error / force_error / energy_slope) / _SLOPE_ERROR) ** 2
        flags = f"--energy-unit {energy}"
        if forces != (energy, "angstrom"):
            flags += f" --forces-unit {'/'.join(forces)}"
        score += _RARE_PENALTY * bool(_RARE & {energy, forces[0]})
        scores[flags] = score + _MIXED_PENALTY * (energy != forces[0])
    likely = sorted(
        (flags for flags in scores if scores[flags] < min(_WORST_SCORE, min(scores.values()) + _TIE)),
        key=scores.__getitem__,
    )
    return ", or else ".join(likely[:_SUGGESTIONS])
