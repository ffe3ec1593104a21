"""Testing a model on labelled frames: scores, a verdict, a learning curve and a report."""

from ase_aff.evaluation.curve import LearningCurve, learning_curve
from ase_aff.evaluation.evaluation import Evaluation, evaluate
from ase_aff.evaluation.scores import Scores

__all__ = ["Evaluation", "LearningCurve", "Scores", "evaluate", "learning_curve"]
