"""Geometries designed to a target, by a model alone and until xTB agrees."""

import runpy

import numpy as np
import pytest
from ase.build import molecule
from ase.constraints import FixAtoms, FixBondLength, FixInternals, Hookean

from ase_aff import (
    AFFError,
    AFFWarning,
    QueueReference,
    WrongMoleculeError,
    XTBReference,
    design,
    load,
    read_frames,
    train,
)
from tests.support import ROOT, with_dipoles, xtb_calculator, xtb_frames


@pytest.fixture(scope="module")
def cold_water():
    return train(with_dipoles(xtb_frames("water", 8, temperature_K=100, interval_fs=11)))


def energy_of(model, atoms):
    return model.predict(atoms).energy[0]


def test_an_energy_is_met_where_the_model_is_surer_than_at_chance(ethanol_model):
    start = molecule("CH3CH2OH")[::-1]
    target = energy_of(ethanol_model, start) + 1
    found = design(ethanol_model, start, energy=target)
    assert found.is_reached and energy_of(ethanol_model, found.atoms) == pytest.approx(target, abs=1e-3)
    assert xtb_calculator().get_potential_energy(found.atoms.copy()) == pytest.approx(target, abs=0.03)
    rattled = [start.copy() for _ in range(300)]
    for seed, atoms in enumerate(rattled):
        atoms.rattle(0.055, seed=seed)
    chance = ethanol_model.predict(rattled)
    alike = chance.energy_uncertainty[np.abs(chance.energy - target) < 0.1]
    assert ethanol_model.predict(found.atoms).energy_uncertainty[0] < np.quantile(alike, 0.1)


def test_a_frames_forces_are_met_from_nearby(ethanol_model, ethanol_frames):
    frame, start = ethanol_frames[45], ethanol_frames[45].copy()
    start.rattle(0.05)
    found = design(ethanol_model, start, forces=frame.get_forces())
    miss = np.abs(ethanol_model.predict(found.atoms).forces[0] - frame.get_forces()).mean()
    assert found.is_reached and miss == pytest.approx(found.misses["forces"])
    assert miss < ethanol_model.validation.force_mae / 3


def test_constraints_hold_while_one_atoms_force_is_met(ethanol_model):
    start = molecule("CH3CH2OH")
    for constraint, held in [
        (FixAtoms([0, 1]), lambda atoms: atoms.positions[:2]),
        (FixBondLength(1, 2), lambda atoms: atoms.get_distance(1, 2)),
        (
            FixInternals(angles_deg=[[start.get_angle(1, 2, 3), [1, 2, 3]]]),
            lambda atoms: atoms.get_angle(1, 2, 3),
        ),
    ]:
        start.set_constraint(constraint)
        found = design(ethanol_model, start, forces={3: (0.5, np.nan, 0.1)})
        np.testing.assert_allclose(held(found.atoms), held(start), atol=1e-3)
        np.testing.assert_allclose(
            ethanol_model.predict(found.atoms).forces[0, 3, ::2], [0.5, 0.1], atol=0.005
        )
        assert isinstance(found.atoms.constraints[0], type(constraint))


def test_a_dipole_and_an_energy_are_met_together(methanol_model):
    start = molecule("CH3OH")
    own = methanol_model.predict(start)
    found = design(methanol_model, start, dipole=1.1 * own.dipole[0], energy=own.energy[0] + 0.2)
    (true,) = with_dipoles([found.atoms])
    assert found.is_reached and np.abs(true.get_dipole_moment() - 1.1 * own.dipole[0]).max() < 0.01


@pytest.mark.parametrize("height", [-1, 500])
def test_a_target_out_of_reach_says_so(ethanol_model, height):
    start = molecule("CH3CH2OH")
    own = energy_of(ethanol_model, start)
    with pytest.warns(
        AFFWarning, match="not reached: by the model, the nearest geometry found misses the energy"
    ):
        found = design(ethanol_model, start, energy=own + height)
    assert not found.is_reached and (found.energy - own) * height > 0
    assert np.abs(found.forces).max() < 0.05 or height > 0  # nothing is nearer than the minimum


