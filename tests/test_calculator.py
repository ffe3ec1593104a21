import copy
import multiprocessing
import warnings
from concurrent.futures import ProcessPoolExecutor
from operator import methodcaller

import ase.io
import numpy as np
import pytest
from ase.build import molecule
from ase.calculators.calculator import PropertyNotImplementedError
from ase.calculators.fd import calculate_numerical_forces
from ase.calculators.lj import LennardJones
from ase.calculators.mixing import SumCalculator

from ase_aff import AFFCalculator, AFFError, AFFWarning, train
from tests.molecule.shapes import wrapped

pytestmark = pytest.mark.filterwarnings("error::ase_aff.AFFWarning")


@pytest.fixture
def atoms(ethanol_frames, ethanol_model):
    atoms = ethanol_frames[50].copy()
    atoms.calc = AFFCalculator(ethanol_model)
    return atoms


def test_results_are_the_models(atoms, ethanol_model, ethanol_model_file):
    atoms.calc = AFFCalculator(ethanol_model_file)
    atoms.get_forces()
    results, prediction = atoms.calc.results, ethanol_model.predict([atoms])
    for name in ("energy", "forces", "energy_uncertainty", "forces_uncertainty", "touches_wall"):
        assert results[name] == pytest.approx(getattr(prediction, name)[0])
    assert atoms.get_potential_energy(force_consistent=True) == results["energy"]
    assert atoms.get_properties(["forces"])["energy"] == results["energy"]


def test_forces_are_minus_the_gradient(atoms):
    assert atoms.get_forces() == pytest.approx(calculate_numerical_forces(atoms, eps=1e-3), abs=2e-4)


def test_each_geometry_is_calculated_once(atoms, monkeypatch):
    calls = []
    potential = type(atoms.calc.model._parts.potential)
    predict = potential.predict
    monkeypatch.setattr(potential, "predict", lambda *args: calls.append(1) or predict(*args))
    forces = atoms.get_forces()
    atoms.get_forces()[:] = 0
    atoms.set_momenta(np.ones((9, 3)))
    atoms.calc.get_property("forces_uncertainty", atoms)
    assert len(calls) == 1 and (atoms.calc.get_forces() == forces).all()
    assert atoms.calc.get_atoms() == atoms

    atoms.positions[0, 0] += 1e-9
    assert atoms.calc.check_state(atoms) == ["positions"]
    assert atoms.calc.get_property("energy", atoms, allow_calculation=False) is None
    assert (atoms.get_forces() != forces).any() and len(calls) == 2


def test_any_order_and_any_wrapping_give_the_same_results(atoms):
    forces, expected = atoms.get_forces(), atoms.calc.results
    for seed in range(5):
        shuffle = np.random.default_rng(seed).permutation(9)
        other = wrapped(atoms[shuffle])
        assert atoms.calc.get_forces(other) == pytest.approx(forces[shuffle], abs=1e-6)
        assert atoms.calc.results["energy"] == pytest.approx(expected["energy"], abs=1e-6)
        sigmas = expected["forces_uncertainty"][shuffle]
        assert atoms.calc.results["forces_uncertainty"] == pytest.approx(sigmas, rel=1e-3)


def test_near_images_are_warned_of_once(atoms):
    forces = atoms.get_forces()
    atoms.cell, atoms.pbc = [6, 6, 6], True
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for size in (6, 6.5):
            atoms.cell = [size] * 3
            assert atoms.get_forces() == pytest.approx(forces)
    assert ["periodic images" in str(warning.message) for warning in caught] == [True]


def test_a_bond_stretched_at_the_start_gets_forces_and_a_large_uncertainty(atoms, ethanol_model):
    atoms.set_distance(2, 3, 1.6 * atoms.get_distance(2, 3), fix=0)
    assert atoms.get_forces()[3] @ atoms.get_distance(2, 3, vector=True) < 0
    assert atoms.calc.results["forces_uncertainty"].max() > 3 * ethanol_model.validation.threshold
    assert atoms.calc.results["touches_wall"]


def test_uncertainty_can_be_switched_off_and_on(atoms, ethanol_model):
    forces = atoms.get_forces()
    atoms.calc = AFFCalculator(ethanol_model, uncertainty=False)
    assert atoms.get_forces() == pytest.approx(forces)
    assert "forces_uncertainty" not in atoms.calc.results
    with pytest.raises(AFFError, match="uncertainty=False"):
        atoms.calc.get_property("forces_uncertainty", atoms)
    atoms.calc.set(uncertainty=True)
    assert atoms.calc.get_property("forces_uncertainty", atoms).shape == (9, 3)


