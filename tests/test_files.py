import os

import pytest
from matplotlib.figure import Figure

from ase_aff import AFFError
from ase_aff.files import atomic_write, check_writable, save_figure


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
