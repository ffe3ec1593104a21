"""Rates against xTB's own, Eckart's factor against a wave's, and the count of the ways to react."""

from dataclasses import replace

import numpy as np
import pytest
from ase import Atoms, units
from ase.build import molecule
from scipy.integrate import trapezoid

from ase_aff import AFFError, AFFWarning, profile, train
from ase_aff.cli import main
from ase_aff.domains.assembly import build_dataset
from ase_aff.models.system import System
from ase_aff.paths.rates import Kinetics, _Point, eckart_factor
from ase_aff.paths.separation import separation_of
from benchmarks import by_xtb
from benchmarks.answers import true_rate
from tests.reactions import hcn, with_xtb_labels
from tests.support import xtb_frames


def test_the_rate_and_the_isotope_effect_are_xtbs_own(hcn_run):
    found = profile(hcn_run / "model.aff", hcn(0), product=hcn(np.pi)[::-1], isotopes={0: "D"})
    heavy, light = found.rate(temperature_K=300), found.rate(300, isotopes={"H": 1.008})
    assert (light.unit, light.symmetry_numbers, light.tunnelling_method) == ("1/s", (1, 1), "Wigner")
    constant, effect = true_rate(found, [hcn(0)], ways=1, heavy=0)
    assert 1 / 1.5 < light.constant / constant < 1.5 and light.isotope_effect is None
    assert heavy.isotope_effect == pytest.approx(effect, rel=0.1)
    assert light.constant / heavy.constant == pytest.approx(heavy.isotope_effect)
    with pytest.raises(AFFError, match="temperature_K must be a number above zero"):
        found.rate(0)


def test_the_command_shows_and_plots_the_rate(hcn_run, tmp_path, capsys):
    start, end = (str(hcn_run.with_name(name)) for name in ("hcn.xyz", "hnc.xyz"))
    command = ["profile", str(hcn_run / "model.aff"), start, "--product", end, "-d", str(tmp_path)]
    assert main([*command, "--isotope", "0=D"]) == 0
    shown, table = capsys.readouterr().out, np.genfromtxt(tmp_path / "rate.csv", delimiter=",", names=True)
    (row,) = table[table["temperature_K"] == 298.15]
    assert f"{row['rate_constant_per_s']:.3g} 1/s" in shown and f"{row['isotope_effect']:.4g} times" in shown
    assert "one conformer" in shown and "leaves out" in shown and (tmp_path / "rate.png").exists()
    assert (np.diff(table["rate_constant_per_s"]) > 0).all() and (np.diff(table["isotope_effect"]) < 0).all()


def test_an_unknown_barrier_gives_no_rate(ethanol_model, tmp_path):
    with pytest.warns(AFFWarning):
        found = profile(ethanol_model, molecule("CH3CH2OH"), coordinate="angle 0 1 2 from 105 to 118")
    with pytest.raises(AFFError, match="There is no rate. The search for a saddle failed"):
        found.rate(300)
    (tmp_path / "rate.csv").touch()
    assert not [path for path in found.write(tmp_path) if "rate" in path.name]


def test_the_rate_of_two_atoms_is_that_of_collision_theory():
    atoms, barrier, kT = Atoms("HeNe", [[0, 0, 0], [0, 0, 2.5]]), 0.3, units.kB * 400
    stretch = np.array([0, 0, -1, 0, 0, 1])
    apart = _Point(0, atoms.positions, [np.array([0]), np.array([1])], [np.zeros((3, 3))] * 2)
    saddle = _Point(barrier, atoms.positions, [np.arange(2)], [-0.1 * np.outer(stretch, stretch)])
    product = _Point(-1, atoms.positions / 3, [np.arange(2)], [np.outer(stretch, stretch)])
    (rate,) = Kinetics(atoms, apart, saddle, product, 0, False).rates(np.array([400.0]))
    speed = np.sqrt(8 * kT / np.pi * (1 / atoms.get_masses()).sum()) * units.s
    true = np.pi * 2.5**2 * speed * np.exp(-barrier / kT) * 1e-27 * units._Nav
    assert (rate.order, rate.unit) == (2, "L/(mol s)") and "1 mol/L" in rate.standard_state
    assert rate.constant / rate.tunnelling == pytest.approx(true, rel=1e-4)


