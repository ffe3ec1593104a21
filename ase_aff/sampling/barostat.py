"""Monte Carlo moves of a cell's volume and shape, which need no mass, no compressibility and no stress."""

from dataclasses import dataclass

import numpy as np
from ase import units
from scipy.linalg import expm

from ase_aff.models.system import System

_STIFFNESS = 10.0  # eV, a typical solid's bulk modulus times its volume per atom
_STEP = 0.25  # of the strain that heat gives such a solid's volume
# Nothing else holds the shape of a liquid's cell, or the volume of one that boils.
_MOST_SHEAR, _MOST_SWELLING = 0.1, 2.0


@dataclass(frozen=True)
class Barostat:
    """Holds replicas at a pressure, in cells that stay like that of the system."""

    system: System
    pressure_GPa: float

    def move(
        self,
        positions: np.ndarray,
        cells: np.ndarray,
        energies: np.ndarray,
        kT: np.ndarray,
        rng: np.random.Generator,
    ) -> bool:
        """Try a strain on each of n replicas, in place, given their energies and kT (n,). Was any taken?"""
        n_atoms = positions.shape[1]
        noise = rng.standard_normal(cells.shape) * np.sqrt(kT / (n_atoms * _STIFFNESS)).reshape(-1, 1, 1)
        strains = expm(_STEP * (noise + noise.swapaxes(1, 2)))
        new_positions, new_cells = positions @ strains, cells @ strains
        ratios = np.linalg.det(strains)
        work = self.pressure_GPa * units.GPa * np.abs(np.linalg.det(cells)) * (ratios - 1)
        gains = self.system.predict(new_positions, cells=new_cells).energy - energies + work
        taken = self._allows(new_cells) & (
            gains / kT - n_atoms * np.log(ratios) < rng.exponential(size=len(cells))
        )
        positions[taken], cells[taken] = new_positions[taken], new_cells[taken]
        return bool(taken.any())

    def _allows(self, cells: np.ndarray) -> np.ndarray:
        deformations = np.linalg.inv(self.system.atoms.cell.array) @ cells
        stretches = np.log(np.linalg.svd(deformations, compute_uv=False))
        shears = np.abs(stretches - stretches.mean(axis=1, keepdims=True)).max(axis=1)
        return (shears < _MOST_SHEAR) & (np.abs(stretches.sum(axis=1)) < np.log(_MOST_SWELLING))
