"""The programs that a reference starts: what they inherit, and how they are ended."""

import json
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import ase.io
import pytest
from ase.calculators.emt import EMT

from ase_aff import AFFError, label
from ase_aff.references import termination
from tests.learning.stand_ins import (
    calls_started,
    is_gone,
    process_of_call,
    rattled,
    running,
    scripted,
    wait_until,
)


@pytest.mark.parametrize("python_path", [None, "/the/users/own"])
def test_a_program_gets_the_users_environment(tmp_path, monkeypatch, python_path):
    monkeypatch.delenv("PYTHONPATH", raising=False)
    if python_path:
        monkeypatch.setenv("PYTHONPATH", python_path)
    report = tmp_path / "environment.json"

    def factory():
        code = "import json, os; print(json.dumps(dict(os.environ)))"
        report.write_bytes(subprocess.check_output([sys.executable, "-S", "-c", code]))
        return EMT()

    label(rattled(1), factory, output=tmp_path / "out.xyz")
    seen = json.loads(report.read_text())
    assert seen.get("PYTHONPATH") == python_path
    assert all(seen[name] == value for name, value in os.environ.items() if not name.endswith("_THREADS"))


@pytest.mark.parametrize("program", ["tidy", "stubborn"])
def test_an_overdue_program_is_asked_to_end_and_then_made_to(tmp_path, monkeypatch, program):
    if program == "stubborn":
        monkeypatch.setattr(termination, "GRACE_S", 0.3)

    def find_program():
        wait_until((tmp_path / "scratch").exists)
        return process_of_call(tmp_path, 0).children()[0]

    with ThreadPoolExecutor(1) as watcher:
        found = watcher.submit(find_program)
        with pytest.raises(AFFError, match="time limit"):
            label(rattled(1), scripted(tmp_path, program), output=tmp_path / "out.xyz", timeout_s=3)
    wait_until(lambda: is_gone(found.result()))
    assert (tmp_path / "scratch").exists() == (program == "stubborn")


def test_a_program_clears_its_scratch_files_even_if_the_command_is_killed(tmp_path):
    ase.io.write(tmp_path / "frames.xyz", rattled(1))
    (tmp_path / "script").write_text("tidy")
    with running("label", "frames.xyz", "--reference", "tests.learning.stand_ins:here", cwd=tmp_path) as run:
        wait_until((tmp_path / "scratch").exists)
        (program,) = process_of_call(tmp_path, 0).children()
        run.kill()
    wait_until(lambda: is_gone(program))
    assert not (tmp_path / "scratch").exists()
    assert not list(tmp_path.glob("*.run/calls/*.json"))  # what an ended program leaves is no label


def test_a_call_ended_by_a_batch_system_is_made_again(tmp_path):
    with ThreadPoolExecutor(1) as batch_system:
        batch_system.submit(lambda: process_of_call(tmp_path, 0).terminate())
        result = label(rattled(1), scripted(tmp_path, "hang"), output=tmp_path / "out.xyz")
    assert (len(result.frames), result.n_failures, calls_started(tmp_path)) == (1, 0, 2)
