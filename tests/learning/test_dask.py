import signal
import threading
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace
from functools import partial

import ase.io
import pytest
from ase.build import molecule
from distributed import LocalCluster

from ase_aff import AFFError, ReferenceFailedError, label, learn
from ase_aff.references import executors
from tests.learning.stand_ins import (
    calls_started,
    energies_paid_for,
    is_gone,
    process_of_call,
    rattled,
    rows_of,
    running,
    scripted,
    wait_until,
)


def local_cluster(n_workers):
    return LocalCluster(
        n_workers=n_workers,
        host="127.0.0.1",
        processes=True,
        threads_per_worker=1,
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
    )


class Forgetful(ThreadPoolExecutor):
    """Loses the first `losses` tries of every task: "before" or "after" running it, or "silently" after."""

    def __init__(self, when, losses):
        super().__init__(1)
        self.when, self.losses, self.tried = when, losses, []

    def submit(self, function, call):
        self.tried.append(call)
        if self.tried.count(call) > self.losses or (self.when == "silently" and call.stem is None):
            return super().submit(function, call)
        if self.when != "before":
            function(call)
        future = Future()
        if self.when != "silently":  # as Dask does if the worker dies while the result is being fetched
            future.set_exception(AttributeError("'str' object has no attribute 'with_traceback'"))
        return future


def test_a_run_on_a_cluster_survives_a_worker_killed_midway(tmp_path):
    orphans = []

    def kill_the_worker_of_the_third_call():
        orphans.append(process_of_call(tmp_path, 2))
        orphans[0].parent().kill()

    with local_cluster(2) as cluster:
        killer = threading.Thread(target=kill_the_worker_of_the_third_call)
        killer.start()
        result = learn(
            molecule("H2O"),
            scripted(tmp_path, "work work hang"),
            directory=tmp_path / "run",
            labels=8,
            scheduler=cluster.scheduler_address,
        )
        killer.join()
    assert (result.n_labels, result.n_failures) == (8, 0)
    assert sorted(row.energy for row in rows_of(tmp_path / "run")) == energies_paid_for(tmp_path)
    wait_until(lambda: is_gone(orphans[0]), 10)


def test_a_finished_task_that_is_run_again_makes_no_second_call(tmp_path):
    class Twice(ThreadPoolExecutor):
        """Runs each task once more at the end, as Dask does when it loses the worker that held the result."""

        tasks = []

        def submit(self, function, call):
            self.tasks.append(partial(function, replace(call, session="later")))
            return super().submit(function, call)

    with Twice(1) as executor:
        label(rattled(2), scripted(tmp_path), output=tmp_path / "out.xyz", executor=executor)
    assert sorted(task()["energy"] for task in Twice.tasks[1:]) == energies_paid_for(tmp_path)


def test_a_missing_scheduler_file_is_reported(tmp_path):
    with pytest.raises(AFFError, match="Cannot reach the Dask scheduler"):
        label(rattled(1), "xtb", output=tmp_path / "out.xyz", scheduler=str(tmp_path / "scheduler.json"))


@pytest.mark.parametrize(("when", "tries"), [("before", 2), ("after", 1), ("silently", 1)])
def test_a_lost_result_is_taken_from_disk_or_run_again(tmp_path, monkeypatch, when, tries):
    monkeypatch.setattr(executors, "_POLL_S", 0.05)
    with Forgetful(when, losses=1) as executor:
        result = label(rattled(3), scripted(tmp_path), output=tmp_path / "out.xyz", executor=executor)
    assert (len(result.frames), result.n_failures, calls_started(tmp_path)) == (3, 0, 3)
    assert sum(call.stem is not None for call in executor.tried) == 3 * tries


def test_a_call_that_is_always_lost_is_not_tried_for_ever(tmp_path):
    with Forgetful("before", losses=99) as executor, pytest.raises(ReferenceFailedError, match="was lost"):
        label(rattled(1), "xtb", output=tmp_path / "out.xyz", executor=executor)
    assert len(executor.tried) == 3


def test_calls_on_a_standing_cluster_end_with_the_command(tmp_path):
    ase.io.write(tmp_path / "frames.xyz", rattled(2))
    (tmp_path / "script").write_text("tidy tidy")
    (tmp_path / "mine.py").write_text(
        f"from tests.learning.stand_ins import Scripted\ndef make(): return Scripted({str(tmp_path)!r})\n"
    )
    scratch = tmp_path / "scratch"
    with local_cluster(1) as cluster:
        command = [
            "label",
            "frames.xyz",
            "--reference",
            "mine:make",
            "--scheduler",
            cluster.scheduler_address,
        ]
        for number, ending in enumerate([signal.SIGINT, signal.SIGKILL]):
            with running(*command, cwd=tmp_path) as run:
                child = process_of_call(tmp_path, number)
                wait_until(scratch.exists)
                run.send_signal(ending)
                assert "Traceback" not in run.stdout.read()
            wait_until(partial(is_gone, child))
            wait_until(lambda: not scratch.exists())
            assert calls_started(tmp_path) == number + 1
        result = label(
            rattled(2), scripted(tmp_path), output=tmp_path / "out.xyz", scheduler=cluster.scheduler_address
        )
        assert len(result.frames) == 2


def test_a_run_whose_workers_have_gone_says_so_stops_and_resumes(tmp_path, monkeypatch):
    monkeypatch.setattr(executors, "_POLL_S", 0.05)
    monkeypatch.setattr(executors, "_PATIENCE_S", 0.1)
    reference, output = scripted(tmp_path, "work hang"), tmp_path / "out.xyz"
    log = tmp_path / "out.xyz.run" / "run.log"
    opened = []
    ask = executors.Workers.ask
    monkeypatch.setattr(executors.Workers, "ask", lambda *given: opened.append(given[0]) or ask(*given))

    def start_a_worker_late_and_end_it_early():
        wait_until(lambda: log.exists() and "no workers" in log.read_text())
        cluster.scale(1)
        process_of_call(tmp_path, 1)
        opened[0]._timeout_s = 0.2  # so short a limit would have failed the calls themselves
        cluster.scale(0)

    with local_cluster(0) as cluster, ThreadPoolExecutor(1) as batch_system:
        acting = batch_system.submit(start_a_worker_late_and_end_it_early)
        with pytest.raises(ReferenceFailedError, match="no workers for over 0.2 s"):
            label(rattled(3), reference, output=output, scheduler=cluster.scheduler_address)
        acting.result()
    assert log.read_text().count("Warning: The Dask cluster has no workers") == 2
    assert "failed" not in log.read_text()
    result = label(rattled(3), reference, output=output)
    assert sorted(frame.get_potential_energy() for frame in result.frames) == energies_paid_for(tmp_path)
    assert len(result.frames) == 3
