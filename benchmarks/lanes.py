"""What `lanes.py` gains over plain Numba loops, on the sum behind every step and every solver iteration.

python -m benchmarks.lanes      a minute or two, on one thread

The plain version is the same three passes, with the training frames as the innermost loop so that the
compiler vectorises it. It may reorder its sums, and gets the best of several numbers of frames in a bundle.
"""

import time
from functools import partial

import numpy as np
from numba import njit

from ase_aff.data.assembly import build_dataset
from ase_aff.models.conservative.hyperparameters import Hyperparameters
from ase_aff.models.conservative.mean import PosteriorMean
from ase_aff.models.conservative.terms import build_structure
from ase_aff.molecule.structure import Molecule
from benchmarks.common import frames_of, write_table

CASES = [(name, n_frames) for name in ("ethanol", "aspirin") for n_frames in (64, 512)]
WIDTHS = (16, 32, 64, 128, 256, 512)
ROUNDS, QUERIES = 15, 4


@njit(fastmath=True, error_model="numpy")
def plain_sum(queries, values, w, beta, row_relevances, column_relevances, amplitudes, parents, sparsity):
    """`mean._evaluate`, for values and w (bundles, F, width) and beta (bundles, width)."""
    link_a, link_b, pairing_starts, row_link, _, _, link_starts, column_pairing, _ = sparsity
    n_bundles, n_features, width = values.shape
    result = np.zeros((len(queries), n_features + 1))
    by_link, by_pairing = np.empty((len(link_a), 2 * width)), np.empty((len(amplitudes), 2 * width))
    sums, common = np.empty(2 * width), np.empty(2 * width)
    for n in range(len(queries)):
        for bundle in range(n_bundles):
            for link in range(len(link_a)):
                x, feature = queries[n, link_a[link]], link_b[link]
                squares, products = by_link[link, :width], by_link[link, width:]
                for k in range(width):
                    delta = x - values[bundle, feature, k]
                    squares[k], products[k] = delta * delta, delta * w[bundle, feature, k]
            for pairing in range(len(amplitudes)):
                parent, amplitude = parents[pairing], amplitudes[pairing]
                for k in range(2 * width):
                    sums[k] = common[k] if parent >= 0 else 0.0
                add_rows(sums, by_link, row_relevances, row_link, pairing_starts, pairing)
                if amplitude == 0:
                    for k in range(2 * width):
                        common[k], by_pairing[pairing, k] = sums[k], 0.0
                    continue
                s, q, energy = sums[:width], sums[width:], 0.0
                of_w, of_delta = by_pairing[pairing, :width], by_pairing[pairing, width:]
                for k in range(width):
                    u = 1.0 / (1.0 + 0.5 * s[k])
                    energy += amplitude * u * (u * q[k] - 0.5 * s[k] * beta[bundle, k])
                    of_w[k] = amplitude * u * u
                    of_delta[k] = amplitude * u * u * (beta[bundle, k] + 2.0 * u * q[k])
                result[n, n_features] += energy
                if parent >= 0:
                    for k in range(2 * width):
                        by_pairing[parent, k] += by_pairing[pairing, k]
            for link in range(len(link_a)):
                sums[:] = 0.0
                add_rows(sums, by_pairing, column_relevances, column_pairing, link_starts, link)
                x, feature, change = queries[n, link_a[link]], link_b[link], 0.0
                of_w, of_delta = sums[:width], sums[width:]
                for k in range(width):
                    change += of_w[k] * w[bundle, feature, k] - of_delta[k] * (x - values[bundle, feature, k])
                result[n, link_a[link]] += change
    return result


@njit(fastmath=True, inline="always")
def add_rows(sums, table, relevances, rows, starts, index):
    """Four rows at a time where it can, which spares loads and stores of the sums."""
    first, last = np.int64(starts[index]), np.int64(starts[index + 1])
    rest = last - (last - first) % 4
    for i in range(first, rest, 4):
        a, b, c, d = relevances[i], relevances[i + 1], relevances[i + 2], relevances[i + 3]
        of_a, of_b, of_c, of_d = rows[i], rows[i + 1], rows[i + 2], rows[i + 3]
        for k in range(len(sums)):
            sums[k] += a * table[of_a, k] + b * table[of_b, k] + c * table[of_c, k] + d * table[of_d, k]
    for i in range(rest, last):
        a, of_a = relevances[i], rows[i]
        for k in range(len(sums)):
            sums[k] += a * table[of_a, k]


def random_mean(name, n_frames):
    """A molecule's real terms with random duals, whose values do not change the work."""
    data = build_dataset(frames_of(f"rmd17/{name}_train.npz")[:n_frames])
    molecule = Molecule.from_frames(data.numbers, data.positions)
    structure = build_structure(molecule)
    values, jacobian = structure.features.evaluate(data.positions)
    hyperparameters = Hyperparameters(molecule, structure, values)
    kernel = hyperparameters.kernel(np.zeros(len(hyperparameters.rates)))
    duals = np.random.default_rng(0).normal(size=(n_frames, data.forces[0].size + 1))
    return PosteriorMean.from_duals(kernel, values, jacobian, duals)


def in_bundles(array, width):
    return np.ascontiguousarray(np.moveaxis(array.reshape(-1, width, *array.shape[1:]), 1, -1))


def row(name, n_frames):
    mean = random_mean(name, n_frames)
    queries = mean.values[:QUERIES]
    versions = {"lanes": partial(mean.partial_sum, queries, 0, 1)}
    for width in (width for width in WIDTHS if width <= n_frames):
        arrays = (in_bundles(array, width) for array in (mean.values, mean.gradient_duals, mean.energy_duals))
        versions[width] = partial(plain_sum, queries, *arrays, *mean._matrix)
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
