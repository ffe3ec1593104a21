"""`learn` for crystals and slabs: the loop by an exact stand-in for the fit, and then with the real one."""

import json
from dataclasses import replace
from functools import partial
from itertools import count

import ase.io
import numpy as np
import pytest
from ase import Atoms, units
from ase.build import bulk, molecule
from ase.calculators.emt import EMT
from ase.calculators.lj import LennardJones
from ase.calculators.mixing import SumCalculator
from ase.calculators.morse import MorsePotential

from ase_aff import AFFError, AFFWarning, learn, load, train
from ase_aff.cli import main
from ase_aff.demo import crystal as demo
from ase_aff.learning import guide_run
from ase_aff.learning.explorers import driven, thermal
from ase_aff.learning.history import ProgressPlot
from ase_aff.models.model import parts_of
from ase_aff.models.system import System
from ase_aff.sampling.barostat import Barostat
from ase_aff.sampling.replicas import Replicas
from tests import lennard_jones
from tests.crystals import crystal, slab
from tests.learning.stand_ins import rows_of

# Not that module's own, which would take each worker a second to import.
pair_potential = partial(
    LennardJones, sigma=lennard_jones.SIGMA, epsilon=lennard_jones.EPSILON, rc=lennard_jones.CUTOFF
)


@pytest.fixture(autouse=True)
def brief(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(thermal, "_WINDOWS_PER_LABEL", 1)
    monkeypatch.setattr(driven, "_DRIVEN_FS", 100)
    monkeypatch.setattr(ProgressPlot, "update", lambda *_, **__: None)


@pytest.fixture
def run(lennard_jones_method, monkeypatch):
    monkeypatch.setattr("ase_aff.learning.run.LOCAL_METHOD", lennard_jones.METHOD)
    return lambda start, **options: learn(
        start, pair_potential, **{"walkers": 2, "check_labels": False} | options
    )


def labels(folder="run"):
    return ase.io.read(f"{folder}/labels.db", ":")


def test_a_crystal_changes_its_cell_while_a_slab_keeps_its_own_and_its_fixed_atoms(run, tmp_path):
    result = run([crystal(), slab()], labels=12, temperature_K=600)
    assert result.model.elements == ("Cu", "Ni") and result.model.n_frames == 12
    cells, slabs = ([frame for frame in labels() if len(frame) == size] for size in (8, 9))
    assert len({frame.get_volume() for frame in cells}) == len(cells) >= 5 <= len(slabs)
    for frame in slabs:
        assert (frame.cell == slab().cell).all() and (frame.positions[:4] == slab().positions[:4]).all()
    for frame in labels():
        assert not frame.constraints and frame.get_stress() == pytest.approx(
            pair_potential().get_stress(frame)
        )
    assert json.loads((tmp_path / "run/run.json").read_text())["format"] == 3


def test_walkers_go_to_the_pressure_which_a_resumed_run_keeps(run, tmp_path):
    run(crystal(), labels=5, pressure_GPa=20)
    run(crystal(), labels=15)
    pressures = [-frame.get_stress()[:3].mean() / units.GPa for frame in labels()[10:]]
    assert np.mean(pressures) == pytest.approx(20, abs=4)


def test_the_barostat_gives_an_ideal_gas_its_volume():
    atoms = bulk("Cu", "sc", a=20).repeat(3)
    system, rng, volumes = System(lennard_jones.model_of(), atoms), np.random.default_rng(0), []
    positions, cells = np.tile(atoms.positions, (20, 1, 1)), np.tile(atoms.cell, (20, 1, 1))
    kT, expected = np.ones(20), 1.25 * atoms.get_volume()
    barostat = Barostat(system, len(atoms) * kT[0] / expected / units.GPa)
    for _ in range(250):
        barostat.move(positions, cells, np.zeros(20), kT, rng)
        volumes.append(np.linalg.det(cells))
    assert np.mean(volumes[100:]) == pytest.approx(expected, rel=0.07)
    assert positions[0] @ np.linalg.inv(cells[0]) == pytest.approx(atoms.get_scaled_positions())


def test_a_replica_that_blows_up_goes_back_with_its_cell():
    atoms = crystal()
    system, rng = System(lennard_jones.model_of(), atoms), np.random.default_rng(0)
    starts, cells = [atoms.positions] * 2, np.array([atoms.cell] * 2)
    replicas = Replicas(system, starts, temperature_K=300, rng=rng, cells=cells)
    replicas.cells *= 1.01
    replicas.velocities[1] = np.inf
    replicas.run(2)
    assert (lost := replicas.prediction.is_unsure(1.0)).tolist() == [False, True]
    replicas.guard(lost)
    assert (replicas.cells[1] == atoms.cell).all() and np.isfinite(replicas.prediction.energy).all()


def test_a_run_that_is_interrupted_again_and_again_gets_the_same_labels(run):
    run([crystal(), slab()], labels=11, directory="whole")
    for patience in (3, 15, None):
        calls = count()

        def interrupt(*_, calls=calls, patience=patience):
            if next(calls) == patience:
                raise KeyboardInterrupt

        try:
            run([crystal(), slab()], labels=11, progress=interrupt)
        except KeyboardInterrupt:
            assert patience
    assert labels() == labels("whole")


def test_a_threshold_that_is_never_passed_ends_the_run_as_stable(run):
    result = run(crystal(), threshold=0.5, stable_time_ps=1)
    assert (result.reason, result.n_labels) == ("stable", 5)


@pytest.mark.filterwarnings("ignore:The threshold")
def test_one_unsure_walker_gets_a_few_labels_even_if_the_model_missed_a_broken_bond(run, monkeypatch):
    crowded = slab()
    crowded.positions[3] = crowded.positions[2] + (1.9, 0, 0)  # both are fixed
    run([crystal(), crowded], labels=6)
    exact = lennard_jones.LennardJonesPotential.predict

    def too_low(*arguments):
        return replace(found := exact(*arguments), energy=found.energy - 10)

    monkeypatch.setattr(lennard_jones.LennardJonesPotential, "predict", too_low)
    monkeypatch.setattr("ase_aff.learning.fitter.check_frames", lambda *_: None)
    options = {"threshold": 0.1, "stable_time_ps": 2, "batch_size": 8, "walkers": 4, "check_labels": True}
    result = run([crystal(), crowded], labels=14, **options)
    assert [one.n_labels for one in result.rounds] == [6, 12, 14] and not result.n_failures
    assert {len(frame) for frame in labels()[6:]} == {9}


def test_a_new_start_joins_a_run_or_the_labels_of_a_model(run, tmp_path):
    run(crystal(), labels=5)
    assert run([slab(), "run/model.aff"], labels=5, directory="other").model.n_frames == 10
    assert [row.natoms for row in rows_of(tmp_path / "other") if row.source == "seed"] == [9] * 5
    with pytest.raises(AFFError, match="is a run on periodic Cu, but frame 0 is periodic Cu, Ni"):
        run(slab())
    with pytest.raises(AFFError, match="is a run on periodic Cu, but frame 0 is H2O"):
        run(molecule("H2O"))
    assert run([crystal(), slab()], labels=8).model.elements == ("Cu", "Ni")


def test_the_label_that_a_relaxed_start_carries_is_left_out(run):
    starts = [lennard_jones.labelled(atoms, EMT()) for atoms in (crystal(), slab())]
    assert run(starts, labels=4).model.n_frames == 4


def test_a_cell_too_small_to_teach_larger_ones_is_warned_of(run):
    with pytest.warns(AFFWarning, match="In a cell of 4 atoms"):
        run(crystal(repeats=1), labels=3)


def test_a_coordinate_is_driven_in_a_slab(run):
    wide = slab().repeat((2, 2, 1))
    result = run(wide, coordinates="distance 4 8 from 2.5 to 4", labels=21)
    distances = [frame.get_distance(4, 8, mic=True) for frame in labels()]
    assert np.ptp(distances) > 0.9 and all((frame.cell == wide.cell).all() for frame in labels())
    assert not result.uncrossed


@pytest.mark.parametrize(
    ("start", "options", "message"),
    [
        (crystal(), {"product": crystal()}, "--product needs the bonds of one molecule"),
        (crystal(), {"conformers": True}, "--conformers needs the bonds of one molecule"),
        (crystal(), {"confine": True}, "these atoms are periodic"),
        (crystal(), {"pressure_GPa": np.nan}, "must be a number"),
        (slab(), {"pressure_GPa": 0}, "have vacuum between their periodic images"),
        (molecule("H2O"), {"pressure_GPa": 0}, "are not periodic"),
        (bulk("Cu"), {}, "Repeat its cell"),
        (crystal() + Atoms("Cu", [(0.2, 0, 0)]), {}, "overlapping atoms: 0 and 8"),
        ([slab(), crystal()], {"coordinates": "angle 4 8 5 from 60 to 90"}, "names the atoms of one start"),
    ],
)
def test_bad_input_costs_no_label(run, tmp_path, start, options, message):
    with pytest.raises(AFFError, match=message):
        run(start, **options)
    assert not list(tmp_path.glob("run/calls/*"))


def test_a_guide_must_be_local_and_know_the_elements(run, ethanol_model):
    with pytest.raises(AFFError, match="must be a local model"):
        run(crystal(), guide=ethanol_model)
    with pytest.raises(AFFError, match="model of Cu, Ni, with no Au"):
        run(crystal(element="Au"), guide=lennard_jones.model_of(), directory="gold")
    with pytest.raises(AFFError, match="can guide only another"):
        run(molecule("H2O"), guide=lennard_jones.model_of(), directory="water")


def stiffer():
    """A level whose difference from EMT is smooth."""
    return SumCalculator([EMT(), MorsePotential(epsilon=0.02, r0=2.7, rho0=3)])


def test_a_guides_run_is_outside_the_budget_and_its_sum_is_the_model(tmp_path, monkeypatch):
    monkeypatch.setattr(guide_run, "_FEWEST_LABELS", 0)
    result = learn(crystal((2, 2, 1)), stiffer, guide=EMT, labels=5, walkers=2, temperature_K=600)
    assert (result.n_labels, len(rows_of(tmp_path / "run/guide"))) == (5, 15)
    model, unseen = load("run/model.aff"), lennard_jones.crystals(4, calc=stiffer(), strain=0.01)[::3]
    assert parts_of(model).guide and main(["info", "run/model.aff"]) == 0
    for frame in unseen:
        found = model.predict(frame)
        assert found.forces[0] == pytest.approx(frame.get_forces(), abs=0.1)
        assert found.stress[0] == pytest.approx(frame.get_stress(), abs=units.GPa)
    assert parts_of(train(["run/model.aff", *unseen])).guide


def test_the_demo_learns_coppers_lattice_constant(monkeypatch, capsys):
    monkeypatch.setattr(demo, "LABELS", 10)
    monkeypatch.setattr(demo, "TIME_PS", 0.1)
    assert main(["demo", "--crystal", "-q"]) == 0
    (length, modulus), exact = demo.equilibria(load("copper_demo/model.aff"))
    assert length == pytest.approx(exact[0], rel=2e-3) and modulus == pytest.approx(exact[1], rel=0.1)
    assert f"{length:.4f}" in capsys.readouterr().out and len(ase.io.read("copper_demo/last.xyz")) == 256