def test_switching_to_an_atomized_model_refreshes_and_warns_once(atoms, ethanol_frames):
    forces = atoms.get_forces()
    atomized = train(ethanol_frames[:15], method="atomized")
    with pytest.warns(AFFWarning, match='do not conserve energy.*"conservative"'):
        atoms.calc.model = atomized
    assert atoms.get_forces() == pytest.approx(atomized.predict(atoms).forces[0])
    assert atoms.get_forces() != pytest.approx(forces)
    with pytest.raises(AFFError, match="no Hessian"):
        atoms.calc.get_hessian(atoms)


@pytest.mark.parametrize("name", ["out.traj", "out.extxyz", "out.db", "out.json"])
def test_atoms_can_be_written_and_read_back(atoms, tmp_path, name):
    forces = atoms.get_forces()
    ase.io.write(tmp_path / name, atoms)
    back = ase.io.read(tmp_path / name)
    assert back.get_forces() == pytest.approx(forces, abs=1e-7)
    assert back.get_potential_energy() == pytest.approx(atoms.get_potential_energy())


def test_it_can_be_summed_with_another_calculator(atoms):
    extra = LennardJones(epsilon=0.01, sigma=0.8)
    expected = atoms.get_forces() + extra.get_forces(atoms)
    assert SumCalculator([atoms.calc, extra]).get_forces(atoms) == pytest.approx(expected)


@pytest.mark.parametrize("duplicate", [copy.copy, copy.deepcopy])
def test_a_copy_is_independent(atoms, ethanol_frames, duplicate):
    forces = atoms.get_forces()
    twin = duplicate(atoms.calc)
    assert twin.get_forces(ethanol_frames[55]) == pytest.approx(ethanol_frames[55].get_forces(), abs=0.5)
    twin.set(uncertainty=False)
    assert (atoms.calc.results["forces"] == forces).all()
    atoms.rattle(0.01)
    assert atoms.calc.get_property("energy_uncertainty", atoms) > 0


@pytest.mark.parametrize("start_method", ["spawn", "fork"])
def test_a_used_calculator_works_in_a_worker_process(atoms, start_method):
    atoms.get_forces()
    atoms.rattle(0.02)
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context(start_method)) as pool:
        forces = pool.submit(methodcaller("get_forces"), atoms).result(timeout=300)
    assert forces == pytest.approx(atoms.get_forces())


def spoilt(change):
    atoms = molecule("CH3CH2OH")
    atoms.positions[4] = change(atoms.positions)
    return atoms


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (molecule("CH3OH"), "for C2H6O, but these atoms are CH4O"),
        (ase.Atoms(), "empty"),
        (molecule("CH3OCH3"), "isomer"),
        (spoilt(lambda positions: positions[5]), "coincident atoms: 4 and 5"),
        (spoilt(lambda positions: np.nan), "NaN.* atom 4"),
        (spoilt(lambda positions: np.inf), "infinite.* atom 4"),
    ],
)
def test_bad_geometries_are_refused_and_leave_no_stale_results(atoms, other, message):
    forces = atoms.get_forces()
    for _ in range(2):
        with pytest.raises(AFFError, match=message):
            atoms.calc.get_forces(other)
    assert atoms.calc.results == {}
    assert (atoms.get_forces() == forces).all()


def test_stress_is_refused_in_a_way_that_ase_recognises(atoms):
    with pytest.raises(AFFError, match="no stress") as refusal:
        atoms.get_stress()
    assert isinstance(refusal.value, PropertyNotImplementedError)


def test_bad_arguments_are_refused(atoms, tmp_path):
    with pytest.raises(AFFError, match="not Atoms"):
        AFFCalculator(atoms)
    with pytest.raises(AFFError, match="missing.aff"):
        AFFCalculator(tmp_path / "missing.aff")
    with pytest.raises(AFFError, match="no setting 'xc'"):
        atoms.calc.set(xc="PBE")
    with pytest.raises(AFFError, match="no atoms yet"):
        atoms.calc.get_forces()


def test_a_hessian_in_another_order_leaves_the_last_results_alone(methanol_model):
    atoms = methanol_model._parts.domain.example()
    atoms.calc = AFFCalculator(methanol_model)
    atoms.get_forces()
    atoms.calc.get_hessian(atoms[::-1])
    assert atoms.get_dipole_moment() == pytest.approx(methanol_model.predict(atoms).dipole[0])
