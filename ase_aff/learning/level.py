"""Keeping a run folder to one level of theory."""

from collections.abc import Callable

from ase_aff.errors import AFFError
from ase_aff.learning.folder import RunFolder
from ase_aff.references.base import Outcome


def adopt_level(folder: RunFolder, checked: Outcome, has_answers: Callable[[], bool]) -> None:
    """Record the level that a reference's check gave, unless labels of another have been paid for."""
    description = checked["description"]
    if description != folder.state.reference:
        if folder.n_paid or has_answers():
            raise AFFError(
                f"The labels in {folder.path} are from another level of theory.\n"
                f"  then: {folder.state.reference}\n  now:  {description}\n"
                "Use the same reference, or another folder."
            )
        folder.state.reference = description
        folder.save()
    folder.log(f"Reference: {description}")
