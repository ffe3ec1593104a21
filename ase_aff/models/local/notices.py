"""What a user should know of a new local model, that its uncertainty cannot tell them."""

import numpy as np
from ase.units import GPa

from ase_aff.data.dataset import Dataset
from ase_aff.geometry.cells import heights, why_no_pressure
from ase_aff.models.local.examples import examples_of, volumes_vary
from ase_aff.models.local.potential import LocalPotential, Solution
from ase_aff.models.parts import ModelParts


def notice_after(model: ModelParts) -> str:
    if not isinstance(model.potential, LocalPotential):
        return ""
    solution = model.potential.solution
    return f"{_of_stress(solution, model.data)} {_of_width(solution, model.data)}".strip()


def _of_width(solution: Solution, data: Dataset) -> str:
    """Images of one atom pull on another together, so no label tells their shares apart."""
    widest = 0.0
    for stack in data.stacks:
        if stack.cells is None or stack.pbc is None:
            if len(stack.numbers) > 1:
                return ""
        else:
            widest = max(widest, *(heights(cell[stack.pbc]).min() for cell in stack.cells))
    if not 0 < widest < solution.surface.basis.cutoff:
        return ""
    return (
        f"No training cell is more than {widest:.1f} Å across, so an atom's neighbours are images of each "
        "other. In a larger cell the errors may be several times the uncertainty: add a few frames of one."
    )


def _of_stress(solution: Solution, data: Dataset) -> str:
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
