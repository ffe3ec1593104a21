"""Saving and loading."""

import errno
from pathlib import Path

import ase.io
import h5py
import numpy as np
import pytest

from ase_aff import AFFError, load
from ase_aff.data.container import FORMAT_VERSION, read_tree, write_tree
from tests.support import run_python

TREE = {
    "text": "Å in a päth",
    "nothing": "",
    "names": ("b", "ä"),
    "flag": True,
    "count": 3,
    "empty": np.zeros((0, 2), dtype=int),
    "groups": {name: {"x": np.arange(6.0).reshape(2, 3).T} for name in map(str, range(12))},
}

PREDICT_IN_A_NEW_PROCESS = """
import sys, numpy, ase_aff
prediction = ase_aff.load(sys.argv[1]).predict(ase_aff.read_frames("frames.traj"))
numpy.savez("prediction.npz", **vars(prediction))
"""

FIRST_FORCE = """
import sys, ase, ase_aff
calculator = ase_aff.AFFCalculator(sys.argv[1])
molecule = calculator.model._parts.domain.molecule
calculator.get_forces(ase.Atoms(molecule.numbers, molecule.reference))
print(*sys.modules)
"""


@pytest.fixture
def model_copy(ethanol_model_file, tmp_path):
    path = tmp_path / "copy.aff"
    path.write_bytes(ethanol_model_file.read_bytes())
    return path


def test_a_tree_comes_back_with_its_types_and_order(tmp_path):
    write_tree(tmp_path / "tree.aff", TREE)
    tree = read_tree(tmp_path / "tree.aff")
    np.testing.assert_equal(tree, TREE)
    assert [type(value) for value in tree.values()] == [type(value) for value in TREE.values()]
    assert list(tree["groups"]) == list(TREE["groups"])


def test_a_new_process_predicts_the_same(ethanol_model, ethanol_model_file, ethanol_frames, tmp_path):
    ase.io.write(tmp_path / "frames.traj", ethanol_frames[40:])
    process = run_python("-c", PREDICT_IN_A_NEW_PROCESS, ethanol_model_file, cwd=tmp_path)
    assert process.returncode == 0, process.stderr
    loaded = np.load(tmp_path / "prediction.npz")
    for name, expected in vars(ethanol_model.predict(ethanol_frames[40:])).items():
        if expected is not None:
            np.testing.assert_allclose(loaded[name], expected, rtol=0, atol=1e-8, err_msg=name)


def test_the_first_force_waits_for_no_heavy_import(ethanol_model_file):
    modules = set(run_python("-c", FIRST_FORCE, ethanol_model_file).stdout.split())
    assert "ase_aff.calculator" in modules
    assert not modules & {"matplotlib", "scipy.stats", "ase_aff.models.atomized", "ase_aff.training"}


def test_the_file_keeps_the_training_frames_and_their_origins(ethanol_model, ethanol_model_file):
    model = load(ethanol_model_file)
    np.testing.assert_equal(
        vars(model._parts.data.only_stack()), vars(ethanol_model._parts.data.only_stack())
    )
    assert model.validation == ethanol_model.validation
    assert model.pe_sets == ethanol_model.pe_sets


def test_a_flipped_byte_is_refused_or_changes_nothing(tmp_path):
    path = tmp_path / "tree.aff"
    write_tree(path, TREE)
    sound = path.read_bytes()
    rng = np.random.default_rng(0)
    refusals = 0
    for offset in rng.choice(len(sound), 300, replace=False):
        flipped = bytearray(sound)
        flipped[offset] ^= 1 << rng.integers(8)
        path.write_bytes(flipped)
        try:
            np.testing.assert_equal(read_tree(path), TREE)
        except AFFError:
            refusals += 1
    assert refusals > 100


def test_an_edited_number_is_refused(model_copy):
    with h5py.File(model_copy, "r+") as file:
        file["training/forces"][0, 0, 0] += 1e-9
    with pytest.raises(AFFError, match="checksum"):
        load(model_copy)


@pytest.mark.parametrize("kept", [0, 5, 100, 1000, -1])
def test_a_truncated_file_is_refused(model_copy, kept):
    model_copy.write_bytes(model_copy.read_bytes()[:kept])
    with pytest.raises(AFFError, match="copy.aff is damaged: it is (truncated|empty)"):
        load(model_copy)


def test_a_newer_format_is_refused(model_copy):
    with h5py.File(model_copy, "r+") as file:
        file.attrs["format_version"] = FORMAT_VERSION + 1
    with pytest.raises(AFFError, match="newer.*Upgrade"):
        load(model_copy)


def test_an_unknown_method_is_refused(model_copy):
    write_tree(model_copy, read_tree(model_copy) | {"method": "future"})
    with pytest.raises(AFFError, match="'future'.*Upgrade"):
        load(model_copy)


def test_missing_and_foreign_files_are_refused(tmp_path):
    (tmp_path / "text.aff").write_text("3\n\nO 0 0 0\n")
    with h5py.File(tmp_path / "other.aff", "w") as file:
        file["x"] = [1.0]
    for name, cause in [
        ("absent.aff", "does not exist"),
        ("text.aff", "not an ase-aff model"),
        ("other.aff", "not an ase-aff model"),
        (".", "Cannot read"),
    ]:
        with pytest.raises(AFFError, match=cause):
            load(tmp_path / name)


def test_a_save_that_fills_the_disk_leaves_the_old_file(ethanol_model, tmp_path, monkeypatch):
    def write_half(path, image):
        with path.open("wb") as file:
            file.write(image[: len(image) // 2])
        raise OSError(errno.ENOSPC, "No space left on device")

    path = tmp_path / "model.aff"
    path.write_text("the old model")
    monkeypatch.setattr(Path, "write_bytes", write_half)
    with pytest.raises(AFFError, match="No space left"):
        ethanol_model.save(path)
    assert path.read_text() == "the old model"
    assert list(tmp_path.iterdir()) == [path]
