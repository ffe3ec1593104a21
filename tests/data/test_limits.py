import bz2
import gzip
import lzma

import numpy as np
import pytest
from ase import Atoms

from ase_aff import AFFError, TooLargeError, read_frames, train
from ase_aff.readers import limits

FRAME = b"2\n\nH 0 0 0\nH 0 0 0.7\n"


@pytest.mark.parametrize("name", ["a.xyz", "a.traj", "POSCAR", "a.pdb"])
def test_too_many_atoms_in_a_file(name, tmp_path):
    limit = 1000 if name == "a.pdb" else 100_000
    Atoms(f"Ar{limit + 1}", np.outer(range(limit + 1), [4, 0, 0]), cell=np.eye(3)).write(tmp_path / name)
    with pytest.raises(AFFError, match=f"{limit + 1} atoms in .*{name}, and the limit is {limit}"):
        read_frames(tmp_path / name, skip_bad=True)


def test_too_many_atoms_in_memory():
    with pytest.raises(TooLargeError, match="3000 atoms in frame 0"):
        train([Atoms("H3000", info={"energy": 0.0})] * 3)


@pytest.mark.parametrize("packer", [gzip, bz2, lzma])
def test_a_small_file_that_unpacks_to_a_huge_one(packer, tmp_path):
    (tmp_path / "a.traj").write_bytes(packer.compress(b"x" * 1_000_000) * 12)
    with pytest.raises(AFFError, match="a.traj unpacks to more than 10 MB"):
        read_frames(tmp_path / "a.traj")


def test_an_archive_is_measured_only_if_it_is_compressed(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "_UNPACKED_BYTES", (1000, 2000))
    arrays = {"z": [1, 1], "R": [[[0, 0, 0], [0, 0, 0.7]]] * 100, "e_unit": "eV"}
    np.savez(tmp_path / "plain.npz", **arrays)
    assert len(read_frames(tmp_path / "plain.npz")) == 100
    np.savez_compressed(tmp_path / "packed.npz", **arrays)
    with pytest.raises(AFFError, match="unpacks to more than"):
        read_frames(tmp_path / "packed.npz")


def test_too_many_frames_may_still_be_sliced(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "MAX_FRAMES", 5)
    (tmp_path / "a.xyz").write_bytes(FRAME * 10)
    with pytest.raises(AFFError, match="more than 5 frames.*slice"):
        read_frames(tmp_path / "a.xyz")
    assert len(read_frames(f"{tmp_path}/a.xyz@::2")) == 5


@pytest.mark.parametrize("header", [FRAME, b""])
def test_a_frame_with_no_end(header, tmp_path):
    (tmp_path / "a.xyz").write_bytes(header + b"H 0 0 0\n" * 600_000)
    with pytest.raises(AFFError, match="a.xyz is over the limit of (20|500),000 lines"):
        read_frames(tmp_path / "a.xyz")
