"""`train` and `Model.predict`, whatever the method."""

import re

import ase.io
import numpy as np
import pytest

from ase_aff import AFFError, AFFWarning, train, training
from ase_aff.data.selection import diverse_subset
from ase_aff.models import conservative
from ase_aff.molecule.fingerprints import fingerprints
from tests.support import labelled, xtb_frames


class WorkStarted(Exception):
    pass


def stop_at_the_first_stage(stage, done, total):
    raise WorkStarted(stage)


@pytest.fixture(scope="module")
def water():
    return xtb_frames("water", 12)


def test_the_model_predicts_frames_it_has_not_seen(ethanol_model, ethanol_frames):
    unseen = ethanol_frames[42:]
    prediction = ethanol_model.predict(unseen)
    forces = np.array([atoms.get_forces() for atoms in unseen])
    energies = np.array([atoms.get_potential_energy() for atoms in unseen])
    assert np.abs(prediction.forces - forces).mean() < 0.05 * np.abs(forces).mean()
    assert np.abs(prediction.energy - energies).mean() < 0.2 * energies.std()


def test_each_frame_gets_its_forces_in_its_own_order(ethanol_model, ethanol_frames):
    rng = np.random.default_rng(0)
    frames = ethanol_frames[50:54]
    orders = [rng.permutation(9) for _ in frames]
    plain = ethanol_model.predict(frames)
    shuffled = ethanol_model.predict(atoms[order] for atoms, order in zip(frames, orders, strict=True))
    for index, order in enumerate(orders):
        np.testing.assert_allclose(shuffled.forces[index], plain.forces[index, order], atol=1e-6)
        np.testing.assert_allclose(
            shuffled.forces_uncertainty[index], plain.forces_uncertainty[index, order], rtol=1e-2
        )


def test_predict_takes_one_atoms_and_can_skip_the_uncertainty(ethanol_model, ethanol_frames):
    prediction = ethanol_model.predict(ethanol_frames[50], uncertainty=False)
    assert prediction.forces.shape == (1, 9, 3)
    assert prediction.forces_uncertainty is None


def test_predict_names_the_frame_of_another_molecule(ethanol_model, ethanol_frames, water):
    with pytest.raises(AFFError, match="frame 1.*C2H6O.*H2O"):
        ethanol_model.predict([ethanol_frames[0], water[0]])
    with pytest.raises(AFFError, match="no frames"):
        ethanol_model.predict([])


def test_a_seed_repeats_training_from_atoms_or_from_their_file(water, tmp_path):
    ase.io.write(tmp_path / "water.traj", water)
    first, second = (train(source, max_frames=8, seed=3) for source in (water, tmp_path / "water.traj"))
    assert first.n_frames == 8
    np.testing.assert_array_equal(first.predict(water).forces, second.predict(water).forces)


def test_repeated_and_nearly_repeated_frames_train(water):
    nudged = [labelled(atoms, atoms.get_potential_energy(), atoms.get_forces()) for atoms in water]
    for atoms in nudged:
        atoms.positions[0, 0] += 1e-9
        atoms.calc.atoms = atoms.copy()
    prediction = train([*water, *water, *nudged]).predict(water)
    np.testing.assert_allclose(prediction.forces, [atoms.get_forces() for atoms in water], atol=0.02)


def test_too_many_frames_give_a_diverse_subset_and_a_warning(water, monkeypatch):
    monkeypatch.setattr(training, "AFFORDABLE_FRAMES", (6, 6))
    with pytest.warns(AFFWarning, match="12 frames.*subset of 6"):
        model = train(water)
    chosen = diverse_subset(
        fingerprints(np.array([atoms.positions for atoms in water])), 6, np.random.default_rng(0)
    )
    assert model._parts.data.origins == tuple(f"frame {index}" for index in chosen)


def test_a_job_too_large_for_memory_says_what_would_fit(ethanol_model, ethanol_frames):
    def needed(n_frames):
        return conservative.memory_needed(ethanol_model._parts.domain, n_frames)

    limit = (needed(10) + needed(11)) / 2
    with pytest.raises(AFFError, match=r"60 frames.*GB.*frames would fit") as refusal:
        train(ethanol_frames, memory_limit_gb=limit / 1e9, progress=stop_at_the_first_stage)
    offered = int(re.search(r"--frames (\d+)", str(refusal.value))[1])
    assert needed(offered) <= limit < needed(offered + 1)


def test_unasked_the_subset_shrinks_to_the_memory(ethanol_frames, monkeypatch):
    monkeypatch.setattr(conservative, "memory_needed", lambda molecule, n_frames: n_frames * 10**9)
    with pytest.warns(AFFWarning, match="memory.*subset of 55"), pytest.raises(WorkStarted):
        train(ethanol_frames, memory_limit_gb=55.5, progress=stop_at_the_first_stage)
    with pytest.raises(AFFError, match="55 frames would fit"):
        train(ethanol_frames, max_frames=60, memory_limit_gb=55.5)
    with pytest.raises(AFFError, match="none would fit"):
        train(ethanol_frames, memory_limit_gb=2)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda frames: [*frames[:5], frames[5].copy()], "frame 5.*no forces"),
        (lambda frames: [*frames[:5], labelled(frames[5], 0.0, np.full((9, 3), np.nan))], "frame 5.*NaN"),
        (lambda frames: [*frames[:5], *xtb_frames("water", 12)], "(?s)C2H6O.*H2O"),
        (lambda frames: frames[0], "single Atoms"),
        (lambda frames: frames[:2], "Too few"),
    ],
    ids=["no forces", "NaN", "two molecules", "lone Atoms", "two frames"],
)
def test_bad_frames_are_refused_before_any_work(ethanol_frames, spoil, message):
    with pytest.raises(AFFError, match=message):
        train(spoil(ethanol_frames), progress=stop_at_the_first_stage)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "neural"}, "'conservative', 'atomized', 'local'"),
        ({"wall": False}, "no option 'wall'.*walls"),
        ({"max_frames": 2}, "3 or more"),
        ({"seed": -1}, "seed"),
        ({"memory_limit_gb": "8"}, "memory_limit_gb"),
        ({"warm_start": "water.aff"}, "warm_start must be a model of H2O"),
    ],
)
def test_bad_options_are_refused_before_any_work(water, options, message):
    with pytest.raises(AFFError, match=message):
        train(water, progress=stop_at_the_first_stage, **options)
