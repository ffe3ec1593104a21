"""The atomized model as its users meet it."""

import tracemalloc
import warnings

import numpy as np
import pytest
from ase import Atoms, units
from ase.build import molecule
from ase.calculators.lj import LennardJones
from ase.md.verlet import VelocityVerlet
from scipy.spatial.transform import Rotation

import ase_aff
from ase_aff import AFFError
from ase_aff.models.atomized import memory_needed
from tests.support import data_file, labelled, xtb_calculator, xtb_frames


def train(frames, **options):
    return ase_aff.train(frames, method="atomized", check_labels=False, **options)


def forces_of(frames):
    return np.array([atoms.get_forces() for atoms in frames])


def rattled(atoms, count, calculator, size=0.04):
    frames = []
    for seed in range(count):
        frame = atoms.copy()
        frame.rattle(size, seed=seed)
        frame.calc = calculator
        frames.append(labelled(frame, frame.get_potential_energy(), frame.get_forces()))
    return frames


@pytest.fixture(scope="module")
def model(ethanol_frames):
    return train(ethanol_frames[:40])


@pytest.mark.parametrize(
    "options", [{}, {"kernel": "gaussian"}, {"estimator": "cross-validation"}, {"estimator": "posterior"}]
)
def test_it_learns_forces_with_honest_intervals(options, ethanol_frames):
    model, test = train(ethanol_frames[:40], **options), ethanol_frames[40:]
    prediction = model.predict(test)
    errors = np.abs(prediction.forces - forces_of(test))
    assert errors.mean() < 0.2 * np.abs(forces_of(test)).mean()
    assert np.mean(errors < 1.96 * prediction.forces_uncertainty) > 0.8
    assert 0.5 < model.validation.force_mae / errors.mean() < 2


def test_pe_sets_are_those_that_the_data_visits():
    assert train(xtb_frames("methane", 12)).pe_sets == ((0,), (1, 2, 3, 4))
    assert train(rattled(molecule("H2"), 5, xtb_calculator())).pe_sets == ((0, 1),)
    lopsided = molecule("H2O")
    lopsided.set_distance(0, 1, 1.1, fix=0)
    frames = rattled(lopsided, 8, xtb_calculator(), size=0.005)
    assert train(frames).pe_sets == ((0,), (1,), (2,))
    frames[-1] = labelled(
        frames[-1][[0, 2, 1]], frames[-1].get_potential_energy(), frames[-1].get_forces()[[0, 2, 1]]
    )
    assert train(frames).pe_sets == ((0,), (1, 2))


def test_rigid_motions_reflection_and_renumbering(model, ethanol_frames):
    atoms, order = ethanol_frames[50], np.random.default_rng(0).permutation(9)
    turn = -Rotation.random(random_state=0).as_matrix()
    moved = Atoms(atoms.numbers, atoms.positions @ turn + 3.0)[order]
    before, after = model.predict(atoms), model.predict(moved)
    np.testing.assert_allclose(after.forces[0], (before.forces[0] @ turn)[order], atol=1e-6)
    np.testing.assert_allclose(after.energy, before.energy, atol=1e-4, rtol=0)
    both = np.kron(np.eye(9)[order], turn.T)
    np.testing.assert_allclose(
        model.forces_covariance(moved), both @ model.forces_covariance(atoms) @ both.T, atol=1e-7
    )


def test_a_frame_does_not_depend_on_its_company(model, ethanol_frames, monkeypatch):
    together = model.predict(ethanol_frames[40:47])
    monkeypatch.setattr("ase_aff.models.atomized.potential.SLICE_ENTRIES", 1)
    alone = model.predict(ethanol_frames[40:47])
    for name in ("energy", "forces", "energy_uncertainty", "forces_uncertainty"):
        np.testing.assert_allclose(getattr(together, name), getattr(alone, name), atol=1e-4, rtol=0)


def test_the_file_holds_no_factor_and_predicts_the_same(model, ethanol_frames, tmp_path):
    model.save(tmp_path / "model.aff")
    loaded = ase_aff.load(tmp_path / "model.aff")
    assert loaded.predict(ethanol_frames[45], uncertainty=False).forces_uncertainty is None
    assert not loaded._parts.potential.forces.factors
    before, after = model.predict(ethanol_frames[45:48]), loaded.predict(ethanol_frames[45:48])
    for name in ("energy", "forces", "energy_uncertainty", "forces_uncertainty"):
        np.testing.assert_allclose(getattr(after, name), getattr(before, name), atol=1e-8, rtol=0)
    assert (loaded.pe_sets, loaded.hyperparameters) == (model.pe_sets, model.hyperparameters)
    assert (tmp_path / "model.aff").stat().st_size < 8 * (9 * 40) ** 2 / 2


