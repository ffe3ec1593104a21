"""A fitted dipole, and how a model file holds it."""

from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Self

import numpy as np

from ase_aff.data.container import Tree
from ase_aff.models.dipoles.basis import Basis, Site
from ase_aff.models.dipoles.kernel import Inputs, SiteKernel
from ase_aff.molecule.features import Features

_ENTRIES_AT_ONCE = 300_000  # of a site's correlations


def charge_centres(numbers: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """Where eq. 20 puts the net charge, (n, 3): the centre of the nuclear charges."""
    return numbers @ positions / numbers.sum()


@dataclass(frozen=True, eq=False)
class DipoleModel:
    """The posterior mean of eq. 20.

    Attributes:
        numbers: (N,) atomic numbers.
        charge: The net charge by which it moves with the origin.
        basis: Its features and arms.
        kernels: One for each site.
        positions: (M, N, 3) of the frames that had dipoles.
        duals: (3, M) their dual coefficients.
        is_difference: Whether the dipole of the model's guide must be added.
    """

    numbers: np.ndarray
    charge: int
    basis: Basis
    kernels: list[SiteKernel]
    positions: np.ndarray
    duals: np.ndarray
    is_difference: bool = False

    @cached_property
    def _weights(self) -> tuple[list[tuple[np.ndarray, np.ndarray]], np.ndarray]:
        """Each site's features (n M, F) and its arms' weights (n M, m); and the spreads' charges (S,)."""
        inputs = Inputs.from_positions(self.basis, self.positions)
        sites = []
        for kernel, (features, arms) in zip(self.kernels, inputs.views, strict=True):
            weights = np.concatenate(np.einsum("nxfm,xf->nfm", arms, self.duals)) * kernel.amplitudes
            sites.append((np.concatenate(features), weights))
        return sites, np.einsum("xfs,xf->s", inputs.spreads, self.duals)

    def predict(self, positions: np.ndarray) -> np.ndarray:
        """Dipoles (n, 3) in e·Å at positions (n, N, 3)."""
        sites, charges = self._weights
        size = 1 + _ENTRIES_AT_ONCE * len(self.positions) // max(len(known) for known, _ in sites) ** 2
        dipoles = self.charge * charge_centres(self.numbers, positions)
        for start in range(0, len(positions), size):
            inputs = Inputs.from_positions(self.basis, positions[start : start + size])
            chunk = dipoles[start : start + size]
            chunk += (inputs.spreads @ charges).T
            for kernel, (known, weights), (features, arms) in zip(
                self.kernels, sites, inputs.views, strict=True
            ):
                coefficients = kernel.coefficients(np.concatenate(features), known) @ weights
                chunk += np.einsum("nfm,nxfm->fx", coefficients.reshape(len(arms), len(chunk), -1), arms)
        return dipoles

    def stored(self) -> Tree:
        """The group `dipoles/` of a model file."""
        sites = zip(self.basis.sites, self.kernels, strict=True)
        return {
            "charge": self.charge,
            "features": asdict(self.basis.primitives),
            "spreads": self.basis.spreads,
            "sites": {
                str(number): {"basis": asdict(site), "kernel": asdict(kernel)}
                for number, (site, kernel) in enumerate(sites)
            },
            "positions": self.positions,
            "duals": self.duals,
            "is_difference": self.is_difference,
        }

    @classmethod
    def from_stored(cls, tree: Tree, numbers: np.ndarray) -> Self:
        """The inverse of `stored`."""
        sites = list(tree["sites"].values())
        basis = Basis(Features(**tree["features"]), [Site(**one["basis"]) for one in sites], tree["spreads"])
        kernels = [SiteKernel(**one["kernel"]) for one in sites]
        as_stored = {name: tree[name] for name in ("charge", "positions", "duals", "is_difference")}
        return cls(numbers, basis=basis, kernels=kernels, **as_stored)
