"""The default method: an energy that is a sum of small GPs, shared between equivalent atoms."""

from ase_aff.models.conservative.fitting import fit
from ase_aff.models.conservative.model import ConservativeModel
from ase_aff.models.conservative.sizing import memory_needed

__all__ = ["ConservativeModel", "fit", "memory_needed"]
