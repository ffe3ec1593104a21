"""What a trained model must obey, on molecules of every shape."""

import numpy as np
import pytest
from ase import units
from ase.build import molecule
from ase.collections import s22
from ase.md.velocitydistribution import thermalize_momenta
from ase.md.verlet import VelocityVerlet
from scipy.spatial.transform import Rotation

from ase_aff import AFFCalculator, AFFError, train
from ase_aff.domains.assembly import build_dataset
from ase_aff.errors import TooLargeError
from ase_aff.models.conservative.terms import build_structure
from ase_aff.molecule.structure import Molecule
from tests.support import data_file, labelled, xtb_calculator, xtb_frames


def rattled(atoms, count, spread=0.03):
    rng, frames = np.random.default_rng(0), []
    for _ in range(count):
        frame = atoms.copy()
        frame.positions += rng.normal(0, spread, frame.positions.shape)
        frame.calc = xtb_calculator()
        frames.append(labelled(frame, frame.get_potential_energy(), frame.get_forces()))
    return frames


def force_error(model, frames):
    """Relative to the forces' own size."""
    forces = np.array([frame.get_forces() for frame in frames])
    return np.abs(model.predict(frames).forces - forces).mean() / np.abs(forces).mean()


def stretched(frame, factor):
    """With the hydroxyl hydrogen of ASE's ethanol pulled out."""
    frame = frame.copy()
    frame.set_distance(2, 3, factor * frame.get_distance(2, 3), fix=0)
    return frame


@pytest.mark.parametrize("factor", [1.0, 1.6, 0.7], ids=["as sampled", "on an upper wall", "on a lower wall"])
def test_forces_and_hessian_are_the_energys_derivatives(ethanol_model, ethanol_frames, factor):
    positions = stretched(ethanol_frames[50], factor).positions
    moves = 1e-4 * np.eye(positions.size).reshape(-1, *positions.shape)
    here, ahead, behind = (
        ethanol_model._parts.potential.predict(x, False)
        for x in (positions[None], positions + moves, positions - moves)
    )
    assert here.touches_wall[0] == (factor != 1)
    assert here.forces.ravel() == pytest.approx((behind.energy - ahead.energy) / 2e-4, abs=1e-4)
    differences = (behind.forces - ahead.forces).reshape(positions.size, -1) / 2e-4
    assert ethanol_model._parts.potential.hessian(positions) == pytest.approx(differences, abs=1e-3)


def test_a_model_with_twists_is_mirror_symmetric_and_has_the_right_hessian():
    frames = xtb_frames("HCOOH", 14)
    model, positions = train(frames[:12]), frames[13].positions
    both = model._parts.potential.predict(np.array([positions, -positions]), False)
    assert both.forces[1] == pytest.approx(-both.forces[0], abs=1e-7)
    move = np.random.default_rng(0).normal(0, 1e-4, positions.shape)
    ahead, behind = model._parts.potential.predict(
        np.array([positions + move, positions - move]), False
    ).forces
    assert model._parts.potential.hessian(positions) @ move.ravel() == pytest.approx(
        (behind - ahead).ravel() / 2, abs=1e-7
    )


@pytest.mark.parametrize("mirror", [1, -1])
def test_rigid_motion_reflection_and_permutation(ethanol_model, ethanol_frames, mirror):
    positions = ethanol_frames[50].positions
    turn = mirror * Rotation.from_rotvec([0.3, -1.1, 2.0]).as_matrix()
    group = ethanol_model._parts.domain.molecule.small_group(100)
    assert len(group) == 6
    here = ethanol_model._parts.potential.predict(positions[None], True)
    moved = ethanol_model._parts.potential.predict(positions[group] @ turn + [3, -20, 7], True)
    assert moved.energy == pytest.approx(here.energy[0], abs=1e-7)
    assert moved.forces == pytest.approx(here.forces[0][group] @ turn, abs=1e-7)
    assert moved.forces_uncertainty == pytest.approx(here.forces_uncertainty[0][group], rel=1e-3)


def test_velocity_verlet_conserves_energy(ethanol_model, ethanol_frames):
    atoms = ethanol_frames[50].copy()
    atoms.calc = AFFCalculator(ethanol_model)
    thermalize_momenta(atoms, temperature_K=500, rng=np.random.default_rng(0))
    totals = [atoms.get_total_energy() for _ in VelocityVerlet(atoms, 0.25 * units.fs).irun(2000)]
    assert abs(np.mean(totals[-500:]) - np.mean(totals[:500])) < 5e-4


@pytest.mark.parametrize("solver", ["dense", "iterative"])
def test_accuracy_and_coverage_on_unseen_frames(ethanol_model, ethanol_frames, solver):
    model = ethanol_model if solver == "dense" else train(ethanol_frames[:40], solver=solver)
    assert model._parts.potential.solution.solver == solver
    unseen = ethanol_frames[40:]
    assert force_error(model, unseen) < 0.03
    prediction = model.predict(unseen)
    errors = prediction.forces - [frame.get_forces() for frame in unseen]
    assert 0.88 < (np.abs(errors) < 1.96 * prediction.forces_uncertainty).mean() < 0.995
    assert prediction.energy == pytest.approx([frame.get_potential_energy() for frame in unseen], abs=0.03)
    assert not prediction.touches_wall.any()


