import re
from contextlib import chdir

import ase.io
import numpy as np
import pytest
from ase import units
from ase.build import molecule
from ase.optimize import BFGS
from ase.vibrations import Vibrations

from ase_aff import AFFError, AFFWarning, WrongMoleculeError, label, profile, sample, train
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
    assert len(path) == len(table) and labels_of(saddle) == (None, None)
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
