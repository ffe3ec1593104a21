"""Charge and spin are read from every usual statement, and travel with every frame."""

import ase.io
import numpy as np
import pytest
from ase.build import molecule
from ase.calculators.lj import LennardJones
from ase.calculators.mixing import SumCalculator
from ase.calculators.nwchem import NWChem
from tblite.ase import TBLite

from ase_aff import (
    AFFCalculator,
    AFFError,
    WrongMoleculeError,
    XTBReference,
    label,
    learn,
    load,
    read_frames,
    train,
)
from ase_aff.cli import main
from ase_aff.geometry.electrons import ElectronicState, set_guess, state_of
from ase_aff.references.calculator_state import state_with
from tests.support import ROOT, data_file, labelled


def stating(name, charges=None, magmoms=None, **info):
    atoms = molecule(name)
    atoms.set_initial_charges(charges)
    atoms.set_initial_magnetic_moments(None)
    atoms.set_initial_magnetic_moments(magmoms)
    atoms.info = info
    return atoms


def true_energy(atoms, charge, spin):
    calculator = TBLite(charge=charge, multiplicity=spin + 1, verbosity=0)
    return calculator.get_potential_energy(atoms.copy())


@pytest.mark.parametrize(
    ("atoms", "charge", "spin"),
    [
        (stating("H2O"), None, None),
        (stating("H2O", [0, 0, 0], [0, 0, 0]), None, None),
        (molecule("CH2_s3B1d"), None, 2),
        (stating("H2O", magmoms=[[0, 0.6, 0.8]] * 2 + [[0, 0, 0]]), None, 2),
        (stating("H2O", [-0.83, 0.41, 0.41]), 0, None),
        (stating("OH", [-1.3, 0.32], total_charge=-1.0), -1, None),
        (stating("H2O", spin=1), None, 0),
        (stating("H2O", spin=2), None, 2),
        (stating("H2O", total_spin=3), None, 2),
        (stating("H2O", charge=1, spin=1), 1, 1),
        (stating("H2O", charge="+1", spin=np.int64(2)), 1, 1),
        (stating("OH", total_spin=0.5), None, 1),
        (stating("OH", magmoms=[-1, 0], multiplicity=2), None, 1),
        (stating("H2O", theory="GFN2-xTB, charge 1, multiplicity 2"), 1, 1),
    ],
)
def test_each_way_of_stating_it_is_read(atoms, charge, spin):
    assert state_of(atoms) == ElectronicState(charge, spin)


@pytest.mark.parametrize(
    ("atoms", "message"),
    [
        (stating("H2O", [1, 0, 0], charge=0), "disagree: charge=0 and initial charges that sum to 1"),
        (stating("H2O", magmoms=[2, 0, 0], multiplicity=1), "disagree: multiplicity=1 and initial magnetic"),
        (stating("H2O", charge=0, multiplicity=2), "10 electrons, which rules out multiplicity=2"),
        (stating("OH", spin=0), "9 electrons, which rules out spin=0"),
        (stating("H2O", charge=0.5), "charge=0.5 of these atoms is no possible charge"),
        (stating("H2O", spin="triplet"), "should be one number"),
    ],
)
def test_what_stays_unclear_is_refused(atoms, message):
    with pytest.raises(AFFError, match=message):
        state_of(atoms)


@pytest.fixture(scope="module")
def cation(tmp_path_factory):
    """The folder of a run on the water cation, whose state only the reference was told."""
    folder = tmp_path_factory.mktemp("cation")
    learn(molecule("H2O"), XTBReference(charge=1, spin=1), directory=folder, labels=6)
    return folder


def test_a_triplet_is_learnt_as_one(tmp_path):
    atoms = molecule("CH2_s3B1d")
    model = learn(atoms, "xtb", directory=tmp_path, labels=4).model
    assert (model.charge, model.spin) == (0, 2)
    assert model.predict(atoms).energy[0] == pytest.approx(true_energy(atoms, 0, 2), abs=0.02)
    with pytest.raises(WrongMoleculeError, match="have charge 0, multiplicity 3.*multiplicity 1"):
        learn(molecule("CH2_s1A1d"), "xtb", directory=tmp_path, labels=5)


