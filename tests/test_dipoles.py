"""Learning dipoles: their symmetry, their faults, and their way to ASE, a run folder and a guide."""

import json
import warnings
from dataclasses import replace

import ase.io
import numpy as np
import pytest
from ase import Atoms, units
from ase.build import molecule
from ase.calculators.calculator import PropertyNotImplementedError
from scipy.spatial.transform import Rotation

import ase_aff
from ase_aff import AFFCalculator, AFFWarning
from ase_aff.cli import main
from ase_aff.data.labels import Labels, labels_of
from ase_aff.domains.assembly import build_dataset
from ase_aff.domains.one_molecule import OneMolecule
from ase_aff.models.dipoles.basis import Basis
from ase_aff.models.dipoles.fitting import fit_dipoles
from ase_aff.models.dipoles.hyperparameters import Hyperparameters
from ase_aff.models.dipoles.kernel import Inputs, factorised
from ase_aff.models.dipoles.model import DipoleModel
from ase_aff.molecule.structure import Molecule
from ase_aff.progress import silent
from tests.support import data_file, packed, with_dipoles, xtb_calculator, xtb_frames

pytestmark = pytest.mark.usefixtures("quick_fits")


def tumbled(atoms, count, rattle=0.04, shift=2.0, **settings):
    rng, frames = np.random.default_rng(0), []
    for _ in range(count):
        moved = atoms.positions + rng.normal(0, rattle, (len(atoms), 3))
        frames.append(Atoms(atoms.numbers, Rotation.random(rng=rng).apply(moved) + rng.normal(0, shift, 3)))
    return with_dipoles(frames, **settings)


def hydroxide_water():
    return Atoms("OHOHH", [[0, 0, 0], [-0.3, 0.9, 0], [2.6, 0, 0], [1.58, 0, 0], [2.8, 0.3, 0.9]])


def fitted(frames, **changes):
    data = replace(build_dataset(frames).only_stack(), **changes)
    return fit_dipoles(OneMolecule.found_in(data), data, None, 0, True, silent)


def dipoles_in(frames):
    return np.array([labels_of(frame).dipole for frame in frames])


def test_the_likelihood_s_slope_is_its_derivative():
    frames = tumbled(molecule("CH3OH") + Atoms("He", [[3, 0, 0]]), 5)
    positions, labels = np.array([frame.positions for frame in frames]), dipoles_in(frames)
    basis = Basis.for_molecule(Molecule.from_frames(frames[0].numbers, positions))
    inputs = Inputs.from_positions(basis, positions)
    hyperparameters = Hyperparameters(basis, inputs, 0.3)

    def likelihood(corrections):
        factor = factorised(*hyperparameters.kernels(corrections), inputs)
        return (
            -np.square(np.linalg.solve(factor.T, labels.T.ravel())).sum() / 2 - np.log(np.diag(factor)).sum()
        )

    slope = hyperparameters.slope(np.zeros(len(hyperparameters.rates)), inputs, labels)
    for direction in np.random.default_rng(0).normal(0, 1e-5, (4, len(slope))):
        assert slope @ direction == pytest.approx(
            (likelihood(direction) - likelihood(-direction)) / 2, rel=1e-4
        )


def test_dipoles_are_learnt_scored_and_kept(methanol_model, tmp_path, capsys):
    test = with_dipoles(xtb_frames("methanol", 50)[40:])
    errors = np.abs(methanol_model.predict(test).dipole - dipoles_in(test))
    assert errors.mean() < 0.005 and 0.3 < methanol_model.validation.dipole_mae / errors.mean() < 3
    methanol_model.save(path := tmp_path / "model.aff")
    np.testing.assert_allclose(
        ase_aff.load(path).predict(test).dipole, methanol_model.predict(test).dipole, atol=1e-12
    )
    assert np.isfinite(dipoles_in(ase_aff.read_frames(path))).all()
    ase.io.write(tmp_path / "test.xyz", test)
    assert (
        main(["evaluate", str(path), str(tmp_path / "test.xyz"), "--json", str(tmp_path / "scores.json")])
        == 0
    )
    assert json.loads((tmp_path / "scores.json").read_text())["dipole"]["mae"] == pytest.approx(
        errors.mean(), rel=1e-3
    )
    assert main(["info", str(path)]) == 0
    assert {"Dipole, e·Å", "Dipole error"} <= {
        line.strip()[:12].strip() for line in capsys.readouterr().out.splitlines()
    }


