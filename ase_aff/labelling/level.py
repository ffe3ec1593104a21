"""Keeping a run folder to one level of theory, and to one charge and spin."""

import logging
import re
from collections.abc import Callable
from dataclasses import astuple

from ase import Atoms

from ase_aff.data.consistency import level_key, levels_differ, one_state, theory_of, without_details
from ase_aff.domains.assembly import has_extended_frames
from ase_aff.errors import AFFError, WrongMoleculeError
from ase_aff.geometry.electrons import ElectronicState, set_state, state_of
from ase_aff.labelling.folder import RunFolder
from ase_aff.labelling.migration import (
    former_check,
    is_same_calculator,
    level_read_again,
    state_that_was_used,
)
from ase_aff.references.base import Outcome, Question, Reference, check, completed, needs_cell, state_for

_OTHER_LEVEL = "Its level of theory is {}, but that of the other labels is {}."
_STATE_AT_THE_END = re.compile(r"([,;] (charge -?\d+|multiplicity \d+))+$")


def adopt_level(
    folder: RunFolder, ask: Callable[[Question], Outcome], has_answers: Callable[[], bool], has_cells: bool
) -> None:
    """Check the reference through `ask`, and record its level, unless the folder has labels of another.

    The folder's frames then state the run's charge and spin, which those of older folders may not.
    A run that `has_cells` has no one state, even if there are molecules among its frames.
    """
    checked = ask(check)
    recorded, description = folder.state.reference, checked["description"]
    if has_cells:
        description = _STATE_AT_THE_END.sub("", description)
        if description != recorded and (folder.n_computed or has_answers()):
            raise _another_level(folder, description)
    elif folder.n_computed or description != recorded and has_answers():
        _require_same_level(folder, checked, ask)
    folder.state.reference = description
    if state := state_of_run(folder):
        ours = [
            frame
            for frame in folder.labels
            if not ElectronicState.in_theory(theory_of(frame)).contradicts(state)
        ]
        for frame in (*folder.state.start, *folder.state.pending, *ours):
            set_state(frame, state)
    if description != recorded:
        folder.save()


class LevelOfLabels:
    """The level that a folder's labels state. A release that worded it less fully may have named it."""

    def __init__(self, folder: RunFolder) -> None:
        self._folder = folder
        self._name_today = ""

    @property
    def name(self) -> str:
        """As the labels have it, or "" if they state none. New labels take it too."""
        return next(filter(None, map(theory_of, self._folder.labels)), "")

    def objection_to(self, theory: str, has_cells: bool = False) -> str:
        """Why a new label at this level cannot join them, if so."""
        if not (theory and self.name):
            return ""
        if has_cells:  # each label names the pseudopotentials of its own elements
            others = [one for one in set(map(theory_of, self._folder.labels)) if levels_differ(theory, one)]
            return _OTHER_LEVEL.format(theory, min(others)) if others else ""
        self._name_today = self._name_today or level_read_again(self._folder)
        earlier = self._name_today or self.name
        if not levels_differ(theory, earlier):
            return ""
        if not self._name_today and level_key(without_details(theory)) == level_key(self.name):
            self._folder.log(
                f"A new label is at {theory}, and the others, whose outputs are not in {self._folder.path}, "
                f"at {self.name}. They are taken to be one level; if they are not, use another folder.",
                logging.WARNING,
            )
            self._name_today = theory
            return ""
        return _OTHER_LEVEL.format(theory, earlier)


def keeps_cells(frames: list[Atoms], reference: Reference) -> bool:
    """Whether these are labelled as they stand, and not as one molecule taken out of any box."""
    return needs_cell(reference) or has_extended_frames(frames)


def state_of_run(folder: RunFolder) -> ElectronicState:
    """The charge and spin of the folder's reference. A user's calculator reveals them only to its check."""
    return ElectronicState.in_theory(folder.state.reference)


def _require_same_level(folder: RunFolder, checked: Outcome, ask: Callable[[Question], Outcome]) -> None:
    recorded, description = folder.state.reference, checked["description"]
    sample = next(frame for frame in (*folder.labels, *folder.state.pending) if "call" in frame.info)
    # A description leaves out the state if that is neutral and of no spin. An older one may, whatever it is.
    if description == recorded and (state_of_run(folder) or not any(astuple(state_of(sample)))):
        return
    former = ask(former_check)
    method, new_method = (_STATE_AT_THE_END.sub("", text) for text in (recorded, description))
    if method != new_method and not is_same_calculator(method, former):
        raise _another_level(folder, description)
    then = completed(state_of_run(folder) or state_that_was_used(sample, former), sample)
    now = ElectronicState(**checked["state"])
    if then.contradicts(now):
        raise WrongMoleculeError(
            f"The labels in {folder.path} are from another level of theory: they were computed for {then}, "
            f"but the geometry and the reference now give {now}. For that, use another folder or output. To "
            f"go on as before, give a geometry or flags that state {then}, and no initial charges or "
            "magnetic moments that say otherwise."
        )


def _another_level(folder: RunFolder, description: str) -> AFFError:
    return AFFError(
        f"The labels in {folder.path} are from another level of theory.\n"
        f"  then: {folder.state.reference}\n  now:  {description}\n"
        "Use the same reference, or another folder."
    )


def state_to_label(frames: list[Atoms], origins: list[str], reference: Reference) -> ElectronicState:
    """The state in which all the frames are labelled, also those that state none."""
    shared = one_state(frames, origins)
    for frame, origin in zip(frames, origins, strict=True):
        # As it stands, since the reference may settle what its `spin` means, or overrule a guess.
        if state_of(frame, origin) == shared:
            return state_for(reference, frame, origin)
    return state_for(reference, set_state(frames[0].copy(), shared), "the frames")
