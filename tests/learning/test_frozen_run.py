"""Run folders of earlier releases, made by scripts/freeze_run.py, must keep working."""

import shutil

import numpy as np
import pytest
from ase.build import molecule
from ase.calculators.emt import EMT

from ase_aff import XTBReference, learn, load
from ase_aff.labelling.folder import FORMAT_VERSION, open_folder
from tests.crystals import crystal, slab
from tests.learning.stand_ins import rows_of
from tests.reactions import hcn
from tests.support import ROOT

pytestmark = pytest.mark.usefixtures("quick_fits")


def copy_that_predicts_as_it_did(name, tmp_path):
    frozen = ROOT / "tests" / "frozen" / name
    folder = shutil.copytree(frozen, tmp_path / "run")
    then, now = np.load(f"{frozen}.npz"), load(folder / "model.aff").predict(folder / "labels.db")
    np.testing.assert_allclose(np.concatenate(now.forces), then["forces"].reshape(-1, 3), atol=1e-5)
    np.testing.assert_allclose(now.energy, then["energy"], atol=1e-5, rtol=0)
    return folder


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_a_frozen_run_predicts_as_it_did_and_resumes(version, tmp_path):
    folder = copy_that_predicts_as_it_did(f"run-v{version}", tmp_path)
    with open_folder(folder, "learn") as opened:
        planned = [frame.positions for frame in opened.labels + opened.outstanding()]
        assert (len(opened.labels), len(planned)) == (7, 10)

    result = learn(molecule("CH3OH"), "xtb", directory=folder, labels=12)
    assert [one.n_labels for one in result.rounds] == [5, 10, 12]
    assert result.rounds[1].batch_error > 0 and result.model.n_frames == 12
    np.testing.assert_array_equal([row.positions for row in rows_of(folder)[:10]], planned)


@pytest.mark.parametrize("version", range(2, FORMAT_VERSION + 1))
def test_a_frozen_driven_run_predicts_as_it_did_and_goes_on_driving(version, tmp_path):
    folder = copy_that_predicts_as_it_did(f"driven-run-v{version}", tmp_path)
    result = learn(hcn(0), "xtb", directory=folder)
    assert [one.n_labels for one in result.rounds[:2]] == [8, 16] and result.model.n_frames == 30
    assert any(50 < row.toatoms().get_angle(0, 1, 2) < 100 for row in rows_of(folder))


@pytest.mark.filterwarnings("ignore:The guide does not help")
@pytest.mark.parametrize("version", range(2, FORMAT_VERSION + 1))
def test_a_frozen_guided_run_predicts_as_it_did_and_keeps_both_kinds_of_label(version, tmp_path):
    folder = copy_that_predicts_as_it_did(f"guided-run-v{version}", tmp_path)
    free = [row.energy for row in rows_of(folder / "guide")]
    result = learn(molecule("H2O"), XTBReference(method="GFN1-xTB"), guide="xtb", directory=folder)
    assert [one.n_labels for one in result.rounds] == [5, 10]
    assert [row.energy for row in rows_of(folder / "guide") if row.source != "generated"] == free[:45]


@pytest.mark.filterwarnings("ignore:No training cell")
def test_a_frozen_periodic_run_predicts_as_it_did_and_keeps_its_walkers_and_pressure(tmp_path):
    folder = copy_that_predicts_as_it_did("periodic-run-v3", tmp_path)
    with open_folder(folder, "learn") as opened:
        planned = [frame.cell.array for frame in opened.labels + opened.outstanding()]
        assert (len(opened.labels), len(planned), len(opened.state.walkers)) == (8, 11, 4)

    result = learn([crystal(), slab()], EMT, directory=folder, labels=13)
    assert [one.n_labels for one in result.rounds] == [6, 11, 13] and result.model.n_frames == 13
    np.testing.assert_array_equal([row.cell for row in rows_of(folder)[:11]], planned)
    with open_folder(folder, "learn") as opened:
        assert opened.state.settings["pressure_GPa"] == 1
