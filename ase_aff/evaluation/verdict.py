"""Saying in plain words whether to trust a model."""

from dataclasses import dataclass

import numpy as np
from ase import units

from ase_aff.data.consistency import levels_differ
from ase_aff.evaluation.comparison import Comparison
from ase_aff.evaluation.overlap import Overlap
from ase_aff.evaluation.scores import PER_EV, DipoleScores, Scores, StressScores, per_ev
from ase_aff.evaluation.tables import number, scores_by_atoms
from ase_aff.geometry.electrons import without_state
from ase_aff.models.dipoles.model import charge_centres
from ase_aff.models.methods import DEFAULT_METHOD

GOOD, CAUTION, POOR = RATINGS = ("good", "caution", "poor")
_HEADLINES = {
    GOOD: "Trust this model on frames like these.",
    CAUTION: "Use this model with care.",
    POOR: "Do not trust this model on frames like these.",
}
_CHEMICAL_ACCURACY = 1 / PER_EV["kcal/mol"]  # for energies, and per Å for forces
# For a local model, in eV/atom, eV/Å and eV/Å³: about what published potentials of materials reach.
_ATOM_ENERGY_TARGET, _LOCAL_FORCE_TARGET, _LEAST_STRESS_TARGET = 0.005, 0.1, 0.1 * units.GPa
_DIPOLE_TARGET = 0.1 * units.Debye  # about the error of good DFT
_NEGLIGIBLE_DIPOLE = 1e-3  # in e·Å: the least target, for dipoles that symmetry holds at zero
_FAR_OFF = 3  # times a target
_FEWEST_FRAMES = 10

Finding = tuple[str, str]  # a rating and the sentence behind it


@dataclass(frozen=True)
class Verdict:
    rating: str
    headline: str
    reasons: list[str]  # the gravest first


def judge(comparison: Comparison, overlap: Overlap, unit: str) -> Verdict:
    """The rating is that of the gravest finding."""
    model, findings = comparison.model, []
    if forces := comparison.force_scores:
        target = _force_target(comparison)
        findings += [
            _accuracy("force", forces, target, per_ev(unit), f"{unit}/Å"),
            _honesty("force", forces, 0.9),
        ]
        findings += _worst_set(comparison, target, unit)
    else:
        tested = "their other labels" if comparison.stress_scores else "energies"
        findings.append((GOOD, f"These frames have no forces, so only {tested} were tested."))
    if energy := comparison.energy_scores:
        target = _ATOM_ENERGY_TARGET if comparison.is_per_atom else _CHEMICAL_ACCURACY
        findings += [
            _accuracy("energy", energy, target, per_ev(unit), comparison.energy_unit(unit)),
            _honesty("energy", energy, 0.8),
        ]
        if energy.count > 2 and abs(energy.mean_error) > max(0.95 * energy.rmse, target):
            offset = f"{energy.mean_error * per_ev(unit):+.4g} {comparison.energy_unit(unit)}"
            advice = "check that these labels have the level of theory, unit and zero of the training labels"
            findings.append((CAUTION, f"Most of the energy error is a constant {offset}: {advice}."))
    findings += _stress(comparison) + _dipoles(comparison) + _doubts(comparison, overlap)
    if not model.method.conserves_energy:
        advice = f"For dynamics, train with the {DEFAULT_METHOD.name} method."
        findings.append((GOOD, f"The {model.method.name} method does not conserve energy. {advice}"))
    findings.sort(key=lambda finding: -RATINGS.index(finding[0]))
    rating = findings[0][0]
    return Verdict(rating, _HEADLINES[rating], [sentence for _, sentence in findings])


def _force_target(comparison: Comparison) -> float:
    """At most a tenth of the typical force, which in a weakly bound cluster is below chemical accuracy."""
    data = comparison.model.data if comparison.model.data.has_forces.any() else comparison.test
    forces = np.concatenate([stack.forces.ravel() for stack in data.stacks])
    if comparison.is_per_atom:  # by the root mean square, since many forces in a crystal are zero
        return float(np.clip(0.1 * np.sqrt(np.nanmean(forces**2)), 1e-3, _LOCAL_FORCE_TARGET))
    return min(_CHEMICAL_ACCURACY, 0.1 * float(np.nanmean(np.abs(forces))))


def _accuracy(
    name: str, scores: Scores | DipoleScores | StressScores, target: float, scale: float, unit: str
) -> Finding:
    error, goal = (f"{number(value, scale)} {unit}" for value in (scores.mae, target))
    opening = f"The mean {name} error is {error}"
    if scores.mae <= target and scores.rmse > _FAR_OFF * target:
        spread = f"{number(scores.rmse, scale)} {unit}"
        return CAUTION, f"{opening}, but a few labels are missed by far more: the RMSE is {spread}."
    if scores.mae <= target:
        return GOOD, f"{opening}, within the target of {goal}."
    rating = CAUTION if scores.mae <= _FAR_OFF * target else POOR
    return (
        rating,
        f"{opening}, {scores.mae / target:.1f} times the target of {goal}. Train on more frames like these.",
    )


