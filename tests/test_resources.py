import math
import os
from functools import cache
from unittest import mock

import psutil
import pytest

from ase_aff import AFFError, resources, set_threads
from ase_aff.resources import limits
from tests.support import run_python

THREADS = """
import threadpoolctl, ase_aff
from ase_aff.resources import in_parallel
print(in_parallel(lambda part, parts: part, 9))
ase_aff.set_threads(1)
blas = {pool["num_threads"] for pool in threadpoolctl.threadpool_info()}
print(in_parallel(lambda part, parts: part, 9), blas)
"""
FORK = """
import multiprocessing, ase_aff
from ase_aff.resources import in_parallel
def parts():
    return in_parallel(lambda part, parts: part, 9)
ase_aff.set_threads(2)
parts()
with multiprocessing.get_context("fork").Pool(1) as pool:
    print(pool.apply_async(parts).get(timeout=60))
"""
COMPILE = """
from ase_aff.resources import compiled
@compiled
def double(x):
    return 2 * x
print(double(21))
"""
FULL_DISK = """
import resource, signal
signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
resource.setrlimit(resource.RLIMIT_FSIZE, ({0}, {0}))
"""
AFTER_A_CLUSTER = """
import os, threadpoolctl
from distributed import LocalCluster
from ase_aff.resources import serial_blas, thread_count
os.sched_getaffinity = lambda pid: range(3)
with LocalCluster(n_workers=1, host="127.0.0.1", processes=True, threads_per_worker=1, dashboard_address=None,
                  scheduler_kwargs={"dashboard_address": "127.0.0.1:0"}), serial_blas():
    pass
print(thread_count(), {pool["num_threads"] for pool in threadpoolctl.threadpool_info()})
"""
UNDER_ULIMIT = """
import os, resource, numpy, psutil, scipy.linalg
from ase_aff.resources import available_memory, thread_count
os.sched_getaffinity = lambda pid: range(64)
limit = psutil.Process().memory_info().vms + 1_500_000_000
resource.setrlimit(resource.RLIMIT_AS, (limit, limit))
print(thread_count(), numpy.empty(available_memory(), "u1").size)
"""
GB = 10**9
JOB = "system.slice/slurmstepd.scope/job_1"
CGROUPS = {
    "v2 under SLURM": {
        "self": f"0::/{JOB}/step_0/task_0",
        f"{JOB}/memory.max": 3 * GB,
        f"{JOB}/memory.stat": f"anon {GB}\nfile {2 * GB}",
        f"{JOB}/cpu.max": "250000 100000",
        f"{JOB}/step_0/memory.max": 8 * GB,
        f"{JOB}/step_0/task_0/memory.max": "max",
        f"{JOB}/step_0/task_0/cpu.max": "max 100000",
        "system.slice/another_job/memory.max": GB,
    },
    "v1 under SLURM": {
        "self": "5:cpu,cpuacct:/slurm/job_1/step_0\n4:memory:/slurm/job_1/step_0\n3:cpuset:/other\n0::/",
        "memory/memory.limit_in_bytes": 9223372036854771712,
        "memory/slurm/job_1/memory.limit_in_bytes": 3 * GB,
        "memory/slurm/job_1/memory.stat": f"rss 0\ntotal_cache {2 * GB}\ntotal_rss {GB}",
        "memory/other/memory.limit_in_bytes": GB,
        "cpu/slurm/job_1/cpu.cfs_quota_us": 125000,
        "cpu/slurm/job_1/cpu.cfs_period_us": 50000,
        "cpu/slurm/job_1/step_0/cpu.cfs_quota_us": -1,
        "cpu/slurm/job_1/step_0/cpu.cfs_period_us": 100000,
    },
    "v2 with files in tmpfs": {
        "self": "0::/",
        "memory.max": 5 * GB,
        "memory.stat": f"anon {GB}\nfile {3 * GB}\nshmem {2 * GB}",
        "cpu.max": "250000 100000",
    },
    "v1 with files in tmpfs": {
        "self": "4:memory:/\n1:cpu:/",
        "memory/memory.limit_in_bytes": 5 * GB,
        "memory/memory.stat": f"shmem {GB}\ntotal_cache {3 * GB}\ntotal_rss {GB}\ntotal_shmem {2 * GB}",
        "cpu/cpu.cfs_quota_us": 250000,
        "cpu/cpu.cfs_period_us": 100000,
    },
    "v2 in a container": {"self": "0::/", "memory.high": 2 * GB, "cpu.max": "250000 100000"},
    "v1 nested in a container": {
        "self": "4:memory:/docker/abc/job\n1:cpu:/docker/abc",
        "memory/memory.limit_in_bytes": 4 * GB,
        "memory/job/memory.limit_in_bytes": 2 * GB,
        "cpu/cpu.cfs_quota_us": 250000,
        "cpu/cpu.cfs_period_us": 100000,
    },
}


@pytest.fixture
def no_thread_variables(monkeypatch):
    """Nor those that a cluster of an earlier test has left in the environment."""
    for name in (*resources._THREAD_VARIABLES, *resources._SET_BY_DASK):
        monkeypatch.delenv(name, raising=False)


