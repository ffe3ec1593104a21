"""Every compiled or iterative path gives what the plain dense GP gives."""

from dataclasses import replace
from types import SimpleNamespace
from unittest import mock

import ase.build
import numpy as np
import pytest

from ase_aff import AFFWarning, resources
from ase_aff.domains.assembly import build_dataset
from ase_aff.models.conservative import iterative, preconditioner
from ase_aff.models.conservative.covariance import make_plan
from ase_aff.models.conservative.dense import DenseSolver
from ase_aff.models.conservative.hyperparameters import Hyperparameters
from ase_aff.models.conservative.inducing import RawVariance, choose_inducing_points
from ase_aff.models.conservative.krylov import KrylovSpace
from ase_aff.models.conservative.likelihood import likelihood_gradient
from ase_aff.models.conservative.observations import Observations
from ase_aff.models.conservative.solver import Problem
from ase_aff.models.conservative.terms import build_structure
from ase_aff.models.conservative.trial import Trial
from ase_aff.molecule.structure import Molecule
from ase_aff.progress import silent
from tests.models.conservative import reference
from tests.support import xtb_frames

N_FRAMES = 11


@pytest.fixture(scope="module", params=["ethanol", "HCOOH"])
def case(request):
    """Random hyperparameters, on frames of which two lack their energy, and two their forces."""
    everything = build_dataset(xtb_frames(request.param, N_FRAMES + 3)).only_stack()
    data = everything.take(range(N_FRAMES))
    data.energies[[2, -2]] = data.forces[[4, -1]] = np.nan
    molecule = Molecule.from_frames(data.numbers, data.positions)
    structure = build_structure(molecule)
    frames = Observations.from_data(data, structure.features)
    hyperparameters = Hyperparameters(molecule, structure, frames.values)
    corrections = np.random.default_rng(0).normal(0.3, 0.3, len(hyperparameters.rates))
    kernel, mean = hyperparameters.kernel(corrections), np.nanmean(data.energies)
    return SimpleNamespace(
        data=data,
        mean=mean,
        molecule=molecule,
        frames=frames,
        hyperparameters=hyperparameters,
        corrections=corrections,
        kernel=kernel,
        plan=make_plan(structure),
        queries=everything.positions[N_FRAMES:],
        query_frames=Observations.from_data(
            everything.take(range(N_FRAMES, N_FRAMES + 3)), structure.features
        ),
        plain=reference.DenseGP(kernel, data, mean),
    )


@pytest.fixture(params=[1, 3])
def threads(request, monkeypatch):
    monkeypatch.setattr(resources, "_chosen_threads", request.param)
    monkeypatch.setattr("ase_aff.models.conservative.mean._WORK_PER_THREAD", 1)


def plain_residuals(case, left_out):
    kept = [frame for frame in range(N_FRAMES) if frame not in left_out]
    plain = reference.DenseGP(case.kernel, case.data.take(kept), case.mean)
    residuals = case.frames.labels[left_out] - plain.predict(case.data.positions[left_out])
    return case.frames.take(left_out).project(residuals)


def solve(solver, case, held_out):
    return solver.solve(Problem(case.kernel, case.plan, case.frames, case.molecule.pe_sets, held_out), silent)


def solve_iteratively(case, monkeypatch):
    # At its usual rank the preconditioner would be exact on so few frames.
    monkeypatch.setattr(iterative, "_least_rank", lambda n_atoms, n_frames: 30)
    return solve(iterative.IterativeSolver(), case, [3])


def test_features_and_their_jacobian(case):
    features, positions = case.kernel.structure.features, case.queries[0]
    values, jacobians = reference.describe(features, positions[None])
    assert values[0] == pytest.approx(reference.feature_values(features, positions), abs=1e-13)
    move = np.random.default_rng(0).normal(0, 1e-6, positions.shape)
    ahead, behind = (reference.feature_values(features, positions + sign * move) for sign in (1, -1))
    assert jacobians[0] @ move.ravel() == pytest.approx((ahead - behind) / 2, abs=1e-13)


def test_dense_solver_and_prediction(case, threads):
    duals, _ = solve(DenseSolver(), case, [1])
    predicted = case.query_frames.predicted_by(case.frames.posterior_mean(case.kernel, duals))
    assert predicted == pytest.approx(case.plain.predict(case.queries), abs=1e-6)


