from pathlib import Path

import ase.io
import numpy as np
import pytest
from ase import units
from ase.build import molecule
from ase.calculators.lj import LennardJones
from ase.calculators.mixing import SumCalculator
from ase.calculators.qmmm import SimpleQMMM
from ase.filters import Filter
from ase.md.verlet import VelocityVerlet
from ase.mep import NEB
from ase.mep.neb import NEBOptimizer
from ase.optimize import BFGS, FIRE
from ase.optimize.basin import BasinHopping
from ase.optimize.sciopt import SciPyFminBFGS

from ase_aff import AFFCalculator, AFFError, AFFWarning, UncertaintyMonitor, read_frames
from ase_aff.data.labels import labels_of
from ase_aff.dynamics.thermal import start_dynamics

HYDROXYL_H = 3


class Doctored(AFFCalculator):
    """Counts its evaluations, and lets `doctor(results, count)` alter them."""

    def __init__(self, model, doctor=lambda results, count: None):
        super().__init__(model)
        self.doctor, self.count = doctor, 0

    def calculate(self, *args, **kwargs):
        super().calculate(*args, **kwargs)
        self.doctor(self.results, self.count)
        self.count += 1


@pytest.fixture
def atoms(ethanol_frames, ethanol_model, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    atoms = ethanol_frames[10].copy()
    atoms.calc = AFFCalculator(ethanol_model)
    return atoms


def langevin(atoms, temperature_K=500):
    return start_dynamics(atoms, temperature_K=temperature_K, timestep_fs=0.5, rng=np.random.default_rng(0))


def stretch_hydroxyl(atoms):
    atoms.set_distance(2, HYDROXYL_H, 1.45, fix=0)
    return atoms


def test_the_default_threshold_is_quiet_like_the_data_and_loud_when_hot(atoms, ethanol_model):
    counts = []
    for temperature_K in (500, 2000):
        dyn = langevin(atoms, temperature_K)
        monitor = UncertaintyMonitor(dyn, output=None)
        dyn.run(2000)
        counts.append((len(monitor.flagged), (monitor.uncertainties > monitor.threshold).mean()))
    assert monitor.threshold == ethanol_model.validation.threshold
    assert counts[0][0] <= 4 and counts[0][1] < 0.03 and counts[1][1] > 0.2


def test_a_bad_start_is_on_disk_at_once_with_no_prediction_as_a_label(atoms):
    stretch_hydroxyl(atoms).info["energy"] = -3.0
    sigmas = atoms.calc.get_property("forces_uncertainty", atoms)
    on_disk = []
    dyn = langevin(atoms)
    monitor = UncertaintyMonitor(
        dyn, stop=True, callback=lambda _: on_disk.extend(read_frames("flagged.xyz"))
    )
    dyn.run(100)
    assert dyn.nsteps == 0 and monitor.stopped and "stopped the run at step 0" in monitor.summary()
    (frame,) = on_disk
    assert labels_of(frame).results == labels_of(monitor.flagged[0]).results == {}
    assert frame.info["step"] == 0 and frame.info["atom"] in (2, HYDROXYL_H)
    assert frame.info["uncertainty"] == pytest.approx(sigmas.max())


def test_each_excursion_gives_its_worst_frame_and_costs_no_evaluation(atoms, ethanol_model):
    def doctor(results, step):
        results["forces_uncertainty"][:] = 0.1
        if 10 <= step < 60 and step % 7:
            results["forces_uncertainty"][4, 1] = 0.1001
        if step == 30:
            results["forces_uncertainty"][5, 2] = 0.3
        if step == 150:
            results["forces_uncertainty"][6, 0] = np.nan
        results["touches_wall"] = step == 250

    atoms.calc = Doctored(ethanol_model, doctor)
    dyn = langevin(atoms)
    called = []
    monitor = UncertaintyMonitor(dyn, 0.1, "flagged.traj", callback=lambda f: called.append(f.info["step"]))
    dyn.run(300)
    found = [(f.info["step"], f.info["atom"], f.info["reason"]) for f in ase.io.read("flagged.traj", ":")]
    assert found == [(30, 5, "uncertainty"), (150, 6, "not-a-number"), (250, 0, "wall")]
    assert called == [10, 150, 250]
    assert atoms.calc.count == len(monitor.steps) == 301
    assert "45 of 301 steps" in monitor.summary()
    monitor.plot("monitor.png")
    assert Path("monitor.png").read_bytes().startswith(b"\x89PNG")


def test_a_bond_pulled_apart_is_flagged_before_it_tears(atoms):
    dyn = VelocityVerlet(atoms, 1e-3 * units.fs)
    monitor = UncertaintyMonitor(dyn)
    dyn.attach(lambda: atoms.set_distance(2, HYDROXYL_H, 0.97 + 0.01 * dyn.nsteps, fix=0))
    dyn.run(100)
    (frame,) = read_frames("flagged.xyz")
    assert 1.1 < frame.get_distance(2, HYDROXYL_H) < 1.25
    assert monitor.uncertainties[-1] > frame.info["uncertainty"] == monitor.flagged[0].info["uncertainty"]


def test_it_checks_the_frame_at_which_it_joins_a_run(atoms):
    dyn = VelocityVerlet(atoms, 0.5 * units.fs)
    dyn.run(3)
    stretch_hydroxyl(atoms)
    assert [frame.info["step"] for frame in UncertaintyMonitor(dyn).flagged] == [3]


@pytest.mark.parametrize("wrap", [lambda atoms: atoms, lambda atoms: Filter(atoms, indices=[2, 3])])
def test_it_watches_and_stops_optimisers(atoms, wrap):
    optimiser = BFGS(wrap(stretch_hydroxyl(atoms)), logfile=None, trajectory="relax.traj")
    monitor = UncertaintyMonitor(optimiser, stop=True)
    assert not optimiser.run(fmax=0.01)
    assert (optimiser.nsteps, len(monitor.flagged), len(monitor.steps)) == (0, 1, 1)


def test_it_watches_every_inner_image_of_a_band(atoms, ethanol_model):
    images = [atoms.copy() for _ in range(4)]
    for seed, image in enumerate(images):
        image.rattle(0.005, seed=seed)
        image.calc = AFFCalculator(ethanol_model)
    bad = stretch_hydroxyl(images[2]).get_positions()
    optimiser = FIRE(NEB(images, method="improvedtangent"), logfile=None)
    monitor = UncertaintyMonitor(optimiser)
    optimiser.run(steps=2)
    np.testing.assert_allclose(monitor.flagged[0].positions, bad)


def test_it_finds_the_model_inside_wrappers(atoms, ethanol_model):
    inner, faint = Doctored(ethanol_model), LennardJones(epsilon=1e-6)
    atoms.calc = SumCalculator([faint, SumCalculator([inner])])
    dyn = langevin(atoms)
    monitor = UncertaintyMonitor(dyn)
    dyn.run(5)
    assert monitor.uncertainties[-1] == inner.results["forces_uncertainty"].max()
    assert inner.count == 6

    solvated = stretch_hydroxyl(atoms.copy()) + molecule("H2O", positions=np.eye(3) + 9)
    solvated.calc = SimpleQMMM(list(range(9)), inner, faint, LennardJones(epsilon=1e-6))
    dyn = langevin(solvated)
    monitor = UncertaintyMonitor(dyn)
    dyn.run(1)
    assert [len(frame) for frame in monitor.flagged] == [9]


def test_it_says_when_it_has_nothing_to_watch(atoms, ethanol_model):
    for calculator, message in [
        (None, "no calculator"),
        (SumCalculator([LennardJones()]), "found 0: the atoms have a SumCalculator"),
        (SumCalculator([AFFCalculator(ethanol_model), AFFCalculator(ethanol_model)]), "found 2"),
        (AFFCalculator(ethanol_model, uncertainty=False), "without uncertainty=False"),
    ]:
        atoms.calc = calculator
        with pytest.raises(AFFError, match=message):
            UncertaintyMonitor(langevin(atoms))
    with pytest.raises(AFFError, match="not to Atoms"):
        UncertaintyMonitor(atoms)


def test_a_second_run_adds_to_the_file_but_never_to_someone_elses(atoms):
    for _ in range(2):
        dyn = langevin(atoms)
        UncertaintyMonitor(dyn, threshold=0)
        dyn.run(1)
    assert len(read_frames("flagged.xyz")) == 2
    ase.io.write("mine.xyz", atoms.copy())
    for options, message in [
        ({"output": "mine.xyz"}, "something other than flagged frames"),
        ({"output": "missing/flagged.xyz"}, "Cannot write"),
        ({"output": "flagged.pdb"}, "End its name in"),
        ({"threshold": np.nan}, "threshold"),
    ]:
        with pytest.raises(AFFError, match=message):
            UncertaintyMonitor(dyn, **options)


@pytest.mark.parametrize("name", ["flagged.xyz", "flagged.traj"])
def test_monitors_that_share_a_file_keep_each_others_frames(atoms, ethanol_model, name):
    def rising(results, step):
        results["forces_uncertainty"][:] = 0.01 * 2**step

    runs = []
    for temperature_K in (300, 500):
        own = atoms.copy()
        own.calc = Doctored(ethanol_model, rising)
        dyn = langevin(own, temperature_K)
        runs.append((dyn.irun(6), UncertaintyMonitor(dyn, 0.015, name)))
    for _ in zip(*(steps for steps, _ in runs), strict=True):
        pass
    for stored, (_, monitor) in zip(read_frames(name), runs, strict=True):
        assert stored.info["step"] == 6
        np.testing.assert_allclose(stored.positions, monitor.flagged[0].positions, atol=1e-7)


def test_it_says_on_attaching_which_drivers_it_cannot_stop_or_watch(atoms, ethanol_model):
    images = [atoms.copy() for _ in range(3)]
    for seed, image in enumerate(images):
        image.rattle(0.02, seed=seed)
        image.calc = AFFCalculator(ethanol_model)
    band = NEBOptimizer(NEB(images, method="improvedtangent"), logfile=None)
    hopping = BasinHopping(atoms, logfile=None, optimizer_logfile=None)
    for driver in (band, hopping, SciPyFminBFGS(atoms, logfile=None)):
        with pytest.raises(AFFError, match=f"cannot stop {type(driver).__name__}"):
            UncertaintyMonitor(driver, stop=True)
    with pytest.warns(AFFWarning, match="cannot watch every step of BasinHopping"):
        assert "cannot watch" in UncertaintyMonitor(hopping).summary()
    monitor = UncertaintyMonitor(band)
    band.run(fmax=1e-4, steps=4)
    assert len(monitor.steps) >= band.nsteps > 1

    class Patient(FIRE):
        def run(self, fmax=0.05):
            return super().run(fmax, steps=50)

    optimiser = Patient(stretch_hydroxyl(atoms), logfile=None)
    assert UncertaintyMonitor(optimiser, stop=True, output=None) and not optimiser.run()
    assert optimiser.nsteps == 0

    class Deaf(FIRE):
        def run(self):
            for self.nsteps in range(3):
                self.call_observers()

    optimiser = Deaf(atoms, logfile=None)
    UncertaintyMonitor(optimiser, stop=True, output=None)
    with pytest.raises(AFFError, match="cannot stop Deaf"):
        optimiser.run()


def test_a_wild_trial_move_is_high_and_unsure_but_no_error(atoms, ethanol_model):
    rng, home, energy = np.random.default_rng(0), atoms.get_positions(), atoms.get_potential_energy()
    for size in np.repeat([0.5, 0.8], 150):
        atoms.positions = home + rng.uniform(-size, size, home.shape)
        assert atoms.get_potential_energy() > energy + 1
        assert atoms.calc.results["forces_uncertainty"].max() > ethanol_model.validation.threshold
    ether = molecule("CH3OCH3")
    atoms.positions = ether.positions[ether.numbers.argsort()[atoms.numbers.argsort().argsort()]]
    with pytest.raises(AFFError, match="isomer"):
        atoms.get_potential_energy()
