"""Saying in plain words whether to trust a model."""

from dataclasses import dataclass

import numpy as np

from ase_aff.data.consistency import level_key
from ase_aff.evaluation.comparison import Comparison
from ase_aff.evaluation.overlap import Overlap
from ase_aff.evaluation.scores import PER_EV, Scores, per_ev
from ase_aff.evaluation.tables import number
from ase_aff.models.arrays import ArrayModel

GOOD, CAUTION, POOR = RATINGS = ("good", "caution", "poor")
_HEADLINES = {
    GOOD: "Trust this model on frames like these.",
    CAUTION: "Use this model with care.",
    POOR: "Do not trust this model on frames like these.",
}
_CHEMICAL_ACCURACY = 1 / PER_EV["kcal/mol"]  # for energies, and per Å for forces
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
        # Weakly bound clusters have forces smaller than chemical accuracy.
        data = ArrayModel(model).data
        typical = np.nanmean(np.abs(data.forces if data.has_forces.any() else comparison.test.forces))
        target = min(_CHEMICAL_ACCURACY, 0.1 * float(typical))
        findings += [_accuracy("force", forces, target, unit, "/Å"), _honesty("force", forces, 0.9)]
    else:
        findings.append((GOOD, "These frames have no forces, so only energies were tested."))
    if energy := comparison.energy_scores:
        findings += [
            _accuracy("energy", energy, _CHEMICAL_ACCURACY, unit, ""),
            _honesty("energy", energy, 0.8),
        ]
        if energy.count > 2 and abs(energy.mean_error) > max(0.95 * energy.rmse, _CHEMICAL_ACCURACY):
            offset = f"{energy.mean_error * per_ev(unit):+.4g} {unit}"
            advice = "check that these labels have the level of theory, unit and zero of the training labels"
            findings.append((CAUTION, f"Most of the energy error is a constant {offset}: {advice}."))
    findings += _doubts(comparison, overlap)
    if not model.conserves_energy:
        advice = "For dynamics, train with the conservative method."
        findings.append((GOOD, f"The {model.method} method does not conserve energy. {advice}"))
    findings.sort(key=lambda finding: -RATINGS.index(finding[0]))
    rating = findings[0][0]
    return Verdict(rating, _HEADLINES[rating], [sentence for _, sentence in findings])


def _accuracy(name: str, scores: Scores, target: float, unit: str, per: str) -> Finding:
    error, goal = (f"{number(value, per_ev(unit))} {unit}{per}" for value in (scores.mae, target))
    opening = f"The mean {name} error is {error}"
    if scores.mae <= target:
        return GOOD, f"{opening}, within the target of {goal}."
    rating = CAUTION if scores.mae <= 3 * target else POOR
    return (
        rating,
        f"{opening}, {scores.mae / target:.1f} times the target of {goal}. Train on more frames like these.",
    )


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
    trained, tested = comparison.model.theory, comparison.test.theory
    if trained and tested and level_key(trained) != level_key(tested):
        doubts.append((CAUTION, f"The model learnt {trained}, but the test labels are {tested}."))
    return doubts