@pytest.mark.parametrize(
    ("atoms", "charge"),
    [(molecule("CH3CH2OH"), 0), (hydroxide_water(), -1), (packed(["H2O"] * 3, np.random.default_rng(0)), 0)],
    ids=["molecule", "ion", "cluster"],
)
def test_it_turns_with_the_molecule_ignores_the_numbering_and_moves_by_the_charge(atoms, charge):
    *frames, new = tumbled(atoms, 9, rattle=0.02, charge=charge)  # which do not state their charge
    model, rng = ase_aff.train(frames, check_labels=False), np.random.default_rng(1)
    (dipole,) = model.predict(new).dipole
    assert np.abs(dipole - labels_of(new).dipole).max() < 0.05
    turn, shift = -Rotation.random(rng=rng).as_matrix(), np.array([30.0, -7, 2])
    for _ in range(3):
        moved = Atoms(new.numbers, new.positions @ turn + shift)[rng.permutation(len(new))]
        np.testing.assert_allclose(
            AFFCalculator(model).get_dipole_moment(moved), dipole @ turn + charge * shift, atol=1e-7
        )


def test_the_calculator_computes_it_only_when_asked(methanol_model, ethanol_model, monkeypatch):
    calls, predict = [], DipoleModel.predict
    monkeypatch.setattr(DipoleModel, "predict", lambda *arguments: calls.append(1) or predict(*arguments))
    atoms = molecule("CH3OH", calculator=AFFCalculator(methanol_model))
    atoms.get_forces()
    assert atoms.calc.get_property("dipole", atoms, allow_calculation=False) is None and not calls
    before = atoms.get_dipole_moment()
    assert np.array_equal(atoms.calc.results["dipole"], atoms.get_dipole_moment()) and len(calls) == 1
    atoms.rotate(180, "z")
    np.testing.assert_allclose(atoms.get_dipole_moment(), before * [-1, -1, 1], atol=1e-9)
    atoms.calc.model = ethanol_model
    assert ethanol_model.predict(molecule("CH3CH2OH")).dipole is None
    with pytest.raises(PropertyNotImplementedError, match="training frames had none"):
        atoms.calc.get_dipole_moment(molecule("CH3CH2OH"))


def test_some_frames_with_dipoles_are_enough_and_placeholders_are_not_taken():
    frames = tumbled(molecule("H2O"), 12)
    replace(labels_of(frames[0]), dipole=None).attach(frames[0])
    replace(labels_of(frames[1]), dipole=np.zeros(3)).attach(frames[1])
    replace(labels_of(frames[2]), dipole=np.ones(3)).attach(frames[2]).info["config_dipole_weight"] = 0.0
    model, error = fitted(frames)
    assert len(model.positions) == 9 and error < 0.002
    assert fitted(frames[:5]) is None


@pytest.mark.parametrize("name", ["CH3OH", "C2H6", "CO2", "CH3CN", "CH3NO2"])
def test_debye_is_diagnosed_and_the_right_unit_is_not(name):
    frames = tumbled(molecule(name), 20)
    with warnings.catch_warnings():
        warnings.simplefilter("error", AFFWarning)
        assert fitted(frames)
    with pytest.warns(AFFWarning, match="--dipole-unit debye"):
        fitted(frames, dipoles=dipoles_in(frames) / units.Debye)


@pytest.mark.parametrize("tumbling", [True, False])
def test_other_axes_are_diagnosed(tumbling):
    frames = tumbled(molecule("CH3OH"), 25) if tumbling else with_dipoles(xtb_frames("methanol", 50)[:14])
    with pytest.warns(AFFWarning, match="other axes"):
        assert fitted(frames, dipoles=dipoles_in(frames)[:, [1, 2, 0]]) is None
    each_its_own = Rotation.random(len(frames), rng=np.random.default_rng(0)).apply(dipoles_in(frames))
    with pytest.warns(AFFWarning, match="other axes"):
        assert fitted(frames, dipoles=each_its_own) is None


