"""Model files of every released format version still load and predict the same."""

from dataclasses import replace

import h5py
import numpy as np
import pytest
from ase import Atoms

from ase_aff import load
from ase_aff.data.container import FORMAT_VERSION
from ase_aff.models.methods import METHODS
from ase_aff.models.model import as_model, parts_of
from tests.support import ROOT

FOLDER = ROOT / "tests" / "frozen"


@pytest.mark.parametrize("pattern", [*(f"{method}-v*" for method in METHODS), f"*-v{FORMAT_VERSION}"])
def test_each_method_and_the_newest_format_have_a_frozen_file(pattern):
    assert list(FOLDER.glob(f"{pattern}.aff")), "python -m scripts.freeze_models"


@pytest.mark.parametrize("path", sorted(FOLDER.glob("*.aff")), ids=lambda path: path.stem)
def test_a_frozen_model_predicts_what_it_did(path):
    frozen = np.load(path.with_suffix(".npz"))
    frames = [Atoms(frozen["numbers"], frame) for frame in frozen["positions"]]
    for atoms, cell in zip(frames, frozen.get("cells", []), strict=False):
        atoms.cell, atoms.pbc = cell, True
    prediction = load(path).predict(frames)
    # Room for another processor's rounding, which a variance's subtraction magnifies.
    for name in {"energy", "forces", "stress", "site_energies"} & set(frozen):
        np.testing.assert_allclose(getattr(prediction, name), frozen[name], rtol=0, atol=1e-5)
    for name in ("energy_uncertainty", "forces_uncertainty"):
        np.testing.assert_allclose(getattr(prediction, name), frozen[name], rtol=1e-2)
    np.testing.assert_array_equal(prediction.touches_wall, frozen["touches_wall"])
    if "dipole" in frozen:
        np.testing.assert_allclose(prediction.dipole, frozen["dipole"], rtol=0, atol=1e-6)
    else:
        assert prediction.dipole is None


@pytest.mark.parametrize("name", ["conservative-v2", "guided-v2", "atomized-v2", "blended-v3"])
def test_a_model_is_saved_in_its_lowest_format_and_stays_a_draft(name, tmp_path):
    parts = parts_of(load(FOLDER / f"{name}.aff"))
    as_model(replace(parts, is_draft=True)).save(tmp_path / "draft.aff")
    assert parts_of(load(tmp_path / "draft.aff")).is_draft and not parts.is_draft
    with h5py.File(tmp_path / "draft.aff") as file:
        assert name.endswith(f"-v{file.attrs['format_version']}")
