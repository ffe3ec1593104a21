import ase.io
import matplotlib.image
import pytest

from ase_aff import demo, load
from ase_aff.cli import main
from tests.support import xtb_frames


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    ase.io.write("water.traj", xtb_frames("water", 12))
    return tmp_path


def test_train_shows_progress_errors_and_what_comes_next(capsys):
    assert main(["train", "water.traj", "--frames", "8", "-o", "water.aff"]) == 0
    shown, model = capsys.readouterr(), load("water.aff")
    assert model.n_frames == 8
    assert "100%" in shown.err
    for expected in (
        "8 of 12 frames",
        f"MAE {1000 * model.validation.force_mae:.3g}",
        "ase-aff md water.aff",
    ):
        assert expected in shown.out


def test_method_options_reach_the_model_and_info_shows_it(capsys):
    options = ["--method", "atomized", "--kernel", "gaussian", "--range", "2.5", "--quiet"]
    assert main(["train", "water.traj@2:", *options]) == 0
    assert "%|" not in capsys.readouterr().err
    assert main(["info", "model.aff"]) == 0
    shown = capsys.readouterr().out
    for expected in ("H2O", "does not conserve energy", "gaussian", "2.5 1/Å", "water.traj (10)"):
        assert expected in shown


def test_info_lists_the_equivalent_atoms(ethanol_model_file, capsys):
    assert main(["info", str(ethanol_model_file)]) == 0
    assert "6; equivalent atoms: H4 H5; H6 H7 H8" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("output", "message"), [("absent/water.aff", "Cannot write"), ("water.traj", "exists already")]
)
def test_a_bad_output_is_refused_before_the_frames_are_read(output, message, capsys):
    assert main(["train", "absent.traj", "-o", output]) == 1
    assert message in capsys.readouterr().err
    assert len(ase.io.read("water.traj", ":")) == 12


def test_the_demo_writes_its_files_and_replaces_only_its_own_model(folder, monkeypatch, capsys):
    frames = demo.demo_frames()
    assert len(frames) == 150
    monkeypatch.setattr(demo, "demo_frames", lambda: frames[:6])
    monkeypatch.setattr(demo, "TIME_PS", 0.02)

    (folder / "aspirin.aff").write_text("somebody's work")
    assert main(["demo"]) == 1
    assert "--overwrite" in capsys.readouterr().err

    assert main(["demo", "--overwrite"]) == 0
    model = load("aspirin.aff")
    assert (model.formula, model.theory, len(model.pe_sets)) == ("C9H8O4", "GFN2-xTB", 19)
    assert demo.is_demo_model("aspirin.aff")
    assert matplotlib.image.imread("aspirin_demo.png").std() > 0
    assert abs(ase.io.read("aspirin_demo.xyz").positions - frames[0].positions).max() > 0.01
