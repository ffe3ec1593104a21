"""Spectra against ASE's `Infrared`, and against the harmonic limit that cold dynamics must reach."""

import numpy as np
import pytest
from ase import units
from ase.build import molecule
from ase.optimize import BFGS
from ase.vibrations import Infrared

import ase_aff
from ase_aff import AFFCalculator, AFFError, AFFWarning
from ase_aff.cli import main
from ase_aff.spectra.dynamics import power_spectra
from tests.support import with_dipoles, xtb_calculator, xtb_frames


@pytest.fixture(scope="module")
def water_model():
    return ase_aff.train(with_dipoles(xtb_frames("water", 16, interval_fs=11)))


def ase_s_lines(atoms, folder):
    BFGS(atoms, logfile=None).run(fmax=1e-3)
    infrared = Infrared(atoms, name=str(folder), delta=0.005)
    infrared.run()
    return infrared.get_frequencies().real[6:], 42.255 * infrared.intensities[6:]  # from (D/Å)²/u to km/mol


def test_lines_match_ase_s_infrared_on_the_model_and_on_xtb(methanol_model, tmp_path):
    lines = ase_aff.spectrum(methanol_model, molecule("CH3OH")[::-1])
    assert lines.kind == "infrared" and lines.wavenumbers is None
    frequencies, intensities = ase_s_lines(
        molecule("CH3OH", calculator=AFFCalculator(methanol_model)), tmp_path / "model"
    )
    np.testing.assert_allclose(lines.frequencies, frequencies, atol=3)
    np.testing.assert_allclose(lines.intensities, intensities, rtol=0.02, atol=0.3)
    true = ase_s_lines(molecule("CH3OH", calculator=xtb_calculator(accuracy=0.01)), tmp_path / "xtb")[1]
    np.testing.assert_allclose(lines.intensities, true, atol=0.1 * true.max())


def test_a_sine_s_power_is_its_mean_squared_rate_at_its_unwarped_frequency():
    timestep, quantum = 0.5, 2 * np.pi * 3600 * units._c * 1e-13  # per fs
    stepped = 2 / timestep * np.arcsin(quantum * timestep / 2)
    grid = np.arange(3000, 4000.0)
    (power,) = power_spectra(np.sin(stepped * 2.0 * np.arange(1000))[:, None, None], 2.0, timestep, grid)
    assert grid @ power / power.sum() == pytest.approx(3600, abs=1)
    assert power.sum() == pytest.approx((quantum / units.fs) ** 2 / 2, rel=0.01)


def test_cold_dynamics_gives_the_harmonic_lines_and_their_strengths(water_model):
    found = ase_aff.spectrum(water_model, molecule("H2O"), temperature_K=5, time_ps=0.6, replicas=48)
    assert (found.quantum_correction, found.unsure_share) == ("harmonic", 0)
    bend = np.abs(found.wavenumbers - found.frequencies[0]) < 200
    assert found.wavenumbers[found.intensity.argmax()] == pytest.approx(found.frequencies[0], abs=4)
    area, error = (2 * curve[bend].sum() for curve in (found.intensity, found.error))
    assert abs(area - found.intensities[0]) < 3 * error < 0.6 * area


def test_isotopes_shift_the_lines_as_masses_do(water_model):
    water = molecule("H2O")
    light, heavy = (
        ase_aff.spectrum(water_model, water, isotopes=one).frequencies for one in (None, {"H": "D"})
    )
    np.testing.assert_allclose(heavy / light, 0.73, atol=0.012)
    half = ase_aff.spectrum(water_model, water, isotopes={1: 1.008, "H": 2.0141}).frequencies
    water.set_masses([None, None, 2.0141])
    np.testing.assert_allclose(ase_aff.spectrum(water_model, water).frequencies, half, atol=0.1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"isotopes": {7: "D"}}, "no such atom"),
        ({"isotopes": {"O": "D"}}, "D or T for a hydrogen"),
        ({"temperature_K": 300, "timestep_fs": 3}, "needs a time step under"),
        ({"temperature_K": 300, "replicas": 1}, "2 or more"),
    ],
)
def test_bad_arguments(water_model, options, message):
    with pytest.raises(AFFError, match=message):
        ase_aff.spectrum(water_model, molecule("H2O"), **options)


def test_an_unsure_run_says_so_and_keeps_frames_to_label(water_model):
    with pytest.warns(AFFWarning, match="unsure of"):
        found = ase_aff.spectrum(
            water_model,
            molecule("H2O"),
            temperature_K=300,
            time_ps=0.1,
            replicas=2,
            timestep_fs=1,
            threshold=1e-9,
        )
    assert found.unsure_share == 1 and len(found.flagged) == 2 and found.flagged[0].calc is None


def test_the_command_without_dipoles_gives_the_density_of_states(ethanol_model_file, tmp_path, capsys):
    molecule("CH3CH2OH").write(start := tmp_path / "start.xyz")
    command = [
        "spectrum",
        str(ethanol_model_file),
        str(start),
        "-d",
        str(tmp_path / "out"),
        "--isotope",
        "3=d",
    ]
    assert (
        main([*command, "--temperature", "100", "--time", "0.3", "--replicas", "6", "--timestep", "1"]) == 0
    )
    shown = capsys.readouterr().out
    assert "vibrational density of states" in shown and "over the threshold" in shown
    table = np.genfromtxt(tmp_path / "out" / "spectrum.csv", delimiter=",", names=True)
    assert 2 * table["density_of_states_per_wavenumber"].sum() == pytest.approx(21, rel=0.3)
    assert np.loadtxt(tmp_path / "out" / "lines.csv", skiprows=1).max() < 3200  # the O-H stretch is gone
    assert main(command) == 0
    assert sorted(path.name for path in (tmp_path / "out").iterdir()) == ["lines.csv", "spectrum.png"]