@pytest.mark.parametrize("suffix", ["xyz", "traj"])
def test_it_travels_from_the_model_through_a_run_to_new_labels(cation, suffix, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    model = str(cation / "model.aff")
    assert main(["md", model, "--steps", "10", "--threshold", "1e-6", "-o", f"md.{suffix}"]) == 0
    assert main(["convert", f"md.{suffix}", "-o", "converted.xyz"]) == 0
    for path in (f"md.{suffix}", "md-flagged.xyz", "converted.xyz", cation / "labels.db", model):
        assert {state_of(frame) for frame in read_frames(path)} == {ElectronicState(1, 1)}
    (frame,) = label("md-flagged.xyz", "xtb").frames
    assert frame.get_potential_energy() == pytest.approx(true_energy(frame, 1, 1), abs=1e-5)
    extended = train([model, "labelled.xyz"])
    assert (extended.n_frames, extended.charge, extended.spin) == (7, 1, 1)
    assert main(["info", model]) == 0 and "charge 1, multiplicity 2" in capsys.readouterr().out


@pytest.mark.parametrize(
    "wrap", [lambda calculator: calculator, lambda one: SumCalculator([one, LennardJones()])]
)
def test_the_calculator_refuses_another_state_and_only_that(cation, wrap):
    model = load(cation / "model.aff")
    for atoms in (stating("H2O"), stating("H2O", [-0.1, 0.52, 0.52])[::-1], stating("H2O", spin=1)):
        assert np.isfinite(wrap(AFFCalculator(model)).get_potential_energy(atoms))
    for atoms in (stating("H2O", charge=0), stating("H2O", [-0.8, 0.4, 0.4]), stating("H2O", multiplicity=4)):
        with pytest.raises(
            WrongMoleculeError, match="H2O with charge 1, multiplicity 2, but these atoms state"
        ):
            wrap(AFFCalculator(model)).get_potential_energy(atoms)
        with pytest.raises(WrongMoleculeError, match="frame 0"):
            model.predict(atoms)


def test_a_stored_result_does_not_answer_for_a_new_state(cation):
    atoms = molecule("H2O", calculator=AFFCalculator(cation / "model.aff"))
    atoms.get_potential_energy()
    atoms.info["charge"] = -1
    with pytest.raises(WrongMoleculeError, match="charge -1"):
        atoms.get_potential_energy()


def test_frames_of_two_states_are_never_merged(cation, tmp_path):
    neutral = labelled(stating("H2O", Charge=0), -138.0, np.ones((3, 3)))
    ase.io.write(tmp_path / "neutral.xyz", neutral)
    neutral.info = {"theory": "GFN2-xTB, charge 0, multiplicity 1"}
    ase.io.write(tmp_path / "by_theory.xyz", neutral)
    for name in ("neutral.xyz", "by_theory.xyz"):
        with pytest.raises(WrongMoleculeError, match=f"(?s)differ in charge or spin.*frame 0 of .*{name}"):
            train(read_frames([cation / "labels.db", tmp_path / name], same_theory=True))
    neutral.info = {"multiplicity": 1}
    with pytest.raises(WrongMoleculeError, match="differ in charge or spin"):
        train([*read_frames(cation / "labels.db"), neutral])


def guessed_triplet():
    return set_guess(stating("CH2_s3B1d"), ElectronicState(spin=2))


def wrapped_singlet():
    return SumCalculator([TBLite(multiplicity=1, verbosity=0)])


def any_state():
    return TBLite(verbosity=0)


@pytest.mark.parametrize(
    ("reference", "spin"), [("xtb", 2), (XTBReference(spin=0), 0), (any_state, 2), (wrapped_singlet, 0)]
)
def test_a_guess_is_used_unless_the_reference_says_otherwise(reference, spin, tmp_path):
    (frame,) = label(guessed_triplet(), reference, output=tmp_path / "labelled.xyz").frames
    assert frame.get_potential_energy() == pytest.approx(true_energy(frame, 0, spin), abs=1e-4)
    assert frame.info.get("multiplicity", 1) == spin + 1
    assert "guess" not in (tmp_path / "labelled.xyz").read_text()


def test_a_guess_yields_in_a_run_in_its_resumption_and_to_its_model(tmp_path):
    for labels in (4, 6):
        learn(guessed_triplet(), XTBReference(spin=0), directory=tmp_path, labels=labels)
    assert load(tmp_path / "model.aff").spin == 0 and "guess" not in (tmp_path / "run.json").read_text()
    atoms = guessed_triplet()
    energy = AFFCalculator(tmp_path / "model.aff").get_potential_energy(atoms)
    assert energy == pytest.approx(true_energy(atoms, 0, 0), abs=0.02)


def test_a_guess_yields_to_no_default_and_is_none_once_changed(tmp_path):
    dianion = set_guess(stating("O2"), ElectronicState(charge=-2))
    assert state_with(NWChem(charge=0), dianion).charge == 0
    with pytest.raises(WrongMoleculeError, match="charge -2"):
        state_with(NWChem(), dianion)
    dianion.info["charge"] = 2
    with pytest.raises(WrongMoleculeError, match="charge 2"):
        label(dianion, XTBReference(charge=0), output=tmp_path / "labelled.xyz")


def test_a_model_says_none_if_its_labels_did_not_and_an_old_file_goes_by_its_theory(ethanol_model_file):
    model, old = load(ethanol_model_file), load(ROOT / "tests" / "frozen" / "run-v1" / "model.aff")
    assert (model.charge, model.spin, old.charge, old.spin) == (None, None, 0, 0)


def test_a_qchem_output_states_it_in_its_header():
    states = set()
    singlets = ("bohr_5.2", "ccsd_4.3", "dft_6.0", "h2_run_together_5.0", "mp2_4.3", "rimp2_4.4")
    for name in (*singlets, "pcm_6.0", "smd_6.0"):
        for frame in ase.io.read(data_file(f"qchem/force_{name}.out"), ":", format="qchem-aff"):
            state = ElectronicState(frame.info["charge"], frame.info["multiplicity"] - 1)
            assert state == ElectronicState.in_theory(frame.info["theory"]).with_defaults(
                ElectronicState(0, 0)
            )
            states.add(state)
    assert len(states) > 1
