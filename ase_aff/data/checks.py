"""Diagnosing wrong labels before a model is fitted."""

from ase_aff.data.dataset import Dataset
from ase_aff.errors import AFFError


def check_labels(data: Dataset) -> None:
    """Raise for labels that are certainly wrong, and warn of doubtful ones."""
    if not data.forces.any():
        raise AFFError("Every force is zero. Check that the forces were calculated.")
