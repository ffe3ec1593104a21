"""Molecular force fields with uncertainty for ASE."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ase_aff.calculator import AFFCalculator as AFFCalculator
    from ase_aff.errors import AFFError as AFFError
    from ase_aff.errors import AFFWarning as AFFWarning
    from ase_aff.errors import ReferenceFailedError as ReferenceFailedError
    from ase_aff.errors import TooLargeError as TooLargeError
    from ase_aff.errors import UnreadableInputError as UnreadableInputError
    from ase_aff.errors import WrongMoleculeError as WrongMoleculeError
    from ase_aff.evaluation.curve import LearningCurve as LearningCurve
    from ase_aff.evaluation.curve import learning_curve as learning_curve
    from ase_aff.evaluation.evaluation import Evaluation as Evaluation
    from ase_aff.evaluation.evaluation import evaluate as evaluate
    from ase_aff.evaluation.scores import Scores as Scores
    from ase_aff.labelling.label_file import LabellingResult as LabellingResult
    from ase_aff.labelling.label_file import label as label
    from ase_aff.learning.design import Design as Design
    from ase_aff.learning.design import design as design
    from ase_aff.learning.history import Round as Round
    from ase_aff.learning.learn import learn as learn
    from ase_aff.learning.loop import LearningResult as LearningResult
    from ase_aff.minima.conformers import conformers as conformers
    from ase_aff.minima.result import Conformers as Conformers
    from ase_aff.models.atomized import AtomizedModel as AtomizedModel
    from ase_aff.models.model import Model as Model
    from ase_aff.models.model import load as load
    from ase_aff.models.prediction import Prediction as Prediction
    from ase_aff.monitor import UncertaintyMonitor as UncertaintyMonitor
    from ase_aff.paths.profile import profile as profile
    from ase_aff.paths.rates import Rate as Rate
    from ase_aff.paths.result import Profile as Profile
    from ase_aff.paths.umbrella import FreeEnergy as FreeEnergy
    from ase_aff.readers.reading import read_frames as read_frames
    from ase_aff.references.espresso import EspressoReference as EspressoReference
    from ase_aff.references.hand_queue import QueueReference as QueueReference
    from ase_aff.references.pyscf import PySCFReference as PySCFReference
    from ase_aff.references.qchem import QChemReference as QChemReference
    from ase_aff.references.xtb import XTBReference as XTBReference
    from ase_aff.resources import set_threads as set_threads
    from ase_aff.sampling.sample import Samples as Samples
    from ase_aff.sampling.sample import sample as sample
    from ase_aff.spectra.infrared import spectrum as spectrum
    from ase_aff.spectra.result import Spectrum as Spectrum
    from ase_aff.training import train as train

__version__ = "0.1.0"

# Imported on first use: ASE cannot register our file format if this module imports ase.io,
# and `ase-aff --help` should not wait for Numba.
_PUBLIC = {
    "AFFCalculator": "calculator",
    "AFFError": "errors",
    "AFFWarning": "errors",
    "AtomizedModel": "models.atomized",
    "Conformers": "minima.result",
    "Design": "learning.design",
    "Evaluation": "evaluation.evaluation",
    "FreeEnergy": "paths.umbrella",
    "LabellingResult": "labelling.label_file",
    "LearningCurve": "evaluation.curve",
    "LearningResult": "learning.loop",
    "Model": "models.model",
    "Prediction": "models.prediction",
    "Profile": "paths.result",
    "PySCFReference": "references.pyscf",
    "QChemReference": "references.qchem",
    "EspressoReference": "references.espresso",
    "QueueReference": "references.hand_queue",
    "Rate": "paths.rates",
    "ReferenceFailedError": "errors",
    "Round": "learning.history",
    "Samples": "sampling.sample",
    "Scores": "evaluation.scores",
    "Spectrum": "spectra.result",
    "TooLargeError": "errors",
    "UncertaintyMonitor": "monitor",
    "UnreadableInputError": "errors",
    "WrongMoleculeError": "errors",
    "XTBReference": "references.xtb",
    "conformers": "minima.conformers",
    "design": "learning.design",
    "evaluate": "evaluation.evaluation",
    "label": "labelling.label_file",
    "learn": "learning.learn",
    "learning_curve": "evaluation.curve",
    "load": "models.model",
    "profile": "paths.profile",
    "read_frames": "readers.reading",
    "sample": "sampling.sample",
    "set_threads": "resources",
    "spectrum": "spectra.infrared",
    "train": "training",
}
__all__ = sorted(_PUBLIC)


def __getattr__(name: str) -> Any:
    if name not in _PUBLIC:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_PUBLIC[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
