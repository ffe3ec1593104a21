"""Describe a model file: its molecule or elements, its training data and its held-out errors.

example:
  ase-aff info aspirin.aff
"""

import argparse
import math
import re
from collections import Counter
from typing import TYPE_CHECKING

from ase_aff.cli.display import print_table

if TYPE_CHECKING:
    from ase_aff.models.model import Model
    from ase_aff.models.validation import Validation


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", metavar="MODEL", help="a .aff file")


def run(args: argparse.Namespace) -> None:
    from ase_aff import load

    model = load(args.model)
    print(args.model)
    print_table([*model_rows(model), *validation_rows(model.validation), *guide_rows(model)])


def model_rows(model: "Model") -> list[tuple[str, str]]:
    from ase_aff.models.model import parts_of
    from ase_aff.wording import listed, named

    parts = parts_of(model)
    data, numbers = parts.data, parts.data.stacks[0].numbers
    shared = [" ".join(named(numbers, [atom]) for atom in one) for one in model.pe_sets if len(one) > 1]
    # An origin reads "frame 3 of run.xyz", or only "frame 3" for frames that were never in a file.
    sources = Counter(re.sub(r"^frame \d+( of )?", "", origin) or "Python" for origin in data.origins)
    with_forces, with_energy = data.has_forces.sum(), sum(map(math.isfinite, data.energies))
    frames = f"{len(data)}: {with_forces} with forces, {with_energy} with an energy"
    if parts.domain.keeps_cell:
        sizes = " to ".join(map(str, sorted({data.sizes.min(), data.sizes.max()})))
        frames += f", {data.has_stress.sum()} with a stress; of {sizes} atoms"
    sets = [("PE sets", f"{len(model.pe_sets)}; equivalent atoms: {listed(shared, 8) or 'none'}")]
    return [
        *parts.domain.describe().items(),
        ("Method", model.method + ("" if model.conserves_energy else " (does not conserve energy)")),
        *(sets if model.pe_sets else []),
        ("Training frames", frames),
        ("Taken from", listed([f"{source} ({count})" for source, count in sources.items()], 3)),
        ("Level of theory", model.theory or "not stated"),
        *parts.potential.describe().items(),
    ]


def guide_rows(model: "Model") -> list[tuple[str, str]]:
    from ase_aff.models.model import parts_of

    parts = parts_of(model)
    if not (parts.guide and parts.guidance):
        return []
    own = parts.guide.validation
    rows = [
        ("Guide", f"{parts.guidance.name}; {len(parts.guide.data)} frames of its own"),
        ("The guide's own error", _errors(own.force_mae, own.energy_mae)),
        ("Error without the guide", _errors(*parts.guidance.unguided)),
    ]
    return [(title, text) for title, text in rows if text]


def _errors(force_mae: float, energy_mae: float) -> str:
    from ase_aff.wording import in_milli

    errors = [(force_mae, "meV/Å"), (energy_mae, "meV")]
    known = [f"{in_milli(error)} {unit}" for error, unit in errors if math.isfinite(error)]
    return f"MAE {', '.join(known)}" if known else ""


def validation_rows(validation: "Validation") -> list[tuple[str, str]]:
    """The held-out figures, as `train`, `info` and `demo` show them."""
    from ase.units import Debye, GPa

    from ase_aff.wording import in_milli

    forces, energies = (f"unknown: no held-out frame has {what}" for what in ("forces", "an energy"))
    covered, dipoles = [], validation.dipole_mae
    if math.isfinite(validation.force_mae):
        forces = f"MAE {in_milli(validation.force_mae)} meV/Å, RMSE {in_milli(validation.force_rmse)} meV/Å"
        covered.append(f"{validation.force_coverage:.0%} of force components")
    if math.isfinite(validation.energy_mae):
        per_atom = validation.atom_energy_mae
        energies = f"MAE {in_milli(per_atom or validation.energy_mae)} meV{'/atom' if per_atom else ''}"
        covered.append(f"{validation.energy_coverage:.0%} of energies")
    rows = [
        ("Held-out frames", str(validation.n_frames)),
        ("Force error", forces),
        ("Energy error", energies),
    ]
    if validation.stress_mae is not None and math.isfinite(validation.stress_mae):
        rows.append(("Stress error", f"MAE {validation.stress_mae / GPa:.2g} GPa"))
    if dipoles is not None:
        rows.append(("Dipole error", f"MAE {dipoles:.2g} e·Å, or {dipoles / Debye:.2g} D"))
    return [
        *rows,
        ("Coverage of 95% intervals", ", ".join(covered)),
        ("Monitor threshold", f"{in_milli(validation.threshold)} meV/Å"),
    ]
