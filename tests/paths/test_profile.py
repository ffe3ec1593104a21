import re
import shutil
from contextlib import chdir

import ase.io
import numpy as np
import pytest
from ase import Atoms, units
from ase.build import molecule
from ase.optimize import BFGS
from ase.vibrations import Vibrations

from ase_aff import (
    AFFError,
    AFFWarning,
    WrongMoleculeError,
    label,
    learn,
    profile,
    read_frames,
    sample,
    train,
)
from ase_aff.cli import main
from ase_aff.data.labels import labels_of
from ase_aff.sampling.coordinates import Coordinate
from tests.reactions import formic_acid, hcn, with_xtb_labels
from tests.support import xtb_calculator

TORSION = "dihedral 2 1 0 3"


def relaxed(atoms):
    atoms = atoms.copy()
    atoms.calc = xtb_calculator()
    BFGS(atoms, logfile=None).run(1e-3)
    return atoms


def quanta(atoms, folder):
    """xTB's own, in eV, by finite differences."""
    atoms = atoms.copy()
    atoms.calc = xtb_calculator()
    vibrations = Vibrations(atoms, name=folder)
    vibrations.run()
    return vibrations.get_energies()


def test_the_saddle_barrier_and_zero_point_energies_are_xtbs_own(hcn_run, tmp_path):
    found = profile(hcn_run / "model.aff", hcn(0)[::-1], product=hcn(np.pi))
    reactant, product, (saddle,) = relaxed(hcn(0)), relaxed(hcn(np.pi)), with_xtb_labels([found.saddle])
    assert found.is_known and not found.doubts and list(saddle.symbols) == ["N", "C", "H"]
    assert np.abs(saddle.get_forces()).max() < 0.02
    heights = [one.get_potential_energy() - reactant.get_potential_energy() for one in (saddle, product)]
    np.testing.assert_allclose([found.barrier, found.reaction_energy], heights, atol=0.003)
    assert 0 < found.barrier_uncertainty < 0.02

    first, top, last = (quanta(one, tmp_path / str(k)) for k, one in enumerate((reactant, saddle, product)))
    assert found.imaginary_frequency == pytest.approx(top.imag.max() / units.invcm, rel=0.05)
    zero_points = np.array([top.real[-2:].sum(), last.real[-4:].sum()]) / 2 - first.real[-4:].sum() / 2
    np.testing.assert_allclose(
        [found.barrier_with_zpe, found.reaction_energy_with_zpe], heights + zero_points, atol=0.01
    )
    peak = found.energy.argmax()
    assert (np.diff(found.energy[: peak + 1]) > -1e-4).all() and (np.diff(found.energy[peak:]) < 1e-4).all()


def test_the_command_writes_the_path_the_saddle_tables_and_a_plot(hcn_run, tmp_path, capsys):
    files = [
        str(path)
        for path in (hcn_run / "model.aff", hcn_run.with_name("hcn.xyz"), hcn_run.with_name("hnc.xyz"))
    ]
    command = ["profile", *files[:2], "--product", files[2], "-d", str(tmp_path)]
    assert main([*command, "--temperature", "300", "--time", "2"]) == 0
    shown = capsys.readouterr().out
    table, free = (
        np.genfromtxt(tmp_path / name, delimiter=",", names=True)
        for name in ("profile.csv", "free_energy.csv")
    )
    path, saddle = ase.io.read(tmp_path / "path.xyz", ":"), ase.io.read(tmp_path / "saddle.xyz")
    assert len(path) == len(table) and not labels_of(saddle).results
    assert f"{1000 * saddle.info['relative_energy']:.1f} ±" in shown and "Free energy at 300 K" in shown
    # Three atoms have little entropy, so the free energy follows the energy even over this sharp barrier.
    heights = (
        np.nanmax(free["free_energy_eV"]),
        np.nanmin(free["free_energy_eV"][free["coordinate_angstrom"] > 0]),
    )
    np.testing.assert_allclose(heights, [table["energy_eV"].max(), table["energy_eV"][-1]], atol=0.12)
    assert (tmp_path / "profile.png").read_bytes().startswith(b"\x89PNG")
    assert main(command) == 0 and not (tmp_path / "free_energy.csv").exists()
    (tmp_path / "profile.csv").unlink()
    assert main(command) == 1 and "--overwrite" in capsys.readouterr().err


