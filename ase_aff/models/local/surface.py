"""The learnt energy of a site, eqs. 21 and 23, and its gradient by the vector to each neighbour."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ase_aff.models.lanes import WIDE, load_wide, store, total, wide_zeros
from ase_aff.models.local.basis import Basis, Sites
from ase_aff.models.local.invariants import CHANNELS
from ase_aff.models.local.polynomials import Polynomials, evaluate
from ase_aff.resources import compiled


@dataclass(frozen=True, eq=False)
class Surface:
    """A basis with its weights.

    Attributes:
        mixing: (E, E, n, l, k) θ, by the site's element and the neighbour's. It is 0 for unused channels.
        weights: (E, F) those of a site's features, in eV.
    """

    basis: Basis
    mixing: np.ndarray
    weights: np.ndarray

    @cached_property
    def in_use(self) -> np.ndarray:
        """Booleans like the mixing: whether any invariant has that channel."""
        return np.broadcast_to(np.arange(CHANNELS) < self.basis.invariants.counts[:, None], self.mixing.shape)

    @cached_property
    def gradients(self) -> list[Polynomials]:
        """For each element, the derivatives of a site's energy by the components of its channels."""
        invariants = self.basis.invariants
        return [
            invariants.polynomials.combined(weights).derivatives(invariants.n_components)
            for weights in self.weights
        ]

    @cached_property
    def _pair_weights(self) -> np.ndarray:
        return self.weights[:, len(self.basis.invariants) :].reshape(self.mixing.shape[:3]).copy()

    def features(self, sites: Sites) -> tuple[np.ndarray, np.ndarray]:
        """Each site's channels (S, components) and features (S, F)."""
        channels, densities = _channels(sites, self.mixing)
        return channels, np.hstack([evaluate(self.basis.invariants.polynomials, channels), densities])

    def energies(self, sites: Sites, features: np.ndarray) -> np.ndarray:
        """(S,) in eV."""
        return np.einsum("sf,sf->s", features, self.weights[sites.elements])

    def channel_gradients(self, sites: Sites, channels: np.ndarray) -> np.ndarray:
        """The derivatives (S, components) of each site's energy by its channels."""
        return by_element(self.gradients, sites.elements, channels)

    def pair_gradients(self, sites: Sites, channels: np.ndarray) -> np.ndarray:
        """The derivatives (P, 3) in eV/Å of each site's energy by the vectors to its neighbours."""
        return _pair_gradients(
            sites, self.mixing, self._pair_weights, self.channel_gradients(sites, channels)
        )


def by_element(polynomials: list[Polynomials], elements: np.ndarray, channels: np.ndarray) -> np.ndarray:
    """The values (S, polynomials) of each site's own element's polynomials."""
    values = np.empty((len(elements), polynomials[0].size))
    for element, own in enumerate(polynomials):
        chosen = elements == element
        values[chosen] = evaluate(own, channels[chosen])
    return values


@compiled
def _channels(sites: Sites, mixing: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    n_elements, _, n_radial, n_degrees, _ = mixing.shape
    n_sites, n_harmonics = len(sites.atoms), n_degrees**2
    radial, angular = sites.radial, sites.angular
    channels = np.zeros((n_sites, n_harmonics * CHANNELS))
    densities = np.zeros((n_sites, n_elements * n_radial))
    for site in range(n_sites):
        for pair in range(sites.starts[site], sites.starts[site + 1]):
            bundle, lane, other = np.uint64(pair // WIDE), np.uint64(pair % WIDE), sites.other_elements[pair]
            first = (sites.elements[site] * n_elements + other) * n_radial
            for n in range(n_radial):
                densities[site, other * n_radial + n] += radial[bundle, n, lane]
            for degree in range(n_degrees):
                mixed = wide_zeros()
                for n in range(n_radial):
                    mixed += load_wide(mixing, (first + n) * n_degrees + degree) * radial[bundle, n, lane]
                for lm in range(degree**2, (degree + 1) ** 2):
                    row = site * n_harmonics + lm
                    store(channels, row, load_wide(channels, row) + mixed * angular[bundle, lm, lane])
    return channels, densities


@compiled
def _pair_gradients(
    sites: Sites, mixing: np.ndarray, pair_weights: np.ndarray, gradients: np.ndarray
) -> np.ndarray:
    n_elements, _, n_radial, n_degrees, _ = mixing.shape
    radial, radial_slopes = sites.radial, sites.radial_slopes
    angular, angular_slopes = sites.angular, sites.angular_slopes
    result = np.empty((len(sites.vectors), 3))
    for site in range(len(sites.atoms)):
        element = sites.elements[site]
        for pair in range(sites.starts[site], sites.starts[site + 1]):
            bundle, lane, other = np.uint64(pair // WIDE), np.uint64(pair % WIDE), sites.other_elements[pair]
            first = (element * n_elements + other) * n_radial
            along, x, y, z = wide_zeros(), wide_zeros(), wide_zeros(), wide_zeros()
            for degree in range(n_degrees):
                mixed, slope = wide_zeros(), wide_zeros()
                for n in range(n_radial):
                    row = load_wide(mixing, (first + n) * n_degrees + degree)
                    mixed += row * radial[bundle, n, lane]
                    slope += row * radial_slopes[bundle, n, lane]
                for lm in range(degree**2, (degree + 1) ** 2):
                    gradient = load_wide(gradients, site * n_degrees**2 + lm)
                    along += gradient * slope * angular[bundle, lm, lane]
                    x += gradient * mixed * angular_slopes[bundle, 3 * lm, lane]
                    y += gradient * mixed * angular_slopes[bundle, 3 * lm + 1, lane]
                    z += gradient * mixed * angular_slopes[bundle, 3 * lm + 2, lane]
            stretching = total(along)
            for n in range(n_radial):
                stretching += pair_weights[element, other, n] * radial_slopes[bundle, n, lane]
            stretching /= max(sites.distances[pair], 1e-9)
            result[pair, 0] = total(x) + stretching * sites.vectors[pair, 0]
            result[pair, 1] = total(y) + stretching * sites.vectors[pair, 1]
            result[pair, 2] = total(z) + stretching * sites.vectors[pair, 2]
    return result


@compiled
def add_gradients(
    sites: Sites, gradients: np.ndarray, by_position: np.ndarray, by_strain: np.ndarray
) -> None:
    """Add those by the pairs' vectors (P, 3) to those by the positions (N, 3) and the strain (3, 3)."""
    for site, atom in enumerate(sites.atoms):
        for pair in range(sites.starts[site], sites.starts[site + 1]):
            for axis in range(3):
                by_position[atom, axis] -= gradients[pair, axis]
                by_position[sites.others[pair], axis] += gradients[pair, axis]
                for arm in range(3):
                    by_strain[axis, arm] += gradients[pair, axis] * sites.vectors[pair, arm]
