"""What is no label is never trained or tested on, and what is one can be used again."""

import ase.io
import numpy as np
import pytest

import ase_aff
from ase_aff import AFFError, AFFWarning, demo, evaluate, label, read_frames, train
from ase_aff.cli import main
from ase_aff.domains.assembly import build_dataset
from tests.support import ROOT, labelled, xtb_calculator


def marked(frame, forces=None, **info):
    copy = labelled(frame, frame.get_potential_energy(), frame.get_forces() if forces is None else forces)
    copy.info = info
    return copy


def test_placeholders_are_left_out_with_a_warning(ethanol_frames, ethanol_model, tmp_path):
    blanks = [
        marked(ethanol_frames[50], np.zeros((9, 3))),
        marked(ethanol_frames[51], np.ones((9, 3)), config_forces_weight=0.0),
        marked(ethanol_frames[52], config_weight=0),
        marked(ethanol_frames[53], config_energy_weight=0.0, config_forces_weight=2.0),
    ]
    ase.io.write(tmp_path / "frames.xyz", [*ethanol_frames[45:50], *blanks])
    with pytest.warns(AFFWarning, match="4 frames are placeholders.*frame 5 of.*all exactly zero") as said:
        data = build_dataset(tmp_path / "frames.xyz").only_stack()
    assert [one.category for one in said].count(AFFWarning) == 1
    assert [origin.split()[1] for origin in data.origins] == list("01234568")
    assert np.isnan(data.energies).tolist() == [False] * 7 + [True]
    assert data.has_forces.tolist() == [True] * 5 + [False, False, True]
    with pytest.warns(AFFWarning, match="placeholders"):
        scores = evaluate(ethanol_model, tmp_path / "frames.xyz")
    assert (scores.forces.count, scores.energy.count) == (6 * 27, 7)


def test_a_placeholder_that_is_labelled_anew_counts(ethanol_frames, tmp_path):
    blanks = [marked(frame, np.zeros((9, 3)), config_weight=0) for frame in ethanol_frames[:3]]
    assert len(build_dataset(label(blanks, "xtb", output=tmp_path / "new.xyz").frames).only_stack()) == 3


@pytest.mark.parametrize("suffix", ["xyz", "traj"])
def test_a_run_of_any_model_is_no_test(ethanol_model_file, suffix, tmp_path, capsys):
    run = str(tmp_path / f"md.{suffix}")
    assert main(["md", str(ethanol_model_file), "--steps", "120", "-o", run]) == 0
    for model in (ethanol_model_file, ROOT / "tests" / "frozen" / "conservative-v1.aff"):
        assert main(["evaluate", str(model), run]) == 1
        assert "model's predictions" in capsys.readouterr().err

    frames = ase.io.read(run, ":")
    bare = [marked(frame) for frame in frames]
    ase.io.write(tmp_path / "bare.xyz", bare)
    with pytest.raises(AFFError, match="frame 0 of .*equal this model's own predictions"):
        evaluate(ethanol_model_file, tmp_path / "bare.xyz")

    xtb = xtb_calculator()
    relabelled = [labelled(frame, xtb.get_potential_energy(frame), xtb.get_forces(frame)) for frame in frames]
    assert 1e-3 < evaluate(ethanol_model_file, relabelled).forces.mae < 0.05


@pytest.mark.parametrize("name", ["conservative-v1.aff", "atomized-v1.aff"])
def test_a_model_file_gives_its_frames(name):
    path = ROOT / "tests" / "frozen" / name
    model, frames = ase_aff.load(path), read_frames(path, gradients=True)
    assert len(frames) == model.n_frames and frames[2].info["origin"] == f"frame 2 of {path}"
    errors = model.predict(frames).forces - [frame.get_forces() for frame in frames]
    assert np.abs(errors).mean() < 0.1
    np.testing.assert_array_equal(read_frames(f"{path}@-1")[0].positions, frames[-1].positions)


def test_the_demos_frames_train_with_new_xtb_labels(tmp_path):
    frames = demo.demo_frames()
    (new,) = label(frames[-1:], "xtb", output=tmp_path / "new.xyz").frames
    assert new.get_potential_energy() == pytest.approx(frames[-1].get_potential_energy(), abs=1e-4)
    data = build_dataset([*frames[:3], tmp_path / "new.xyz"]).only_stack()
    assert (len(data), data.charge, data.spin) == (4, 0, 0)


def test_each_kind_of_failure_has_its_class(ethanol_frames, ethanol_model, tmp_path):
    (tmp_path / "cut.xyz").write_text("3\n\nO 0 0 0\nH 0 0 1\n")
    (tmp_path / "cut.aff").write_bytes((ROOT / "tests" / "frozen" / "atomized-v1.aff").read_bytes()[:999])
    for path in ("cut.xyz", "cut.aff", "missing.xyz"):
        for reader in (read_frames, ase_aff.load):
            with pytest.raises(ase_aff.UnreadableInputError, match=path):
                reader(tmp_path / path)
    with pytest.raises(ase_aff.WrongMoleculeError):
        ethanol_model.predict(ethanol_frames[0][:8])
    for options in ({"memory_limit_gb": 1e-3}, {"memory_limit_gb": 1e-3, "method": "atomized"}):
        with pytest.raises(ase_aff.TooLargeError):
            train(ethanol_frames, **options)
    with pytest.raises(ase_aff.ReferenceFailedError):
        label(ethanol_frames[:1], lambda: 1 / 0, output=tmp_path / "new.xyz")