def test_a_torsions_barrier_and_other_conformer_are_xtbs_own(formic_acid_run):
    found = profile(formic_acid_run.model, formic_acid(), coordinate=TORSION)
    syn, anti, (saddle,) = relaxed(formic_acid()), relaxed(found.product), with_xtb_labels([found.saddle])
    assert found.is_known and abs(anti.get_dihedral(2, 1, 0, 3) - 180) < 2
    assert np.abs(saddle.get_forces()).max() < 0.02 and np.ptp(found.coordinate) == pytest.approx(360, abs=5)
    heights = [one.get_potential_energy() - syn.get_potential_energy() for one in (saddle, anti)]
    np.testing.assert_allclose([found.barrier, found.reaction_energy], heights, atol=0.003)


def test_the_free_energy_is_that_of_a_long_plain_run(ethanol_model):
    atoms, kT = molecule("CH3CH2OH"), units.kB * 400
    free = profile(
        ethanol_model, atoms, coordinate="dihedral 0 1 2 3", temperature_K=400, time_ps=2
    ).free_energy
    plain = sample(
        ethanol_model, atoms, temperature_K=400, steps=4000, replicas=16, timestep_fs=1, interval=5
    )
    angles = np.degrees(
        Coordinate.parse("dihedral 0 1 2 3", 9).values(plain.positions[200:].reshape(-1, 9, 3))
    )
    angles = np.r_[angles, -angles]  # mirror images are as likely, which halves the plain run's noise
    width = free.coordinate[1] - free.coordinate[0]
    counts = np.bincount(((angles - free.coordinate[0] + width / 2) % 360 // width).astype(int))
    gaps = -kT * np.log(counts) - free.energy
    assert np.ptp(free.energy) > 0.06 and gaps.std() < min(0.016, 3 * np.median(free.error))
    assert 1e-4 < np.median(free.error) < 0.01 and free.least_overlap > 0.03


def test_an_unsure_stretch_is_marked_saved_and_not_reported_as_known(tmp_path, capsys):
    frames = with_xtb_labels([hcn(0), hcn(np.pi)] * 4, rattle=0.03)
    train(frames, reactive=True).save(tmp_path / "ends.aff")
    for name, atoms in (("start", hcn(0)), ("end", hcn(np.pi))):
        atoms.write(tmp_path / f"{name}.xyz")
    with chdir(tmp_path):
        assert main(["profile", "ends.aff", "start.xyz", "--product", "end.xyz"]) == 0
        shown = capsys.readouterr()
        assert re.search(r"Energy +not known", shown.out) and "barrier is not known" in shown.err
        assert "unsure of" in shown.err and "ase-aff label profile/flagged.xyz" in shown.out
        angles = [frame.get_angle(0, 1, 2) for frame in label("profile/flagged.xyz", "xtb").frames]
    assert any(40 < angle < 120 for angle in angles)


def test_a_range_with_no_saddle_says_so(ethanol_model):
    with pytest.warns(AFFWarning, match="search for a saddle failed"):
        found = profile(ethanol_model, molecule("CH3CH2OH"), coordinate="angle 0 1 2 from 105 to 118")
    assert found.saddle is None and np.isnan(found.barrier) and not found.is_known
    np.testing.assert_allclose(found.coordinate[[0, -1]], [105, 118], atol=1.5)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({}, AFFError, "either a product"),
        ({"product": molecule("CH3OCH3")}, WrongMoleculeError, "never saw .* made or broken"),
        ({"coordinate": "distance 2 3 from 0.9 to 2.5"}, WrongMoleculeError, "never saw O2–H3"),
        ({"product": molecule("CH3CH2OH")}, AFFError, "No bond is made or broken"),
        ({"product": molecule("CH3OH")}, WrongMoleculeError, "is CH4O, but the start is C2H6O"),
        ({"coordinate": "distance 2 3"}, AFFError, "needs a range"),
    ],
)
def test_bad_input(ethanol_model, options, error, message):
    with pytest.raises(error, match=message):
        profile(ethanol_model, molecule("CH3CH2OH"), **options)


def test_a_barrier_along_a_coordinate_is_measured_from_the_start(hcn_run):
    model = hcn_run / "model.aff"
    right = profile(model, hcn(0), product=hcn(np.pi))
    for text in ("angle 0 1 2 from 1 to 179", "angle 0 1 2 from 179 to 1", "angle 0 1 2 from 100 to 1"):
        found = profile(model, hcn(0), coordinate=text)
        assert found.is_known and found.barrier == pytest.approx(right.barrier, abs=1e-3)
        assert found.reaction_energy == pytest.approx(right.reaction_energy, abs=1e-3)


