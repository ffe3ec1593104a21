"""The paper's model: an independent force process per PE set, and an energy given the predicted force."""

from ase_aff.models.atomized.fitting import fit, memory_needed
from ase_aff.models.atomized.model import AtomizedModel

__all__ = ["AtomizedModel", "fit", "memory_needed"]
