import errno
import os
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import pytest
from matplotlib.figure import Figure

from ase_aff import AFFError
from ase_aff.files import atomic_write, check_writable, exclusive, save_figure
from tests.support import ROOT

COUNTER = """
import sys
from pathlib import Path
from ase_aff.files import atomic_write, exclusive
path = Path(sys.argv[1])
print(flush=True)
sys.stdin.read()
for _ in range(50):
    with exclusive(path), atomic_write(path) as scratch:
        scratch.write_text(str(int(path.read_text()) + 1 if path.exists() else 1))
"""


def test_an_interrupted_write_leaves_the_old_file_and_no_scratch(tmp_path):
    path = tmp_path / "kept.txt"
    path.write_text("old")
    with pytest.raises(KeyboardInterrupt), atomic_write(path) as scratch:
        scratch.write_text("half")
        raise KeyboardInterrupt
    assert path.read_text() == "old"
    assert list(tmp_path.iterdir()) == [path]


def test_a_write_goes_through_a_symbolic_link(tmp_path):
    link = tmp_path / "link.txt"
    link.symlink_to(tmp_path / "real.txt")
    with atomic_write(link) as scratch:
        scratch.write_text("new")
    assert link.is_symlink()
    assert (tmp_path / "real.txt").read_text() == "new"


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        (".", "is a folder"),
        ("absent/x.aff", "No such file"),
        ("pipe", "not a plain"),
        ("x" * 300, "too long"),
    ],
    ids=["folder", "missing folder", "pipe", "long name"],
)
def test_unwritable_paths_are_refused(tmp_path, name, cause):
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(AFFError, match=cause):
        check_writable(tmp_path / name)


def test_a_picture_needs_a_picture_suffix(tmp_path):
    save_figure(Figure(), tmp_path / "plot.PNG")
    assert (tmp_path / "plot.PNG").read_bytes().startswith(b"\x89PNG")
    with pytest.raises(AFFError, match="no picture format"):
        save_figure(Figure(), tmp_path / "plot.xyz")


@pytest.mark.parametrize("mode", [0o600, 0o664, 0o755], ids=oct)
def test_a_replaced_file_keeps_its_permissions(tmp_path, mode):
    path = tmp_path / "shared.txt"
    path.touch()
    path.chmod(mode)
    with atomic_write(path) as scratch:
        scratch.write_text("new")
    assert (path.read_text(), path.stat().st_mode & 0o777) == ("new", mode)


def test_processes_that_share_a_file_lose_no_update(tmp_path):
    path = tmp_path / "count.txt"
    command = [sys.executable, "-c", COUNTER, path]
    counters = [
        subprocess.Popen(command, cwd=ROOT, stdin=subprocess.PIPE, stdout=subprocess.PIPE) for _ in range(3)
    ]
    for counter in counters:
        counter.stdout.readline()
    with ThreadPoolExecutor(3) as pool:  # all start counting together
        list(pool.map(subprocess.Popen.communicate, counters))
    assert path.read_text() == "150"
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize("locks", ["present", "not in the file system", "not in the system"])
def test_threads_that_share_a_file_lose_no_update(tmp_path, monkeypatch, locks):
    if locks == "not in the file system":
        monkeypatch.setattr("fcntl.lockf", mock.Mock(side_effect=OSError(errno.ENOLCK, "No locks")))
    if locks == "not in the system":
        monkeypatch.setitem(sys.modules, "fcntl", None)
    path = tmp_path / "count.txt"
    path.write_text("0")

    def count(_):
        with exclusive(path):
            before = int(path.read_text())
            time.sleep(0.001)
            path.write_text(str(before + 1))

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(count, range(40)))
    assert path.read_text() == "40"
    assert list(tmp_path.iterdir()) == [path]
