"""Describe a model file: its molecule, its training data and its held-out errors.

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
    from ase_aff.models.base import Model
    from ase_aff.models.validation import Validation
    from ase_aff.molecule.structure import Molecule


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", metavar="MODEL", help="a .aff file")


def run(args: argparse.Namespace) -> None:
    from ase_aff import load

    model = load(args.model)
    print(args.model)
    print_table([*_model_rows(model), *validation_rows(model.validation), *guide_rows(model)])


def _model_rows(model: "Model") -> list[tuple[str, str]]:
    from ase.data import chemical_symbols

    from ase_aff.models.arrays import ArrayModel
    from ase_aff.wording import counted, listed

    arrays = ArrayModel(model)
    molecule, data = arrays.molecule, arrays.data
    names = [f"{chemical_symbols[number]}{atom}" for atom, number in enumerate(molecule.numbers)]
    shared = [" ".join(names[atom] for atom in members) for members in model.pe_sets if len(members) > 1]
    # An origin reads "frame 3 of run.xyz", or only "frame 3" for frames that were never in a file.
    sources = Counter(re.sub(r"^frame \d+( of )?", "", origin) or "Python" for origin in data.origins)
    with_energy = sum(map(math.isfinite, data.energies))
    return [
        ("Molecule", f"{model.formula}: {len(names)} atoms, {counted(len(molecule.bonds), 'bond')}"),
        *_cluster_rows(molecule),
        ("Charge and spin", str(data.state)),
        *_state_rows(molecule),
        ("Method", model.method + ("" if model.conserves_energy else " (does not conserve energy)")),
        ("PE sets", f"{len(model.pe_sets)}; equivalent atoms: {listed(shared, 8) or 'none'}"),
        (
            "Paid frames" if arrays.describe_guide() else "Training frames",
            f"{model.n_frames}: {data.has_forces.sum()} with forces, {with_energy} with an energy",
        ),
        ("Taken from", listed([f"{source} ({count})" for source, count in sources.items()], 3)),
        ("Level of theory", model.theory or "not stated"),
        *arrays.describe().items(),
    ]


def _cluster_rows(molecule: "Molecule") -> list[tuple[str, str]]:
    from ase_aff.molecule.structure import formula_of

    counts = Counter(formula_of(molecule.numbers[list(atoms)]) for atoms in molecule.fragments)
    members = ", ".join(f"{count} {formula}" for formula, count in counts.items())
    return [("A cluster of", members)] if len(molecule.fragments) > 1 else []


def _state_rows(molecule: "Molecule") -> list[tuple[str, str]]:
    import numpy as np

    from ase_aff.wording import named

    if not molecule.is_reactive:
        return []
    bonds = ", ".join(named(molecule.numbers, pair) for pair in np.argwhere(np.triu(molecule.changing)))
    states = f"{len(molecule.states)} distinct, {len(molecule.state_copies)} with their equivalents"
    return [
        ("Bonds that change", bonds),
        ("States", states + ("" if molecule.is_closed else ", which are not all")),
    ]


def guide_rows(model: "Model") -> list[tuple[str, str]]:
    from ase_aff.models.arrays import ArrayModel

    return list(ArrayModel(model).describe_guide().items())


def validation_rows(validation: "Validation") -> list[tuple[str, str]]:
    """The held-out figures, as `train`, `info` and `demo` show them."""
    from ase.units import Debye

    from ase_aff.wording import in_milli

    forces, energies = (f"unknown: no held-out frame has {what}" for what in ("forces", "an energy"))
    covered, dipoles = [], validation.dipole_mae
    if math.isfinite(validation.force_mae):
        forces = f"MAE {in_milli(validation.force_mae)} meV/Å, RMSE {in_milli(validation.force_rmse)} meV/Å"
        covered.append(f"{validation.force_coverage:.0%} of force components")
    if math.isfinite(validation.energy_mae):
        energies = f"MAE {in_milli(validation.energy_mae)} meV"
        covered.append(f"{validation.energy_coverage:.0%} of energies")
    return [
        ("Held-out frames", str(validation.n_frames)),
        ("Force error", forces),
        ("Energy error", energies),
        *(
            []
            if dipoles is None
            else [("Dipole error", f"MAE {dipoles:.2g} e·Å, or {dipoles / Debye:.2g} D")]
        ),
        ("Coverage of 95% intervals", ", ".join(covered)),
        ("Monitor threshold", f"{in_milli(validation.threshold)} meV/Å"),
    ]
