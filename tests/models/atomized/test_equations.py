"""Each equation of the paper, against its dense transcription."""

from itertools import permutations

import numpy as np
import pytest
from scipy.stats import multivariate_normal

import ase_aff
from ase_aff.data.selection import validation_blocks
from ase_aff.domains.assembly import build_dataset
from ase_aff.models.atomized import estimators
from ase_aff.models.atomized.energy import EnergyProcess, Fold
from ase_aff.models.atomized.forces import ForceProcesses
from ase_aff.models.atomized.kernel import Descriptors, Kernel
from ase_aff.models.atomized.permutations import sets_of, visited_group
from ase_aff.models.atomized.search import search
from ase_aff.molecule.fingerprints import fingerprints, freedoms
from ase_aff.molecule.structure import Molecule
from ase_aff.progress import silent
from tests.models.atomized import transcription as dense
from tests.support import xtb_frames

GIVEN = {"kernel_range": 2.0, "nugget": 1e-5, "energy_range": 1.5, "energy_nugget": 1e-6}
# Methanol is C, O, H, H(O), H, H. A rotation is not its own inverse, so this tells a permutation from it.
ROTATIONS = np.array([[0, 1, 2, 3, 4, 5], [0, 1, 4, 3, 5, 2], [0, 1, 5, 3, 2, 4]])


@pytest.fixture(scope="module")
def frames():
    return xtb_frames("methanol", 40)[::4]


@pytest.fixture(scope="module")
def data(frames):
    return build_dataset(frames[:7]).only_stack()


@pytest.fixture(scope="module", params=["matern", "gaussian"])
def model(request, frames):
    return ase_aff.train(frames[:7], method="atomized", kernel=request.param, check_labels=False, **GIVEN)


def dense_kernel(model, gamma):
    return dense.DenseKernel(
        model.hyperparameters["kernel"], gamma, model._parts.potential.forces.kernel.group
    )


@pytest.mark.parametrize("name", ["matern", "gaussian"])
def test_the_transcribed_derivatives_are_those_of_the_kernel(name, data):
    kernel, (a, b) = dense.DenseKernel(name, 1.0, ROTATIONS), data.positions[:2]
    steps = 1e-5 * np.eye(a.size).reshape(-1, *a.shape)
    _, gradient, hessian = kernel.blocks(a, b)
    by_a = [(kernel.blocks(a + step, b)[0] - kernel.blocks(a - step, b)[0]) / 2e-5 for step in steps]
    by_b = [(kernel.blocks(a, b + step)[1] - kernel.blocks(a, b - step)[1]) / 2e-5 for step in steps]
    np.testing.assert_allclose(gradient, by_a, atol=1e-8)
    np.testing.assert_allclose(hessian, np.transpose(by_b), atol=1e-7)


@pytest.mark.parametrize("name", ["matern", "gaussian"])
def test_covariances(name, data):
    a, b = data.positions[:3], data.positions[2:]
    k, j, r = dense.DenseKernel(name, 0.8, ROTATIONS).matrices(a, b)
    fast = Kernel(name, 0.8, ROTATIONS).between(Descriptors.from_positions(a), Descriptors.from_positions(b))
    np.testing.assert_allclose(fast.energies(), k, atol=1e-12)
    np.testing.assert_allclose(fast.forces_with_energies(), -j, atol=1e-12)
    for atoms in [np.arange(6), *sets_of(ROTATIONS)]:
        rows, columns = dense.rows_of(atoms, 6, len(a)), dense.rows_of(atoms, 6, len(b))
        np.testing.assert_allclose(fast.forces(atoms), r[np.ix_(rows, columns)], atol=1e-8)


def test_chunks_threads_and_the_triangle_leave_the_matrix_alone(data, monkeypatch):
    monkeypatch.setattr("ase_aff.resources._chosen_threads", 3)
    positions = data.positions[0] + np.random.default_rng(0).normal(0, 0.1, (150, 6, 3))
    atoms = np.array([2, 4, 5])
    matrix = (
        Kernel("matern", 1.0, ROTATIONS)
        .with_itself(Descriptors.from_positions(positions))
        .forces(atoms, lower=True)
    )
    for a, b in [(149, 0), (130, 129), (128, 127), (64, 64)]:
        whole = dense.DenseKernel("matern", 1.0, ROTATIONS).blocks(positions[a], positions[b])[2]
        rows = dense.rows_of(atoms, 6, 1)
        np.testing.assert_allclose(
            matrix[9 * a : 9 * a + 9, 9 * b : 9 * b + 9], whole[np.ix_(rows, rows)], atol=1e-8
        )


