"""What `lanes.py` gains over plain Numba loops, on the sum behind every step and every solver iteration.

python -m benchmarks.lanes      a minute or two, on one thread

The plain version is the same sum, with the training frames as the innermost loop so that the
compiler vectorises it. It may reorder its sums, and gets the best of several numbers of frames in a bundle.
"""

import time
from functools import partial

import numpy as np
from numba import njit

from ase_aff.domains.assembly import build_dataset
from ase_aff.models.conservative.hyperparameters import Hyperparameters
from ase_aff.models.conservative.mean import PosteriorMean
from ase_aff.models.conservative.terms import build_structure
from ase_aff.models.lanes import in_bundles
from ase_aff.molecule.structure import Molecule
from benchmarks.common import frames_of, write_table

CASES = [(name, n_frames) for name in ("ethanol", "aspirin") for n_frames in (64, 512)]
WIDTHS = (16, 32, 64, 128, 256, 512)
ROUNDS, QUERIES = 15, 4


@njit(fastmath=True, error_model="numpy")
def plain_sum(queries, values, w, beta, relevances, amplitudes, rows):
    """`mean._evaluate`, for values and w (bundles, used features, width) and beta (bundles, width)."""
    _, first_rows, first_pairings, row_starts, feature_a, feature_b, _, _, rows_of, pairings_of = rows
    n_bundles, width = beta.shape
    result = np.zeros((len(queries), queries.shape[1] + 1))
    most = max(np.diff(first_rows).max(), np.diff(first_pairings).max())
    s, q, of_w, of_delta = [np.empty((most, width)) for _ in range(4)]
    first, second = np.empty(width), np.empty(width)

    def put_sums(n, bundle, row, index):
        for lane in range(width):
            s[index, lane] = q[index, lane] = 0.0
        for k in range(row_starts[row], row_starts[row + 1]):
            x, feature, relevance = queries[n, feature_a[k]], feature_b[k], relevances[k]
            for lane in range(width):
                delta = x - values[bundle, feature, lane]
                s[index, lane] += relevance * delta * delta
                q[index, lane] += relevance * delta * w[bundle, feature, lane]

    def gather(firsts, seconds, lists, which):
        starts, indices = lists
        for lane in range(width):
            first[lane] = second[lane] = 0.0
        for k in range(starts[which], starts[which + 1]):
            index = indices[k]
            for lane in range(width):
                first[lane] += firsts[index, lane]
                second[lane] += seconds[index, lane]

    def add_gradient(n, bundle, row):
        for k in range(row_starts[row], row_starts[row + 1]):
            x, feature, change = queries[n, feature_a[k]], feature_b[k], 0.0
            for lane in range(width):
                delta = x - values[bundle, feature, lane]
                change += first[lane] * w[bundle, feature, lane] - second[lane] * delta
            result[n, feature_a[k]] += relevances[k] * change

    for n in range(len(queries)):
        for bundle in range(n_bundles):
            for bunch, amplitude in enumerate(amplitudes):
                own_rows = range(first_rows[bunch], first_rows[bunch + 1])
                for index, row in enumerate(own_rows):
                    put_sums(n, bundle, row, index)
                for index, pairing in enumerate(range(first_pairings[bunch], first_pairings[bunch + 1])):
                    gather(s, q, rows_of, pairing)
                    energy = 0.0
                    for lane in range(width):
                        u, dual = 1.0 / (1.0 + 0.5 * first[lane]), beta[bundle, lane]
                        energy += amplitude * u * (u * second[lane] - 0.5 * first[lane] * dual)
                        of_w[index, lane] = amplitude * u * u
                        of_delta[index, lane] = amplitude * u * u * (dual + 2.0 * u * second[lane])
                    result[n, -1] += energy
                for row in own_rows:
                    gather(of_w, of_delta, pairings_of, row)
                    add_gradient(n, bundle, row)
    return result


def random_mean(name, n_frames):
    """A molecule's real terms with random duals, whose values do not change the work."""
    data = build_dataset(frames_of(f"rmd17/{name}_train.npz")[:n_frames]).only_stack()
    molecule = Molecule.from_frames(data.numbers, data.positions)
    structure = build_structure(molecule)
    values, jacobian = structure.features.evaluate(data.positions)
    hyperparameters = Hyperparameters(molecule, structure, values)
    kernel = hyperparameters.kernel(np.zeros(len(hyperparameters.rates)))
    duals = np.random.default_rng(0).normal(size=(n_frames, data.forces[0].size + 1))
    return PosteriorMean.from_duals(kernel, values, jacobian, duals)


def row(name, n_frames):
    mean = random_mean(name, n_frames)
    queries, used = mean.values[:QUERIES], mean.kernel.structure.shared.used_b
    versions = {"lanes": partial(mean.partial_sum, queries, 0, 1)}
    for width in (width for width in WIDTHS if width <= n_frames):
        arrays = mean.values[:, used], mean.gradient_duals[:, used], mean.energy_duals
        versions[width] = partial(
            plain_sum, queries, *(in_bundles(one, width) for one in arrays), *mean._matrix
        )
        np.testing.assert_allclose(versions[width](), versions["lanes"](), rtol=1e-6, atol=1e-8)
    # In turns, and the least of each, so that other work on the machine does not favour one.
    best = dict.fromkeys(versions, np.inf)
    for _ in range(ROUNDS):
        for key, version in versions.items():
            started = time.thread_time()
            version()
            best[key] = min(best[key], 1e6 * (time.thread_time() - started) / QUERIES)
    lanes, width = best.pop("lanes"), min(best, key=best.get)
    return [name, n_frames, lanes, best[width], width, best[width] / lanes]


if __name__ == "__main__":
    header = ["Molecule", "Frames", "Lanes, µs", "Plain, µs", "Its best bundle", "Plain / lanes"]
    write_table("lanes", header, [row(*case) for case in CASES])
