"""What the monitor must know of ASE's drivers and wrappers: which it can follow, and where the model is."""

import inspect
from itertools import takewhile
from typing import Any

from ase import Atoms
from ase.calculators.calculator import BaseCalculator
from ase.calculators.mixing import Mixer
from ase.md.md import MolecularDynamics
from ase.optimize.optimize import Dynamics, Optimizer

from ase_aff.calculator import AFFCalculator
from ase_aff.errors import AFFError

_STOPPABLE = (MolecularDynamics, Optimizer, Dynamics)


def can_be_stopped(dyn: Any) -> bool:
    """Whether `dyn` runs ASE's own loop, the one that reads `max_steps` at every step.

    Nothing declares that. A `run` or `irun` that overrides ASE's has a loop of its own unless it calls one.
    """
    if not isinstance(dyn, _STOPPABLE):
        return False
    overriding = takewhile(lambda kind: kind not in _STOPPABLE, type(dyn).__mro__)
    methods = [getattr(kind, name) for kind in overriding for name in ("run", "irun") if name in vars(kind)]
    return all({"run", "irun"} & set(inspect.unwrap(method).__code__.co_names) for method in methods)


def shows_every_step(dyn: Any) -> bool:
    """A search such as `BasinHopping` calls its observers only at each new best geometry."""
    return isinstance(dyn, Optimizer | MolecularDynamics) or can_be_stopped(dyn)


def moving_images(dyn: Any) -> list[Atoms]:
    """The atoms that `dyn` moves: behind any filters, or a band's inner images."""
    target = dyn.atoms
    while not isinstance(target, Atoms):
        if hasattr(target, "images"):
            return list(target.images[1:-1])
        if not hasattr(target, "atoms"):
            raise AFFError(f"The monitor cannot find the atoms inside {type(target).__name__}.")
        target = target.atoms
    return [target]


def find_calculator(atoms: Atoms) -> AFFCalculator:
    found = _calculators_within(atoms.calc, set())
    if len(found) != 1:
        holder = "no calculator" if atoms.calc is None else f"a {type(atoms.calc).__name__}"
        raise AFFError(
            f"The monitor needs exactly one AFFCalculator, and found {len(found)}: the atoms have {holder}. "
            "Set atoms.calc to an AFFCalculator, or to a wrapper such as SumCalculator that holds one."
        )
    if "forces_uncertainty" not in found[0].implemented_properties:
        raise AFFError("The monitor needs uncertainties. Make the AFFCalculator without uncertainty=False.")
    return found[0]


def _calculators_within(holder: object, seen: set[int]) -> list[AFFCalculator]:
    if id(holder) in seen:
        return []
    seen.add(id(holder))
    if isinstance(holder, AFFCalculator):
        return [holder]
    if isinstance(holder, BaseCalculator | Mixer):
        holder = list(vars(holder).values())
    if isinstance(holder, list | tuple):
        return [found for part in holder for found in _calculators_within(part, seen)]
    return []
