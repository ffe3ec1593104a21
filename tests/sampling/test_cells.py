"""A cell reaches the potential, the replicas and the coordinates, if the domain keeps it."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from ase import Atoms
from ase.build import molecule

from ase_aff import AFFCalculator, sample
from ase_aff.domains.one_molecule import OneMolecule
from ase_aff.models.model import as_model, parts_of
from ase_aff.models.potential import Potential
from ase_aff.models.prediction import Prediction
from ase_aff.models.system import System
from ase_aff.sampling.coordinates import Coordinate

CELL = [[9, 0, 0], [3, 10, 0], [0, 1, 11]]


class AsGiven(OneMolecule):
    """Neither unwraps nor renumbers."""

    keeps_cell = True

    def image_gap(self, atoms, unwrapped):
        return np.inf

    def matcher(self, *, follows_a_run=False):
        order = np.arange(self.n_atoms)
        return SimpleNamespace(
            positions=lambda atoms: (atoms.get_positions(), order), check_state=id, is_ambiguous=False
        )


class Spring(Potential):
    """Holds atom 1 at 1.5 Å from the nearest image of atom 0, by ASE's own distances."""

    hessian = describe = stored = None

    def __init__(self, cell=None, pbc=False):
        self.cell, self.pbc = cell, pbc

    def bound_to(self, numbers, cell, pbc):
        return Spring(cell, pbc)

    def predict(self, positions, uncertainty):
        frames = [Atoms(positions=one, cell=self.cell, pbc=self.pbc) for one in positions]
        bonds = np.array([frame.get_distance(0, 1, mic=True, vector=True) for frame in frames])
        lengths, forces = np.linalg.norm(bonds, axis=1), np.zeros(positions.shape)
        forces[:, 0] = 10 * (1 - 1.5 / lengths)[:, None] * bonds
        forces[:, 1] = -forces[:, 0]
        return Prediction(
            energy=5 * (lengths - 1.5) ** 2,
            forces=forces,
            energy_uncertainty=0 * lengths,
            forces_uncertainty=0 * forces,
            touches_wall=np.zeros(len(lengths), bool),
        )


@pytest.fixture
def split():
    """Ethanol around a corner of its cell."""
    atoms = molecule("CH3CH2OH", cell=CELL, pbc=True)
    atoms.rattle(0.1)
    atoms.wrap()
    assert atoms.get_distance(0, 1) > 5
    return atoms


@pytest.fixture
def periodic_model(ethanol_model):
    parts = parts_of(ethanol_model)
    return as_model(replace(parts, domain=AsGiven(parts.domain.molecule), potential=Spring()))


@pytest.mark.parametrize("text", ["distance 0 1", "angle 0 1 2", "dihedral 0 1 2 3"])
def test_a_coordinate_takes_the_nearest_images_and_keeps_to_them(split, text):
    coordinate, (kind, *indices) = Coordinate.parse(text, 9, needs_span=False).in_cell(split), text.split()
    coordinate.check_defined(split)
    (value,) = coordinate.values(split.positions[None])
    expected = getattr(split, f"get_{kind}")(*map(int, indices), mic=True)
    assert coordinate.scale * value % 360 == pytest.approx(expected)
    split.positions[0] += split.cell[0]
    assert coordinate.values(split.positions[None])[0] != pytest.approx(value)


def test_replicas_and_their_restraints_run_across_the_boundary(periodic_model, split):
    restraints = {"distance 0 1": [1.5, 2.5]}
    found = sample(periodic_model, split, temperature_K=1, steps=600, replicas=2, restraints=restraints)
    frames = [found.frames(replica)[-1] for replica in (0, 1)]
    assert all((frame.cell == CELL).all() and frame.get_distance(0, 1) > 5 for frame in frames)
    lengths = [frame.get_distance(0, 1, mic=True) for frame in frames]
    assert lengths == pytest.approx([1.5, (10 * 1.5 + 15 * 2.5) / 25], abs=0.05)


def test_a_calculator_follows_a_cell_that_changes(periodic_model, split):
    split.calc = AFFCalculator(periodic_model)
    for factor in (1, 1.05):
        split.set_cell(factor * split.cell)
        length = split.get_distance(0, 1, mic=True)
        assert split.get_potential_energy() == pytest.approx(5 * (length - 1.5) ** 2)


def test_a_molecules_cell_only_serves_to_unwrap_it(ethanol_model, split):
    atoms = System.matched(ethanol_model, split).atoms
    assert not atoms.pbc.any() and atoms.get_distance(0, 1) < 2