def test_matching_equals_trying_every_permutation_of_like_atoms(data):
    distances = np.linalg.norm(data.positions[:, :, None] - data.positions[:, None], axis=-1)
    every = [(0, 1, *hydrogens) for hydrogens in permutations(range(2, 6))]
    found = {
        min(every, key=lambda p: np.linalg.norm(h[np.ix_(p, p)] - g)) for h in distances for g in distances
    }
    while len(larger := {tuple(np.array(p)[list(q)]) for p in found for q in found}) > len(found):
        found = larger
    group = visited_group(Molecule.from_frames(data.numbers, data.positions), data.positions)
    assert len(group) > 1
    assert set(map(tuple, group)) == found


def test_forces_and_their_covariance(model, data, frames):
    kernel, query = dense_kernel(model, GIVEN["kernel_range"]), frames[8]
    mean, covariance = dense.force_process(
        kernel, GIVEN["nugget"], data.positions, data.forces, model.pe_sets, query.positions
    )
    prediction = model.predict(query)
    np.testing.assert_allclose(prediction.forces.ravel(), mean, atol=1e-7)
    np.testing.assert_allclose(model.forces_covariance(query), covariance, atol=1e-8)
    np.testing.assert_allclose(prediction.forces_uncertainty.ravel() ** 2, covariance.diagonal(), rtol=1e-5)


@pytest.mark.parametrize("batch_size", [1, 2])
def test_the_block_inverse_gives_the_energy_of_the_whole_inverse(model, data, frames, batch_size):
    kernel, test = dense_kernel(model, GIVEN["energy_range"]), frames[7:]
    queries, prediction = np.array([atoms.positions for atoms in test]), model.predict(test)
    batches = [slice(start, start + batch_size) for start in range(0, len(test), batch_size)]
    expected = np.hstack(
        [
            dense.energy_process(
                kernel,
                GIVEN["energy_nugget"],
                data.positions,
                data.energies,
                queries[part],
                prediction.forces[part],
            )
            for part in batches
        ]
    )
    np.testing.assert_allclose(
        model.predict_energy_in_batches(test, batch_size=batch_size), expected, atol=1e-6, rtol=0
    )
    if batch_size == 1:
        np.testing.assert_allclose(
            [prediction.energy, prediction.energy_uncertainty], expected, atol=1e-6, rtol=0
        )


def test_left_out_forces_are_those_of_refitting(data):
    fit, errors, sigmas = ForceProcesses.fit(
        Kernel("matern", 2.0, ROTATIONS),
        1e-5,
        Descriptors.from_positions(data.positions),
        data.forces,
        [2, 1],
        silent,
    )
    rest = data.take([0, 1, 2, 3, 6])
    refit, _, _ = ForceProcesses.fit(
        fit.kernel, 1e-5, Descriptors.from_positions(rest.positions), rest.forces, [1], silent
    )
    refit.variances = fit.variances
    forces, blocks = refit.predict(Descriptors.from_positions(data.positions[4:6]), covariance=True)
    np.testing.assert_allclose(errors[:2], forces - data.forces[4:6], atol=1e-7)
    for atoms, block in zip(fit.sets, blocks, strict=True):
        np.testing.assert_allclose(sigmas[:2, atoms].reshape(2, -1) ** 2, block.diagonal(0, 1, 2), rtol=1e-5)


