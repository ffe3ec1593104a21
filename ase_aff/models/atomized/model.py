"""The trained atomized model."""

from collections.abc import Iterable, Iterator
from numbers import Integral
from typing import Self

import numpy as np
from ase import Atoms

from ase_aff.data.dataset import Dataset
from ase_aff.errors import AFFError
from ase_aff.models.atomized.energy import EnergyProcess
from ase_aff.models.atomized.forces import ForceProcesses
from ase_aff.models.atomized.kernel import Descriptors, Kernel
from ase_aff.models.base import Model, Prediction, State
from ase_aff.models.validation import Validation
from ase_aff.molecule.structure import Molecule

# Entries in the largest array of one slice of a prediction: enough for BLAS to reach its speed.
SLICE_ENTRIES = 8_000_000


class AtomizedModel(Model):
    """The atomized force field of Li, Zhou, Sebastian, Wu and Gu. Its forces do not conserve energy."""

    method = "atomized"
    conserves_energy = False

    def __init__(
        self,
        molecule: Molecule,
        data: Dataset,
        validation: Validation,
        forces: ForceProcesses,
        energy: EnergyProcess,
        order: np.ndarray,
        estimator: str,
    ) -> None:
        super().__init__(molecule, data, validation)
        self._forces = forces
        self._energy = energy
        self._order = order  # of the training frames within the force processes
        self._options = {"kernel": forces.kernel.name, "estimator": estimator}

    @property
    def pe_sets(self) -> tuple[tuple[int, ...], ...]:
        """The atoms that swap places between training frames, as indices in those frames' order."""
        return tuple(tuple(atoms.tolist()) for atoms in self._forces.sets)

    @property
    def hyperparameters(self) -> dict[str, str | float]:
        """The kernel, ranges and nuggets, as options with which `train` skips its search."""
        return {
            "kernel": self._forces.kernel.name,
            "kernel_range": self._forces.kernel.gamma,
            "nugget": self._forces.nugget,
            "energy_range": self._energy.kernel.gamma,
            "energy_nugget": self._energy.nugget,
        }

    def forces_covariance(self, atoms: Atoms) -> np.ndarray:
        """The predictive covariance (3N, 3N) of one frame's flattened forces, in (eV/Å)².

        Rows follow the frame's own atom order. Atoms of different PE sets have zero covariance.
        """
        if not isinstance(atoms, Atoms):
            raise AFFError(f"forces_covariance takes one Atoms, not a {type(atoms).__name__}.")
        positions, (order,) = self._matched(atoms)
        _, blocks = self._forces.predict(Descriptors.of(positions), covariance=True)
        covariance = np.zeros((positions.size, positions.size))
        for members, (block,) in zip(self._forces.sets, blocks, strict=True):
            rows = (3 * order[members, None] + np.arange(3)).ravel()
            covariance[np.ix_(rows, rows)] = block
        return covariance

    def predict_energy_in_batches(
        self, frames: Atoms | Iterable[Atoms], *, batch_size: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Energies and uncertainties, each given the predicted forces on all frames of its batch.

        `predict` is the case of size 1, in which a frame's energy does not depend on its company.
        """
        if not isinstance(batch_size, Integral) or batch_size < 1:
            raise AFFError(f"batch_size must be a whole number above zero, not {batch_size!r}.")
        parts = [
            self._energy.predict(queries, self._forces.predict(queries, False)[0], batch_size=batch_size)
            for queries in self._slices(self._matched(frames)[0], batch_size)
        ]
        energies, sigmas = map(np.concatenate, zip(*parts, strict=True))
        return energies, sigmas

    def _predict(self, positions: np.ndarray, uncertainty: bool) -> Prediction:
        parts = []
        for queries in self._slices(positions):
            forces, blocks = self._forces.predict(queries, uncertainty)
            variances = np.zeros_like(forces)
            for atoms, block in zip(self._forces.sets, blocks, strict=uncertainty):
                variances[:, atoms] = block.diagonal(axis1=1, axis2=2).reshape(len(forces), -1, 3)
            parts.append((forces, np.sqrt(variances), *self._energy.predict(queries, forces)))
        forces, force_sigmas, energies, energy_sigmas = map(np.concatenate, zip(*parts, strict=True))
        return Prediction(
            energy=energies,
            forces=forces,
            energy_uncertainty=energy_sigmas if uncertainty else None,
            forces_uncertainty=force_sigmas if uncertainty else None,
            touches_wall=np.zeros(len(positions), dtype=bool),
        )

    def _slices(self, positions: np.ndarray, multiple: int = 1) -> Iterator[Descriptors]:
        widest, components = 3 * max(map(len, self._forces.sets)), positions[0].size
        per_frame = self.n_frames * max(widest**2, 2 * components, 4 * len(self._forces.kernel.group))
        size = multiple * max(1, SLICE_ENTRIES // (per_frame + components**2) // multiple)
        for start in range(0, len(positions), size):
            yield Descriptors.of(positions[start : start + size])

    def _describe(self) -> dict[str, str]:
        forces, energy = self._forces, self._energy
        return {
            "Kernel, estimator": ", ".join(self._options.values()),
            "Permutations": str(len(forces.kernel.group)),
            "Force range, nugget": f"{forces.kernel.gamma:.4g} 1/Å, {forces.nugget:.3g}",
            "Energy range, nugget": f"{energy.kernel.gamma:.4g} 1/Å, {energy.nugget:.3g}",
        }

    def _state(self) -> State:
        forces, energy = self._forces, self._energy
        return {
            **self.hyperparameters,
            **self._options,
            "group": forces.kernel.group,
            "frame_order": self._order,
            "force_sets": {
                str(index): {"atoms": atoms, "variance": float(variance), "weights": forces.weights[:, atoms]}
                for index, (atoms, variance) in enumerate(zip(forces.sets, forces.variances, strict=True))
            },
            "energy_mean": energy.mean,
            "energy_variance": energy.variance,
        }

    @classmethod
    def _from_state(cls, molecule: Molecule, data: Dataset, validation: Validation, state: State) -> Self:
        order, sets = state["frame_order"], state["force_sets"].values()
        weights = np.empty_like(data.forces)
        for entry in sets:
            weights[:, entry["atoms"]] = entry["weights"]
        forces = ForceProcesses(
            Kernel(state["kernel"], state["kernel_range"], state["group"]),
            state["nugget"],
            Descriptors.of(data.positions[order]),
            weights,
            np.array([entry["variance"] for entry in sets]),
        )
        known = np.isfinite(data.energies)
        energy = EnergyProcess(
            Kernel(state["kernel"], state["energy_range"], state["group"]),
            state["energy_nugget"],
            Descriptors.of(data.positions[known]),
            data.energies[known],
            state["energy_mean"],
            state["energy_variance"],
        )
        return cls(molecule, data, validation, forces, energy, order, state["estimator"])
