"""The trained atomized potential, and how a model file holds it."""

from collections.abc import Iterator

import numpy as np

from ase_aff.data.container import Tree
from ase_aff.data.dataset import Dataset
from ase_aff.errors import AFFError
from ase_aff.models.atomized.energy import EnergyProcess
from ase_aff.models.atomized.forces import ForceProcesses
from ase_aff.models.atomized.kernel import Descriptors, Kernel
from ase_aff.models.potential import Potential
from ase_aff.models.prediction import Prediction

# Entries in the largest array of one slice of a prediction: enough for BLAS to reach its speed.
SLICE_ENTRIES = 8_000_000


class AtomizedPotential(Potential):
    """Its PE sets are the atoms that swap places between training frames.

    `order` (M,) is that of the training frames within the force processes.
    """

    def __init__(
        self, forces: ForceProcesses, energy: EnergyProcess, order: np.ndarray, estimator: str
    ) -> None:
        self.forces, self.energy, self._order = forces, energy, order
        self.options = {"kernel": forces.kernel.name, "estimator": estimator}
        self.pe_sets = tuple(tuple(atoms.tolist()) for atoms in forces.sets)

    @property
    def hyperparameters(self) -> dict[str, str | float]:
        return {
            "kernel": self.forces.kernel.name,
            "kernel_range": self.forces.kernel.gamma,
            "nugget": self.forces.nugget,
            "energy_range": self.energy.kernel.gamma,
            "energy_nugget": self.energy.nugget,
        }

    def predict(self, positions: np.ndarray, uncertainty: bool) -> Prediction:
        parts = []
        for queries in self.slices(positions):
            forces, blocks = self.forces.predict(queries, uncertainty)
            variances = np.zeros_like(forces)
            for atoms, block in zip(self.forces.sets, blocks, strict=uncertainty):
                variances[:, atoms] = block.diagonal(axis1=1, axis2=2).reshape(len(forces), -1, 3)
            parts.append((forces, np.sqrt(variances), *self.energy.predict(queries, forces)))
        forces, force_sigmas, energies, energy_sigmas = map(np.concatenate, zip(*parts, strict=True))
        return Prediction(
            energy=energies,
            forces=forces,
            energy_uncertainty=energy_sigmas if uncertainty else None,
            forces_uncertainty=force_sigmas if uncertainty else None,
            touches_wall=np.zeros(len(positions), dtype=bool),
        )

    def slices(self, positions: np.ndarray, multiple: int = 1) -> Iterator[Descriptors]:
        widest, components = 3 * max(map(len, self.forces.sets)), positions[0].size
        per_frame = len(self._order) * max(widest**2, 2 * components, 4 * len(self.forces.kernel.group))
        size = multiple * max(1, SLICE_ENTRIES // (per_frame + components**2) // multiple)
        for start in range(0, len(positions), size):
            yield Descriptors.from_positions(positions[start : start + size])

    def hessian(self, positions: np.ndarray) -> np.ndarray:
        raise AFFError("The atomized method has no Hessian. Train with the conservative method.")

    def describe(self) -> dict[str, str]:
        forces, energy = self.forces, self.energy
        return {
            "Kernel, estimator": ", ".join(self.options.values()),
            "Permutations": str(len(forces.kernel.group)),
            "Force range, nugget": f"{forces.kernel.gamma:.4g} 1/Å, {forces.nugget:.3g}",
            "Energy range, nugget": f"{energy.kernel.gamma:.4g} 1/Å, {energy.nugget:.3g}",
        }

    def stored(self) -> Tree:
        forces, energy = self.forces, self.energy
        return {
            **self.hyperparameters,
            **self.options,
            "group": forces.kernel.group,
            "frame_order": self._order,
            "force_sets": {
                str(index): {"atoms": atoms, "variance": float(variance), "weights": forces.weights[:, atoms]}
                for index, (atoms, variance) in enumerate(zip(forces.sets, forces.variances, strict=True))
            },
            "energy_mean": energy.mean,
            "energy_variance": energy.variance,
        }


def from_stored(tree: Tree, dataset: Dataset) -> AtomizedPotential:
    data = dataset.only_stack()
    order, sets = tree["frame_order"], tree["force_sets"].values()
    weights = np.empty_like(data.forces)
    for entry in sets:
        weights[:, entry["atoms"]] = entry["weights"]
    forces = ForceProcesses(
        Kernel(tree["kernel"], tree["kernel_range"], tree["group"]),
        tree["nugget"],
        Descriptors.from_positions(data.positions[order]),
        weights,
        np.array([entry["variance"] for entry in sets]),
    )
    known = np.isfinite(data.energies)
    energy = EnergyProcess(
        Kernel(tree["kernel"], tree["energy_range"], tree["group"]),
        tree["energy_nugget"],
        Descriptors.from_positions(data.positions[known]),
        data.energies[known],
        tree["energy_mean"],
        tree["energy_variance"],
    )
    return AtomizedPotential(forces, energy, order, tree["estimator"])