def test_left_out_energies_and_their_cross_validation_score(data):
    kernel, descriptors = Kernel("matern", 1.0, ROTATIONS), Descriptors.from_positions(data.positions)
    process, rest = EnergyProcess.fit(kernel, 1e-6, descriptors, data.energies), data.take([0, 2, 3, 5, 6])
    fold = Fold(descriptors.take([1]), data.forces[[1]], data.energies[[1]], without=np.array([1, 4]))
    mean, sigma = dense.energy_process(
        dense.DenseKernel("matern", 1.0, ROTATIONS),
        1e-6,
        rest.positions,
        rest.energies,
        data.positions[[1]],
        data.forces[1],
        (process.mean, process.variance),
    )
    np.testing.assert_allclose(process.test([fold]), [mean - fold.energies, sigma], atol=1e-7)
    score = estimators.energy_objective("cross-validation", descriptors, data.energies, kernel, [fold])(1.0)[
        1
    ](1e-6)
    assert score == pytest.approx(np.log(sigma[0]) + ((mean - fold.energies) / sigma)[0] ** 2 / 2, abs=0.02)


def log_prior(data, gamma, nugget):
    images = [dense.descriptor(x[p]) for x in data.positions for p in ROTATIONS]
    width = max(np.linalg.norm(a - b) for a in images for b in images)
    roughness = width / len(data) / gamma + nugget
    return 0.2 * np.log(roughness) - 1.2 / len(data) * roughness


def dense_force_loss(estimator, data, gamma, nugget):
    whole = dense.DenseKernel("matern", gamma, ROTATIONS).matrices(data.positions, data.positions)[2]
    log_density = squares = 0.0
    for atoms in sets_of(ROTATIONS):
        rows = dense.rows_of(atoms, 6, len(data))
        a, labels = whole[np.ix_(rows, rows)] + nugget * np.eye(len(rows)), data.forces.ravel()[rows]
        log_density += multivariate_normal(cov=a * (labels @ np.linalg.solve(a, labels)) / len(a)).logpdf(
            labels
        )
        for block in validation_blocks(fingerprints(data.positions), freedoms(len(data.numbers))):
            out = np.isin(rows // 18, block)
            squares += np.square(
                labels[out] - a[out][:, ~out] @ np.linalg.solve(a[~out][:, ~out], labels[~out])
            ).sum()
    if estimator == "cross-validation":
        return np.log(squares) / 2
    return -(log_density + (estimator == "posterior") * log_prior(data, gamma, nugget)) / data.forces.size


def dense_energy_loss(estimator, data, gamma, nugget):
    a = dense.DenseKernel("matern", gamma, ROTATIONS).matrices(data.positions, data.positions)[0]
    a += nugget * np.eye(len(a))
    mean, variance = dense.mean_and_variance(a, data.energies)
    if estimator == "likelihood":
        return -multivariate_normal(cov=variance * a).logpdf(data.energies - mean) / len(a)
    marginal = (
        -(np.linalg.slogdet(a)[1] + np.log(np.linalg.inv(a).sum()) + (len(a) - 1) * np.log(variance)) / 2
    )
    return -(marginal + log_prior(data, gamma, nugget)) / len(a)


@pytest.mark.parametrize(
    ("labels", "estimator"),
    [
        *(("forces", name) for name in estimators.ESTIMATORS),
        ("energy", "likelihood"),
        ("energy", "posterior"),
    ],
)
def test_each_estimator_minimises_its_own_criterion(labels, estimator, data):
    kernel = Kernel("matern", 1.0, ROTATIONS)
    if labels == "forces":
        objective = estimators.force_objective(estimator, data, kernel, np.random.default_rng(0))
    else:
        objective = estimators.energy_objective(
            estimator, Descriptors.from_positions(data.positions), data.energies, kernel, []
        )
    reference = dense_force_loss if labels == "forces" else dense_energy_loss
    points = [(0.5, 1e-2), (3.0, 1e-5)]
    differences = [
        objective(gamma)[1](nugget) - reference(estimator, data, gamma, nugget) for gamma, nugget in points
    ]
    assert differences[0] == pytest.approx(differences[1], abs=1e-6)

    gamma, nugget = search(objective, gamma=None, nugget=None, start=None, report=lambda *_: None)
    grid = [objective(g)[1](n) for g in np.geomspace(0.1, 30, 8) for n in np.geomspace(1e-10, 1e-1, 8)]
    assert objective(gamma)[1](nugget) < min(grid) + 0.02
