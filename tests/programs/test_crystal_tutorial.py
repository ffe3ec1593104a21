"""The tutorial on silicon, with pw.x itself. benchmarks/silicon.py measures the figures expected here."""

import shutil
from pathlib import Path

import pytest

import ase_aff
from scripts.make_nwchem_outputs import SERIAL_MPI
from tests.test_manual import follow


@pytest.mark.skipif(not shutil.which("pw.x"), reason="pw.x is not on the PATH")
def test_forty_labels_give_the_lattice_constant_and_the_phonons(tmp_path, monkeypatch):
    for name, value in SERIAL_MPI.items():
        monkeypatch.setenv(name, value)
    monkeypatch.chdir(tmp_path)
    names = follow("docs/crystal-tutorial.md")
    assert {frame.info["kpoint_mesh"] for frame in ase_aff.read_frames("run/labels.db")} == {"2x2x2"}
    assert names["lattice_constant"] == pytest.approx(5.410, rel=0.003)
    assert names["wavenumbers"][0, 3:] == pytest.approx(510, rel=0.02)
    assert names["wavenumbers"].min() > -1  # the crystal is stable
    assert Path("phonons.png").exists()
