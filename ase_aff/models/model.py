"""The public face of a model, and its file."""

import os
from collections.abc import Iterable
from dataclasses import replace

from ase import Atoms
from ase.data import chemical_symbols

from ase_aff.data.container import damaged, read_tree, write_tree
from ase_aff.errors import AFFError, UnreadableInputError
from ase_aff.files import PathLike
from ase_aff.models.methods import METHODS
from ase_aff.models.parts import ModelParts
from ase_aff.models.prediction import Prediction, joined, renumbered


class Model:
    """A force field for one molecule, or for any atoms of some elements. `train` and `load` make them.

    Attributes:
        method: "conservative" or "atomized" for one molecule, or "local".
        conserves_energy: Whether its forces are the gradient of its energy.
        validation: Its errors on training frames that were left out of the solve, and the threshold
            above which its force uncertainty counts as unsure.
        formula: The molecule's chemical formula, or a local model's elements, as in "Cu, O".
        elements: The symbols of its elements, in alphabetical order.
        cutoff: How far each atom sees in Å, or None for a model of one molecule.
        n_frames: How many frames it was trained on, not counting a guide's.
        theory: The labels' level of theory, or "" if their files did not state it.
        charge: The molecule's net charge, or None if the labels did not say or the model is local.
        spin: Its number of unpaired electrons, the multiplicity less one, or None likewise.
        pe_sets: The permutationally equivalent atoms, as indices in the order of the training frames.
            A local model has none.
    """

    def __init__(self, parts: ModelParts) -> None:
        self._parts = parts
        self.method = parts.method.name
        self.conserves_energy = parts.method.conserves_energy
        self.validation = parts.validation
        self.formula = parts.domain.name
        self.elements = tuple(sorted(chemical_symbols[number] for number in parts.domain.numbers))
        self.cutoff = parts.potential.cutoff
        self.n_frames = len(parts.data)
        self.theory = parts.data.theory
        self.charge = parts.data.state.charge
        self.spin = parts.data.state.spin
        self.pe_sets = parts.pe_sets

    def __repr__(self) -> str:
        return f"<{self.method} model of {self.formula}, trained on {self.n_frames} frames>"

    def predict(self, frames: Atoms | Iterable[Atoms], *, uncertainty: bool = True) -> Prediction:
        """Predict for many frames at once. Each frame's forces come in that frame's own atom order."""
        parts, predictions = self._parts, []
        for batch, orders in parts.domain.batches(frames):
            one = renumbered(parts.predict(batch, uncertainty), orders.argsort(axis=1))
            predictions.append(
                replace(one, dipole=parts.dipoles(batch.positions)) if parts.has_dipoles else one
            )
        return joined(predictions)

    def save(self, path: PathLike) -> None:
        """Write a `.aff` file. If that fails, a file already at `path` is left as it was."""
        parts = replace(self._parts, validation=self.validation)
        write_tree(path, parts.stored(), parts.potential.format_version)


def parts_of(model: Model) -> ModelParts:
    """All that the rest of the package may know of a model, beyond its public members."""
    return model._parts


def as_model(parts: ModelParts) -> Model:
    """The inverse of `parts_of`."""
    return getattr(parts.method.package, "MODEL_CLASS", Model)(parts)


def load(path: PathLike) -> Model:
    """Read a `.aff` file. It holds only data, so loading one runs none of its author's code."""
    if not isinstance(path, str | os.PathLike):
        raise AFFError(f"Expected the path of a .aff model file, but got a {type(path).__name__}.")
    tree = read_tree(path)
    try:
        if tree["method"] not in METHODS:
            raise UnreadableInputError(
                f"{path} holds a model of the method {tree['method']!r}, from ase-aff "
                f"{tree['written_by']}. Upgrade ase-aff."
            )
        return as_model(ModelParts.from_stored(tree))
    except (KeyError, TypeError) as error:
        raise damaged(path, f"a part is missing or out of place ({error})") from error