@pytest.mark.parametrize("work_per_thread", [1, 20_000, 10**9])
def test_the_threads_parts_add_up_to_the_sum_over_frames(case, work_per_thread, monkeypatch):
    monkeypatch.setattr("ase_aff.models.conservative.mean._WORK_PER_THREAD", work_per_thread)
    frames, query = case.frames.take(np.arange(90) % N_FRAMES), case.query_frames.values[:1]
    duals = np.random.default_rng(0).normal(size=frames.labels.shape)
    expected = sum(
        frames.take([frame]).posterior_mean(case.kernel, duals[[frame]]).partial_sum(query, 0, 1)
        for frame in range(len(frames))
    )
    mean = frames.posterior_mean(case.kernel, duals)
    for parts in (1, 2, 3, 8):
        assert sum(mean.partial_sum(query, part, parts) for part in range(parts)) == pytest.approx(expected)


@pytest.mark.parametrize("name", ["CH3CH2OH", "isobutane", "C6H6"])
def test_the_shared_rows_add_up_to_the_pairings_in_fewer_nonzeros(name):
    atoms = ase.build.molecule(name)
    structure = build_structure(Molecule.from_frames(atoms.numbers, atoms.positions[None]))
    rows, plain = structure.shared, structure.sparsity
    shared = np.c_[rows.feature_a, rows.used_b[rows.feature_b], rows.relevance]
    expected = np.c_[plain.link_a[plain.row_link], plain.link_b[plain.row_link], plain.row_relevance]
    by_row = np.split(shared, rows.row_starts[1:-1])
    firsts = np.repeat(rows.first_rows[:-1], np.diff(rows.first_pairings))
    summed = [
        np.vstack([by_row[first + row] for row in own])
        for first, own in zip(firsts, np.split(rows.rows_of.indices, rows.rows_of.starts[1:-1]), strict=True)
    ]
    ours, theirs = (
        sorted(sorted(pairing.tolist()) for pairing in pairings)
        for pairings in (summed, np.split(expected, plain.pairing_starts[1:-1]))
    )
    assert ours == theirs
    assert len(shared) < 0.7 * len(expected)


def test_leaving_out_blocks_equals_refitting(case):
    _, residuals = solve(DenseSolver(), case, [1, 2])
    expected = np.vstack([plain_residuals(case, [8]), plain_residuals(case, [9, 10])])
    assert residuals == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("block_rows", [3200, 20], ids=["blocks by PE set", "blocks split by atom and frame"])
def test_iterative_solver(case, block_rows, monkeypatch):
    monkeypatch.setattr(preconditioner, "BLOCK_ROWS", block_rows)
    monkeypatch.setattr(iterative, "TOLERANCE", 1e-6)
    monkeypatch.setattr(iterative, "_HELD_OUT_TOLERANCE", 1e-6)
    monkeypatch.setattr(iterative, "MAX_ITERATIONS", 1000)
    duals, residuals = solve_iteratively(case, monkeypatch)
    predicted = case.query_frames.predicted_by(case.frames.posterior_mean(case.kernel, duals))
    assert predicted == pytest.approx(case.plain.predict(case.queries), abs=1e-4)
    assert residuals[:, :-1] == pytest.approx(plain_residuals(case, [8, 9, 10])[:, :-1], abs=1e-4)


def test_spare_memory_buys_a_preconditioner_that_needs_fewer_products(ethanol_model, monkeypatch):
    monkeypatch.setattr(iterative, "_least_rank", lambda n_atoms, n_frames: 22)
    kernel, pe_sets = (
        ethanol_model._parts.potential.solution.kernel,
        ethanol_model._parts.domain.molecule.pe_sets,
    )
    frames = Observations.from_data(ethanol_model._parts.data.only_stack(), kernel.structure.features)

    def products_and_bytes(spare_memory):
        with mock.patch.object(
            KrylovSpace, "extend", autospec=True, side_effect=KrylovSpace.extend
        ) as extend:
            solver = iterative.IterativeSolver(spare_memory)
            solver.solve(Problem(kernel, make_plan(kernel.structure), frames, pe_sets, [5]), silent)
        return extend.call_count, extend.call_args.args[0]._preconditioner._low_rank.nbytes

    none, some, plenty = (products_and_bytes(spare) for spare in (0, 1e7, 1e10))
    assert none[0] > some[0] > plenty[0]
    assert none[1] < some[1] < min(none[1] + 1e7, plenty[1])


