"""A pair potential behind the interface of the local method, which proves the plumbing without any fit.

The module is also the package of a method, so `model_of` and the `lennard_jones_method` fixture go through
all that a real model does.
"""

import sys
from copy import copy
from dataclasses import replace

import numpy as np
from ase.build import bulk
from ase.calculators.lj import LennardJones
from ase.calculators.singlepoint import SinglePointCalculator
from ase.stress import full_3x3_to_voigt_6_stress

from ase_aff.domains.assembly import build_dataset
from ase_aff.domains.elements import Elements
from ase_aff.geometry.neighbours import neighbours
from ase_aff.models.methods import LOCAL_METHOD, Method
from ase_aff.models.model import as_model
from ase_aff.models.parts import ModelParts
from ase_aff.models.potential import Potential
from ase_aff.models.prediction import Prediction, joined
from ase_aff.models.validation import Validation

# Alike for all elements. They make a crystal much like copper, with a lattice constant near 3.6 Å.
SIGMA, EPSILON, CUTOFF = 2.3, 0.4, 5.5
WALL = 0.7 * SIGMA
THRESHOLD = 0.1


def calculator():
    """ASE's own, for comparison and as a reference."""
    return LennardJones(sigma=SIGMA, epsilon=EPSILON, rc=CUTOFF)


class LennardJonesPotential(Potential):
    """An atom's uncertainty is made up: it passes THRESHOLD once a neighbour is within about 0.85 SIGMA."""

    format_version = 3
    properties = ("stress", "site_energies")
    cutoff = CUTOFF
    _cells = _pbc = None

    def bound_to(self, numbers, cells, pbc):
        twin = copy(self)
        twin._cells, twin._pbc = cells, pbc
        return twin

    def predict(self, positions, uncertainty):
        count = len(positions)
        cells = [None] * count if self._cells is None else np.broadcast_to(self._cells, (count, 3, 3))
        return joined([self._one(*frame, uncertainty) for frame in zip(positions, cells, strict=True)])

    def _one(self, positions, cell, uncertainty):
        pairs, size = neighbours(positions, cell, self._pbc, CUTOFF), len(positions)
        first, distances = pairs.first.astype(int), pairs.distances
        sixth, at_cutoff = (SIGMA / distances) ** 6, (SIGMA / CUTOFF) ** 6
        sites = np.bincount(first, 2 * EPSILON * (sixth**2 - sixth - at_cutoff**2 + at_cutoff), size)
        pulls = (24 * EPSILON * (sixth - 2 * sixth**2) / distances**2)[:, None] * pairs.vectors
        forces, crowding = np.zeros((size, 3)), np.zeros(size)
        np.add.at(forces, first, pulls)
        np.maximum.at(crowding, first, sixth**2)
        volume = abs(np.linalg.det(cell)) if cell is not None and self._pbc.any() else 0
        stress = full_3x3_to_voigt_6_stress(pulls.T @ pairs.vectors) / (2 * volume) if volume else None
        sigmas = np.repeat(0.01 + 0.013 * crowding[None, :, None], 3, axis=2)
        return Prediction(
            energy=sites.sum(keepdims=True),
            forces=forces[None],
            energy_uncertainty=np.array([0.001 * size]) if uncertainty else None,
            forces_uncertainty=sigmas if uncertainty else None,
            touches_wall=np.array([(distances < WALL).any()]),
            stress=None if stress is None else stress[None],
            site_energies=sites[None],
        )

    def describe(self):
        return {"Cutoff": f"{CUTOFF} Å"}

    def stored(self):
        return {"cutoff": CUTOFF}


class _Method(Method):
    package = sys.modules[__name__]


METHOD = _Method(**vars(LOCAL_METHOD))
VALIDATION = Validation(3, 0.01, 0.015, 0.95, 0.02, 0.95, THRESHOLD, atom_energy_mae=0.003, stress_mae=0.001)


def fit(domain, data, job, rng, cutoff=None):
    return LennardJonesPotential(), replace(VALIDATION), None


def from_stored(tree, data):
    return LennardJonesPotential()


def memory_needed(domain, n_frames):
    return 1000 * domain.largest_frame * n_frames


def labelled(atoms, calc=None):
    """A copy with the energy, forces and any stress of `calc`, by default ASE's Lennard-Jones."""
    atoms = atoms.copy()
    atoms.calc = calc or calculator()
    results = {"energy": atoms.get_potential_energy(), "forces": atoms.get_forces(apply_constraint=False)}
    if atoms.pbc.any() and atoms.cell.rank == 3:
        results["stress"] = atoms.get_stress()
    atoms.calc = SinglePointCalculator(atoms, **results)
    return atoms


def crystals(count, seed=0, calc=None, strain=0.03, rattle=0.08):
    """Labelled, strained and rattled cells of copper with some nickel, of 4 and 8 atoms in turn."""
    rng, frames = np.random.default_rng(seed), []
    for index in range(count):
        atoms = bulk("Cu", a=3.6, cubic=True).repeat((1 + index % 2, 1, 1))
        atoms.symbols[rng.permutation(len(atoms))[: index % 3]] = "Ni"
        change = rng.normal(scale=strain / 2, size=(3, 3))
        atoms.set_cell(atoms.cell @ (np.eye(3) + change + change.T), scale_atoms=True)
        atoms.rattle(rattle, rng=rng)
        frames.append(labelled(atoms, calc))
    return frames


def model_of(frames=None):
    """A `Model` for the frames' elements, by default Cu and Ni. Loading its file needs the fixture."""
    data = build_dataset(frames or crystals(6), keeps_cell=True)
    return as_model(ModelParts(METHOD, Elements.found_in(data), data, LennardJonesPotential(), VALIDATION))
