import pytest

from ase_aff import load, read_frames
from tests.support import ROOT, run_python


def run_example(script, *arguments, cwd):
    finished = run_python(ROOT / "examples" / script, *arguments, cwd=cwd)
    assert finished.returncode == 0, finished.stderr


def test_monitor_label_retrain(tmp_path):
    run_example("monitor_label_retrain.py", "--frames", 10, "--steps", 1000, cwd=tmp_path)
    assert load(tmp_path / "better.aff").n_frames == 10 + len(read_frames(tmp_path / "flagged.xyz"))


@pytest.mark.parametrize(
    ("script", "options", "folder"),
    [("learn_with_pyscf.py", [], "water"), ("learn_on_dask.py", ["--workers", 1], "water-dask")],
)
def test_learning_with_real_dft(script, options, folder, tmp_path):
    run_example(script, "--basis", "sto-3g", "--labels", 3, *options, cwd=tmp_path)
    model = load(tmp_path / folder / "model.aff")
    assert model.n_frames == 3 and model.theory.startswith("PySCF pbe/sto-3g")
