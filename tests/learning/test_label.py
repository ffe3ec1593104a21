import errno
import os
import sys
import threading
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from unittest import mock

import ase.io
import numpy as np
import pytest
from ase.build import bulk, molecule
from ase.calculators.emt import EMT

from ase_aff import (
    AFFError,
    QueueReference,
    ReferenceFailedError,
    UnreadableInputError,
    label,
    read_frames,
    train,
)
from ase_aff.cli import main
from ase_aff.labelling.folder import RunFolder
from tests.learning.stand_ins import (
    calls_started,
    energies_paid_for,
    is_gone,
    process_of_call,
    rattled,
    scripted,
)
from tests.support import labelled, xtb_calculator


def test_the_output_goes_straight_into_training(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    frames = [labelled(frame, 1.0, np.ones((3, 3))) for frame in rattled(5)]
    frames[1].info["step"] = 70
    boxed = frames[2].copy()
    boxed.set_cell([20, 20, 20])
    boxed.pbc = True
    boxed.wrap()
    ase.io.write("flagged.xyz", [*frames[:2], boxed, *frames[3:], frames[0]])
    assert main(["label", "flagged.xyz", "--reference", "xtb"]) == 0
    written = read_frames("labelled.xyz")
    for frame, original in zip(written, frames, strict=True):
        np.testing.assert_allclose(frame.get_forces(), xtb_calculator().get_forces(original), atol=1e-4)
    assert written[1].info["step"] == 70
    assert train("labelled.xyz").theory == "GFN2-xTB, charge 0, multiplicity 1"


@pytest.mark.parametrize("name", ["my_emt:make", "sub/my_other_emt.py:make"])
def test_a_factory_in_the_users_own_file(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", sys.path.copy())
    (tmp_path / "sub").mkdir()
    for file in ("my_emt.py", "sub/my_other_emt.py"):
        (tmp_path / file).write_text("from ase.calculators.emt import EMT\ndef make(): return EMT()\n")
    (frame,) = label(rattled(1), name).frames
    np.testing.assert_allclose(frame.get_forces(), EMT().get_forces(frame))


def test_bad_calls_are_recorded_and_skipped_and_tried_again_later(tmp_path):
    reference = scripted(tmp_path, "work fail nan work hang crash work")
    output, frames = tmp_path / "out.xyz", rattled(8)
    result = label(frames[:7], reference, output=output, timeout_s=2)
    assert (len(result.frames), result.n_failures) == (3, 4)
    log = (tmp_path / "out.xyz.run" / "run.log").read_text()
    for cause in ("the SCF went astray", "NaN", "time limit of 2 s", "died with status -9"):
        assert cause in log

    result = label(frames, reference, output=output)
    assert (len(read_frames(output)), result.n_failures, calls_started(tmp_path)) == (8, 0, 12)
    label(frames, reference, output=output)
    assert calls_started(tmp_path) == 12


def test_three_failures_in_a_row_stop_it_and_keep_what_was_done(tmp_path):
    with pytest.raises(ReferenceFailedError, match="the SCF went astray"):
        label(rattled(9), scripted(tmp_path, "work fail fail fail"), output=tmp_path / "out.xyz")
    assert (len(read_frames(tmp_path / "out.xyz")), calls_started(tmp_path)) == (1, 4)


def test_a_label_that_returned_just_before_the_end_is_not_bought_again(tmp_path, monkeypatch):
    def interrupt(folder, frames):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(RunFolder, "add_labels", interrupt)
        label(rattled(2), scripted(tmp_path), output=tmp_path / "out.xyz")
    result = label(rattled(2), scripted(tmp_path), output=tmp_path / "out.xyz")
    assert len(result.frames) == calls_started(tmp_path) == 2


def test_workers_are_processes_that_run_at_once_and_do_not_linger(tmp_path):
    seen = []

    def end_both_once_both_hang():
        seen.extend(process_of_call(tmp_path, number) for number in range(2))
        seen[0].kill()
        seen[1].kill()

    watcher = threading.Thread(target=end_both_once_both_hang)
    watcher.start()
    result = label(rattled(4), scripted(tmp_path, "hang hang"), output=tmp_path / "out.xyz", workers=2)
    watcher.join()
    assert (len(result.frames), result.n_failures) == (2, 2)
    assert seen[0].pid != seen[1].pid and all(map(is_gone, seen))


def test_any_executor_will_do(tmp_path):
    with ProcessPoolExecutor(1, mp_context=get_context("spawn")) as executor:
        result = label(rattled(3), scripted(tmp_path), output=tmp_path / "out.traj", executor=executor)
    assert sorted(frame.get_potential_energy() for frame in result.frames) == energies_paid_for(tmp_path)


def test_an_output_is_not_mixed_with_another_molecule_or_level(tmp_path):
    label(rattled(1), "xtb", output=tmp_path / "out.xyz")
    with pytest.raises(AFFError, match="labels of H2O, and these frames are CH4"):
        label(molecule("CH4"), "xtb", output=tmp_path / "out.xyz")
    with pytest.raises(AFFError, match="another level of theory"):
        label(rattled(2), scripted(tmp_path), output=tmp_path / "out.xyz")


def test_bad_input_is_refused_before_any_call(tmp_path):
    (tmp_path / "mine.xyz").write_text("precious")
    fused, broken = rattled(2)
    fused.positions[1] = fused.positions[0] + 0.1
    broken.positions[0, 0] = np.nan
    for frames, name, message in [
        (rattled(1), "mine.xyz", "--overwrite"),
        (rattled(1), "out.pdb", "End its name in"),
        ([], "out.xyz", "no frames"),
        ([fused], "out.xyz", "overlap"),
        ([broken], "out.xyz", "NaN"),
        ([bulk("Si", a=0.5)], "out.xyz", "denser"),
        ([molecule("H2O"), molecule("CH4")], "out.xyz", "different molecules"),
    ]:
        with pytest.raises(AFFError, match=message):
            label(frames, scripted(tmp_path), output=tmp_path / name)
    assert calls_started(tmp_path) == 0


@pytest.mark.parametrize(
    ("options", "message"),
    [(["xtb", "--basis", "sto-3g"], "--basis does not apply"), (["qchem"], "needs --template")],
)
def test_options_must_suit_the_reference(options, message, capsys):
    assert main(["label", "flagged.xyz", "--reference", *options]) == 1
    assert message in capsys.readouterr().err


def test_giving_up_queued_jobs_says_nothing_against_the_reference(tmp_path):
    inputs = label(rattled(5), QueueReference(), output=tmp_path / "out.xyz").pending
    for path in inputs[:4]:
        path.with_suffix(".skip").touch()
    result = label(rattled(5), QueueReference(), output=tmp_path / "out.xyz")
    assert (result.n_failures, result.pending) == (4, inputs[4:])


def test_an_interrupted_run_withdraws_its_calls_from_the_users_executor(tmp_path, monkeypatch):
    monkeypatch.setattr(RunFolder, "add_labels", mock.Mock(side_effect=KeyboardInterrupt))
    with (
        ProcessPoolExecutor(1, mp_context=get_context("spawn")) as executor,
        pytest.raises(KeyboardInterrupt),
    ):
        label(rattled(40), scripted(tmp_path, "slow " * 40), output=tmp_path / "out.xyz", executor=executor)
    assert calls_started(tmp_path) < 40


@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK])
def test_a_file_system_without_locks_is_named_as_the_cause(tmp_path, monkeypatch, code):
    monkeypatch.setattr("fcntl.lockf", mock.Mock(side_effect=OSError(code, os.strerror(code))))
    with pytest.raises(AFFError, match="out.xyz.run: its file system has no working file locks"):
        label(rattled(1), "xtb", output=tmp_path / "out.xyz")


@pytest.mark.parametrize("name", ["run.json", "labels.db"])
def test_a_damaged_run_folder_is_unreadable_input(tmp_path, name):
    label(rattled(1), QueueReference(), output=tmp_path / "out.xyz")
    (tmp_path / "out.xyz.run" / name).write_text("something else altogether")
    with pytest.raises(UnreadableInputError, match=name):
        label(rattled(1), QueueReference(), output=tmp_path / "out.xyz")
