"""Keeping a run folder to one level of theory, and to one charge and spin."""

import logging
import re
from collections.abc import Callable

from ase import Atoms

from ase_aff.data.consistency import level_key, theory_of, without_details
from ase_aff.errors import AFFError, WrongMoleculeError
from ase_aff.geometry.electrons import ElectronicState, set_state, state_of
from ase_aff.labelling.folder import RunFolder
from ase_aff.references.base import ENERGY_ONLY, Outcome, completed
from ase_aff.references.description import matches_former
from ase_aff.references.logs import label_in, logs_in

_STATE_AT_THE_END = re.compile(r"([,;] (charge -?\d+|multiplicity \d+))+$")


def adopt_level(folder: RunFolder, checked: Outcome, has_answers: Callable[[], bool]) -> None:
    """Record the level that a reference's check gave, unless labels of another have been paid for.

    The folder's frames then state the run's charge and spin, which those of older folders may not.
    """
    recorded, description = folder.state.reference, checked["description"]
    if folder.n_paid or description != recorded and has_answers():
        _require_same_method(folder, checked)
        _require_same_state(folder, checked)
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
    folder.log(f"Reference: {description}")


class LevelOfLabels:
    """The level that a folder's labels state. A release that worded it less fully may have named it."""

    def __init__(self, folder: RunFolder) -> None:
        self._folder = folder
        self._name_today = ""

    @property
    def name(self) -> str:
        """As the labels have it, or "" if they state none. New labels take it too."""
        return next(filter(None, map(theory_of, self._folder.labels)), "")

    def objection_to(self, theory: str) -> str:
        """Why a new label at this level cannot join them, if so."""
        if not (theory and self.name):
            return ""
        self._name_today = self._name_today or self._read_again()
        earlier = self._name_today or self.name
        if level_key(theory) == level_key(earlier):
            return ""
        if not self._name_today and level_key(without_details(theory)) == level_key(self.name):
            self._folder.log(
                f"A new label is at {theory}, and the others, whose outputs are not in {self._folder.path}, "
                f"at {self.name}. They are taken to be one level; if they are not, use another folder.",
                logging.WARNING,
            )
            self._name_today = theory
            return ""
        return f"Its level of theory is {theory}, but that of the other labels is {earlier}."

    def _read_again(self) -> str:
        """The level of the first paid label, from the output that it came from; or "" if there is none."""
        paid = next(
            (frame for frame in self._folder.labels if "call" in frame.info and theory_of(frame)), None
        )
        if paid is None:
            return ""
        name = f"{paid.info['call']:05d}"
        logs = [log for place in self._folder.path.glob(f"calls/{name}*") for log in logs_in(place)]
        sent = paid.copy()
        sent.info[ENERGY_ONLY] = True
        label = label_in(logs, sent)
        if label is None:
            return ""
        if abs(label.energy - paid.get_potential_energy()) > 1e-3:
            raise AFFError(
                f"The labels in {self._folder.path} were misread by an earlier release: call {name} is at "
                f"{label.theory}, with another energy. Train on the outputs in its folder calls, or give "
                "them as the start of a new run."
            )
        return label.theory


def state_of_run(folder: RunFolder) -> ElectronicState:
    """The charge and spin of the folder's reference. A user's calculator reveals them only to its check."""
    return ElectronicState.in_theory(folder.state.reference)


def _require_same_method(folder: RunFolder, checked: Outcome) -> None:
    then, now = (_STATE_AT_THE_END.sub("", text) for text in (folder.state.reference, checked["description"]))
    if then != now and not ("former" in checked and matches_former(then, checked["former"])):
        raise AFFError(
            f"The labels in {folder.path} are from another level of theory.\n"
            f"  then: {folder.state.reference}\n  now:  {checked['description']}\n"
            "Use the same reference, or another folder."
        )


def _require_same_state(folder: RunFolder, checked: Outcome) -> None:
    paid = next((frame for frame in folder.labels if "call" in frame.info), None)
    sample = folder.state.pending[0] if paid is None else paid
    then = completed(state_of_run(folder) or _state_that_was_used(sample, checked), sample)
    now = ElectronicState(**checked["state"])
    if then.contradicts(now):
        raise WrongMoleculeError(
            f"The labels in {folder.path} are from another level of theory: they were computed for {then}, "
            f"but the geometry and the reference now give {now}. For that, use another folder or output. To "
            f"go on as before, give a geometry or flags that state {then}, and no initial charges or "
            "magnetic moments that say otherwise."
        )


def _state_that_was_used(frame: Atoms, checked: Outcome) -> ElectronicState:
    """The state of a label whose reference recorded none."""
    own = ElectronicState(**checked.get("own_state", {}))
    seen = frame.copy()
    if checked.get("ignores_info"):
        seen.info = {}
    return (
        ElectronicState.in_theory(theory_of(frame)).over(own).over(state_of(seen, likely_charge=own.charge))
    )
