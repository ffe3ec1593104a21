"""Training with a guide, and on energies alone."""

import sys

import ase.io
import numpy as np
import pytest
from ase import Atoms
from ase.build import molecule
from ase.calculators.emt import EMT
from ase.calculators.fd import calculate_numerical_forces
from ase.calculators.mixing import SumCalculator

import ase_aff
from ase_aff import (
    AFFCalculator,
    AFFError,
    AFFWarning,
    WrongMoleculeError,
    XTBReference,
    learn,
    load,
    read_frames,
    train,
)
from ase_aff.cli import main
from ase_aff.cli.info import guide_rows
from ase_aff.guides.generation import configurational_temperature
from ase_aff.models.model import parts_of
from ase_aff.models.system import System
from tests.learning.stand_ins import Springs, higher_level, rattled, scripted
from tests.support import ROOT, labelled, xtb_calculator, xtb_frames

pytestmark = pytest.mark.filterwarnings("error::ase_aff.AFFWarning")


def paid_for(frames, forces=True, level=higher_level):
    results = [
        (one, level().get_potential_energy(one.copy()), level().get_forces(one.copy())) for one in frames
    ]
    return [labelled(one, energy, own if forces else None) for one, energy, own in results]


def gfn1():
    return xtb_calculator("GFN1-xTB")


def errors(model, frames):
    """The mean errors in forces and energies."""
    result = ase_aff.evaluate(model, frames)
    return result.forces.mae, result.energy.mae


@pytest.fixture(scope="module")
def water():
    return paid_for(xtb_frames("water", 30, temperature_K=800))


@pytest.fixture(scope="module")
def guided_file(water, tmp_path_factory):
    home = tmp_path_factory.mktemp("guided")
    ase.io.write(home / "paid.xyz", water[:6])
    assert main(["train", str(home / "paid.xyz"), "--guide", "xtb", "-o", str(home / "water.aff"), "-q"]) == 0
    return home / "water.aff"


@pytest.fixture(scope="module")
def ethanol(ethanol_frames):
    """In another atom order than the guide's."""
    return paid_for([one[[3, 8, 0, 6, 2, 1, 7, 5, 4]] for one in ethanol_frames[40:]], level=gfn1)


@pytest.fixture(scope="module")
def on_a_model(ethanol, ethanol_model_file):
    return train(ethanol[:6], guide=ethanol_model_file)


def test_a_guide_beats_the_paid_labels_alone(water, guided_file):
    assert errors(load(guided_file), water[6:])[0] < 0.6 * errors(train(water[:6]), water[6:])[0]


def test_the_guides_labels_never_pass_for_the_users(water, guided_file, capsys):
    frames = read_frames(guided_file)
    assert len(frames) == load(guided_file).n_frames == 6
    for ours, given in zip(frames, water, strict=False):
        assert ours.get_forces() == pytest.approx(given.get_forces(), abs=1e-7)
    assert main(["info", str(guided_file)]) == 0
    rows = {line[:26].strip(): line for line in capsys.readouterr().out.splitlines()}
    assert "6 with forces" in rows["Training frames"] and "MAE" in rows["Error without the guide"]
    assert "GFN2-xTB" in rows["Guide"] and "90 frames" in rows["Guide"]


def test_a_model_as_guide_in_another_atom_order(ethanol, on_a_model, tmp_path):
    assert errors(on_a_model, ethanol[6:])[0] < 0.6 * errors(train(ethanol[:6]), ethanol[6:])[0]
    assert 0.85 < ase_aff.evaluate(on_a_model, ethanol[6:]).forces.coverage < 1
    assert (1,) not in on_a_model.pe_sets and (
        0,
    ) in on_a_model.pe_sets  # a methyl hydrogen, and the hydroxyl's
    on_a_model.save(tmp_path / "sum.aff")
    before, after = (model.predict(ethanol[6:]) for model in (on_a_model, load(tmp_path / "sum.aff")))
    for name, values in vars(before).items():
        np.testing.assert_array_equal(getattr(after, name), values)