def test_a_range_that_ends_on_a_slope_has_a_barrier_but_no_reaction_energy(hcn_run):
    with pytest.warns(AFFWarning, match="The product is no minimum"):
        found = profile(hcn_run / "model.aff", hcn(0), coordinate="angle 0 1 2 from 179 to 45")
    assert found.is_known and np.isnan([found.reaction_energy, found.reaction_energy_with_zpe]).all()


def test_a_range_that_the_scan_cannot_reach_is_reported(ethanol_model):
    with pytest.warns(AFFWarning):
        found = profile(ethanol_model, molecule("CH3CH2OH"), coordinate="distance 0 2 from 2.4 to 6")
    assert found.coordinate.max() < 5.5 and any("did not reach" in doubt for doubt in found.doubts)


def test_a_free_energy_too_cold_to_sample_is_refused(hcn_run):
    with pytest.raises(AFFError, match=r"would need about \d+ umbrella windows"):
        profile(hcn_run / "model.aff", hcn(0), product=hcn(np.pi), temperature_K=1)


def test_a_dihedral_through_a_straight_angle_is_refused(tmp_path):
    with pytest.raises(AFFError, match="C0–C1–C2 lie in a line"):
        learn(molecule("2-butyne"), "xtb", coordinates="dihedral 4 0 1 2", directory=tmp_path)
    assert not (tmp_path / "labels.db").exists()


def test_a_guess_is_followed_and_one_that_leads_nowhere_is_named(hcn_run):
    model = hcn_run / "model.aff"
    plain, guessed = (
        profile(model, hcn(0), product=hcn(np.pi), saddle=one) for one in (None, hcn(1.4)[::-1])
    )
    assert guessed.barrier == pytest.approx(plain.barrier, abs=1e-4) and not guessed.doubts
    far = hcn(np.pi / 2)
    far.positions[0, 1] = 6
    with pytest.warns(AFFWarning, match="guess at the saddle led to none"):
        assert profile(model, hcn(0), product=hcn(np.pi), saddle=far).barrier == pytest.approx(plain.barrier)


def test_a_draft_gives_no_known_barrier_until_the_run_is_finished(hcn_run, tmp_path):
    def interrupt(stage, done, total):
        if stage == "Driving" and len(read_frames(folder / "labels.db")) > 50:
            raise KeyboardInterrupt

    folder = shutil.copytree(hcn_run, tmp_path / "run")
    with pytest.raises(KeyboardInterrupt):
        learn(hcn(0), "xtb", labels=90, batch_size=4, directory=folder, progress=interrupt)
    with pytest.warns(AFFWarning, match="draft from an unfinished run"):
        assert not profile(folder / "model.aff", hcn(0), product=hcn(np.pi)).is_known
    assert learn(hcn(0), "xtb", labels=54, directory=folder).profiles[0].is_known


def test_separate_fragments_react_from_their_complex_over_a_saddle_with_no_half_bond(tmp_path):
    start = molecule("CO") + Atoms("H2", [[9, 0, 0], [9.74, 0, 0]])
    result = learn(start, "xtb", product_smiles="C=O", labels=70, directory=tmp_path)
    (own,), found = result.profiles, profile(result.model, start, product=molecule("H2CO"))
    reactant, saddle = with_xtb_labels([found.reactant, found.saddle])
    assert (
        found.is_known
        and "complex of CO + H2" in found.measured_from
        and found.measured_from in result.message
    )
    assert max(np.abs(one.get_forces()).max() for one in (reactant, saddle)) < 0.06
    true = saddle.get_potential_energy() - reactant.get_potential_energy()
    np.testing.assert_allclose([own.barrier, found.barrier], true, atol=0.01)
    assert max(frame.get_all_distances().max() for frame in found.path) < 7


def test_an_end_that_is_no_minimum_is_named_and_gives_no_figures(tmp_path):
    water = [[0, 0, 0], [1.0, 0, 0], [-0.35, 0.8, 0.4], [-0.35, -0.8, 0.4]]
    ammonia = np.array([[0, 0, 0], [0.37, 0.94, 0], [0.37, -0.47, 0.81], [0.37, -0.47, -0.81]]) + [2.8, 0, 0]
    start = Atoms("OH3NH3", np.vstack([water, ammonia]), info={"charge": 1})
    product = start.copy()
    product.positions[1, 0] = 1.77
    result = learn(start, "xtb", product=product, labels=24, directory=tmp_path)
    (found,) = result.profiles
    assert not found.is_known and np.isnan(found.reaction_energy)
    assert "The start is no minimum" in result.message and "--labels" in result.message
