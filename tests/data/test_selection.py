import numpy as np
import pytest

from ase_aff import read_frames
from ase_aff.data.selection import diverse_subset, validation_blocks
from ase_aff.molecule.fingerprints import fingerprints, freedoms
from tests.data.samples import random_frames
from tests.support import data_file, xtb_frames


def blocks_of(positions):
    return validation_blocks(fingerprints(positions), freedoms(positions.shape[1]))


def positions_of(frames):
    return np.array([atoms.positions for atoms in frames])


def block_labels(positions):
    blocks = blocks_of(positions)
    assert sorted(np.concatenate(blocks)) == list(range(len(positions)))
    labels = np.empty(len(positions), dtype=int)
    for label, block in enumerate(blocks):
        labels[block] = label
    return labels


@pytest.mark.parametrize("name", ["CH3CH2OH", "H2O", "N2"])
def test_independent_frames_mostly_stand_alone(name):
    assert len(blocks_of(positions_of(random_frames(100, name)))) > 80


def test_near_repeats_stay_together():
    rng = np.random.default_rng(0)
    originals = rng.permutation(np.repeat(np.arange(20), 3))
    positions = positions_of(random_frames(20))[originals] + rng.normal(0, 1e-3, (60, 9, 3))
    labels = block_labels(positions)
    assert len(set(labels)) == len(set(zip(labels, originals, strict=True))) == 20


@pytest.mark.parametrize("count", [3, 4, 12])
def test_even_copies_of_one_frame_give_three_blocks(count):
    assert len(blocks_of(np.repeat(positions_of(random_frames(1)), count, axis=0))) == 3


def assert_cut_into_runs(positions):
    order = np.random.default_rng(0).permutation(len(positions))
    for labels in (block_labels(positions), block_labels(positions[order])[np.argsort(order)]):
        assert labels.max() >= 4
        assert (np.diff(labels) != 0).mean() < 0.15


def test_a_dense_trajectory_is_cut_into_runs_even_if_shuffled_and_renumbered():
    rng = np.random.default_rng(0)
    positions = positions_of(xtb_frames("ethanol", 150, interval_fs=1))
    for frame in positions:
        frame[6:] = frame[6 + rng.permutation(3)]
    assert_cut_into_runs(positions)


def test_the_paper_s_aspirin_is_seen_to_be_dense():
    assert_cut_into_runs(positions_of(read_frames(data_file("paper/aspirin_qchem.npz@:1000"))))


def test_a_diverse_subset_finds_rare_frames_among_near_copies():
    rng = np.random.default_rng(0)
    distinct = positions_of(random_frames(10))
    positions = np.concatenate([distinct[0] + rng.normal(0, 1e-3, (500, 9, 3)), distinct[1:]])
    chosen = diverse_subset(fingerprints(positions), 12, np.random.default_rng(1))
    assert len(set(chosen)) == 12 and set(chosen) >= set(range(500, 509))
    assert list(chosen) == list(diverse_subset(fingerprints(positions), 12, np.random.default_rng(1)))
    assert len(set(diverse_subset(fingerprints(positions[[0] * 9]), 5, rng))) == 5


@pytest.mark.parametrize("size", [3, 5, 8])
def test_a_diverse_subset_takes_the_preferred_frames_first(size):
    rng, preferred = np.random.default_rng(0), np.arange(20) % 4 == 1
    chosen = diverse_subset(rng.normal(size=(20, 4)), size, rng, preferred)
    assert len(set(chosen)) == size and preferred[chosen].sum() == min(size, 5)