def test_the_sum_is_conservative_and_has_one_set_of_walls(ethanol, ethanol_model, on_a_model):
    atoms = ethanol[-1].copy()
    atoms.set_distance(4, 0, 1.5, fix=0)  # O-H
    atoms.calc = AFFCalculator(on_a_model)
    assert atoms.get_forces() == pytest.approx(calculate_numerical_forces(atoms, 1e-4), abs=2e-4)
    assert atoms.calc.results["touches_wall"]

    potential, move = parts_of(on_a_model).potential, np.random.default_rng(0).normal(0, 1e-5, (9, 3))
    behind, ahead = potential.predict(atoms.positions + np.array([-move, move]), False).forces
    expected = (behind - ahead).ravel() / 2
    assert potential.hessian(atoms.positions) @ move.ravel() == pytest.approx(expected, abs=1e-7)
    assert not potential.without_walls().predict(atoms.positions[None], False).touches_wall.any()


def test_energies_alone_correct_a_guided_model(water, guided_file):
    def highest():
        return SumCalculator([higher_level(), Springs()])

    energies, test = paid_for(water[:10], forces=False, level=highest), paid_for(water[20:], level=highest)
    with pytest.warns(AFFWarning, match="no forces in 10 of the 10 frames"):
        model = train(energies, guide=guided_file)
    force_error, energy_error = errors(model, test)
    assert energy_error < 2e-3
    assert (
        force_error
        < 0.3 * np.abs(load(guided_file).predict(test).forces - [one.get_forces() for one in test]).mean()
    )
    assert np.isnan(model.validation.force_mae) and model.validation.energy_mae < 5e-3


@pytest.mark.parametrize("solver", ["dense", "iterative"])
def test_a_scan_of_energies_trains_beside_forces(solver):
    def bent(angles):
        frames = [molecule("H2O") for _ in angles]
        for frame, angle in zip(frames, angles, strict=True):
            frame.set_angle(1, 0, 2, angle)
        return frames

    near, between = paid_for(rattled(12)), paid_for(bent([132, 142, 153]))
    with pytest.warns(AFFWarning, match="no forces in 10 of the 22 frames, starting with frame 12"):
        model = train(near + paid_for(bent(np.linspace(115, 160, 10)), forces=False), solver=solver)
    assert errors(model, between)[1] < min(0.01, 0.3 * errors(train(near, solver=solver), between)[1])
    assert model.n_frames == 22 and model.validation.force_mae < 0.05


def test_the_atomized_method_leaves_out_energies_alone(water):
    with pytest.warns(AFFWarning, match="no forces in 2 of the 8 frames.*leaves them out"):
        assert train(water[:6] + paid_for(water[6:8], forces=False), method="atomized").n_frames == 6


def test_a_guide_that_does_not_help_is_left_out(water):
    with pytest.warns(AFFWarning, match="The guide does not help"):
        model = train(water[:10], guide=EMT)
    assert not dict(guide_rows(model))
    np.testing.assert_array_equal(model.predict(water).forces, train(water[:10]).predict(water).forces)


def test_failed_calls_of_the_guide_are_skipped_and_counted(tmp_path, monkeypatch):
    monkeypatch.setattr("ase_aff.training.frames_for_guide", lambda *_: 24)
    frames = paid_for(rattled(12))
    with pytest.warns(AFFWarning, match="3 calls of the guide failed"):
        model = train(frames[:7], guide=scripted(tmp_path, "work fail nan " + "work " * 6 + "fail"))
    assert model.n_frames == 7 and errors(model, frames[7:])[0] < 0.02
    (tmp_path / "all").mkdir()
    with pytest.raises(AFFError, match="failed on 7 of the 7 frames.*astray"):
        train(frames[:7], guide=scripted(tmp_path / "all", "fail " * 7))


def test_the_guide_takes_the_frames_charge_and_spin(monkeypatch):
    monkeypatch.setattr("ase_aff.training.frames_for_guide", lambda *_: 40)
    frames = paid_for(rattled(5, "NH3"), level=lambda: higher_level(charge=1, multiplicity=2))
    for frame in frames:
        frame.info |= {"charge": 1, "multiplicity": 2}
    model = train(frames, guide="xtb")
    assert "charge 1, multiplicity 2" in dict(guide_rows(model))["Guide"]
    with pytest.raises(WrongMoleculeError, match="Cannot use the guide.*charge 0"):
        train(frames, guide=XTBReference(charge=0))
    neutral = paid_for(rattled(4, "NH3"))
    neutral[0].info["charge"] = 0
    with pytest.raises(WrongMoleculeError, match="Cannot use the guide"):
        train(neutral, guide=model)


