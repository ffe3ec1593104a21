"""The covariance of dipoles, eq. 21, and the gradient of its likelihood.

Matrices have a row for each axis and frame, with the axis outermost.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement
from typing import Self

import numpy as np
from scipy.linalg import cholesky

from ase_aff.models.dipoles.basis import Basis

# A site's features (n, M, F) and arms (n, 3, M, m) in M frames.
View = tuple[np.ndarray, np.ndarray]


@dataclass(frozen=True, eq=False)
class Inputs:
    """A basis in M frames: each site's view, and the spreads' vectors (3, M, S)."""

    views: list[View]
    spreads: np.ndarray

    @classmethod
    def from_positions(cls, basis: Basis, positions: np.ndarray) -> Self:
        return cls(basis.evaluate(positions), np.moveaxis(basis.spreads @ positions, 2, 0))

    def take(self, frames: np.ndarray) -> Self:
        views = [(features[:, frames], arms[:, :, frames]) for features, arms in self.views]
        return type(self)(views, self.spreads[:, frames])


@dataclass(frozen=True, eq=False)
class SiteKernel:
    """A constant and P rational quadratics, for each of a site's m arms.

    Attributes:
        relevances: (P, F) λ of each rational quadratic.
        shares: (P,) their amplitudes, against 1 for the constant.
        amplitudes: (m,) that of each arm's coefficient.
    """

    relevances: np.ndarray
    shares: np.ndarray
    amplitudes: np.ndarray

    def correlations(self, features: np.ndarray, others: np.ndarray) -> np.ndarray:
        """Eq. 2 for each rational quadratic (P, A, B), between features (A, F) and (B, F)."""
        roots, centre = np.sqrt(self.relevances)[:, None], others.mean(axis=0)
        a, b = (features - centre) * roots, (others - centre) * roots
        halves = (np.square(a).sum(axis=2)[:, :, None] + np.square(b).sum(axis=2)[:, None]) / 2
        return 1 / (1 + halves - a @ b.swapaxes(1, 2))

    def coefficients(self, features: np.ndarray, others: np.ndarray) -> np.ndarray:
        """The covariance (A, B) of a coefficient at features (A, F) and (B, F), per unit amplitude."""
        return 1 + np.tensordot(self.shares, self.correlations(features, others), 1)


def factorised(kernels: Sequence[SiteKernel], noise: float, inputs: Inputs) -> np.ndarray:
    """U (3M, 3M), for UᵀU the covariance of the labels. A spread's charge has a prior variance of 1 e²."""
    count = inputs.spreads.shape[1]
    half = np.zeros((3, count, 3, count))
    for kernel, (features, arms) in zip(kernels, inputs.views, strict=True):
        for a, b, share in _pairs(len(features)):
            block = _arm_products(kernel, arms[a], arms[b])
            block *= share / 2 * kernel.coefficients(features[a], features[b])[:, None]
            half += block
    square, spreads = half.reshape(3 * count, -1), inputs.spreads.reshape(3 * count, -1)
    return cholesky(square + square.T + spreads @ spreads.T + noise**2 * np.eye(3 * count))


def gradient(kernel: SiteKernel, view: View, weights: np.ndarray) -> SiteKernel:
    """That of Σ weights · K by the logarithms of a site's numbers, for symmetric weights (3M, 3M)."""
    (features, arms), count = view, len(weights) // 3
    features, weights = features - features.mean(axis=(0, 1)), weights.reshape(3, count, 3, count)
    by_relevance, by_share, by_amplitude = (np.zeros(one.shape) for one in vars(kernel).values())
    for a, b, share in _pairs(len(features)):
        u = kernel.correlations(features[a], features[b])
        scaled = weights * (1 + np.tensordot(kernel.shares, u, 1))[:, None]
        left, right = (one.reshape(3 * count, -1) for one in (arms[a], arms[b]))
        by_amplitude += share * (left * (scaled.reshape(3 * count, -1) @ right)).sum(axis=0)
        by_u = share * np.einsum("xayb,xayb->ab", weights, _arm_products(kernel, arms[a], arms[b])) * u
        by_share += by_u.sum(axis=(1, 2))
        by_s = -by_u * u / 2
        by_relevance += by_s.sum(axis=2) @ features[a] ** 2 + by_s.sum(axis=1) @ features[b] ** 2
        by_relevance -= 2 * (features[a] * (by_s @ features[b])).sum(axis=1)
    return SiteKernel(
        by_relevance * kernel.relevances * kernel.shares[:, None],
        by_share * kernel.shares,
        by_amplitude * kernel.amplitudes,
    )


def _pairs(n_atoms: int) -> Iterator[tuple[int, int, int]]:
    """Each two atoms of a site once, with how many times they count."""
    return ((a, b, 1 + (a != b)) for a, b in combinations_with_replacement(range(n_atoms), 2))


def _arm_products(kernel: SiteKernel, arms: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Σ amplitude · arm ⊗ arm as (3, M, 3, M), from two atoms' arms (3, M, m)."""
    size = 3 * arms.shape[1]
    products = (arms * kernel.amplitudes).reshape(size, -1) @ others.reshape(size, -1).T
    return products.reshape(3, -1, 3, size // 3)
