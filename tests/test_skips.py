"""Where everything is at hand, a skip is a failure."""

import os
import subprocess
import sys

import pytest

from tests.support import ROOT

NEEDS_DATA = "from tests.support import data_file\ndef test(): data_file('absent.xyz')"


@pytest.mark.parametrize(
    ("source", "data", "outcome"),
    [
        (NEEDS_DATA, "nowhere", "1 skipped"),
        (NEEDS_DATA, ".", "1 failed"),
        ("import pytest\npytest.importorskip('absent')", "nowhere", "1 error"),
    ],
    ids=["no data at all", "a missing file", "a missing module"],
)
def test_only_the_lack_of_all_data_excuses_a_skip(source, data, outcome, tmp_path):
    (tmp_path / "test_it.py").write_text(source)
    settings = {"ASE_AFF_DATA": str(tmp_path / data), "PYTHONPATH": str(ROOT), "ASE_AFF_NO_SKIPS": "1"}
    command = [sys.executable, "-m", "pytest", "-q", "-p", "tests.skips", "-p", "no:xdist"]
    done = subprocess.run(command, cwd=tmp_path, env=os.environ | settings, capture_output=True, text=True)
    assert outcome in done.stdout
