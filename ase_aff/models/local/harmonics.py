"""Real spherical harmonics as polynomials of a unit vector, and the coefficients that couple them."""

from functools import cache
from itertools import combinations_with_replacement

import numpy as np
from scipy.special import lpmv

from ase_aff.models.local.polynomials import DEGREE, Polynomials

MAX_L = DEGREE


@cache
def _quadrature() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """cos θ, φ and weights that average any product of four harmonics over the sphere exactly."""
    heights, weights = np.polynomial.legendre.leggauss(2 * MAX_L + 1)
    angles = np.linspace(0, 2 * np.pi, 4 * MAX_L + 1, endpoint=False)
    weights = np.repeat(weights, len(angles))
    return np.repeat(heights, len(angles)), np.tile(angles, len(heights)), weights / weights.sum()


@cache
def _on_grid(degree: int) -> np.ndarray:
    """The harmonics (2l + 1, points) of one l, each with a mean square of 1."""
    heights, angles, weights = _quadrature()
    values = np.array(
        [
            lpmv(abs(m), degree, heights) * (np.sin if m < 0 else np.cos)(m * angles)
            for m in range(-degree, degree + 1)
        ]
    )
    return values / np.sqrt(values**2 @ weights)[:, None]


@cache
def harmonics(max_l: int) -> Polynomials:
    """Y_lm is number l² + l + m, and is homogeneous of degree l in x, y and z."""
    heights, angles, _ = _quadrature()
    across = np.sqrt(1 - heights**2)
    variables = np.array([across * np.cos(angles), across * np.sin(angles), heights, np.ones_like(heights)])
    terms = []
    for degree in range(max_l + 1):
        factors = np.array(
            [one + (3,) * (DEGREE - degree) for one in combinations_with_replacement(range(3), degree)]
        )
        fitted = np.linalg.lstsq(variables[factors].prod(axis=1).T, _on_grid(degree).T, rcond=None)[0]
        monomials, orders = np.nonzero(np.abs(fitted) > 1e-9)
        terms.append((degree**2 + orders, factors[monomials], fitted[monomials, orders]))
    return Polynomials.of((max_l + 1) ** 2, *map(np.concatenate, zip(*terms, strict=True)))


@cache
def gaunt(first: int, second: int, third: int) -> np.ndarray:
    """The means (2l₁ + 1, 2l₂ + 1, 2l₃ + 1) over the sphere of the products of three harmonics."""
    return np.einsum("ap,bp,cp,p->abc", _on_grid(first), _on_grid(second), _on_grid(third), _quadrature()[2])
