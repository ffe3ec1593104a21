"""Small sets of EMT frames."""

import numpy as np
from ase.build import bulk
from ase.calculators.emt import EMT
from ase.calculators.singlepoint import SinglePointCalculator


def with_emt(atoms, keep=("energy", "forces", "stress"), shift=0.0, tension=0.0):
    """With `shift` eV added to the energy of each atom, and `tension` eV/Å³ to the normal stresses."""
    atoms = atoms.copy()
    atoms.calc = EMT()
    labels = {
        "energy": atoms.get_potential_energy() + np.sum(shift * np.ones(len(atoms))),
        "forces": atoms.get_forces(),
    }
    if atoms.pbc.all():
        labels["stress"] = atoms.get_stress() + tension * np.array([1, 1, 1, 0, 0, 0])
    atoms.calc = SinglePointCalculator(atoms, **{name: labels[name] for name in keep if name in labels})
    return atoms


def alloys(count, symbols=None, seed=0, strain=0.02, rattle=0.08):
    """Strained and rattled cells of eight atoms: of these symbols shuffled, or any mixture of Cu and Ni."""
    rng, frames = np.random.default_rng(seed), []
    for _ in range(count):
        atoms = bulk("Cu", a=3.55, cubic=True) * (2, 1, 1)
        share = rng.uniform()
        atoms.symbols = (
            rng.permutation(symbols) if symbols else rng.choice(["Cu", "Ni"], 8, p=[share, 1 - share])
        )
        deformation = np.eye(3) * (1 + rng.normal(0, strain)) + rng.normal(0, strain / 2, (3, 3))
        atoms.set_cell(atoms.cell @ deformation, scale_atoms=True)
        atoms.positions += rng.normal(0, rattle, (8, 3))
        frames.append(atoms)
    return frames