def test_a_stretched_bond_is_very_uncertain_with_or_without_walls(ethanol_model, ethanol_frames):
    frame = stretched(ethanol_frames[50], 1.6)
    for model, walls in ((ethanol_model, True), (train(ethanol_frames[:10], walls=False), False)):
        prediction = model.predict(frame)
        assert prediction.touches_wall[0] == walls
        assert prediction.forces_uncertainty.max() > model.validation.threshold


def test_a_long_batch_on_threads_equals_single_frames(ethanol_model, ethanol_frames, monkeypatch):
    monkeypatch.setattr("ase_aff.models.conservative.potential._BATCH_ENTRIES", 1)
    monkeypatch.setattr("ase_aff.resources._chosen_threads", 1)
    single = ethanol_model.predict(ethanol_frames[-1])
    monkeypatch.setattr("ase_aff.resources._chosen_threads", 3)
    monkeypatch.setattr("ase_aff.models.conservative.mean._WORK_PER_THREAD", 1)
    batch = ethanol_model.predict(ethanol_frames)
    assert batch.forces[-1] == pytest.approx(single.forces[0], abs=1e-8)
    assert batch.energy_uncertainty[-1] == pytest.approx(single.energy_uncertainty[0])
    assert ethanol_model.predict(ethanol_frames, uncertainty=False).forces_uncertainty is None


@pytest.mark.parametrize(
    "atoms",
    [
        molecule("N2"),
        molecule("CO2"),
        molecule("C2H2"),
        molecule("NH3"),
        molecule("C6H6"),
        s22["Water_dimer"],
    ],
    ids=lambda atoms: atoms.get_chemical_formula(),
)
def test_every_shape_of_molecule_trains(atoms):
    frames = rattled(atoms, 16)
    assert force_error(train(frames[:12]), frames[12:]) < 0.06


def test_exactly_linear_frames_train():
    frames = []
    for first, second in np.random.default_rng(0).uniform(1.1, 1.22, (12, 2)):
        atoms = molecule("CO2")
        atoms.positions[1:, 2] = first, -second
        frames += rattled(atoms, 1, spread=0)
    assert force_error(train(frames[:10]), frames[10:]) < 0.03


@pytest.mark.parametrize("solver", ["dense", "iterative"])
def test_repeats_and_missing_energies_train(ethanol_frames, solver):
    frames = ethanol_frames[:20] + ethanol_frames[:3] + rattled(ethanol_frames[3], 3, spread=1e-7)
    frames[5] = labelled(frames[5], forces=frames[5].get_forces())
    assert force_error(train(frames, solver=solver), ethanol_frames[40:]) < 0.06


def test_forces_alone_give_energy_differences(ethanol_frames):
    model = train([labelled(frame, forces=frame.get_forces()) for frame in ethanol_frames[:20]])
    prediction = model.predict(ethanol_frames[:20])
    assert np.std(prediction.energy - [frame.get_potential_energy() for frame in ethanol_frames[:20]]) < 0.02
    assert (prediction.energy_uncertainty > 0).all()


def test_three_frames_that_barely_differ_train(ethanol_frames):
    frames = rattled(ethanol_frames[0], 3, spread=1e-5)
    assert force_error(train(frames), frames) < 0.01


def test_a_seed_repeats_and_a_warm_start_is_as_good(ethanol_model, ethanol_frames):
    unseen = ethanol_frames[40:]
    earlier, again = (train(ethanol_frames[:12], seed=3) for _ in range(2))
    assert np.array_equal(earlier.predict(unseen).forces, again.predict(unseen).forces)
    warm = train(ethanol_frames[:40], warm_start=earlier)
    assert force_error(warm, unseen) < 1.25 * force_error(ethanol_model, unseen)


@pytest.mark.parametrize(("name", "solver"), [("ethanol", "dense"), ("HCOOH", "iterative")])
def test_rounding_of_the_input_does_not_change_the_model(name, solver):
    frames = xtb_frames(name, 14)
    rounded = [frame.copy() for frame in frames[:10]]
    for index, frame in enumerate(rounded):
        frame.positions = frame.positions.round(8)
        rounded[index] = labelled(frame, frames[index].get_potential_energy(), frames[index].get_forces())
    first, second = (train(given, solver=solver).predict(frames[10:]) for given in (frames[:10], rounded))
    assert second.forces == pytest.approx(first.forces, abs=1e-3)
    assert second.forces_uncertainty == pytest.approx(first.forces_uncertainty, rel=0.05)


def test_solver_choice_is_checked(ethanol_frames):
    with pytest.raises(AFFError, match="auto, dense, iterative"):
        train(ethanol_frames, solver="magic")
    with pytest.raises(TooLargeError, match="dense solver needs"):
        train(ethanol_frames * 20, max_frames=1200, solver="dense", memory_limit_gb=3, check_labels=False)


def test_many_rotors_are_exactly_invariant_without_listing_their_turns():
    frames = xtb_frames("isobutane", 6)
    model = train(frames[:5])
    group = model._parts.domain.molecule.small_group(200)
    assert len(group) == 162
    assert max(len(term.copies) for term in model._parts.potential.solution.kernel.structure.terms) < len(
        group
    )
    assert np.ptp(model._parts.potential.predict(frames[5].positions[group], False).energy) < 1e-7


def test_pentadecane_has_small_terms():
    data = build_dataset(data_file("alkanes/pentadecane_train.xyz@:30")).only_stack()
    structure = build_structure(Molecule.from_frames(data.numbers, data.positions))
    assert max(len(term.copies) for term in structure.terms) <= 12