def test_refusals_come_before_any_work(water, ethanol_model, ethanol_frames, tmp_path, monkeypatch):
    def no_work(*_):
        raise AssertionError("work began")

    energies = [labelled(one, one.get_potential_energy()) for one in water]
    other_level = [labelled(one, one.get_potential_energy() - 1900) for one in water[:2]]
    for frames, options, words in [
        (water, {"guide": ethanol_model}, "Cannot use the guide.*C2H6O"),
        (ethanol_frames, {"guide": ROOT / "tests/frozen/atomized-v1.aff"}, "guide.*does not conserve"),
        (water, {"guide": "xtb", "method": "atomized"}, "takes no guide"),
        (water, {"guide": "queue"}, "must run by itself"),
        (water, {"guide": "missing.aff"}, "guide.*does not exist"),
        (energies, {}, "Energies alone need a guide"),
        (water[:2] + energies[2:], {"method": "atomized"}, "needs forces in 3 frames"),
        ([Atoms("H2O", one.positions) for one in water], {}, "no forces and no energy"),
    ]:
        with pytest.raises(AFFError, match=words):
            train(frames, progress=no_work, **options)
    with pytest.raises(AFFError, match="2 frames without forces.*another level"), pytest.warns(AFFWarning):
        train(water + other_level, progress=no_work)

    (tmp_path / "tblite.py").write_text("raise ImportError('not installed')")
    monkeypatch.setattr(sys, "path", [str(tmp_path), *sys.path])
    with pytest.raises(AFFError, match=r"Cannot use the guide.*ase-aff\[xtb\]"):
        train(water, guide="xtb", progress=no_work)


def test_differences_given_as_labels_point_to_the_guide():
    frames, low = paid_for(rattled(20, "CH3CH2OH"), level=gfn1), xtb_calculator()
    for sign in (1, -1):  # one of which looks like gradients
        gaps = [
            labelled(
                one,
                sign * (one.get_potential_energy() - low.get_potential_energy(one)),
                sign * (one.get_forces() - low.get_forces(one)),
            )
            for one in frames
        ]
        with pytest.raises((AFFError, AFFWarning), match="differences between two levels.*--guide"):
            train(gaps)


def test_a_guided_model_keeps_its_guide_when_frames_are_added(water, guided_file, tmp_path, capsys):
    ase.io.write(tmp_path / "new.xyz", paid_for([one[::-1] for one in water[6:8]]))
    better = tmp_path / "better.aff"
    assert main(["train", str(tmp_path / "new.xyz"), str(guided_file), "-o", str(better), "-q"]) == 0
    assert "--guide xtb" not in capsys.readouterr().out and load(better).n_frames == 8
    assert errors(load(better), water[8:])[0] < 0.6 * errors(train(water[:8]), water[8:])[0]
    assert "Guide" in dict(guide_rows(train([better, water[8]])))


def test_learn_says_that_it_takes_a_guided_models_frames_without_its_guide(guided_file, tmp_path):
    with pytest.warns(AFFWarning, match="water.aff has a guide, which this run does not take over.*--guide"):
        assert learn(guided_file, higher_level, labels=1, directory=tmp_path).model.n_frames == 7


def test_an_old_guide_that_cannot_serve_is_left_out_with_a_warning(guided_file):
    with pytest.warns(AFFWarning, match="The guide of .*water.aff is left out"):
        assert train(guided_file, method="atomized").method == "atomized"


def test_few_labels_end_with_the_suggestion_of_a_guide(guided_file, tmp_path, capsys):
    assert (
        main(["train", str(guided_file.with_name("paid.xyz")), "-o", str(tmp_path / "plain.aff"), "-q"]) == 0
    )
    assert "--guide xtb" in capsys.readouterr().out


def test_the_configurational_temperature_is_the_thermostats(ethanol_model, ethanol_frames):
    run = ase_aff.sample(
        ethanol_model, ethanol_frames[0], temperature_K=300, steps=1500, replicas=8, timestep_fs=1
    )
    positions = run.positions[len(run.positions) // 3 :].reshape(-1, 9, 3)
    found = configurational_temperature(System(ethanol_model), positions, np.random.default_rng(0))
    assert found == pytest.approx(300, rel=0.12)
