"""The process that runs a reference's calls."""

import json
import signal

from tests.support import ROOT, run_python

ENDED_WHILE_SAVING = """
import os, pathlib, signal, sys, types
from ase_aff.references import worker

worker._attempt = lambda call, folder: {"energy": -1.5}
os.fsync = lambda descriptor: os.kill(os.getpid(), signal.SIGTERM)
worker._answer(types.SimpleNamespace(search_path=[], stem=pathlib.Path(sys.argv[1])), None)
"""


def test_a_worker_that_is_ended_while_it_saves_a_label_saves_it_first(tmp_path):
    ended = run_python("-c", ENDED_WHILE_SAVING, tmp_path / "call", cwd=ROOT)
    assert ended.returncode == -signal.SIGTERM
    assert json.loads((tmp_path / "call.json").read_text()) == {"energy": -1.5}
