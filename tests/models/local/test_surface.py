"""The compiled energy and its derivatives, with random weights, against plain NumPy and differences."""

from dataclasses import replace

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk
from scipy.spatial.transform import Rotation

from ase_aff.geometry.neighbours import neighbours
from ase_aff.models.local import normal_equations as equations_module
from ase_aff.models.local.basis import Basis
from ase_aff.models.local.examples import Example
from ase_aff.models.local.invariants import CHANNELS, lowest_invariants
from ase_aff.models.local.jacobian import Jacobian
from ase_aff.models.local.normal_equations import normal_equations, offset_rows
from ase_aff.models.local.polynomials import evaluate
from ase_aff.models.local.potential import sum_sites
from ase_aff.models.local.surface import Surface
from tests.models.local import reference

CUTOFF = 4.2


def random_surface(n_invariants, n_elements=3, n_radial=5):
    rng = np.random.default_rng(0)
    lengths = rng.uniform(1, 1.5, (n_elements, n_elements))
    basis = Basis(CUTOFF, n_radial, lengths + lengths.T, lengths, lowest_invariants(n_invariants))
    mixing = 0.5 * rng.normal(size=(n_elements, n_elements, n_radial, len(basis.invariants.counts), CHANNELS))
    surface = Surface(basis, mixing, rng.normal(size=(n_elements, basis.n_features)))
    return replace(surface, mixing=mixing * surface.in_use)


def crystal(repeats=(2, 2, 1), seed=0):
    """Sheared, and thinner than the cutoff, so that atoms meet their own images."""
    atoms = bulk("Cu", a=3.5) * repeats
    atoms.rattle(0.15, seed=seed)
    atoms.set_cell(atoms.cell @ [[1, 0.05, 0.02], [0, 1, -0.08], [0, 0, 1]], scale_atoms=True)
    return atoms


def rows_of(surface, atoms, elements):
    sums = sum_sites(surface, neighbours(atoms.positions, atoms.cell.array, atoms.pbc, CUTOFF), elements)
    return np.r_[sums.by_position.ravel(), sums.by_strain, sums.energies.sum()]


@pytest.mark.parametrize("n_invariants", [20, 170, 1000])
@pytest.mark.parametrize("pbc", [True, (True, True, False), False])
def test_site_energies_match_plain_numpy(n_invariants, pbc):
    surface, atoms = random_surface(n_invariants), crystal((3, 2, 1))
    atoms.pbc, elements = pbc, np.array([0, 2, 1, 1, 0, 1])
    sums = sum_sites(surface, neighbours(atoms.positions, atoms.cell.array, atoms.pbc, CUTOFF), elements)
    np.testing.assert_allclose(sums.energies, reference.site_energies(surface, atoms, elements), rtol=1e-9)


def test_every_invariant_ignores_rotations_and_mirrors_and_none_repeats_others():
    surface, rng = random_surface(1000, n_elements=1, n_radial=10), np.random.default_rng(1)
    positions, elements = rng.uniform(0, 4, (12, 3)), np.zeros(12, int)

    def features(positions):
        (sites,) = surface.basis.sites(neighbours(positions, None, None, CUTOFF), elements)
        return surface.features(sites)[1]

    turned = -Rotation.from_rotvec([0.3, -1.1, 0.7]).apply(positions)
    np.testing.assert_allclose(features(turned), features(positions), rtol=1e-7, atol=1e-9)
    invariants = surface.basis.invariants
    values = evaluate(invariants.polynomials, rng.normal(size=(1500, invariants.n_components)))
    assert np.linalg.matrix_rank(values) == len(invariants)


def test_the_jacobian_gives_the_labels_and_their_change_with_the_mixing():
    surface, atoms = random_surface(500), crystal((5, 5, 3))  # more sites than are worked on at once
    rng = np.random.default_rng(2)
    elements = rng.integers(3, size=len(atoms))
    pairs = neighbours(atoms.positions, atoms.cell.array, atoms.pbc, CUTOFF)
    by_weights, by_mixing = Jacobian(surface, linear=False)(pairs, elements)
    np.testing.assert_allclose(
        by_weights @ surface.weights.ravel(), rows_of(surface, atoms, elements), atol=1e-8
    )
    move = 1e-6 * rng.normal(size=surface.mixing.shape) * surface.in_use
    after, before = (
        rows_of(replace(surface, mixing=surface.mixing + one), atoms, elements) for one in (move, -move)
    )
    np.testing.assert_allclose(by_mixing @ move.ravel(), (after - before) / 2, rtol=1e-5, atol=1e-10)


@pytest.mark.parametrize("linear, tolerance", [(True, 1e-12), (False, 1e-5)])
def test_normal_equations_summed_in_batches_equal_the_dense_ones(linear, tolerance, monkeypatch):
    monkeypatch.setattr(equations_module, "BATCH_ROWS", 30)
    surface, rng = random_surface(40), np.random.default_rng(3)
    offsets, examples, rows = rng.normal(size=4), [], []
    for seed, elements in enumerate(map(np.array, [[0, 1, 2, 2], [0, 0, 0, 0], [2, 1, 1, 2]] * 3 + [[1]])):
        atoms = crystal(seed=seed) if len(elements) > 1 else Atoms("Cu")
        labels = rng.normal(size=3 * len(atoms) + 7)
        labels[rng.uniform(size=len(labels)) < 0.3] = np.nan
        example = Example(elements, atoms.positions, atoms.cell.array, atoms.pbc, labels)
        by_weights, by_mixing = Jacobian(surface, linear=False)(example.pairs(CUTOFF), elements)
        by_offsets = offset_rows(example, 3)
        missed = np.nan_to_num(labels - rows_of(surface, atoms, elements) - by_offsets @ offsets)
        mixed = by_mixing[:, surface.in_use.ravel() & (not linear)]
        rows.append(np.sqrt(example.precisions)[:, None] * np.c_[by_weights, by_offsets, mixed, missed])
        examples.append(example)
    dense = np.vstack(rows).T @ np.vstack(rows)
    found = normal_equations(surface, offsets, examples, linear)
    whole = np.block([[found.matrix, found.gradient[:, None]], [found.gradient, found.misfit]])
    sizes = np.sqrt(dense.diagonal()) + 1e-30
    assert (np.abs(whole - dense) / np.outer(sizes, sizes)).max() < tolerance
