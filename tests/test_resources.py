import pytest

from ase_aff import AFFError, set_threads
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
