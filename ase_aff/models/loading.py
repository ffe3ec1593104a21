"""From a model file back to the model that `Model.save` wrote."""

import os

from ase_aff.data.container import State, damaged, read_state
from ase_aff.data.dataset import Dataset
from ase_aff.errors import AFFError, UnreadableInputError
from ase_aff.files import PathLike
from ase_aff.models.base import Model
from ase_aff.models.dipoles.model import DipoleModel
from ase_aff.models.methods import MODEL_CLASSES, method_package
from ase_aff.models.validation import Validation
from ase_aff.molecule.structure import Molecule


def load(path: PathLike) -> Model:
    """Read a `.aff` file. It holds only data, so loading one runs none of its author's code."""
    if not isinstance(path, str | os.PathLike):
        raise AFFError(f"Expected the path of a .aff model file, but got a {type(path).__name__}.")
    state = read_state(path)
    try:
        if state["method"] not in MODEL_CLASSES:
            raise UnreadableInputError(
                f"{path} holds a model of the method {state['method']!r}, from ase-aff "
                f"{state['written_by']}. Upgrade ase-aff."
            )
        return from_state(state)
    except (KeyError, TypeError) as error:
        raise damaged(path, f"a part is missing or out of place ({error})") from error


def from_state(state: State) -> Model:
    """The model whose file holds this tree."""
    if "guide" in state["model"]:
        from ase_aff.models.guided import GuidedModel  # which loads its guide through this function

        model_class: type[Model] = GuidedModel
    else:
        model_class = getattr(method_package(state["method"]), MODEL_CLASSES[state["method"]])
    model = model_class._from_state(
        Molecule(**state["molecule"]),
        Dataset.from_stored(state["training"]),
        Validation(**state["validation"]),
        state["model"],
    )
    if "dipoles" in state:
        model._dipoles = DipoleModel.from_state(state["dipoles"], model._molecule.numbers)
    model._is_draft = bool(state.get("is_draft"))
    return model
