"""What the monitor must know of ASE's drivers and wrappers: which it can follow, and where the model is."""

from typing import Any

from ase import Atoms
from ase.md.md import MolecularDynamics
from ase.md.switch_langevin import SwitchLangevin
from ase.mep.neb import NEBOptimizer
from ase.optimize.basin import BasinHopping
from ase.optimize.optimize import Dynamics, Optimizer
from ase.optimize.sciopt import SciPyGradientlessOptimizer, SciPyOptimizer

from ase_aff.calculator import AFFCalculator
from ase_aff.errors import AFFError
from ase_aff.references.wrappers import calculators_in

# ASE's drivers that do not use its common loop, the one that reads `max_steps` at every step.
_WITH_OWN_LOOP = (BasinHopping, NEBOptimizer, SciPyOptimizer, SciPyGradientlessOptimizer, SwitchLangevin)


def can_be_stopped(dyn: Any) -> bool:
    return isinstance(dyn, Dynamics | MolecularDynamics) and not isinstance(dyn, _WITH_OWN_LOOP)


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
    found = [one for one in calculators_in(atoms.calc, AFFCalculator) if isinstance(one, AFFCalculator)]
    if len(found) != 1:
        holder = "no calculator" if atoms.calc is None else f"a {type(atoms.calc).__name__}"
        raise AFFError(
            f"The monitor needs exactly one AFFCalculator, and found {len(found)}: the atoms have {holder}. "
            "Set atoms.calc to an AFFCalculator, or to a wrapper such as SumCalculator that holds one."
        )
    if "forces_uncertainty" not in found[0].implemented_properties:
        raise AFFError("The monitor needs uncertainties. Make the AFFCalculator without uncertainty=False.")
    return found[0]
