"""Pruning saves work, and leaves a valid, symmetric kernel that predicts as well."""

from dataclasses import replace

import ase.build
import numpy as np
import pytest

import ase_aff
from ase_aff.domains.assembly import build_dataset
from ase_aff.models.algebra import cholesky
from ase_aff.models.conservative import tuning
from ase_aff.models.conservative.covariance import label_covariance
from ase_aff.models.conservative.hyperparameters import Hyperparameters
from ase_aff.models.conservative.kernel import KernelStructure, Term
from ase_aff.models.conservative.likelihood import scores
from ase_aff.models.conservative.observations import Observations
from ase_aff.models.conservative.pruning import pruned, worth_keeping
from ase_aff.models.conservative.terms import build_structure
from ase_aff.molecule.structure import Molecule
from tests.support import xtb_frames


def untuned(frames):
    data = build_dataset(frames).only_stack()
    molecule = Molecule.from_frames(data.numbers, data.positions)
    structure = build_structure(molecule, ample=True)
    observations = Observations.from_data(data, structure.features)
    hyperparameters = Hyperparameters(molecule, structure, observations.values)
    return hyperparameters, observations, np.random.default_rng(0).normal(0, 0.3, len(hyperparameters.rates))


def nonzeros(structure):
    return len(structure.shared.relevance)


@pytest.mark.parametrize("name", ["ethanol", "HCOOH", "isobutane"])
@pytest.mark.parametrize("share", [0.01, 0.3])
def test_a_pruned_kernel_is_the_full_one_with_zeros(name, share):
    full, frames, corrections = untuned(xtb_frames(name, 6))
    rng, kernel = np.random.default_rng(1), full.kernel(corrections)
    samples = rng.normal(size=(8, len(kernel.relevances))) * rng.lognormal(0, 2, len(kernel.relevances))
    keep = worth_keeping(full.structure, full._ties, samples, share)
    has_any = np.logical_or.reduceat(keep, full.structure.relevance_starts[:-1].astype(int))
    zeroed = replace(kernel, relevances=kernel.relevances * keep, amplitudes=kernel.amplitudes * has_any)
    fewer = full.pruned(samples, share)
    assert nonzeros(fewer.structure) < nonzeros(full.structure)
    expected = label_covariance(zeroed, full.plan, frames)
    assert label_covariance(fewer.kernel(corrections), fewer.plan, frames) == pytest.approx(
        expected, abs=1e-8
    )
    cholesky(expected)  # it would not be a covariance if tied features had been parted


@pytest.mark.parametrize(("ties", "n_representatives"), [([0, 1, 2], 2), ([0, 0, 2], 1)])
def test_reordered_copies_merge_only_if_their_relevances_are_tied(ties, n_representatives):
    structure = KernelStructure(4, None, [Term("bond", np.array([[0, 1, 2], [1, 0, 3]]), 2)])
    fewer, factors = pruned(structure, np.array(ties), np.array([True, True, False]))
    assert fewer.terms[0].n_representatives == n_representatives
    assert factors == [2 / n_representatives]


def test_the_scores_vary_as_the_fisher_information():
    full, frames, corrections = untuned(xtb_frames("HCOOH", 6)[:3])
    kernel = full.kernel(corrections)
    factor = np.triu(cholesky(label_covariance(kernel, full.plan, frames)))
    samples = scores(kernel, frames, factor, np.random.default_rng(0).normal(size=(len(factor), 1600)))
    for tie in np.unique(full._ties)[::9]:
        ahead, behind = (
            label_covariance(
                replace(kernel, relevances=kernel.relevances * (1 + step * (full._ties == tie))),
                full.plan,
                frames,
            )
            for step in (1e-3, -1e-3)
        )
        lower = np.tril(ahead - behind) / 2e-3
        change = np.linalg.solve(factor.T @ factor, lower + np.tril(lower, -1).T)
        variance = samples[:, full._ties == tie].sum(axis=1).var()
        assert variance == pytest.approx(2 * np.trace(change @ change), rel=0.3)


def test_hinges_are_the_ends_of_bonds_outside_rings():
    def count(name):
        atoms = ase.build.molecule(name)
        structure = build_structure(Molecule.from_frames(atoms.numbers, atoms.positions[None]), ample=True)
        return sum(term.family == "hinge" for term in structure.terms)

    # The ether's two methyl groups. Three bonds from its other atoms, or ethanol's, reach everything.
    assert [count(name) for name in ("CH3CH2OCH3", "CH3CH2OH", "C6H6")] == [2, 0, 0]


@pytest.fixture
def small_batches(monkeypatch):
    """Forty frames of ethanol fill every stage, and count as costly."""
    monkeypatch.setattr(tuning, "_FEWEST_FRAMES", 1)
    monkeypatch.setattr(tuning, "_FIRST_BATCH", 270)
    monkeypatch.setattr(tuning, "_LATER_BATCH", 350)
    monkeypatch.setattr(tuning, "_LAST_BATCH", 430)
    monkeypatch.setattr(tuning, "_COSTLY_NONZEROS", 1)


def test_training_prunes_at_little_cost_and_keeps_the_symmetry(
    ethanol_frames, small_batches, monkeypatch, tmp_path
):
    ase_aff.train(ethanol_frames[:40]).save(tmp_path / "pruned.aff")
    small = ase_aff.load(tmp_path / "pruned.aff")
    monkeypatch.setattr(tuning, "_ERROR_GAINED", -1.0)  # every trial fails
    full = ase_aff.train(ethanol_frames[:40])
    work = [nonzeros(model._parts.potential.solution.kernel.structure) for model in (small, full)]
    assert work[0] < 0.8 * work[1] and work[1] == nonzeros(build_structure(full._parts.domain.molecule))
    of_small, of_full = (ase_aff.evaluate(model, ethanol_frames[40:]).forces for model in (small, full))
    assert of_small.mae < 1.05 * of_full.mae and of_small.coverage > 0.88
    images = ethanol_frames[-1].positions[small._parts.domain.molecule.small_group(100)]
    assert np.ptp(small._parts.potential.predict(np.vstack([images, -images]), False).energy) < 1e-7
    # A warm start has all the terms again.
    again = ase_aff.train(ethanol_frames[:40], warm_start=small)
    assert nonzeros(again._parts.potential.solution.kernel.structure) == work[1]
