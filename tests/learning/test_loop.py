import json
import shutil

import ase.io
import numpy as np
import pytest
from ase.build import molecule
from ase.constraints import FixBondLength

from ase_aff import (
    AFFError,
    AFFWarning,
    TooLargeError,
    XTBReference,
    learn,
    load,
    read_frames,
    training,
)
from ase_aff.cli import main
from ase_aff.labelling.folder import FORMAT_VERSION
from ase_aff.learning import fitter
from ase_aff.learning.start import read_start
from tests.learning.stand_ins import calls_started, rows_of, scripted
from tests.support import xtb_calculator, xtb_frames

START = molecule("CH3OH")


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    """The folder of a run from the command line."""
    home = tmp_path_factory.mktemp("learn")
    ase.io.write(home / "start.xyz", START)
    options = ["--reference", "xtb", "--temperature", "500", "--labels", "22", "-d", str(home / "run")]
    assert main(["learn", str(home / "start.xyz"), *options]) == 0
    return home / "run"


@pytest.fixture
def run(finished, tmp_path, quick_fits):
    return shutil.copytree(finished, tmp_path / "run")


def test_one_command_goes_from_a_geometry_to_a_good_model(finished):
    test = xtb_frames("methanol", 30)
    errors = load(finished / "model.aff").predict(test).forces - [frame.get_forces() for frame in test]
    assert np.abs(errors).mean() < 0.03 * np.abs([frame.get_forces() for frame in test]).mean()
    assert len(read_frames(finished / "labels.db")) == 22
    assert (finished / "progress.png").read_bytes().startswith(b"\x89PNG")


def test_each_call_is_logged_with_the_uncertainty_and_threshold_behind_it(finished):
    log = (finished / "run.log").read_text()
    for row in rows_of(finished)[5:]:
        assert row.uncertainty > row.threshold or row.source == "edge"
        figures = f"uncertainty {row.uncertainty:.4g} eV/Å, threshold {row.threshold:.4g} eV/Å"
        assert f"Call {row.call} ({row.source}, {figures})" in log
    assert "Stopped on the budget of 22 labels" in log


def test_a_finished_run_does_nothing_until_its_budget_is_raised(run, monkeypatch):
    before = load(run / "model.aff")
    for labels in (None, 10):
        result = learn(START, "xtb", directory=run, labels=labels)
        assert (result.reason, result.n_labels) == ("budget", 22)

    starts = []
    monkeypatch.setattr(
        fitter, "train_on", lambda *a, **k: starts.append(a[2].warm_start) or training.train_on(*a, **k)
    )
    result = learn(START[::-1], "xtb", directory=run, labels=25)
    assert (result.n_labels, result.model.n_frames, [len(one._data) for one in starts]) == (25, 25, [22])
    batch = read_frames(f"{run}/labels.db@22:")
    errors = before.predict(batch).forces - [frame.get_forces() for frame in batch]
    assert result.rounds[-1].batch_error == pytest.approx(np.abs(errors).mean())
    log = (run / "run.log").read_text()
    assert "labels from 10 to 25" in log and "temperature_K from" not in log


def test_it_stops_when_dynamics_raises_no_flag(run):
    result = learn(START, "xtb", directory=run, labels=50, threshold=2.0, stable_time_ps=3)
    assert (result.reason, result.n_labels) == ("stable", 22)
    assert "3 ps of dynamics at 500 K raised no flag at the threshold of 2000 meV/Å" in result.message
    assert "threshold from None to 2.0" in (run / "run.log").read_text()


def test_it_stops_when_a_new_batch_meets_the_target(run):
    target = 0.99 * json.loads((run / "run.json").read_text())["rounds"][-1]["batch_error"]
    result = learn(START, "xtb", directory=run, labels=80, target_error=target)
    assert result.reason == "target" and 22 < result.n_labels < 80
    assert result.rounds[-1].batch_error <= target < result.rounds[-2].batch_error


def test_a_threshold_below_the_noise_is_used_with_a_warning(run):
    with pytest.warns(AFFWarning, match="below the model's noise"):
        result = learn(START, "xtb", directory=run, labels=24, threshold=1e-5)
    assert result.reason == "budget"
    assert [row.threshold for row in rows_of(run)[22:]] == [1e-5, 1e-5]


def test_another_molecule_or_level_of_theory_is_refused(run):
    with pytest.raises(AFFError, match="a run on CH4O, but frame 0 is H2O"):
        learn(molecule("H2O"), "xtb", directory=run)
    with pytest.raises(AFFError, match="(?s)another level of theory.*GFN2-xTB.*GFN1-xTB"):
        learn(START, XTBReference(method="GFN1-xTB"), directory=run)
    with pytest.raises(AFFError, match="starting labels are at the level GFN2-xTB"):
        learn(run / "labels.db", XTBReference(method="GFN1-xTB"), directory=run.with_name("other"))
    assert len(rows_of(run)) == 22


