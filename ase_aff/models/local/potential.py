"""The trained local potential, and its predictions."""

from dataclasses import dataclass, field, replace
from functools import reduce
from typing import Self

import numpy as np
from ase.units import GPa

from ase_aff.data.container import Tree, stored_fields
from ase_aff.data.dataset import Dataset
from ase_aff.geometry.cells import volume_of
from ase_aff.geometry.neighbours import Pairs, neighbours
from ase_aff.models.local.basis import SITES_AT_ONCE, Basis
from ase_aff.models.local.examples import VOIGT
from ase_aff.models.local.invariants import Invariants
from ase_aff.models.local.offsets import Offsets
from ase_aff.models.local.polynomials import Polynomials
from ase_aff.models.local.surface import Surface, add_gradients
from ase_aff.models.local.uncertainty import Calibration, leverages, shared_with_neighbours
from ase_aff.models.local.walls import Walls
from ase_aff.models.potential import Potential
from ase_aff.models.prediction import Prediction, joined
from ase_aff.resources import in_parallel

_WALL_LENGTH = 0.1  # Å: the doubt in a wall's energy over that in its force


@dataclass(frozen=True, eq=False)
class Sums:
    """For one frame of N atoms.

    Attributes:
        energies: (N,) each site's, without its element's offset.
        from_walls: (N,) the part of that which the walls added.
        by_position, by_strain: (N, 3) and (6,) the derivatives of their sum.
        leverages: (N,) shared with the neighbours; 0 unless there were sketches.
    """

    energies: np.ndarray
    from_walls: np.ndarray
    by_position: np.ndarray
    by_strain: np.ndarray
    leverages: np.ndarray