def _worst_set(comparison: Comparison, target: float, unit: str) -> list[Finding]:
    """The mean over many atoms hides a few that are wrong."""
    by_set = {name: scores.mae for name, scores in scores_by_atoms(comparison).items()}
    worst = max(by_set, key=by_set.__getitem__)
    if by_set[worst] <= _FAR_OFF * target or len(by_set) == 1:
        return []
    return [(CAUTION, f"On {worst} the mean force error is {number(by_set[worst], per_ev(unit))} {unit}/Å.")]


def _stress(comparison: Comparison) -> list[Finding]:
    """At worst a caution, since a run in a fixed cell needs no stress."""
    if (scores := comparison.stress_scores) is None:
        is_untested = comparison.model.data.has_stress.any()
        return [(GOOD, "These frames have no stress, so the model's was not tested.")] if is_untested else []
    typical = float(np.sqrt(np.nanmean(np.square(comparison.stresses.labels))))
    target = max(0.1 * typical, _LEAST_STRESS_TARGET)
    # An offset of the three diagonal components alone would give an RMSE of 0.71 times its size.
    if scores.count > 12 and abs(scores.mean_error) > max(1.2 * scores.rmse, 5 * _LEAST_STRESS_TARGET):
        offset = f"{scores.mean_error / units.GPa:+.3g} GPa"
        cause = "a basis too small for the stress (Pulay stress) leaves such an offset in the labels"
        return [(CAUTION, f"Most of the stress error is a constant {offset} along the diagonal: {cause}.")]
    rating, sentence = _accuracy("stress", scores, target, 1 / units.GPa, "GPa")
    if rating == POOR:
        return [(CAUTION, f"{sentence} Keep the cell fixed until then, and check the labels' sign and unit.")]
    return [(rating, sentence)]


def _dipoles(comparison: Comparison) -> list[Finding]:
    """At worst a caution, since the energies and forces do not depend on the dipoles."""
    model, scores = comparison.model, comparison.dipole_scores
    if not model.has_dipoles:
        return []
    test = comparison.test.only_stack()
    if scores is None or test.dipoles is None:
        return [(GOOD, "These frames have no dipoles, so the model's were not tested.")]
    # A molecule that is hardly polar has dipoles smaller than the target. An ion's count from its centre.
    own = test.dipoles - (model.data.state.charge or 0) * charge_centres(test.numbers, test.positions)
    target = float(np.clip(0.1 * np.nanmean(np.abs(own)), _NEGLIGIBLE_DIPOLE, _DIPOLE_TARGET))
    rating, sentence = _accuracy("dipole", scores, target, 1.0, "e·Å")
    if rating == POOR:
        advice = "Do not use its dipoles until then, and check the labels' unit, sign, axes and origin."
        return [(CAUTION, f"{sentence} {advice}")]
    return [(rating, sentence)]


def _honesty(name: str, scores: Scores, least: float) -> Finding:
    opening = f"The 95% {name} intervals hold {scores.coverage:.1%} of the labels"
    if scores.coverage < least:
        return CAUTION, f"{opening}: the model is surer than it should be."
    if scores.interval_length > 12 * scores.rmse:  # three times the length of a calibrated interval
        return GOOD, f"{opening}, and are wider than they need be."
    return GOOD, f"{opening}."


def _doubts(comparison: Comparison, overlap: Overlap) -> list[Finding]:
    """What makes the scores less than they seem."""
    count, doubts = len(comparison.test), []
    if seen := len(overlap.in_training_set) + len(overlap.near_copies):
        sentence = (
            f"{seen} of {count} test frames are training frames or near copies, which flatters the scores."
        )
        doubts.append((CAUTION if seen > 0.05 * count else GOOD, sentence))
    if count < _FEWEST_FRAMES:
        doubts.append((CAUTION, f"There are too few test frames to be sure: {count}."))
    if walled := int(comparison.touches_wall.sum()):
        sentence = f"{walled} of {count} test frames touch a wall: they lie beyond all the training frames."
        doubts.append((CAUTION if walled > 0.05 * count else GOOD, sentence))
    trained, tested = comparison.model.data.theory, comparison.test.theory
    if comparison.is_per_atom:
        tested = without_state(tested)
    if trained and tested and levels_differ(trained, tested):
        doubts.append((CAUTION, f"The model learnt {trained}, but the test labels are {tested}."))
    return doubts