def test_labels_of_the_molecules_apart_give_their_energy(quick_fits):
    frames = xtb_frames("H2O+HF", 10, temperature_K=100)
    start, water, acid = (by_xtb.relaxed(one) for one in (frames[0], molecule("H2O"), molecule("HF")))
    reacted = start.get_positions()
    reacted[4] = reacted[0] + (reacted[4] - reacted[0]) / start.get_distance(0, 4)
    system = System.matched(train(frames), start)
    assert np.isnan((apart := separation_of(system, start.positions, reacted)).energy)
    for _ in range(2):
        label = Atoms(start.numbers, apart.wanted)
        label.rotate(70, (1, 2, 3))
        frames += with_xtb_labels([label[[0, 2, 1, 3, 4]]])
        system.model = replace(system.model, data=build_dataset(frames))
        if (apart := separation_of(system, start.positions, reacted)).wanted is None:
            break
    assert apart.energy == pytest.approx(
        water.get_potential_energy() + acid.get_potential_energy(), abs=0.002
    )
    assert train(frames).validation.n_frames == 10  # no other frame could predict those
    system.atoms.info["charge"] = 2
    assert separation_of(system, start.positions, reacted) is None


def test_eckarts_factor_is_that_of_a_wave_through_the_barrier():
    """By transfer matrices, in units in which ħ and the mass are 1."""
    forward, backward, quantum, kT = 0.5, 0.8, 0.15, np.array([0.02, 0.05, 1.0])
    a, b = forward - backward, (forward**0.5 + backward**0.5) ** 2
    length = (b**2 - a**2) / np.sqrt(8 * b**3) / quantum
    x = np.linspace(12, -12, 3000) * length
    y = 1 / (1 + np.exp(-x / length))
    energies, step = np.geomspace(1e-4, 15, 3000), x[0] - x[1]
    wave, slope = np.ones(len(energies), complex), 1j * np.sqrt(2 * (energies - a))
    for height in a * y + b * y * (1 - y):
        k = np.sqrt(2 * (energies - height) + 0j)
        cos, sin = np.cos(k * step), np.sin(k * step)
        wave, slope = wave * cos - slope * sin / k, wave * k * sin + slope * cos
    k = np.sqrt(2 * energies)
    passing = np.sqrt(2 * (energies - a)) / k / np.abs((wave + slope / (1j * k)) / 2) ** 2
    true = trapezoid(passing * np.exp((forward - energies) / kT[:, None]), energies) / kT
    np.testing.assert_allclose(eckart_factor(quantum, forward, backward, kT), true, rtol=0.01)


def abstraction(gap):
    """Methane, whose hydrogen 1 lies this far along the way to a chlorine atom."""
    atoms = molecule("CH4")
    axis = atoms.positions[1] / np.linalg.norm(atoms.positions[1])
    atoms.positions[1] = (1.09 + gap) * axis
    return atoms + Atoms("Cl", [3.6 * axis])


def ammonia(height):
    atoms = molecule("NH3")
    atoms.positions[:, 2] = [height, 0, 0, 0]
    return atoms


@pytest.mark.parametrize(
    ("shapes", "molecules", "isotopes", "ways"),
    [
        (map(abstraction, (0, 0.5, 1.2)), [range(5), [5]], isotopes, ways)
        for isotopes, ways in [({}, 4), ({"H": "D"}, 4), ({1: "D"}, 1), ({2: "D"}, 3), ({1: "D", 2: "D"}, 2)]
    ]
    + [(map(ammonia, (0.38, 0, -0.38)), [range(4)], {}, 1)],
)
def test_the_ways_to_react_are_counted(shapes, molecules, isotopes, ways):
    shapes = list(shapes)
    reactant = _Point(0, shapes[0].positions, [np.array(one) for one in molecules], [])
    saddle, product = (_Point(0, one.positions, [np.arange(len(one))], []) for one in shapes[1:])
    kinetics = Kinetics(shapes[0], reactant, saddle, product, 0, False).with_isotopes(isotopes)
    assert kinetics._statistical_factor()[0] == pytest.approx(ways)