def test_its_hyperparameters_give_the_same_model_and_a_warm_start_a_like_one(model, ethanol_frames):
    test = ethanol_frames[40:45]
    again = train(ethanol_frames[:40], **model.hyperparameters)
    np.testing.assert_allclose(again.predict(test).forces, model.predict(test).forces, atol=1e-9)
    np.testing.assert_allclose(
        train(ethanol_frames[:40], warm_start=model).predict(test).forces,
        model.predict(test).forces,
        atol=0.05,
    )
    assert train(ethanol_frames[:10], kernel_range=3.0).hyperparameters["kernel_range"] == 3.0
    assert train(ethanol_frames[:10], nugget=1e-4).hyperparameters["nugget"] == 1e-4


def test_dynamics_gets_uncertainties_and_one_warning(model, ethanol_frames):
    atoms = ethanol_frames[50].copy()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        atoms.calc = ase_aff.AFFCalculator(model)
        VelocityVerlet(atoms, 0.5 * units.fs).run(20)
    (said,) = [str(each.message) for each in caught if each.category is ase_aff.AFFWarning]
    assert "conserve energy" in said and "conservative" in said
    near = atoms.calc.results["forces_uncertainty"]
    atoms.set_distance(0, 1, 2.2, fix=0)
    assert 0 < near.max() < model.predict(atoms).forces_uncertainty.max() / 2


@pytest.mark.parametrize("name", ["H2", "CO", "CO2", "argon trimer"])
def test_diatomics_linear_molecules_and_clusters(name):
    if name == "argon trimer":
        atoms = Atoms("Ar3", [(0, 0, 0), (3.8, 0, 0), (1.9, 3.3, 0)])
        frames = rattled(atoms, 40, LennardJones(sigma=3.4, epsilon=0.01, rc=20))
    else:
        frames = rattled(molecule(name), 40, xtb_calculator(), size=0.02)
    prediction = train(frames[:30]).predict(frames[30:])
    energies = np.array([atoms.get_potential_energy() for atoms in frames[30:]])
    assert np.abs(prediction.forces - forces_of(frames[30:])).mean() < 0.1 * np.abs(forces_of(frames)).mean()
    assert np.abs(prediction.energy - energies).mean() < 0.3 * energies.std()
    assert (prediction.forces_uncertainty > 0).all()


@pytest.mark.parametrize("picks", [[0, 1, 2], [0, 0, 0, 0], [0, 0, 1, 1, 2, 2, 3]])
def test_few_and_repeated_frames(picks, ethanol_frames):
    prediction = train([ethanol_frames[index] for index in picks]).predict(ethanol_frames[10])
    assert np.isfinite([prediction.energy, prediction.energy_uncertainty]).all()
    assert np.isfinite([prediction.forces, prediction.forces_uncertainty]).all()


def test_frames_without_energies_teach_the_forces(model, ethanol_frames):
    bare = [labelled(atoms, forces=atoms.get_forces()) for atoms in ethanol_frames[:40]]
    mixed = train([*bare[:30], *ethanol_frames[30:40]], **model.hyperparameters)
    test = ethanol_frames[40:43]
    np.testing.assert_allclose(mixed.predict(test).forces, model.predict(test).forces, atol=1e-6)
    assert np.isfinite(mixed.validation.energy_mae)
    with pytest.raises(AFFError, match="needs energies.*conservative"):
        train(bare)


def test_a_long_chain_trains_on_a_small_group():
    model = train(
        ase_aff.read_frames(data_file("alkanes/pentadecane_train.xyz@:4")),
        kernel_range=5.0,
        nugget=1e-8,
        energy_range=1.0,
        energy_nugget=1e-6,
    )
    assert 1 < len(model._parts.potential.forces.kernel.group) <= 48


def test_memory_stays_within_the_estimate_and_below_the_full_matrix(model, ethanol_frames):
    frames = rattled(ethanol_frames[0], 250, LennardJones())
    tracemalloc.start()
    large = train(frames, kernel_range=2.0, nugget=1e-6, energy_range=1.0, energy_nugget=1e-6)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < min(memory_needed(large._parts.domain, 250), 8 * (27 * 250) ** 2 / 2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"kernel": "cubic"}, "matern, gaussian"),
        ({"estimator": "guess"}, "likelihood, cross-validation, posterior"),
        ({"nugget": 0}, "nugget must be a number above zero"),
        ({"energy_range": "2"}, "energy_range must be a number"),
        ({"kernel": "gaussian", "kernel_range": 1e9, "nugget": 1e-40}, "larger nugget"),
    ],
)
def test_bad_options(options, message, ethanol_frames):
    with pytest.raises(AFFError, match=message):
        train(ethanol_frames[:20], **options)
