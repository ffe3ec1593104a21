"""The charge and spin of a user's calculator: what it is set to, and telling it the geometry's."""

from collections.abc import Iterator, Mapping
from functools import reduce
from numbers import Real
from typing import Any

import numpy as np
from ase import Atoms

from ase_aff.geometry.electrons import ElectronicState, guess_of, set_state, state_of
from ase_aff.geometry.geometries import copy_geometry
from ase_aff.references.base import agreed_state
from ase_aff.references.wrappers import attributes_of, calculators_in, parameters_of

# What calculators call these, and the info key that means the same.
_MEANINGS = dict.fromkeys(("charge", "total_charge", "net_charge", "icharg", "chrg"), "charge")
_MEANINGS |= dict.fromkeys(("multiplicity", "mult", "spin_multiplicity"), "multiplicity")
_MEANINGS |= dict.fromkeys(("spin", "total_spin"), "spin")
_UNPAIRED = ("uhf", "nopen", "unpaired_electrons")
# ASE's calculators that, unless they are set, write these values whatever the atoms state.
_IMPLIED = {"ORCA": {"charge": 0, "mult": 1}, "NWChem": {"charge": 0}, "GAMESSUS": {"icharg": 0}}


def state_with(outermost: Any, atoms: Atoms) -> ElectronicState:
    """What `atoms` state, which no calculator may contradict, and what the calculators add to it."""
    # A guess yields to what the user set, but not to a calculator's default.
    chosen = own_state(outermost, atoms, defaults=False)
    atoms = set_state(atoms.copy(), guess_of(atoms, chosen))
    for asker, asked in _asked_by(outermost, atoms):
        agreed_state(asked, atoms, "the geometry", default=ElectronicState(), asker=asker)
    own = own_state(outermost, atoms)
    return own.with_defaults(state_of(atoms, likely_charge=own.charge, guesses=False))


def own_state(outermost: Any, atoms: Atoms, *, defaults: bool = True) -> ElectronicState:
    """What the calculators are set to. Nothing if they differ, as in the gap between two surfaces."""
    states = [asked for _, asked in _asked_by(outermost, atoms, defaults)]
    if len({state.charge or 0 for state in states}) > 1 or len({state.spin or 0 for state in states}) > 1:
        return ElectronicState()
    return reduce(ElectronicState.with_defaults, states, ElectronicState())


def stating(atoms: Atoms, state: ElectronicState) -> Atoms:
    """A copy that states `state` in every way that calculators read it."""
    told = copy_geometry(atoms, state=state)
    told.info = atoms.info | told.info
    if state.charge is not None:
        _make_sum(told, "initial_charges", state.charge)
    if state.spin is not None:
        _make_sum(told, "initial_magmoms", state.spin)
        told.info.setdefault("spin", state.spin + 1)  # as fairchem and MACE read it
    return told


def state_settings(calculator: Any, defaults: bool = True) -> dict[str, Any]:
    """Its settings of charge and spin: whole numbers, or None for those that are left open."""
    parameters = parameters_of(calculator)
    implied = [_IMPLIED.get(kind.__name__, {}) for kind in type(calculator).__mro__ if defaults]
    blocks = [block for block in parameters.values() if isinstance(block, Mapping)]
    return {
        name: value
        for block in (*implied, attributes_of(calculator), *blocks, parameters)
        for key, value in block.items()
        if (name := str(key).lower()) in (*_MEANINGS, *_UNPAIRED)
        if value is None or isinstance(value, Real) and not isinstance(value, bool) and not value % 1
    }


def _asked_by(outermost: Any, atoms: Atoms, defaults: bool = True) -> Iterator[tuple[str, ElectronicState]]:
    """Each calculator that has such settings, in words, and the state that they ask for."""
    for calculator in calculators_in(outermost):
        if not (settings := state_settings(calculator, defaults)):
            continue
        given = {key: int(value) for key, value in settings.items() if value is not None}
        asker = (
            f"the calculator {type(calculator).__name__}({', '.join(f'{k}={v}' for k, v in given.items())})"
        )
        info = {_MEANINGS[key]: value for key, value in given.items() if key in _MEANINGS}
        for key in given.keys() & _UNPAIRED:
            info["multiplicity"] = given[key] + 1
        # The charge is kept apart, so that a spin that does not fit is reported against the geometry's.
        charge = info.pop("charge", None)
        likely = state_of(atoms, guesses=False).charge if charge is None else charge
        spin = state_of(Atoms(atoms.numbers, info=info), asker, likely_charge=likely).spin
        yield asker, ElectronicState(charge, spin)


def _make_sum(atoms: Atoms, name: str, total: int) -> None:
    """Spread what the array lacks evenly, in steps that add up exactly, since some calculators truncate."""
    values = atoms.arrays.get(name, np.zeros(len(atoms)))
    if values.ndim == 1 and abs(values.sum() - total) > 1e-6:
        values = np.round((values + (total - values.sum()) / len(atoms)) * 2**20) / 2**20
        values[0] += total - values.sum()
        atoms.arrays[name] = values
