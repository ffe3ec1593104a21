"""The derivatives of a frame's labels by the weights and by the mixing, eq. 24.

A frame of N atoms has 3N + 7 rows: the energy's gradient by each coordinate, that by each strain in Voigt's
order, and the energy itself.
"""

from typing import NamedTuple

import numpy as np

from ase_aff.geometry.neighbours import Pairs
from ase_aff.models.lanes import BROAD, WIDE, broad_zeros, load_broad, load_wide, store
from ase_aff.models.local.basis import Sites
from ase_aff.models.local.examples import VOIGT
from ase_aff.models.local.invariants import CHANNELS
from ase_aff.models.local.polynomials import evaluate
from ase_aff.models.local.surface import Surface, by_element
from ase_aff.resources import compiled


class _Sparse(NamedTuple):
    """A matrix for each site, in one pattern: each row's start, and the columns and values (S, entries)."""

    starts: np.ndarray
    columns: np.ndarray
    values: np.ndarray


class Jacobian:
    """Of one surface; by the mixing too, unless `linear`."""

    def __init__(self, surface: Surface, linear: bool) -> None:
        self.surface, self._linear = surface, linear
        width = surface.basis.invariants.n_components
        second = [gradient.derivatives(width).nonzero() for gradient in surface.gradients if not linear]
        self._curvatures = [polynomials for _, polynomials in second]
        self._curved = second[0][0] if second else np.zeros(0, int)

    def __call__(self, pairs: Pairs, elements: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """By the weights (rows, E F) and the mixing (rows, its size or 0), for these elements (N,)."""
        surface, invariants = self.surface, self.surface.basis.invariants
        n_rows, width = 3 * len(elements) + 7, invariants.n_components
        by_weights = np.zeros((n_rows, *surface.weights.shape))
        by_mixing = np.zeros((n_rows, 0 if self._linear else surface.mixing.size))
        sloped, slopes = invariants.derivatives
        for sites in surface.basis.sites(pairs, elements):
            channels, features = surface.features(sites)
            by_weights[-1] += np.eye(len(surface.weights))[sites.elements].T @ features
            gradients = curvatures = np.zeros((len(channels), 0))
            if not self._linear:
                gradients = surface.channel_gradients(sites, channels)
                curvatures = by_element(self._curvatures, sites.elements, channels)
            _add_sites(
                sites,
                surface.mixing,
                _sparse(sloped, (len(invariants), width), evaluate(slopes, channels)),
                gradients,
                _sparse(self._curved, (width, width), curvatures),
                by_weights,
                by_mixing,
            )
        return by_weights.reshape(n_rows, -1), by_mixing


def _sparse(entries: np.ndarray, shape: tuple[int, int], values: np.ndarray) -> _Sparse:
    rows, columns = np.divmod(entries, shape[1])
    return _Sparse(np.searchsorted(rows, np.arange(shape[0] + 1)), columns, values)


@compiled
def _add_sites(
    sites: Sites,
    mixing: np.ndarray,
    slopes: _Sparse,
    gradients: np.ndarray,
    curvatures: _Sparse,
    by_weights: np.ndarray,
    by_mixing: np.ndarray,
) -> None:
    """The chain rule from each row to the density, to the channels, and on to the invariants and to ∂E/∂A."""
    n_elements, _, n_radial, n_degrees, _ = mixing.shape
    n_harmonics, n_invariants, has_mixing = n_degrees**2, len(slopes.starts) - 1, by_mixing.shape[1] > 0
    width, block = n_harmonics * CHANNELS, n_radial * n_degrees
    channels, bundled = np.empty(width), np.zeros((width, BROAD))
    invariants, bent = np.empty((n_invariants, BROAD)), np.empty((width, BROAD))
    for site in range(len(sites.atoms)):
        element = sites.elements[site]
        density, changes, rows, others = _density_changes(sites, site, n_elements, len(by_weights))
        present = np.unique(others)
        for first in range(0, len(rows), BROAD):
            lanes = min(BROAD, len(rows) - first)
            for lane in range(lanes):
                kind = element * n_elements + others[first + lane]
                _mix(mixing, kind * block, changes[first + lane], n_degrees, channels)
                for component in range(width):
                    bundled[component, lane] = channels[component]
            _multiply(slopes, site, bundled, invariants)
            for lane in range(lanes):
                own, change = by_weights[rows[first + lane], element], changes[first + lane]
                for index in range(n_invariants):
                    own[index] += invariants[index, lane]
                for n in range(n_radial):
                    own[n_invariants + others[first + lane] * n_radial + n] += change[n, 0]
            if not has_mixing:
                continue
            _multiply(curvatures, site, bundled, bent)
            for lane in range(lanes):
                own, start = by_mixing[rows[first + lane]], element * n_elements * block
                _unmix(
                    gradients[site],
                    changes[first + lane],
                    n_degrees,
                    own,
                    start + others[first + lane] * block,
                )
                for component in range(width):
                    channels[component] = bent[component, lane]
                for other in present:
                    _unmix(channels, density[other], n_degrees, own, start + other * block)
        if has_mixing:
            for other in present:
                start = (element * n_elements + other) * block
                _unmix(gradients[site], density[other], n_degrees, by_mixing[-1], start)


@compiled
def _density_changes(sites: Sites, site: int, n_elements: int, n_rows: int) -> tuple[np.ndarray, ...]:
    """A site's density (E, n, lm) and its R derivatives (R, n, lm), with the row and element (R,) of each."""
    start, end = sites.starts[site], sites.starts[site + 1]
    n_radial, n_harmonics = sites.radial.shape[1], sites.angular.shape[1]
    n_vectors = -(-n_harmonics // WIDE)
    most = 3 * (end - start) + 9 * n_elements
    rows, others, count = np.empty(most, np.int64), np.empty(most, np.int64), 0
    # A neighbour moves the density of its own element. The site and the strains move every element's.
    of_atom, of_element = np.full(n_rows // 3, -1), np.full(n_elements, -1)
    for pair in range(start, end):
        atom, other = sites.others[pair], sites.other_elements[pair]
        if of_element[other] < 0:
            of_element[other], others[count : count + 9] = count, other
            rows[count : count + 3] = 3 * sites.atoms[site] + np.arange(3)
            rows[count + 3 : count + 9] = n_rows - 7 + np.arange(6)
            count += 9
        if of_atom[atom] < 0:
            of_atom[atom], others[count : count + 3] = count, other
            for axis in range(3):
                rows[count + axis] = 3 * atom + axis
            count += 3
    density = np.zeros((n_elements, n_radial, n_vectors * WIDE))
    changes = np.zeros((count, n_radial, n_vectors * WIDE))
    size, angular = n_radial * n_vectors, np.zeros((4, n_vectors * WIDE))
    for pair in range(start, end):
        bundle, lane, other = pair // WIDE, pair % WIDE, sites.other_elements[pair]
        vector = sites.vectors[pair, 0], sites.vectors[pair, 1], sites.vectors[pair, 2]
        for lm in range(n_harmonics):
            angular[3, lm] = sites.angular[bundle, lm, lane]
            for axis in range(3):
                angular[axis, lm] = sites.angular_slopes[bundle, 3 * lm + axis, lane]
        own, shared = of_atom[sites.others[pair]], of_element[other]
        for n in range(n_radial):
            value, slope = (
                sites.radial[bundle, n, lane],
                sites.radial_slopes[bundle, n, lane] / sites.distances[pair],
            )
            for part in range(n_vectors):
                at, harmonic = n * n_vectors + part, load_wide(angular, 3 * n_vectors + part)
                gradient = (
                    slope * vector[0] * harmonic + value * load_wide(angular, part),
                    slope * vector[1] * harmonic + value * load_wide(angular, n_vectors + part),
                    slope * vector[2] * harmonic + value * load_wide(angular, 2 * n_vectors + part),
                )
                place = other * size + at
                store(density, place, load_wide(density, place) + value * harmonic)
                for axis in range(3):
                    place = (own + axis) * size + at
                    store(changes, place, load_wide(changes, place) + gradient[axis])
                    place = (shared + axis) * size + at
                    store(changes, place, load_wide(changes, place) - gradient[axis])
                for strain in range(6):
                    place, axis, arm = (shared + 3 + strain) * size + at, VOIGT[0][strain], VOIGT[1][strain]
                    store(changes, place, load_wide(changes, place) + gradient[axis] * vector[arm])
    return density, changes, rows[:count], others[:count]


@compiled
def _mix(mixing: np.ndarray, start: int, density: np.ndarray, n_degrees: int, channels: np.ndarray) -> None:
    """Fill the channels (lm, k) of one element's density (n, lm), whose θ begin at the vector `start`."""
    for degree in range(n_degrees):
        for lm in range(degree**2, (degree + 1) ** 2):
            mixed = load_wide(mixing, start + degree) * density[0, np.uint64(lm)]
            for n in range(1, len(density)):
                mixed += load_wide(mixing, start + n * n_degrees + degree) * density[n, np.uint64(lm)]
            store(channels, lm, mixed)


@compiled
def _unmix(channels: np.ndarray, density: np.ndarray, n_degrees: int, sums: np.ndarray, start: int) -> None:
    """Add the sums (n, l, k) over m of channels (lm, k) times density (n, lm), from the vector `start`."""
    for n in range(len(density)):
        for degree in range(n_degrees):
            place = start + n * n_degrees + degree
            value = load_wide(sums, place)
            for lm in range(degree**2, (degree + 1) ** 2):
                value += load_wide(channels, lm) * density[n, np.uint64(lm)]
            store(sums, place, value)


@compiled
def _multiply(matrices: _Sparse, site: int, vectors: np.ndarray, products: np.ndarray) -> None:
    """Fill the products (rows, lanes) of one site's matrix with a bundle of vectors (columns, lanes)."""
    starts, columns, values = matrices.starts, matrices.columns, matrices.values[site]
    for row in range(len(starts) - 1):
        product = broad_zeros()
        for entry in range(np.uint64(starts[row]), np.uint64(starts[row + 1])):
            product += load_broad(vectors, columns[entry]) * values[entry]
        store(products, row, product)
