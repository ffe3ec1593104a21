"""The paper's model: an independent force process per PE set, and an energy given the predicted force."""

from ase_aff.models.atomized.fitting import fit, memory_needed
from ase_aff.models.atomized.model import AtomizedModel
from ase_aff.models.atomized.potential import from_stored

MODEL_CLASS = AtomizedModel

__all__ = ["MODEL_CLASS", "AtomizedModel", "fit", "from_stored", "memory_needed"]
