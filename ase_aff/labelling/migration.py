"""Telling the level of the labels in a run folder that an earlier release recorded less fully.

Such a folder may list all of a calculator's parameters, leave out the charge and spin, or name a program's
level without its details.
"""

import json
from typing import Any

import numpy as np
from ase import Atoms

from ase_aff.data.consistency import theory_of
from ase_aff.errors import AFFError
from ase_aff.geometry.electrons import ElectronicState, state_of
from ase_aff.labelling.folder import RunFolder
from ase_aff.references.base import ENERGY_ONLY, Outcome, Reference
from ase_aff.references.calculator_state import own_state, state_settings
from ase_aff.references.description import as_text, chosen_settings, settings_of
from ase_aff.references.factory import FactoryReference
from ase_aff.references.logs import label_in, logs_in
from ase_aff.references.wrappers import calculators_in


def former_check(reference: Reference, atoms: Atoms) -> Outcome:
    """How an earlier release saw a user's calculator. Like any check, it runs on a worker."""

    def bare(value: Any) -> Any:
        return value.tolist() if isinstance(value, np.ndarray | np.generic) else type(value).__name__

    if not isinstance(reference, FactoryReference):
        return {}
    with reference.calculator() as calculator:
        return {
            "head": f"{reference.name} giving {type(calculator).__name__} ",
            "settings": json.loads(json.dumps(settings_of(calculator), default=bare)),
            "chosen": list(chosen_settings(calculator)),
            "own_state": vars(own_state(calculator, atoms)),
            # One that has a setting for the state, or drives a program, read only the atoms' arrays.
            "ignores_info": any(
                state_settings(one) or hasattr(one, "profile") for one in calculators_in(calculator)
            ),
        }


def is_same_calculator(recorded: str, former: Outcome) -> bool:
    """Whether `recorded` describes it, but for defaults that an upgrade has added since."""
    if "head" not in former or not recorded.startswith(former["head"]):
        return False
    try:
        then = json.loads(recorded.removeprefix(former["head"]))
    except ValueError:
        return False
    now = {key: value for key, value in former["settings"].items() if key in then or key in former["chosen"]}
    return as_text(then) == as_text(now)


def state_that_was_used(frame: Atoms, former: Outcome) -> ElectronicState:
    """The state of a label whose reference recorded none."""
    own = ElectronicState(**former.get("own_state", {}))
    seen = frame.copy()
    if former.get("ignores_info"):
        seen.info = {}
    calculated = ElectronicState.in_theory(theory_of(frame))
    return calculated.with_defaults(own).with_defaults(state_of(seen, likely_charge=own.charge))


def level_read_again(folder: RunFolder) -> str:
    """The level of the reference's first label, from the output that it came from; or "" if there is none."""
    first = next((frame for frame in folder.labels if "call" in frame.info and theory_of(frame)), None)
    if first is None:
        return ""
    name = f"{first.info['call']:05d}"
    logs = [log for place in folder.path.glob(f"calls/{name}*") for log in logs_in(place)]
    sent = first.copy()
    sent.info[ENERGY_ONLY] = True
    label = label_in(logs, sent)
    if label is None:
        return ""
    if abs(label.energy - first.get_potential_energy()) > 1e-3:
        raise AFFError(
            f"The labels in {folder.path} were misread by an earlier release: call {name} is at "
            f"{label.theory}, with another energy. Train on the outputs in its folder calls, or give "
            "them as the start of a new run."
        )
    return label.theory
