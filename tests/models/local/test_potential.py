"""A trained local model: its derivatives, its symmetries, and what it does far from its data."""

from functools import cache
from itertools import combinations_with_replacement

import numpy as np
import pytest
from ase import Atoms
from ase.build import add_adsorbate, bulk, fcc111
from ase.calculators.fd import calculate_numerical_forces, calculate_numerical_stress

from ase_aff import AFFCalculator, load, resources, train
from tests.models.local.frames import alloys, with_emt


@pytest.fixture(scope="module")
def model():
    return train([with_emt(atoms) for atoms in alloys(40)])


@pytest.fixture(scope="module")
def unmixed():
    """Its two elements never met."""
    return train([with_emt(atoms) for symbol in ("Cu", "Ni") for atoms in alloys(10, [symbol] * 8)])


def sample():
    return alloys(1, ["Cu"] * 5 + ["Ni"] * 3, seed=7)[0]


def scaled(atoms, factor):
    atoms = atoms.copy()
    atoms.set_cell(atoms.cell * factor, scale_atoms=True)
    return atoms


def assert_alike(first, second, names=("energy", "forces", "forces_uncertainty", "energy_uncertainty")):
    for name in names:
        np.testing.assert_allclose(
            getattr(first, name), getattr(second, name), rtol=1e-6, atol=1e-8, err_msg=name
        )


def test_it_learns_new_frames_and_covers_its_errors(model):
    frames = [with_emt(atoms) for atoms in alloys(30, seed=1)]
    prediction = model.predict(frames)
    errors = np.abs(prediction.forces - [atoms.get_forces() for atoms in frames])
    missed = np.abs(prediction.energy - [atoms.get_potential_energy() for atoms in frames])
    assert errors.mean() < 0.008 and missed.mean() / 8 < 0.001
    assert np.abs(prediction.stress - [atoms.get_stress() for atoms in frames]).mean() < 5e-4
    assert 0.85 < (errors < 1.96 * prediction.forces_uncertainty).mean() < 0.999
    assert (missed < 1.96 * prediction.energy_uncertainty).mean() > 0.8
    np.testing.assert_allclose(prediction.site_energies.sum(axis=1), prediction.energy)


@pytest.mark.filterwarnings("ignore::ase_aff.AFFWarning")
@pytest.mark.parametrize("factor", [1.0, 0.84, 0.78, 0.6, 1.5])
def test_forces_and_all_six_stresses_are_derivatives_of_the_energy_walls_included(model, factor):
    atoms = scaled(sample(), factor)
    atoms.calc = AFFCalculator(model)
    forces, stress = atoms.get_forces(), atoms.get_stress()
    np.testing.assert_allclose(
        forces, calculate_numerical_forces(atoms, 1e-5), atol=1e-5 * np.abs(forces).max()
    )
    np.testing.assert_allclose(
        stress, calculate_numerical_stress(atoms, 1e-6), atol=1e-6 * np.abs(stress).max()
    )


@pytest.mark.parametrize("cell", [bulk("Cu", a=3.6), bulk("CuNi", "cesiumchloride", a=2.85)], ids=len)
def test_a_supercell_changes_nothing_for_an_atom(model, cell):
    cell = cell.copy()
    cell.rattle(0.05)
    small, large = model.predict(cell), model.predict(cell * (3, 3, 3))
    np.testing.assert_allclose(large.energy, 27 * small.energy, atol=1e-8)
    np.testing.assert_allclose(large.stress, small.stress, atol=1e-10)
    for name in ("forces", "forces_uncertainty"):
        np.testing.assert_allclose(getattr(large, name), np.tile(getattr(small, name), (1, 27, 1)), atol=1e-8)
    # The atoms of a crystal err alike, so the energy's doubt grows faster than the root of their number.
    assert 27**0.5 < large.energy_uncertainty / small.energy_uncertainty <= 27


def test_another_choice_of_cell_vectors_changes_nothing(model):
    atoms = sample()
    a, b, c = atoms.cell.array
    for cell in ([b, a, c], [a, b + 5 * a, c]):
        other = Atoms(atoms.numbers, atoms.positions, cell=cell, pbc=True)
        assert_alike(
            model.predict(other), model.predict(atoms), ("energy", "forces", "stress", "forces_uncertainty")
        )


def test_atoms_may_lie_in_any_image_and_are_left_there(model):
    atoms = sample()
    atoms.positions -= atoms.positions[0]
    moved = atoms.copy()
    moved.positions[:3] += [[-1e-52, 0, 0], atoms.cell[0], -50 * atoms.cell[2]]
    given = moved.get_positions()
    assert_alike(model.predict(moved), model.predict(atoms))
    assert (moved.positions == given).all()


def test_rotation_and_renumbering_carry_the_results_along(model):
    atoms, order = sample(), np.random.default_rng(0).permutation(8)
    other = atoms[order]
    other.rotate(50, (1, 2, 3), rotate_cell=True)
    rotation, before, after = (
        np.linalg.solve(atoms.cell, other.cell),
        model.predict(atoms),
        model.predict(other),
    )
    assert_alike(before, after, ("energy", "energy_uncertainty"))
    np.testing.assert_allclose(after.forces[0], before.forces[0, order] @ rotation, atol=1e-8)
    np.testing.assert_allclose(after.forces_uncertainty[0], before.forces_uncertainty[0, order], rtol=1e-6)


