"""Labelled frames as the fit sees them: each is the rows of `jacobian.py`, with NaN for a missing label."""

from dataclasses import dataclass

import numpy as np

from ase_aff.data.dataset import Dataset
from ase_aff.geometry.cells import volume_of
from ase_aff.geometry.neighbours import Pairs, neighbours

GRADIENT, STRAIN, ENERGY = slice(-7), slice(-7, -1), -1  # the rows of a frame
VOIGT = (0, 1, 2, 1, 0, 0), (0, 1, 2, 2, 2, 1)  # the rows and columns of a stress's six components
# That of an energy over the root of the atoms, against a force component's. The evidence would neglect the
# energies, since their errors are not independent of the forces'.
_ENERGY_PRECISION = 100.0
_LONE_ATOM = 1e4  # on that, since that energy is where every bond ends


@dataclass(frozen=True, eq=False)
class Example:
    """One frame of N atoms.

    Attributes:
        elements: (N,) the index of each atom's element.
        labels: (3N + 7,) the energy's derivatives by positions and strains, and the energy, in eV and Å.
        strain_precision: That of a virial over the root of the atoms, against a force component's.
    """

    elements: np.ndarray
    positions: np.ndarray
    cell: np.ndarray | None
    pbc: np.ndarray | None
    labels: np.ndarray
    strain_precision: float = 1.0

    def __len__(self) -> int:
        return len(self.elements)

    @property
    def precisions(self) -> np.ndarray:
        """(3N + 7,) how much each label counts; 0 for a missing one."""
        result = np.ones(len(self.labels))
        result[STRAIN], result[ENERGY] = self.strain_precision / len(self), _ENERGY_PRECISION / len(self)
        if len(self) == 1 and np.isnan(self.volume):
            result[ENERGY] *= _LONE_ATOM
        return np.where(np.isfinite(self.labels), result, 0.0)

    @property
    def n_labels(self) -> int:
        return int(np.isfinite(self.labels).sum())

    @property
    def typical_force(self) -> float:
        """The mean size of a component in eV/Å; 0 if it has no forces."""
        return float(np.abs(np.nan_to_num(self.labels[GRADIENT])).mean())

    @property
    def volume(self) -> float:
        return volume_of(self.cell, self.pbc)

    def pairs(self, cutoff: float) -> Pairs:
        """Found afresh each time, so that memory does not grow with the frames."""
        return neighbours(self.positions, self.cell, self.pbc, cutoff)


def examples_of(data: Dataset, numbers: np.ndarray) -> list[Example]:
    """In the data's order, for a model of these sorted atomic numbers (E,)."""
    examples = []
    for stack in data.stacks:
        elements = np.searchsorted(numbers, stack.numbers)
        for row, positions in enumerate(stack.positions):
            cell = None if stack.cells is None else stack.cells[row]
            stress = np.full(6, np.nan) if stack.stresses is None else stack.stresses[row]
            labels = np.r_[
                -stack.forces[row].ravel(), stress * volume_of(cell, stack.pbc), stack.energies[row]
            ]
            examples.append(Example(elements, positions, cell, stack.pbc, labels))
    return examples


def volumes_vary(examples: list[Example]) -> bool:
    """Whether their energies show the pressure, since the volume of an atom differs by 1% or so."""
    volumes = [one.volume / len(one) for one in examples if np.isfinite(one.volume + one.labels[ENERGY])]
    return len(volumes) > 1 and bool(np.log(volumes).std() > 0.01)


def compositions(examples: list[Example], n_elements: int) -> np.ndarray:
    """(M, E) how many atoms of each element each frame has."""
    return np.array([np.bincount(example.elements, minlength=n_elements) for example in examples])
