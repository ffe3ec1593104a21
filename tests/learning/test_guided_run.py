"""`learn --guide`, and `label --energy-only`."""

import numpy as np
import pytest
from ase.build import molecule

from ase_aff import (
    AFFError,
    QueueReference,
    WrongMoleculeError,
    label,
    learn,
    profile,
    read_frames,
)
from ase_aff.cli import main
from ase_aff.data.labels import labels_of
from tests.learning.stand_ins import calls_started, higher_level, rattled, rows_of, scripted
from tests.reactions import hcn
from tests.support import xtb_calculator

pytestmark = pytest.mark.filterwarnings("error::ase_aff.AFFWarning")


@pytest.fixture
def guide_frames(monkeypatch):
    def choose(count):
        for module in ("training", "learning.guide_run"):
            monkeypatch.setattr(f"ase_aff.{module}.frames_for_guide", lambda *_: count)

    return choose


def test_a_guided_reaction_from_few_paid_labels(tmp_path, guide_frames):
    guide_frames(64)
    result = learn(hcn(0), higher_level, product=hcn(np.pi), guide="xtb", labels=20, directory=tmp_path)
    assert result.n_labels == result.model.n_frames == len(rows_of(tmp_path)) == 20 and not result.uncrossed
    assert max(row.energy for row in rows_of(tmp_path)) < min(
        row.energy for row in rows_of(tmp_path / "guide")
    )
    found = profile(result.model, hcn(0), product=hcn(np.pi))
    true = [higher_level().get_potential_energy(one.copy()) for one in (found.path[0], found.saddle)]
    assert found.barrier == pytest.approx(true[1] - true[0], abs=0.015)


def test_an_interrupted_run_loses_and_repeats_neither_kind_of_label(tmp_path, guide_frames, quick_fits):
    guide_frames(24)
    guide, run = scripted(tmp_path, "work work fail"), tmp_path / "run"

    def interrupt_at(wanted):
        def progress(stage, done, total):
            if stage.startswith(wanted):
                raise KeyboardInterrupt

        return progress

    for stage in ("Exploring (the guide)", "Fitting hyperparameters (the difference)", "Generating"):
        with pytest.raises(KeyboardInterrupt):
            learn(
                molecule("H2O"),
                higher_level,
                guide=guide,
                labels=8,
                directory=run,
                progress=interrupt_at(stage),
            )
    with pytest.raises(AFFError, match="has a guide.*--guide"):
        learn(molecule("H2O"), higher_level, directory=run)
    result = learn(molecule("H2O"), higher_level, guide=guide, directory=run)
    assert result.n_labels == len(rows_of(run)) == 8
    assert len(rows_of(run / "guide")) == calls_started(tmp_path) - 1 == 24


def test_a_model_guides_a_run_if_it_knows_the_reaction(hcn_run, ethanol_model, tmp_path):
    start, product = hcn(0)[[1, 2, 0]], hcn(np.pi)
    with pytest.raises(WrongMoleculeError, match="Cannot use the guide"):
        learn(start, higher_level, product=product, guide=ethanol_model, directory=tmp_path)
    assert not rows_of(tmp_path)
    result = learn(
        start, higher_level, product=product, guide=hcn_run / "model.aff", labels=16, directory=tmp_path
    )
    assert result.n_labels == 16 and not (tmp_path / "guide").exists()
    saddle = profile(result.model, start, product=product).saddle
    (true,) = label(saddle, higher_level, output=tmp_path / "saddle.xyz").frames
    assert result.model.predict(saddle).energy[0] == pytest.approx(true.get_potential_energy(), abs=0.015)


def test_energies_alone_are_labelled_and_can_get_forces_later(tmp_path):
    frames, output = rattled(3), tmp_path / "out.xyz"
    frames[0].write(tmp_path / "in.xyz")
    assert (
        main(["label", str(tmp_path / "in.xyz"), "--reference", "xtb", "--energy-only", "-o", str(output)])
        == 0
    )
    labels = labels_of(read_frames(output)[0])
    energy, forces = labels.energy, labels.forces
    assert (
        energy == pytest.approx(xtb_calculator().get_potential_energy(frames[0]), abs=1e-5) and forces is None
    )

    label(read_frames(output), "xtb", output=output)
    label([*read_frames(output), frames[1]], "xtb", output=output, energy_only=True)
    assert [labels_of(frame).forces is None for frame in read_frames(output)] == [False, True]
    assert len(rows_of(tmp_path / "out.xyz.run")) == 3


def test_a_queue_asks_for_single_points(tmp_path):
    (tmp_path / "rem.in").write_text("$rem\nJOBTYPE force\nMETHOD ccsd(t)\nBASIS cc-pvtz\n$end\n")
    queue = QueueReference(tmp_path / "rem.in")
    (path,) = label(rattled(1), queue, output=tmp_path / "out.xyz", energy_only=True).pending
    assert "JOBTYPE sp" in path.read_text() and "force" not in path.read_text()
