"""ASE's optimisers, vibrations, thermostats and constraints on a real model, and their examples."""

import re
import shutil

import numpy as np
import pytest
from ase import units
from ase.build import molecule
from ase.constraints import FixAtoms, FixBondLength, FixCom, FixInternals, Hookean
from ase.md.andersen import Andersen
from ase.md.bussi import Bussi
from ase.md.langevin import Langevin
from ase.md.nose_hoover_chain import NoseHooverChainNVT
from ase.md.nvtberendsen import NVTBerendsen
from ase.md.velocitydistribution import thermalize_momenta
from ase.md.verlet import VelocityVerlet
from ase.optimize import BFGS, FIRE, LBFGS
from ase.vibrations import Vibrations

from ase_aff import AFFCalculator
from benchmarks.vibrations import model_frequencies, xtb_frequencies
from tests.molecule.shapes import wrapped
from tests.support import ROOT, run_python

FS = units.fs


@pytest.fixture
def atoms(ethanol_model):
    return molecule("CH3CH2OH", calculator=AFFCalculator(ethanol_model))


def test_the_optimisers_reach_one_minimum(atoms):
    energies = []
    atoms.rattle(0.05)
    start = atoms.get_positions()
    for optimiser in (BFGS, LBFGS, FIRE):
        atoms.positions = start
        assert optimiser(atoms, logfile=None).run(fmax=1e-3, steps=1000)
        energies.append(atoms.get_potential_energy())
    assert np.ptp(energies) < 1e-4


def test_the_hessian_matches_finite_differences_in_any_order_and_wrapping(atoms, tmp_path):
    atoms.rattle(0.03)
    other = wrapped(atoms[np.random.default_rng(0).permutation(9)])
    other.calc = atoms.calc
    numerical = Vibrations(other, name=tmp_path / "vib", delta=1e-3, nfree=4)
    numerical.run()
    expected = numerical.get_vibrations().get_hessian_2d()
    assert other.calc.get_hessian(other) == pytest.approx(expected, abs=1e-3)
    assert other.calc.get_vibrations(other).get_hessian_2d() == pytest.approx(expected, abs=1e-3)


def test_vibrations_leave_out_fixed_atoms(atoms):
    hessian = atoms.calc.get_hessian(atoms)
    atoms.set_constraint(FixAtoms(range(6)))
    assert (atoms.calc.get_vibrations(atoms).get_hessian_2d() == hessian[18:, 18:]).all()
    assert (atoms.calc.get_vibrations(atoms, indices=[3]).get_hessian_2d() == hessian[9:12, 9:12]).all()


def test_frequencies_are_those_of_xtb(ethanol_model):
    assert np.abs(model_frequencies(ethanol_model) - xtb_frequencies()).mean() < 10


@pytest.mark.parametrize(
    "thermostat",
    [
        lambda a, rng: Langevin(a, FS, temperature_K=300, friction=0.05 / FS, fixcm=False, rng=rng),
        lambda a, rng: Bussi(a, FS, temperature_K=300, taut=10 * FS, rng=rng),
        lambda a, rng: Andersen(a, FS, temperature_K=300, andersen_prob=0.05, fixcm=False, rng=rng),
        lambda a, rng: NVTBerendsen(a, FS, temperature_K=300, taut=20 * FS),
        lambda a, rng: NoseHooverChainNVT(a, FS, temperature_K=300, tdamp=20 * FS),
    ],
    ids=["Langevin", "Bussi", "Andersen", "Berendsen", "Nose-Hoover"],
)
def test_thermostats_heat_to_their_temperature(atoms, thermostat):
    rng = np.random.default_rng(0)
    thermalize_momenta(atoms, temperature_K=50, rng=rng)
    temperatures = [atoms.get_temperature() for _ in thermostat(atoms, rng).irun(1200)]
    assert np.mean(temperatures[300:]) == pytest.approx(300, rel=0.2)
    assert not atoms.calc.results["touches_wall"]


@pytest.mark.parametrize(
    ("constraint", "held"),
    [
        (FixAtoms([0, 2]), lambda atoms: atoms.positions[[0, 2]].copy()),
        (FixBondLength(2, 3), lambda atoms: atoms.get_distance(2, 3)),
        (FixCom(), lambda atoms: atoms.get_center_of_mass()),
        (Hookean(2, 3, k=5, rt=0.9), lambda atoms: atoms.get_total_energy()),
    ],
    ids=["atoms", "bond", "centre", "spring"],
)
def test_constraints_hold_and_energy_is_conserved(atoms, constraint, held):
    atoms.set_constraint(constraint)
    thermalize_momenta(atoms, temperature_K=400, rng=np.random.default_rng(0))
    before, start = held(atoms), atoms.get_positions()
    energies = [atoms.get_total_energy() for _ in VelocityVerlet(atoms, 0.25 * FS).irun(200)]
    assert held(atoms) == pytest.approx(before, abs=3e-3)
    assert np.ptp(energies) < 3e-3
    assert np.abs(atoms.positions - start).max() > 0.05


def test_a_torsion_can_be_held_while_the_rest_relaxes(atoms):
    atoms.set_dihedral(0, 1, 2, 3, 120)
    atoms.set_constraint(FixInternals(dihedrals_deg=[[120, [0, 1, 2, 3]]]))
    assert BFGS(atoms, logfile=None).run(fmax=0.01, steps=200)
    assert atoms.get_dihedral(0, 1, 2, 3) == pytest.approx(120, abs=0.01)


@pytest.fixture
def example(ethanol_model_file, tmp_path):
    shutil.copy(ethanol_model_file, tmp_path / "ethanol.aff")

    def number_after(label, script, *arguments):
        finished = run_python(ROOT / "examples" / script, *arguments, cwd=tmp_path)
        assert finished.returncode == 0, finished.stderr
        return float(re.findall(rf"{label}\s*(-?[\d.]+)", finished.stdout)[-1])

    return number_after


def test_the_langevin_example(example):
    assert 0 < example("force uncertainty", "train_and_run_langevin.py", "--frames", 12, "--steps", 100) < 0.5


def test_the_verlet_example(example):
    assert abs(example("Drift:", "velocity_verlet.py", "--steps", 2000)) < 0.05


def test_the_vibrations_example(example):
    assert example("Zero-point energy:", "relax_and_vibrations.py") == pytest.approx(2.1, abs=0.1)


def test_the_neb_example(example):
    assert 80 < example("Barrier:", "neb.py") < 160


def test_the_path_integral_example(example):
    # Ethanol's classical kinetic energy at 300 K is 0.35 eV.
    assert example("second half of the run:", "path_integrals.py", "--beads", 4, "--steps", 200) > 0.5