@pytest.mark.parametrize("pbc", [(True, True, False), (True, False, False)], ids=["slab", "wire"])
def test_the_open_axes_of_a_cell_matter_only_to_its_volume(model, pbc):
    atoms = fcc111("Cu", (2, 2, 3), vacuum=5.0)
    atoms.rattle(0.05)
    atoms.pbc = pbc
    expected = model.predict(atoms)
    for third in ([0, 0, 34], [3, -2, 20], [0, 0, 1], [0, 0, 0]):
        other = atoms.copy()
        other.cell[2] = third
        prediction = model.predict(other)
        assert_alike(prediction, expected)
        if third[2]:
            np.testing.assert_allclose(
                prediction.stress * other.get_volume(), expected.stress * atoms.get_volume(), atol=1e-8
            )
        else:
            assert prediction.stress is None


def test_energy_and_forces_are_continuous_as_an_atom_crosses_the_cutoff(model):
    cluster = sample()
    cluster.pbc = False
    outermost = cluster.positions[cluster.positions[:, 0].argmax()]
    inside, outside = (
        model.predict(cluster + Atoms("Ni", [outermost + [model.cutoff + gap, 0, 0]]))
        for gap in (-1e-7, 1e-7)
    )
    np.testing.assert_allclose(inside.energy, outside.energy, atol=1e-10)
    np.testing.assert_allclose(inside.forces, outside.forces, atol=1e-5)


@pytest.mark.parametrize("trained", ["model", "unmixed"])
@pytest.mark.parametrize(
    "atoms", [sample(), bulk("Cu", a=3.55), bulk("Ni", "bcc", a=2.8)], ids=["alloy", "fcc", "bcc"]
)
def test_squeezing_a_cell_to_half_keeps_raising_the_energy_and_a_flag(trained, atoms, request):
    model = request.getfixturevalue(trained)
    prediction = model.predict([scaled(atoms, factor) for factor in np.linspace(0.96, 0.5, 47)])
    assert (np.diff(prediction.energy) > 0).all()
    assert prediction.is_unsure(model.validation.threshold)[12:].all() and prediction.touches_wall[-1]


@pytest.mark.parametrize("trained", ["model", "unmixed"])
@pytest.mark.parametrize("pair", list(combinations_with_replacement(["Cu", "Ni"], 2)), ids="-".join)
def test_bringing_two_atoms_together_keeps_raising_the_energy_and_a_flag(trained, pair, request):
    model, frames = request.getfixturevalue(trained), []
    for distance in np.linspace(2.2, 0.3, 39):
        atoms = bulk(pair[0], "fcc", a=3.55) * (3, 3, 3)
        atoms.symbols[1] = pair[1]
        atoms.set_distance(0, 1, distance)
        frames.append(atoms)
    prediction = model.predict(frames)
    assert (np.diff(prediction.energy) > 0).all() and prediction.energy[-1] > prediction.energy[0] + 100
    assert prediction.touches_wall[10:].all()
    assert model.predict(Atoms(pair, [[0, 0, 0], [0, 0, 0.3]])).energy > 100


def test_elements_that_never_met_are_flagged_at_any_distance_and_each_runs_alone(unmixed):
    threshold, mixed = unmixed.validation.threshold, sample()
    assert unmixed.predict(mixed).largest_uncertainty > threshold
    assert not unmixed.predict(alloys(1, ["Ni"] * 8, seed=5, strain=0.01, rattle=0.05)).is_unsure(threshold)


@pytest.mark.parametrize("height", [3.5, 4.5, 5.5, 9.0])
def test_an_atom_that_leaves_a_surface_is_flagged_all_the_way(height):
    slab = fcc111("Cu", (2, 2, 2), vacuum=10.0)
    add_adsorbate(slab, "Cu", height, "fcc")
    model = surface_model()
    assert model.predict(slab).forces_uncertainty[0, -1, 0] > model.validation.threshold


@cache
def surface_model():
    slab = fcc111("Cu", (2, 2, 2), vacuum=10.0)
    add_adsorbate(slab, "Cu", 1.9, "fcc")
    rattles = np.random.default_rng(0).normal(0, 0.08, (15, *slab.positions.shape))
    return train([with_emt(Atoms(slab, positions=slab.positions + rattle)) for rattle in rattles])


def test_threads_and_a_file_change_nothing(model, tmp_path, monkeypatch):
    atoms = sample() * (3, 3, 3)
    monkeypatch.setattr(resources, "_chosen_threads", 1)
    expected = model.predict(atoms)
    model.save(tmp_path / "alloy.aff")
    monkeypatch.setattr(resources, "_chosen_threads", 3)
    assert_alike(
        load(tmp_path / "alloy.aff").predict(atoms),
        expected,
        ("energy", "forces", "stress", "forces_uncertainty"),
    )
