"""The functions of a pair of atoms from which a site's density is built, eq. 20."""

import threading
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ase_aff.geometry.neighbours import Pairs
from ase_aff.models.lanes import WIDE, aligned, load_wide, store, wide_zeros
from ase_aff.models.local.harmonics import harmonics
from ase_aff.models.local.invariants import Invariants
from ase_aff.models.local.polynomials import Polynomials, evaluate_bundle
from ase_aff.resources import compiled

SITES_AT_ONCE = 64  # whose functions stay in the cache
_thread = threading.local()


class Sites(NamedTuple):
    """S atoms and their P pairs. The functions of pair p are at [p // lanes, :, p % lanes].

    Attributes:
        atoms, elements: (S,) each site's atom, and the index of its element.
        starts: (S + 1,) where each site's pairs begin.
        others, other_elements: (P,) the same for each neighbour.
        vectors, distances: (P, 3) and (P,) to it, in Å.
        radial, radial_slopes: (bundles, n, lanes) R_n, and its derivative by the distance.
        angular: (bundles, lm, lanes) Y_lm.
        angular_slopes: (bundles, 3 lm, lanes) its gradient by the vector.
    """

    atoms: np.ndarray
    elements: np.ndarray
    starts: np.ndarray
    others: np.ndarray
    other_elements: np.ndarray
    vectors: np.ndarray
    distances: np.ndarray
    radial: np.ndarray
    radial_slopes: np.ndarray
    angular: np.ndarray
    angular_slopes: np.ndarray


@dataclass(frozen=True, eq=False)
class Basis:
    """What the weights of a model multiply.

    Attributes:
        cutoff: In Å.
        n_radial: The number of radial functions.
        lengths: (E, E) r₀ in Å for each pair of elements, about which those resolve the most.
        innermost: (E, E) the distance in Å at which x is 1.
    """

    cutoff: float
    n_radial: int
    lengths: np.ndarray
    innermost: np.ndarray
    invariants: Invariants

    @property
    def n_elements(self) -> int:
        return len(self.lengths)

    @property
    def n_features(self) -> int:
        """Of one site: its invariants, and then its radial density of each element."""
        return len(self.invariants) + self.n_elements * self.n_radial

    @cached_property
    def _harmonics(self) -> tuple[Polynomials, Polynomials]:
        values = harmonics(len(self.invariants.counts) - 1)
        return values, values.derivatives(3)

    def sites(self, pairs: Pairs, elements: np.ndarray, part: int = 0, parts: int = 1) -> Iterator[Sites]:
        """Those of N atoms with these indices (N,) of elements, or one part of them, a few at a time.

        The functions of each are overwritten by the next that this thread makes.
        """
        for first in range(part * SITES_AT_ONCE, len(elements), parts * SITES_AT_ONCE):
            yield self._sites(pairs, elements, first, min(first + SITES_AT_ONCE, len(elements)))

    def _sites(self, pairs: Pairs, elements: np.ndarray, first: int, last: int) -> Sites:
        starts = np.searchsorted(pairs.first, np.arange(first, last + 1))
        centres, others, vectors = (one[starts[0] : starts[-1]] for one in pairs)
        values, gradients = self._harmonics
        functions = _reused(
            -(-len(others) // WIDE), (self.n_radial, self.n_radial, values.size, gradients.size)
        )
        pair_arrays = others, elements[others], vectors, np.empty(len(others))
        sites = Sites(
            np.arange(first, last), elements[first:last], starts - starts[0], *pair_arrays, *functions
        )
        _fill(sites, elements[centres], self.cutoff, self.lengths, self.innermost, values, gradients)
        return sites


def _reused(n_bundles: int, counts: tuple[int, ...]) -> list[np.ndarray]:
    """Arrays (bundles, count, lanes) in this thread's own memory. Fresh pages would double a step's time."""
    ends = WIDE * n_bundles * np.cumsum([0, *counts])
    if not hasattr(_thread, "memory") or len(_thread.memory) < ends[-1]:
        _thread.memory = aligned(np.zeros(2 * ends[-1]))
    return [
        _thread.memory[start:end].reshape(n_bundles, count, WIDE)
        for count, (start, end) in zip(counts, pairwise(ends), strict=True)
    ]


@compiled
def _fill(
    sites: Sites,
    elements: np.ndarray,
    cutoff: float,
    lengths: np.ndarray,
    innermost: np.ndarray,
    harmonics: Polynomials,
    gradients: Polynomials,
) -> None:
    """Fill in the distances and the functions of the pairs, whose sites have these elements (P,)."""
    vectors, distances, other_elements = sites.vectors, sites.distances, sites.other_elements
    radial, radial_slopes = sites.radial, sites.radial_slopes
    n_pairs, (n_bundles, n_radial, _), n_harmonics = len(vectors), radial.shape, sites.angular.shape[1]
    at_cutoff = 1 / (1 + (cutoff / lengths) ** 2)
    stretch = 1 / (1 / (1 + (innermost / lengths) ** 2) - at_cutoff)
    direction, scalars = np.ones((4, WIDE)), np.zeros((6, WIDE))
    for bundle in range(n_bundles):
        for lane in range(min(WIDE, n_pairs - bundle * WIDE)):
            pair = bundle * WIDE + lane
            r = np.sqrt(vectors[pair, 0] ** 2 + vectors[pair, 1] ** 2 + vectors[pair, 2] ** 2)
            distances[pair], inverse = r, 1 / max(r, 1e-9)
            for axis in range(3):
                direction[axis, lane] = vectors[pair, axis] * inverse
            kind = elements[pair], other_elements[pair]
            ratio = (r / lengths[kind]) ** 2
            x = (1 / (1 + ratio) - at_cutoff[kind]) * stretch[kind]
            x_slope = -2 * ratio * inverse / (1 + ratio) ** 2 * stretch[kind]
            reach = (r / cutoff) ** 4
            scalars[0, lane], scalars[1, lane] = np.cos(np.pi * x), np.sin(np.pi * x)
            scalars[2, lane] = x * (1 - reach)
            scalars[3, lane] = x_slope * (1 - reach) - 4 * x * reach * inverse
            scalars[4, lane], scalars[5, lane] = np.pi * x_slope, inverse
        turn_cos, turn_sin = load_wide(scalars, 0), load_wide(scalars, 1)
        envelope, envelope_slope, rate = load_wide(scalars, 2), load_wide(scalars, 3), load_wide(scalars, 4)
        cos, sin = wide_zeros() + 1.0, wide_zeros()
        for n in range(n_radial):
            store(radial, bundle * n_radial + n, cos * envelope)
            store(radial_slopes, bundle * n_radial + n, cos * envelope_slope - n * rate * sin * envelope)
            cos, sin = cos * turn_cos - sin * turn_sin, sin * turn_cos + cos * turn_sin
        values, slopes = sites.angular[bundle], sites.angular_slopes[bundle]
        evaluate_bundle(harmonics, direction, values)
        evaluate_bundle(gradients, direction, slopes)
        for lm in range(n_harmonics):  # only the part across the direction changes a unit vector
            along = int(np.sqrt(lm)) * load_wide(values, lm)
            for axis in range(3):
                across = load_wide(slopes, 3 * lm + axis) - along * load_wide(direction, axis)
                store(slopes, 3 * lm + axis, across * load_wide(scalars, 5))