def test_a_newer_or_damaged_folder_is_refused_and_a_lost_model_is_fitted_again(run):
    state = (run / "run.json").read_text()
    for text, message in [
        (state.replace(f'"format": {FORMAT_VERSION}', '"format": 99'), "version 99"),
        ("{", "damaged"),
    ]:
        (run / "run.json").write_text(text)
        with pytest.raises(AFFError, match=message):
            learn(START, "xtb", directory=run)
    (run / "run.json").unlink()
    with pytest.raises(AFFError, match="not a run folder"):
        learn(START, "xtb", directory=run)
    (run / "run.json").write_text(state)
    (run / "model.aff").write_text("spoilt")
    assert learn(START, "xtb", directory=run).model.n_frames == load(run / "model.aff").n_frames == 22
    (run / "labels.db").write_text("spoilt" * 100)
    with pytest.raises(AFFError, match="Cannot use .*labels.db"):
        learn(START, "xtb", directory=run)


def test_it_starts_from_existing_labels_and_keeps_another_surface_out(tmp_path):
    frames, folder = xtb_frames("ethanol", 60)[:8], tmp_path / "run"
    reference = scripted(tmp_path, "shift shift shift work nan fail work")
    with pytest.raises(AFFError, match="another level of theory or electronic state"):
        learn(frames, reference, directory=folder, labels=4)
    result = learn(frames, reference, directory=folder, labels=4)
    assert (result.n_labels, result.n_failures, calls_started(tmp_path)) == (4, 5, 9)
    assert [row.source == "given" for row in rows_of(folder)] == [True] * 8 + [False] * 4
    with pytest.raises(AFFError, match="an isomer of it"):
        learn(molecule("CH3OCH3"), reference, directory=folder)


def test_a_reference_that_never_worked_can_be_replaced(tmp_path):
    def broken():
        raise RuntimeError("no licence server")

    start, folder = xtb_frames("water", 1)[0], tmp_path / "run"  # its own label must not be used
    with pytest.raises(AFFError, match="does not work. RuntimeError: no licence server"):
        learn(start, broken, directory=folder)
    with pytest.raises(AFFError, match="the SCF went astray"):
        learn(start, scripted(tmp_path, "fail fail fail"), directory=folder)
    assert learn(start, "xtb", directory=folder, labels=4).model.n_frames == 4


def test_a_models_own_trajectory_gives_geometries_but_no_labels(run, tmp_path):
    trajectory = str(tmp_path / "md.traj")
    assert main(["md", str(run / "model.aff"), f"{run}/labels.db@0", "--steps", "50", "-o", trajectory]) == 0
    start = read_start(trajectory, XTBReference())
    assert len(start.geometries) > 1 and not start.labels


@pytest.mark.parametrize(
    ("start", "options", "message"),
    [
        (START, {"labels": 2}, "at least 3 labels"),
        (START, {"labels": 10.5}, "whole number"),
        (START, {"threshold": -1}, "threshold"),
        (START, {"temperature_K": np.nan}, "temperature_K"),
        (START, {"workers": 0}, "workers"),
        ([], {}, "no frame"),
    ],
)
def test_bad_input(start, options, message, tmp_path):
    with pytest.raises(AFFError, match=message):
        learn(start, "xtb", directory=tmp_path, **options)


def test_walkers_keep_the_starts_constraints_and_labels_do_not(tmp_path):
    start = molecule("H2O")
    start.set_distance(0, 1, 1.1, fix=0)
    start.set_constraint(FixBondLength(0, 1))
    learn(start, "xtb", directory=tmp_path, labels=5)
    learn(f"{tmp_path}/labels.db@0", "xtb", directory=tmp_path, labels=8)  # the folder remembers them
    frames = read_frames(tmp_path / "labels.db")
    np.testing.assert_allclose([frame.get_distance(0, 1) for frame in frames], [1.1] * 8, atol=1e-6)
    assert np.ptp([frame.get_distance(0, 2) for frame in frames[5:]]) > 1e-3
    for frame in frames:
        np.testing.assert_allclose(frame.get_forces(), xtb_calculator().get_forces(frame.copy()), atol=1e-3)


def test_every_computed_label_is_fitted_unless_the_user_says_otherwise(run, monkeypatch):
    monkeypatch.setattr(training, "AFFORDABLE_FRAMES", (10, 10))
    assert learn(START, "xtb", directory=run, labels=23).model.n_frames == 23
    with pytest.warns(AFFWarning, match="subset of 23 of the 26 labels, with 23 of the 23 that this run"):
        learn([START, *xtb_frames("methanol", 30)[:3]], "xtb", directory=run)
    with pytest.warns(AFFWarning, match="12 of the 23 that this run computed.*--frames N.*--memory-limit"):
        assert learn(START, "xtb", directory=run, max_frames=12).model.n_frames == 12
    with pytest.raises(TooLargeError, match="0.001 GB"):
        learn(START, "xtb", directory=run, memory_limit_gb=0.001)
