"""The channels that a fit starts from: the main ways in which the smooth part of the density varies."""

from itertools import pairwise

import numpy as np

from ase_aff.models.lanes import WIDE
from ase_aff.models.local.basis import Basis, Sites
from ase_aff.models.local.examples import Example
from ase_aff.models.local.invariants import CHANNELS
from ase_aff.models.local.surface import Surface

_MOST_FRAMES = 100


def first_surface(basis: Basis, examples: list[Example], earlier: Surface | None = None) -> Surface:
    """With no weights yet. Every element's sites get the same channels, or those of an earlier fit."""
    counts, n_elements = basis.invariants.counts, basis.n_elements
    smooth = np.tile((1.0 + np.arange(basis.n_radial)) ** -2, n_elements)
    moments, n_sites = np.zeros((len(counts), len(smooth), len(smooth))), 0
    for example in examples[:: -(-len(examples) // _MOST_FRAMES)]:
        for sites in basis.sites(example.pairs(basis.cutoff), example.elements):
            density = _density(sites, n_elements) * smooth
            for degree, moment in enumerate(moments):
                own = density[:, degree**2 : (degree + 1) ** 2].reshape(-1, len(smooth))
                moment += own.T @ own / (2 * degree + 1)
        n_sites += len(example)
    mixing = np.zeros((n_elements, n_elements, basis.n_radial, len(counts), CHANNELS))
    for degree, count in enumerate(np.minimum(counts, len(smooth))):
        # A perfect crystal has no density of low l, and then the smoothest functions come first.
        axes = np.linalg.eigh(moments[degree] / n_sites + np.diag(1e-3 * smooth**2))[1]
        axes = axes[:, ::-1][:, :count] * smooth[:, None]
        axes /= np.linalg.norm(axes, axis=0)
        mixing[:, :, :, degree, :count] = axes.reshape(n_elements, basis.n_radial, count)
    if earlier:
        shared = tuple(map(slice, np.minimum(mixing.shape, earlier.mixing.shape)))
        in_both = earlier.in_use[shared] & (mixing[shared] != 0)
        np.copyto(mixing[shared], earlier.mixing[shared], where=in_both)
    return Surface(basis, mixing, np.zeros((n_elements, basis.n_features)))


def _density(sites: Sites, n_elements: int) -> np.ndarray:
    """(S, lm, E n)"""
    bundles, lanes = np.divmod(np.arange(len(sites.others)), WIDE)
    angular, radial = (
        sites.angular[bundles, :, lanes],
        np.zeros((len(lanes), n_elements, sites.radial.shape[1])),
    )
    radial[np.arange(len(lanes)), sites.other_elements] = sites.radial[bundles, :, lanes]
    density = [np.tensordot(angular[a:b], radial[a:b], (0, 0)) for a, b in pairwise(sites.starts)]
    return np.reshape(density, (len(density), angular.shape[1], -1))