def test_with_a_reference_it_goes_on_until_that_agrees_and_pays_once(cold_water, tmp_path, quick_fits):
    start = molecule("H2O")
    target = energy_of(cold_water, start) + 1.5
    options = {"energy": target, "reference": "xtb", "directory": tmp_path, "energy_tolerance": 0.001}
    with pytest.warns(AFFWarning, match="not reached: by the reference, after 1 label.*more labels="):
        assert not design(cold_water, start, labels=1, **options).is_reached
    found = design(cold_water, start, **options)
    assert found.is_reached and found.atoms.get_potential_energy() == found.energy
    assert xtb_calculator().get_potential_energy(found.atoms.copy()) == pytest.approx(target, abs=0.0011)
    assert 1 < found.n_labels == len(read_frames(tmp_path / "labels.db")) < 6
    assert load(tmp_path / "model.aff").n_frames == 8 + found.n_labels
    assert design(found.model, start, **options).n_labels == found.n_labels

    with pytest.warns(AFFWarning, match="not reached: by the reference"):
        hopeless = design(found.model, start, **options | {"energy": target - 3})
    assert hopeless.n_labels < 4 and np.abs(hopeless.forces).max() < 0.05


def test_a_queue_waits_and_its_folder_is_for_one_molecule(cold_water, ethanol_model, tmp_path):
    start = molecule("H2O", info={"charge": 0})
    options = {
        "energy": energy_of(cold_water, start) + 0.1,
        "reference": QueueReference(),
        "directory": tmp_path,
    }
    (path,) = design(cold_water, start, **options).pending
    assert design(cold_water, start, **options).pending == [path]
    with_dipoles(read_frames(path))[0].write(path.with_suffix(".out"), format="extxyz")
    assert design(cold_water, start, **options).n_labels == 1
    with pytest.raises(WrongMoleculeError, match="another molecule's labels"):
        design(ethanol_model, molecule("CH3CH2OH"), **options)


def test_another_level_of_theory_is_refused_before_any_label(tmp_path, quick_fits):
    frames = xtb_frames("water", 8, temperature_K=100, interval_fs=11)
    for frame in frames:
        frame.info["theory"] = "B3LYP/6-31G*"
    with pytest.raises(AFFError, match="Use the model's level"):
        design(train(frames), frames[0], energy=0, reference=XTBReference(), directory=tmp_path / "run")
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "There is no target"),
        ({"energy": [1, 2]}, r"energy has the shape \(2,\)"),
        ({"energy": np.nan}, "not finite"),
        ({"forces": np.zeros((8, 3))}, r"shape \(8, 3\). Give an array of shape \(9, 3\)"),
        ({"forces": {9: (0, 0, 1)}}, "indices 0 to 8"),
        ({"forces": {0: (0, 1)}}, "three numbers each"),
        ({"dipole": 1.5}, "three numbers"),
        ({"dipole": (0, 0, 1)}, "learnt no dipoles"),
        ({"energy": 0, "energy_tolerance": 0}, "above zero"),
    ],
)
def test_bad_targets_are_refused(ethanol_model, options, message):
    with pytest.raises(AFFError, match=message):
        design(ethanol_model, molecule("CH3CH2OH"), **options)


def test_a_spring_is_no_constraint(ethanol_model):
    with pytest.raises(AFFError, match="Hookean adds a force"):
        design(ethanol_model, molecule("CH3CH2OH", constraint=Hookean(0, 1, 5, 1.6)), energy=0)


def test_the_example(ethanol_model, tmp_path, monkeypatch, capsys, quick_fits):
    monkeypatch.chdir(tmp_path)
    ethanol_model.save("ethanol.aff")
    names = runpy.run_path(str(ROOT / "examples" / "design_geometry.py"))
    assert names["found"].is_reached and capsys.readouterr().out.count("The target is reached") == 2