def test_a_slight_turn_that_only_fits_the_error_is_not_other_axes():
    rng, water = np.random.default_rng(1), np.array([[0, 0, 0], [-0.36, -0.88, 0.18], [0.89, -0.16, -0.33]])
    frames = []
    for _ in range(10):
        centres = np.outer([-1, 0, 1], [3.75, 0.72, -0.5]) + rng.normal(0, 0.3, (3, 3))
        frames.append(Atoms("OH2" * 3, rng.normal((centres[:, None] + water).reshape(9, 3), 0.03)))
    assert fitted(with_dipoles(frames))


def test_an_ion_s_dipoles_about_its_own_centre_are_diagnosed():
    frames = tumbled(hydroxide_water(), 12, rattle=0.02, charge=-1)
    centred = dipoles_in(frames) + [frame.get_center_of_mass() for frame in frames]
    with pytest.warns(AFFWarning, match="not about the origin"):
        assert fitted(frames, dipoles=centred, charge=-1) is None


def test_a_guide_helps_and_lends_no_dipole_of_its_own(methanol_model, tmp_path):
    frames = xtb_frames("methanol", 50)[40:]
    paid = [frame[::-1] for frame in frames]
    for frame, own in zip(paid, with_dipoles(paid), strict=True):
        Labels(
            1.02 * own.get_potential_energy(), 1.02 * own.get_forces(), 0.9 * labels_of(own).dipole
        ).attach(frame)
    guided, plain = (ase_aff.train(paid[:5], guide=guide) for guide in (methanol_model, None))
    guided.save(tmp_path / "guided.aff")
    errors = [
        ase_aff.evaluate(one, paid[5:]).dipole.mae for one in (ase_aff.load(tmp_path / "guided.aff"), plain)
    ]
    assert errors[0] < 0.6 * errors[1]
    assert ase_aff.train(frames[:5], guide=methanol_model).predict(frames).dipole is None


def test_label_and_learn_keep_an_ion_s_dipoles(tmp_path):
    start = hydroxide_water()
    start.translate([5, 0, 0])
    start.info["charge"] = -1
    result = ase_aff.learn(start, "xtb", labels=5, directory=tmp_path / "run")
    labels = ase_aff.read_frames(tmp_path / "run" / "labels.db")
    true = [xtb_calculator(charge=-1).get_dipole_moment(frame.copy()) for frame in labels]
    np.testing.assert_allclose(dipoles_in(labels), true, atol=1e-3)
    for model in (result.model, ase_aff.load(tmp_path / "run" / "model.aff")):
        np.testing.assert_allclose(model.predict(labels).dipole, true, atol=0.05)
    ase_aff.label(labels[:1], "xtb", output=tmp_path / "again.xyz")
    np.testing.assert_allclose(ase.io.read(tmp_path / "again.xyz").get_dipole_moment(), true[0], atol=1e-3)


def test_pyscf_s_dipole_of_an_ion_is_about_the_origin(tmp_path):
    ion = Atoms("OH", [[4, 0, 0], [4, 0, 0.97]], info={"charge": -1})
    reference = ase_aff.PySCFReference(functional="hf", basis="sto-3g")
    dipole = reference._calculate(ion, tmp_path).dipole
    assert dipole[:2] == pytest.approx([-4, 0], abs=1e-6) and abs(dipole[2]) < 0.3


def test_formaldehyde_at_coupled_cluster():
    frames = ase_aff.read_frames(data_file("levels/h2co_ccsdt.npz@:150"), energy_unit="eV")
    model = fitted(frames[:100])[0]
    errors = model.predict(np.array([frame.positions for frame in frames[100:]])) - dipoles_in(frames[100:])
    assert np.abs(errors).mean() < 2e-5
