"""Sparse polynomials of degree four at most: the harmonics, the invariants, and their derivatives."""

from typing import NamedTuple

import numpy as np

from ase_aff.models.lanes import WIDE, load_wide, store, wide_zeros
from ase_aff.resources import compiled

DEGREE = 4


class Polynomials(NamedTuple):
    """Several polynomials in V variables, as T terms in all.

    Attributes:
        starts: (polynomials + 1,) where each one's terms begin.
        factors: (T, 4) the variables of each term, sorted. A term of lower degree ends in V, which is 1.
        coefficients: (T,)
    """

    starts: np.ndarray
    factors: np.ndarray
    coefficients: np.ndarray

    @classmethod
    def of(
        cls, count: int, owners: np.ndarray, factors: np.ndarray, coefficients: np.ndarray
    ) -> "Polynomials":
        """`count` of them, from terms in any order and the polynomial (T,) of each. Like terms are merged."""
        factors = np.sort(factors, axis=1)
        keys = np.ravel_multi_index((owners, *factors.T), (count, *[factors.max() + 1] * DEGREE))
        _, kept, merged = np.unique(keys, return_index=True, return_inverse=True)
        starts = np.searchsorted(owners[kept], np.arange(count + 1))
        return cls(starts, factors[kept].astype(np.uint8), np.bincount(merged, coefficients))

    @property
    def size(self) -> int:
        return len(self.starts) - 1

    @property
    def owners(self) -> np.ndarray:
        """(T,) the polynomial of each term."""
        return np.repeat(np.arange(self.size), np.diff(self.starts))

    def combined(self, weights: np.ndarray) -> "Polynomials":
        """The one polynomial that is their sum, with these weights (polynomials,)."""
        owners = self.owners
        return self.of(1, 0 * owners, self.factors, self.coefficients * weights[owners])

    def derivatives(self, n_variables: int) -> "Polynomials":
        """That of polynomial p by variable v is number p V + v."""
        terms, places = np.nonzero(self.factors < n_variables)
        factors = self.factors[terms].astype(int)
        owners = self.owners[terms] * n_variables + factors[np.arange(len(terms)), places]
        factors[np.arange(len(terms)), places] = n_variables
        return self.of(self.size * n_variables, owners, factors, self.coefficients[terms])

    def nonzero(self) -> tuple[np.ndarray, "Polynomials"]:
        """The numbers of those that have any terms, and those alone."""
        kept = np.flatnonzero(np.diff(self.starts))
        return kept, self._replace(starts=np.append(self.starts[kept], self.starts[-1]))


@compiled
def evaluate_bundle(polynomials: Polynomials, variables: np.ndarray, values: np.ndarray) -> None:
    """Fill `values` (polynomials, lanes) from `variables` (V + 1, lanes), whose last row is 1."""
    starts, factors, coefficients = polynomials
    for index in range(len(starts) - 1):
        value = wide_zeros()
        for term in range(np.uint64(starts[index]), np.uint64(starts[index + 1])):
            left = load_wide(variables, factors[term, 0]) * load_wide(variables, factors[term, 1])
            right = load_wide(variables, factors[term, 2]) * load_wide(variables, factors[term, 3])
            value += coefficients[term] * left * right
        store(values, index, value)


@compiled
def evaluate(polynomials: Polynomials, points: np.ndarray) -> np.ndarray:
    """Their values (n, polynomials) at points (n, V)."""
    n_points, n_variables = points.shape
    result = np.empty((n_points, len(polynomials.starts) - 1))
    variables, values = np.ones((n_variables + 1, WIDE)), np.empty((result.shape[1], WIDE))
    for first in range(0, n_points, WIDE):
        lanes = min(WIDE, n_points - first)
        for lane in range(lanes):
            for variable in range(n_variables):
                variables[variable, lane] = points[first + lane, variable]
        evaluate_bundle(polynomials, variables, values)
        for lane in range(lanes):
            for index in range(len(values)):
                result[first + lane, index] = values[index, lane]
    return result
