"""What a user should know of a new local model's stress."""

import numpy as np
from ase.units import GPa

from ase_aff.geometry.cells import why_no_pressure
from ase_aff.models.local.examples import examples_of, volumes_vary
from ase_aff.models.local.potential import LocalPotential
from ase_aff.models.parts import ModelParts


def notice_after(model: ModelParts) -> str:
    if not isinstance(model.potential, LocalPotential):
        return ""
    solution, data = model.potential.solution, model.data
    if offset := solution.stress_offset:
        sense = "tensile" if offset > 0 else "compressive"
        return (
            f"The labels' stresses are {abs(offset) / GPa:.2g} GPa more {sense} than their energies imply. "
            "Too few plane waves, or a pressure that the program adds, can cause that. The model follows the "
            "energies and forces, so its stress differs from the labels' by that much."
        )
    if np.any(data.has_stress) or all(why_no_pressure(stack.frame(0)) for stack in data.stacks):
        return ""
    if volumes_vary(examples_of(data, solution.numbers)):
        return ""
    return (
        "The frames have no stress, and no energies at several volumes, so the model's pressure may be off "
        "by some GPa. Keep the cell fixed, or add such frames before you relax it or run NPT."
    )