@pytest.fixture
def cgroups(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "_MEMBERSHIP", tmp_path / "self")
    monkeypatch.setattr(limits, "_MOUNTS", tmp_path)
    return tmp_path


def test_threads_follow_the_environment_and_then_set_threads(monkeypatch):
    monkeypatch.delenv("NUMBA_NUM_THREADS", raising=False)
    monkeypatch.setenv("OMP_NUM_THREADS", "3")
    assert run_python("-c", THREADS).stdout.splitlines() == ["[0, 1, 2]", "[0] {1}"]
    with pytest.raises(AFFError, match="1 or more"):
        set_threads(0)


def test_threads_work_in_a_forked_child():
    assert run_python("-c", FORK).stdout.strip() == "[0, 1]"


@pytest.mark.parametrize("user_cache_is_writable", [True, False])
def test_compiling_from_a_read_only_install(tmp_path, monkeypatch, user_cache_is_writable):
    # A file in a folder's place stops even root.
    (tmp_path / "__pycache__").touch()
    if not user_cache_is_writable:
        (tmp_path / "home").touch()
    monkeypatch.delenv("NUMBA_CACHE_DIR", raising=False)
    for variable in ("HOME", "XDG_CACHE_HOME"):
        monkeypatch.setenv(variable, str(tmp_path / "home"))
    (tmp_path / "module.py").write_text(COMPILE)
    assert run_python(tmp_path / "module.py").stdout.strip() == "42"
    assert any(tmp_path.rglob("*.nbi")) == user_cache_is_writable


@pytest.mark.parametrize("room", [0, 3000], ids=["no room", "room for the index alone"])
def test_a_full_disk_costs_only_a_recompile(tmp_path, monkeypatch, room):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))
    module = tmp_path / "module.py"
    module.write_text(COMPILE)
    assert run_python(module).stdout.strip() == "42"
    module.write_text(COMPILE.replace("2 * x", "x + x + x"))  # an upgrade, which leaves the old code cached
    run = f"import runpy; runpy.run_path({str(module)!r}, run_name='__main__')"
    assert run_python("-B", "-c", FULL_DISK.format(room) + run).stdout.strip() == "63"
    assert run_python(module).stdout.strip() == "63"


@pytest.mark.parametrize("layout", CGROUPS)
def test_memory_and_threads_are_planned_within_the_cgroup(layout, cgroups, monkeypatch, no_thread_variables):
    for name, text in CGROUPS[layout].items():
        (cgroups / name).parent.mkdir(parents=True, exist_ok=True)
        (cgroups / name).write_text(f"{text}\n")
    node, pools = psutil.virtual_memory()._replace(available=240 * GB), mock.Mock()
    monkeypatch.setattr(psutil, "virtual_memory", lambda: node)
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: range(64), raising=False)
    monkeypatch.setattr(resources, "_native_pools", lambda: pools)
    monkeypatch.setattr(resources, "_chosen_threads", None)
    monkeypatch.setattr(resources, "_default_threads", cache(resources._default_threads.__wrapped__))
    assert (resources.available_memory(), resources.thread_count()) == (0.8 * 2 * GB, 3)
    pools.limit.assert_called_once_with(limits=3, user_api="blas")


@pytest.mark.parametrize(
    ("variables", "allowed"),
    [
        ({"MEM_PER_NODE": "16384"}, 2**34),
        ({"MEM_PER_CPU": "4096", "CPUS_ON_NODE": "4"}, 2**34),
        ({"MEM_PER_NODE": "0"}, 240 * GB),
        ({"MEM_PER_NODE": "", "CPUS_ON_NODE": "4"}, 240 * GB),
    ],
)
def test_memory_is_planned_within_a_slurm_job_that_no_cgroup_holds(variables, allowed, cgroups, monkeypatch):
    node = psutil.virtual_memory()._replace(available=240 * GB)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: node)
    for name in ("MEM_PER_NODE", "MEM_PER_CPU", "CPUS_ON_NODE"):
        monkeypatch.setenv(f"SLURM_{name}", variables.get(name, ""))
    used = psutil.Process().memory_info().rss if allowed < node.available else 0
    assert resources.available_memory() == pytest.approx(0.8 * (allowed - used), abs=0.02 * GB)


def test_a_system_without_cgroups_sets_no_limit(cgroups):
    assert limits.cpu_quota() == limits.memory_left() == math.inf


def test_memory_and_threads_are_planned_within_the_address_space(no_thread_variables):
    finished = run_python("-c", UNDER_ULIMIT)
    assert finished.returncode == 0, finished.stderr
    threads, planned = map(int, finished.stdout.split())
    assert threads <= 2 and 0.5 * GB < planned < 1.2 * GB


@pytest.mark.parametrize("users_own", [None, "1"])
def test_a_local_cluster_leaves_our_threads_alone(monkeypatch, no_thread_variables, users_own):
    if users_own:
        monkeypatch.setenv("OMP_NUM_THREADS", users_own)
    count = users_own or math.ceil(min(3, limits.cpu_quota()))
    assert run_python("-c", AFTER_A_CLUSTER).stdout.strip() == f"{count} {{{count}}}"
