"""The products of two, three and four channels that no rotation or mirror changes, eq. 22.

Channel k of degree l has the 2l + 1 components `CHANNELS * lm + k`, with lm = l² + l + m.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, cached_property
from itertools import islice

import numpy as np

from ase_aff.models.lanes import WIDE
from ase_aff.models.local.harmonics import MAX_L, gaunt
from ase_aff.models.local.polynomials import DEGREE, Polynomials

CHANNELS = WIDE  # for each l, so that one vector holds them
_LEVEL_OF_L = 1.5
# What a product of two, three or four channels adds to the sum of their levels.
_LEVEL_OF_ORDER = {2: 0.0, 3: -1.0, 4: 3.0}

Channel = tuple[int, int]  # l, k


@dataclass(frozen=True, eq=False)
class Invariants:
    """B invariants, as polynomials in the components of the channels.

    Attributes:
        counts: (max l + 1,) how many channels of each l they use.
        groups: (B,) those with one number here are expected to have weights of one size.
    """

    polynomials: Polynomials
    counts: np.ndarray
    groups: np.ndarray

    def __len__(self) -> int:
        return self.polynomials.size

    @property
    def n_components(self) -> int:
        return CHANNELS * len(self.counts) ** 2

    @cached_property
    def derivatives(self) -> tuple[np.ndarray, Polynomials]:
        """Those by the components that are not zero, with their flat indices in (B, components)."""
        return self.polynomials.derivatives(self.n_components).nonzero()


@cache
def lowest_invariants(count: int) -> Invariants:
    """Those of the lowest levels, which are the smoothest."""
    chosen = list(islice(_in_order(), count))
    channels = np.array([channel for product, *_ in chosen for channel in product])
    counts = np.zeros(channels[:, 0].max() + 1, int)
    np.maximum.at(counts, channels[:, 0], channels[:, 1] + 1)
    one = CHANNELS * len(counts) ** 2
    factors = [np.pad(own, ((0, 0), (0, DEGREE - own.shape[1])), constant_values=one) for _, own, _ in chosen]
    owners = np.repeat(np.arange(count), [len(own) for own in factors])
    coefficients = np.concatenate([own for *_, own in chosen])
    kinds = [(len(product), _level(product) // 2, max(product)[0]) for product, *_ in chosen]
    groups = np.unique(kinds, axis=0, return_inverse=True)[1].ravel()
    return Invariants(Polynomials.of(count, owners, np.concatenate(factors), coefficients), counts, groups)


def _level(product: tuple[Channel, ...]) -> float:
    return sum(k + 1 + _LEVEL_OF_L * degree for degree, k in product)


def _products(order: int, limit: float, least: Channel = (0, 0)) -> Iterator[tuple[Channel, ...]]:
    """The sorted tuples of channels, from `least` on, whose level is within the limit."""
    if order == 0:
        yield ()
        return
    for degree in range(least[0], MAX_L + 1):
        for k in range(CHANNELS):
            channel = degree, k
            if channel >= least and (left := limit - _level((channel,))) >= order - 1:
                yield from ((channel, *rest) for rest in _products(order - 1, left, channel))


@cache
def _ranked_products() -> list[tuple[Channel, ...]]:
    highest = 20  # which leaves several thousand
    products = [one for order, extra in _LEVEL_OF_ORDER.items() for one in _products(order, highest - extra)]
    return sorted(products, key=lambda product: _level(product) + _LEVEL_OF_ORDER[len(product)])


def _in_order() -> Iterator[tuple[tuple[Channel, ...], np.ndarray, np.ndarray]]:
    """Each invariant's channels, and its terms' components (T, order) and coefficients (T,)."""
    for product in _ranked_products():
        degrees, ks = zip(*product, strict=True)
        alike = tuple(product.index(channel) for channel in product)
        for orders, coefficients in _couplings(degrees, alike):
            yield product, CHANNELS * (np.square(degrees) + orders) + ks, coefficients


@cache
def _couplings(degrees: tuple[int, ...], alike: tuple[int, ...]) -> list[tuple[np.ndarray, np.ndarray]]:
    """The independent ways to couple these l, as each term's l + m (T, order) and coefficient (T,).

    Factors with one number in `alike` are the same channel, so that ways which only exchange them are one.
    """
    if len(degrees) == 4:
        first, second, third, fourth = degrees
        tensors = [
            np.einsum("abm,cdm->abcd", gaunt(first, second, through), gaunt(third, fourth, through))
            for through in range(abs(first - second), first + second + 1, 2)
        ]
    else:
        tensors = [gaunt(*degrees) if len(degrees) == 3 else gaunt(*degrees, 0)[:, :, 0]]
    orders = np.indices(tensors[0].shape).reshape(len(degrees), -1).T
    for channel in set(alike):
        same = np.equal(alike, channel)
        orders[:, same] = np.sort(orders[:, same], axis=1)
    orders, merged = np.unique(orders, axis=0, return_inverse=True)
    found: list[np.ndarray] = []
    for tensor in tensors:
        coefficients = np.bincount(merged.ravel(), tensor.ravel())
        if np.linalg.matrix_rank(np.array([*found, coefficients]), tol=1e-9) > len(found):
            found.append(coefficients / np.linalg.norm(coefficients))
    return [(orders[np.abs(one) > 1e-12], one[np.abs(one) > 1e-12]) for one in found]