def sum_sites(
    surface: Surface,
    pairs: Pairs,
    elements: np.ndarray,
    walls: Walls | None = None,
    sketches: np.ndarray | None = None,
) -> Sums:
    """For atoms with these indices (N,) of elements."""
    basis = surface.basis
    energies, from_walls, unusual = np.zeros((3, len(elements)))

    def partial_sums(part: int, parts: int) -> tuple[np.ndarray, np.ndarray]:
        by_position, by_strain = np.zeros((len(elements), 3)), np.zeros((3, 3))
        for sites in basis.sites(pairs, elements, part, parts):
            channels, features = surface.features(sites)
            own = learnt = surface.energies(sites, features)
            gradients = surface.pair_gradients(sites, channels)
            if walls:
                own, gradients = walls.apply(sites, basis.cutoff, learnt, gradients)
            energies[sites.atoms], from_walls[sites.atoms] = own, own - learnt
            add_gradients(sites, gradients, by_position, by_strain)
            if sketches is not None:
                unusual[sites.atoms] = leverages(sketches, sites.elements, features)
        return by_position, by_strain

    by_thread = in_parallel(partial_sums, len(elements) // SITES_AT_ONCE)
    by_position, by_strain = (reduce(np.add, arrays) for arrays in zip(*by_thread, strict=True))
    if sketches is not None:
        unusual = shared_with_neighbours(unusual, pairs, basis.cutoff)
    return Sums(energies, from_walls, by_position, by_strain[VOIGT], unusual)


@dataclass(frozen=True, eq=False)
class Solution:
    """All that training finds.

    Attributes:
        numbers: (E,) the atomic numbers, sorted.
        sketches: (E, F + 1, 32) of `uncertainty.sketches_of`.
        stress_offset: In eV/Å³, how much more tensile the labels' stresses were than their energies imply.
        n_steps: How many steps of the mixing were kept.
    """

    numbers: np.ndarray
    surface: Surface
    offsets: Offsets
    walls: Walls
    sketches: np.ndarray
    calibration: Calibration
    stress_offset: float
    n_steps: int

    def stored(self) -> Tree:
        """The invariants are stored term by term, so a file does not depend on how they were chosen."""
        surface, invariants = self.surface, self.surface.basis.invariants
        parts = {name: stored_fields(getattr(self, name)) for name in ("offsets", "walls", "calibration")}
        of_invariants = stored_fields(invariants) | {"polynomials": invariants.polynomials._asdict()}
        basis = stored_fields(surface.basis) | {"invariants": of_invariants}
        return stored_fields(self) | parts | {"surface": stored_fields(surface) | {"basis": basis}}

    @classmethod
    def from_stored(cls, tree: Tree) -> Self:
        basis = tree["surface"]["basis"]
        polynomials = Polynomials(**basis["invariants"]["polynomials"])
        invariants = Invariants(**basis["invariants"] | {"polynomials": polynomials})
        parts = {
            "surface": Surface(**tree["surface"] | {"basis": Basis(**basis | {"invariants": invariants})}),
            "offsets": Offsets(**tree["offsets"]),
            "walls": Walls(**tree["walls"]),
            "calibration": Calibration(**tree["calibration"]),
        }
        return cls(**tree | parts)


@dataclass(eq=False)
class LocalPotential(Potential):
    """A sum of site energies. It predicts once it is bound to some atoms."""

    solution: Solution
    has_walls: bool = True
    _elements: np.ndarray = field(default_factory=lambda: np.zeros(0, int))
    _cells: np.ndarray | None = None
    _pbc: np.ndarray | None = None

    format_version = 3
    properties = ("stress", "site_energies")

    def __post_init__(self) -> None:
        self.cutoff = self.solution.surface.basis.cutoff

    def bound_to(self, numbers: np.ndarray, cells: np.ndarray | None, pbc: np.ndarray | None) -> Self:
        return replace(self, _elements=self.solution.numbers.searchsorted(numbers), _cells=cells, _pbc=pbc)

    def predict(self, positions: np.ndarray, uncertainty: bool) -> Prediction:
        cells = (
            [None] * len(positions)
            if self._cells is None
            else np.broadcast_to(self._cells, (len(positions), 3, 3))
        )
        return joined([self._predict(*frame, uncertainty) for frame in zip(positions, cells, strict=True)])

    def _predict(self, positions: np.ndarray, cell: np.ndarray | None, uncertainty: bool) -> Prediction:
        solution, elements = self.solution, self._elements
        sums = sum_sites(
            solution.surface,
            neighbours(positions, cell, self._pbc, solution.surface.basis.cutoff),
            elements,
            solution.walls if self.has_walls else None,
            solution.sketches if uncertainty else None,
        )
        energies, volume = sums.energies + solution.offsets.energies[elements], volume_of(cell, self._pbc)
        energy_sigma = force_sigmas = None
        if uncertainty:
            variances = solution.calibration.of_forces(elements, sums.leverages, sums.by_position)
            # A wall is no prediction, so all that it adds is in doubt.
            doubt = np.hypot(solution.offsets.doubt(elements), np.abs(sums.from_walls).sum())
            energy_sigma = np.sqrt([solution.calibration.of_energy(variances) + doubt**2])
            force_sigmas = np.sqrt(variances + (sums.from_walls / _WALL_LENGTH) ** 2)[None, :, None].repeat(
                3, axis=2
            )
        return Prediction(
            energies.sum(keepdims=True),
            -sums.by_position[None],
            energy_sigma,
            force_sigmas,
            np.array([sums.from_walls.any()]),
            stress=None if np.isnan(volume) else sums.by_strain[None] / volume,
            site_energies=energies[None],
        )

    def without_walls(self) -> Self:
        return replace(self, has_walls=False)

    def describe(self) -> dict[str, str]:
        solution, basis = self.solution, self.solution.surface.basis
        counts = basis.invariants.counts
        rows = {
            "Cutoff": f"{basis.cutoff:.3g} Å",
            "Basis": f"{len(basis.invariants)} invariants of {counts.sum()} channels, with l up to "
            f"{len(counts) - 1} and {basis.n_radial} radial functions",
            "Steps of the fit": str(solution.n_steps),
        }
        if solution.stress_offset:
            rows["Stress offset"] = f"{solution.stress_offset / GPa:+.2f} GPa in the labels, not in the model"
        return rows

    def stored(self) -> Tree:
        return self.solution.stored()


def from_stored(tree: Tree, data: Dataset) -> LocalPotential:
    return LocalPotential(Solution.from_stored(tree))