def test_an_unconverged_solve_is_reported(case, monkeypatch):
    monkeypatch.setattr(iterative, "MAX_ITERATIONS", 2)
    monkeypatch.setattr(iterative, "TOLERANCE", 1e-6)
    with pytest.warns(AFFWarning, match="stopped after 2 iterations"):
        solve_iteratively(case, monkeypatch)


def test_likelihood_gradient_against_finite_differences(case, threads):
    data = case.data.take(range(4))
    frames = Observations.from_data(data, case.kernel.structure.features)
    size = frames.independent.sum()
    exact = likelihood_gradient(case.kernel, case.plan, frames, np.sqrt(size) * np.eye(size))
    gradient = case.hyperparameters.chain(case.corrections, exact)
    directions = [np.random.default_rng(1).normal(size=len(gradient)), *np.eye(len(gradient))[-2:]]
    for direction in directions:
        ahead, behind = (
            reference.DenseGP(
                case.hyperparameters.kernel(case.corrections + step * direction),
                data,
                np.nanmean(data.energies),
            )
            for step in (1e-3, -1e-3)
        )
        slope = (ahead.log_likelihood() - behind.log_likelihood()) / 2e-3
        assert gradient @ direction == pytest.approx(slope, rel=1e-3, abs=1e-5)


def test_a_trial_s_error_and_gradient(case, threads):
    """Each side of the split has a frame without an energy and one without forces."""
    others = case.frames.take(slice(6, None))
    n_forces, n_energies = others.independent[:, :-1].sum(), others.has_energy.sum()

    def plain_loss(corrections):
        plain = reference.DenseGP(
            case.hyperparameters.kernel(corrections), case.data.take(range(6)), case.mean
        )
        errors = others.labels - plain.predict(case.data.positions[6:])
        forces, energies = errors[others.has_forces, :-1].reshape(-1, 3), errors[others.has_energy, -1]
        return n_forces * np.log(np.linalg.norm(forces, axis=1).mean()) + n_energies * np.log(
            np.abs(energies - energies.mean()).mean()
        )

    trial = Trial(case.kernel, case.plan, case.frames, 6)
    assert trial.log_error == pytest.approx(plain_loss(case.corrections) / (n_forces + n_energies), abs=1e-5)
    gradient = case.hyperparameters.chain(case.corrections, trial.gradient())
    for direction in [np.random.default_rng(1).normal(size=len(gradient)), *np.eye(len(gradient))[-2:]]:
        ahead, behind = (plain_loss(case.corrections + step * direction) for step in (1e-3, -1e-3))
        assert gradient @ direction == pytest.approx((behind - ahead) / 2e-3, rel=2e-3, abs=1e-3)


def test_scaling_by_the_misfit_removes_it_and_keeps_the_predictions(case):
    corrections = np.r_[case.corrections[:-2], case.corrections[-2:] + 4]  # noises off their floors
    before = Trial(case.hyperparameters.kernel(corrections), case.plan, case.frames, 6)
    scaled = case.hyperparameters.kernel(case.hyperparameters.scaled(corrections, before.misfit))
    after = Trial(scaled, case.plan, case.frames, 6)
    assert abs(np.log(before.misfit)) > 0.1 and after.misfit == pytest.approx(1, abs=1e-3)
    assert after.log_error == pytest.approx(before.log_error, abs=1e-3)


def test_raw_variances(case):
    # Short length scales keep the plain solve well conditioned.
    kernel, values = replace(case.kernel, relevances=1e3 * case.kernel.relevances), case.frames.values
    inducing_points = choose_inducing_points(kernel, values, np.ones(len(values), bool))
    raw = RawVariance(kernel, values, inducing_points)
    queries = case.queries
    query_values, jacobians = reference.describe(kernel.structure.features, queries)
    squares = (jacobians.reshape(*query_values.shape, -1, 3) ** 2).sum(axis=-1)
    expected = np.zeros((*queries.shape[:2], len(raw.families)))
    for term, relevances, amplitude, chosen in zip(
        kernel.structure.terms, kernel.term_relevances, kernel.amplitudes, inducing_points, strict=True
    ):
        points = np.array([values[frame, term.copies[copy]] for frame, copy in chosen])
        for n, copy in np.ndindex(len(queries), len(term.copies)):
            features = term.copies[copy]
            variance = amplitude * reference.conditional_variance(
                relevances, points, query_values[n, features]
            )
            expected[n, :, raw.families.index(term.family)] += variance * relevances @ squares[n, features]
    assert raw.evaluate(*kernel.structure.features.evaluate(queries)) == pytest.approx(expected, rel=1e-4)
