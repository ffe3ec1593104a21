"""Real signals to a real `ase-aff learn`."""

import signal

import ase.io
import pytest
from ase.build import molecule

from ase_aff import AFFError, learn, load
from tests.learning.stand_ins import (
    energies_paid_for,
    here,
    is_gone,
    process_of_call,
    rows_of,
    running,
    wait_until,
)

COMMAND = ["learn", "start.xyz", "--reference", "tests.learning.stand_ins:here", "--labels", "12", "-q"]


def test_kills_at_every_stage_lose_and_repeat_nothing(tmp_path):
    ase.io.write(tmp_path / "start.xyz", molecule("H2O"))
    (tmp_path / "script").write_text("work work hang work work work work hang")
    folder = tmp_path / "run"

    def logged(words):
        return lambda: words in (folder / "run.log").read_text() or run.poll() is not None

    with running(*COMMAND, cwd=tmp_path) as run:
        child = process_of_call(tmp_path, 2)
        with pytest.raises(AFFError, match="in use by another run"):
            learn(molecule("H2O"), here, directory=folder)
        run.kill()
    wait_until(lambda: is_gone(child), 10)
    assert len(rows_of(folder)) == 2

    with running(*COMMAND, cwd=tmp_path) as run:
        wait_until(logged("Fitted 5 labels"))  # now it explores
        run.kill()

    with running(*COMMAND, cwd=tmp_path) as run:
        child = process_of_call(tmp_path, 7)
        run.send_signal(signal.SIGINT)
        assert run.wait(30) == 130
        assert "Traceback" not in run.stdout.read()
    assert is_gone(child)

    with running(*COMMAND, cwd=tmp_path) as run:
        wait_until(logged("before learning from it"))  # now it refits
        run.kill()

    with running(*COMMAND, cwd=tmp_path) as run:
        assert "Stopped on the budget of 12 labels" in run.stdout.read()
    energies = sorted(row.energy for row in rows_of(folder))
    assert energies == energies_paid_for(tmp_path)
    assert len(set(energies)) == load(folder / "model.aff").n_frames == 12
