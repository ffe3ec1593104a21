"""What a run checks before it pays, and what it finds in its folder."""

import shutil

import ase.db
import ase.io
import numpy as np
import pytest
from ase.build import molecule
from ase.calculators.mixing import LinearCombinationCalculator

from ase_aff import (
    AFFError,
    AFFWarning,
    QueueReference,
    TooLargeError,
    UnreadableInputError,
    XTBReference,
    label,
    learn,
    load,
    read_frames,
    train,
)
from tests.learning.stand_ins import calls_started, rattled, rows_of, scripted
from tests.support import ROOT, labelled, xtb_calculator, xtb_frames

pytestmark = pytest.mark.usefixtures("quick_fits")
WATER = molecule("H2O")


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    home = tmp_path_factory.mktemp("resuming")
    learn(WATER, "xtb", labels=5, directory=home / "run")
    shutil.copy(home / "run" / "model.aff", home / "run" / "earlier.aff")
    learn(WATER, "xtb", labels=8, directory=home / "run")
    return home / "run"


@pytest.fixture
def run(finished, tmp_path):
    return shutil.copytree(finished, tmp_path / "run")


def test_a_run_s_own_model_is_not_fitted_again(run):
    before = (run / "model.aff").stat()
    learn(WATER[[1, 0, 2]], "xtb", directory=run)
    assert (run / "model.aff").stat().st_ino == before.st_ino


@pytest.mark.parametrize(
    "change", ["other level", "other molecule", "other method", "earlier", "other label"]
)
def test_a_model_that_is_not_of_the_run_s_labels_is_fitted_anew(run, change):
    frames = read_frames(run / "labels.db")
    if change == "other level":
        shifted = [labelled(one, one.get_potential_energy() - 20, one.get_forces()) for one in frames]
        train(shifted).save(run / "model.aff")
    elif change == "other molecule":
        train(xtb_frames("methanol", 30)[:8]).save(run / "model.aff")
    elif change == "other method":
        train(frames, method="atomized").save(run / "model.aff")
    elif change == "earlier":
        shutil.copy(run / "earlier.aff", run / "model.aff")
    else:
        mended = labelled(frames[2], frames[2].get_potential_energy() + 0.001, frames[2].get_forces())
        ase.db.connect(run / "labels.db").update(3, atoms=mended)

    assert learn(WATER, "xtb", directory=run).model.method == "conservative"
    fitted = [one.get_potential_energy() for one in read_frames(run / "model.aff")]
    assert fitted == [row.energy for row in rows_of(run)] and load(run / "model.aff").n_frames == 8
    assert "fitted anew" in (run / "run.log").read_text()


@pytest.mark.parametrize("guide", [None, "xtb"])
def test_a_run_that_no_memory_could_fit_is_refused_before_the_first_label(tmp_path, guide):
    with pytest.raises(TooLargeError, match="0.001 GB"):
        learn(WATER, scripted(tmp_path), guide=guide, memory_limit_gb=0.001, directory=tmp_path / "run")
    assert not calls_started(tmp_path) and not (tmp_path / "run" / "guide").exists()


def test_labels_that_look_wrong_stop_a_run_only_if_the_user_gave_them(tmp_path):
    def too_stiff():
        return LinearCombinationCalculator([xtb_calculator()], [23.06])

    with pytest.warns(AFFWarning, match="The run goes on.*times too large"):
        result = learn(molecule("CH3OH"), too_stiff, labels=6, directory=tmp_path / "own")
    assert result.n_labels == 6 and np.isfinite(result.model.validation.force_mae)
    with pytest.raises(AFFError, match="times too large"):
        learn(tmp_path / "own" / "labels.db", too_stiff, labels=1, directory=tmp_path / "given")


def spoil(database, how):
    if how in ("no rows", "last rows gone"):
        rows = ase.db.connect(database)
        rows.delete([row.id for row in rows.select(sort="id")][0 if how == "no rows" else 2 :])
    else:
        whole = database.read_bytes()
        database.write_bytes(whole[: {"empty": 0, "cut": len(whole) // 2, "cut at the end": -100}[how]])


@pytest.mark.parametrize("how", ["empty", "cut", "cut at the end", "no rows", "last rows gone"])
def test_lost_labels_are_never_paid_for_again(run, how):
    calls = sorted(run.glob("calls/*"))
    spoil(run / "labels.db", how)
    with pytest.raises(UnreadableInputError, match="labels.db"):
        learn(WATER, "xtb", directory=run)
    assert sorted(run.glob("calls/*")) == calls


def test_lost_labels_are_missed_even_without_their_calls(run):
    shutil.rmtree(run / "calls")
    spoil(run / "labels.db", "empty")
    with pytest.raises(UnreadableInputError, match="has lost labels.*from .*model.aff"):
        learn(WATER, "xtb", directory=run)


def test_a_label_removed_from_among_the_others_stays_removed_and_paid_for(run):
    ase.db.connect(run / "labels.db").delete([2])
    result = learn(WATER, "xtb", directory=run)
    assert (result.n_labels, result.model.n_frames, len(list(run.glob("calls/*")))) == (8, 7, 8)


def test_label_takes_up_its_last_results_again_and_misses_earlier_ones(tmp_path):
    reference, output = scripted(tmp_path), tmp_path / "out.xyz"
    label(rattled(2), reference, output=output)
    spoil(tmp_path / "out.xyz.run" / "labels.db", "empty")
    assert len(label(rattled(3), reference, output=output).frames) == calls_started(tmp_path) == 3
    label(rattled(3), reference, output=output)
    spoil(tmp_path / "out.xyz.run" / "labels.db", "empty")
    with pytest.raises(UnreadableInputError, match="from call 1 on"):
        label(rattled(3), reference, output=output)


def test_the_queue_misses_lost_labels_but_not_withdrawn_requests(tmp_path):
    frames, output = rattled(3), tmp_path / "out.xyz"
    for frame, path in zip(frames, label(frames, QueueReference(), output=output).pending, strict=True):
        xtb = xtb_calculator()
        answer = labelled(frame, xtb.get_potential_energy(frame), xtb.get_forces(frame))
        ase.io.write(path.with_suffix(".out"), answer, format="extxyz")
    for _ in range(2):
        assert len(label(frames[:2], QueueReference(), output=output).frames) == 2
    spoil(tmp_path / "out.xyz.run" / "labels.db", "empty")
    with pytest.raises(UnreadableInputError, match="has lost labels"):
        label(frames[:2], QueueReference(), output=output)


def test_a_guide_s_lost_labels_are_missed(tmp_path):
    run = shutil.copytree(ROOT / "tests" / "frozen" / "guided-run-v2", tmp_path / "run")
    spoil(run / "guide" / "labels.db", "empty")
    with pytest.raises(UnreadableInputError, match="has lost labels.*remove .*guide"):
        learn(WATER, XTBReference(method="GFN1-xTB"), guide="xtb", directory=run)
