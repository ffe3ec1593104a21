import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial

import pytest
from ase.build import molecule
from distributed import LocalCluster

from ase_aff import AFFError, label, learn
from tests.learning.stand_ins import (
    energies_paid_for,
    is_gone,
    process_of_call,
    rattled,
    rows_of,
    scripted,
    wait_until,
)


def test_a_run_on_a_cluster_survives_a_worker_killed_midway(tmp_path):
    orphans = []

    def kill_the_worker_of_the_third_call():
        orphans.append(process_of_call(tmp_path, 2))
        orphans[0].parent().kill()

    with LocalCluster(
        n_workers=2,
        host="127.0.0.1",
        processes=True,
        threads_per_worker=1,
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
    ) as cluster:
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
