"""What takes over from the learnt energy where atoms are more crowded than any that it saw, eq. 26.

No training frame touches a wall, so the fit knows nothing of them.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from ase.data import covalent_radii

from ase_aff.models.local.basis import Sites
from ase_aff.models.local.examples import Example
from ase_aff.resources import compiled

_ROOM = 0.9  # a pair's wall, as a share of the least distance seen
# A pair that never came near may still come as near as a bond, or as two light atoms that are not bonded.
_BOND, _CONTACT = 0.9, 2.2  # a share of the sum of the covalent radii; Å
# The limit of the density over the highest seen. No atom of a small molecule has all the neighbours it could.
_DENSER, _DENSER_THAN_MOLECULES = 1.2, 2.0
_STIFFNESS = 300.0  # eV
_SHELL = 10.0  # the density's wall counts as this many neighbours'
_WIDTH = 1.0  # eV, over which the learnt energy fades or levels off


@dataclass(frozen=True, eq=False)
class Walls:
    """
    Attributes:
        distances: (E, E) in Å, within which each pair of elements repels.
        density: The count of neighbours, weighted by nearness, above which a site does.
        lowest, highest: (E,) in eV, beyond which the learnt energy of a site levels off.
    """

    distances: np.ndarray
    density: float
    lowest: np.ndarray
    highest: np.ndarray

    @classmethod
    def around(cls, closest: np.ndarray, density: float, elements: np.ndarray, energies: np.ndarray) -> Self:
        """From `closest_approach`, `density_limit`, and the elements and learnt energies (S,) of sites."""
        lowest, highest = np.array(
            [
                np.quantile(energies[elements == one] if one in elements else 0.0, [0, 1])
                for one in range(len(closest))
            ]
        ).T
        margin = np.maximum(highest - lowest, _WIDTH)
        return cls(_ROOM * closest, density, lowest - margin, highest + margin)

    def apply(
        self, sites: Sites, cutoff: float, energies: np.ndarray, gradients: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The sites' energies (S,) and pairs' gradients (P, 3), from the learnt ones."""
        repulsion, slopes = _repulsion(sites, cutoff, self.distances, self.density)
        lowest, highest = self.lowest[sites.elements], self.highest[sites.elements]
        within = np.minimum(np.maximum(energies, lowest), highest)
        if not repulsion.any() and (within == energies).all():
            return energies, gradients
        beyond = np.tanh((energies - within) / _WIDTH)
        depth = highest + _WIDTH - (within + _WIDTH * beyond)  # below the most that a site can have
        kept = np.exp(-repulsion / _WIDTH)
        by_learnt, by_repulsion = (
            one.repeat(np.diff(sites.starts)) for one in (kept * (1 - beyond**2), 1 + kept * depth / _WIDTH)
        )
        along = by_repulsion * slopes / np.maximum(sites.distances, 1e-9)
        return (
            within + _WIDTH * beyond + (1 - kept) * depth + repulsion,
            by_learnt[:, None] * gradients + along[:, None] * sites.vectors,
        )


def closest_approach(numbers: np.ndarray, examples: list[Example]) -> np.ndarray:
    """(E, E) in Å, for these atomic numbers (E,)."""
    closest = np.maximum(_BOND * np.add.outer(covalent_radii[numbers], covalent_radii[numbers]), _CONTACT)
    for example in examples:
        pairs = example.pairs(closest.max())
        np.minimum.at(
            closest, (example.elements[pairs.first], example.elements[pairs.second]), pairs.distances
        )
    return closest


def density_limit(examples: list[Example], cutoff: float) -> float:
    highest = 1.0
    for example in examples:
        pairs = example.pairs(cutoff)
        highest = np.bincount(pairs.first, (1 - (pairs.distances / cutoff) ** 2) ** 2).max(initial=highest)
    is_periodic = any(example.pbc is not None and example.pbc.any() for example in examples)
    return float(highest * (_DENSER if is_periodic else _DENSER_THAN_MOLECULES))


@compiled
def _repulsion(sites: Sites, cutoff: float, walls: np.ndarray, limit: float) -> tuple[np.ndarray, np.ndarray]:
    """Each site's (S,), and its derivative (P,) by each distance."""
    energies, slopes = np.zeros(len(sites.atoms)), np.zeros(len(sites.distances))
    for site, element in enumerate(sites.elements):
        density = 0.0
        for pair in range(sites.starts[site], sites.starts[site + 1]):
            r, wall = (
                max(sites.distances[pair], 1e-9),
                min(walls[element, sites.other_elements[pair]], cutoff),
            )
            density += (1 - (r / cutoff) ** 2) ** 2
            if r < wall:
                energies[site] += _STIFFNESS * (wall / r - 1) ** 3
                slopes[pair] = -3 * _STIFFNESS * (wall / r - 1) ** 2 * wall / r**2
        if density > limit:
            squeeze = (density / limit) ** (1 / 3)
            energies[site] += _SHELL * _STIFFNESS * (squeeze - 1) ** 3
            by_density = _SHELL * _STIFFNESS * (squeeze - 1) ** 2 * squeeze / density
            for pair in range(sites.starts[site], sites.starts[site + 1]):
                ratio = sites.distances[pair] / cutoff
                slopes[pair] -= by_density * 4 * (1 - ratio**2) * ratio / cutoff
    return energies, slopes
