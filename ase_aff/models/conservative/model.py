"""The trained conservative model: prediction, and its state in a model file."""

from collections import Counter
from dataclasses import asdict, dataclass
from functools import cached_property, reduce
from typing import Self

import numpy as np

from ase_aff.data.dataset import Dataset
from ase_aff.models.base import Model, Prediction, State
from ase_aff.models.conservative.calibration import Calibration
from ase_aff.models.conservative.kernel import Kernel, Structure, Term
from ase_aff.models.conservative.novelty import Novelty
from ase_aff.models.conservative.surface import Surface
from ase_aff.models.conservative.walls import Walls
from ase_aff.models.validation import Validation
from ase_aff.molecule import Molecule
from ase_aff.molecule.features import Features
from ase_aff.resources import in_parallel

# Jacobian entries held at once in a batch.
_BATCH_ENTRIES = 1_000_000


@dataclass(frozen=True, eq=False)
class Solution:
    """Everything that training finds."""

    kernel: Kernel
    corrections: np.ndarray  # the hyperparameters as fitted, for a warm start
    weights: np.ndarray  # (frames, 3N + 1)
    constant: float  # eV
    walls: Walls
    landmarks: list[np.ndarray]
    calibration: Calibration
    solver: str


class ConservativeModel(Model):
    """An energy that is a sum of small GPs, with forces that are its exact gradient."""

    method = "conservative"
    conserves_energy = True

    def __init__(self, molecule: Molecule, data: Dataset, validation: Validation, solution: Solution) -> None:
        super().__init__(molecule, data, validation)
        self._solution = solution
        self._features = solution.kernel.structure.features

    @cached_property
    def _surface(self) -> Surface:
        values, jacobian = self._features.evaluate(self._data.positions)
        return Surface.from_weights(self._solution.kernel, values, jacobian, self._solution.weights)

    @cached_property
    def _novelty(self) -> Novelty:
        return Novelty(self._solution.kernel, self._surface.values, self._solution.landmarks)

    def _predict(self, positions: np.ndarray, uncertainty: bool) -> Prediction:
        size = max(8, _BATCH_ENTRIES // len(self._features.entry_atoms))
        if len(positions) > size:
            batches = [
                self._predict(positions[k : k + size], uncertainty) for k in range(0, len(positions), size)
            ]
            columns = zip(*(vars(batch).values() for batch in batches), strict=True)
            return Prediction(*(None if parts[0] is None else np.concatenate(parts) for parts in columns))  # type: ignore[arg-type]

        solution, positions = self._solution, np.ascontiguousarray(positions)
        values, jacobian = self._features.evaluate(positions)
        rows, *exposures = self._sums(values, jacobian, uncertainty)
        energies, slopes = rows[:, -1], rows[:, :-1]
        wall_energies, wall_forces = solution.walls.evaluate(positions)
        forces = wall_forces - self._features.to_atoms(jacobian, slopes, positions.shape[1])
        energy_sigmas = force_sigmas = None
        if uncertainty:
            of_energy, of_atoms = solution.calibration.variances(*exposures)
            # A wall is no prediction, so all that it adds is in doubt.
            energy_sigmas = np.sqrt(of_energy + wall_energies**2)
            force_sigmas = np.sqrt(of_atoms[:, :, None] + wall_forces**2)
        energies = energies + wall_energies + solution.constant
        return Prediction(energies, forces, energy_sigmas, force_sigmas, wall_energies > 0)

    def _sums(self, values: np.ndarray, jacobian: np.ndarray, uncertainty: bool) -> list[np.ndarray]:
        """The surface's rows and, if asked, the exposures: together, so that threads wake once a step."""
        surface, novelty = self._surface, self._novelty if uncertainty else None

        def share(part: int, parts: int) -> list[np.ndarray]:
            rows = surface.share(values, part, parts)
            return [rows, novelty.exposures(values, jacobian, part, parts)] if novelty else [rows]

        shares = in_parallel(share, surface.threads_worth_using(len(values)))
        return [reduce(np.add, arrays) for arrays in zip(*shares, strict=True)]

    def _hessian(self, positions: np.ndarray) -> np.ndarray:
        values, jacobian = self._features.evaluate(positions[None])
        slopes = self._surface.evaluate(values)[1][0]
        moves = np.eye(positions.size).reshape(-1, *positions.shape)
        dense_jacobian = self._features.from_atoms(np.repeat(jacobian, len(moves), axis=0), moves).T
        return (
            self._surface.curvature(values[0], dense_jacobian)
            + self._features.curvature(positions, slopes)
            + self._solution.walls.hessian(positions)
        )

    def _describe(self) -> dict[str, str]:
        solution, kernel = self._solution, self._solution.kernel
        families = Counter(term.family for term in kernel.structure.terms)
        return {
            "Terms": ", ".join(f"{count} {family}" for family, count in families.items()),
            "Features": str(len(self._features)),
            "Fitted noise": f"{1000 * kernel.force_noise:.2g} meV/Å, {1000 * kernel.energy_noise:.2g} meV",
            "Walls": "on" if len(solution.walls.pairs) else "off",
            "Solver": solution.solver,
        }

    def _state(self) -> State:
        solution, kernel = self._solution, self._solution.kernel
        terms = zip(
            kernel.structure.terms, kernel.term_weights, kernel.amplitudes, solution.landmarks, strict=True
        )
        return {
            "features": asdict(self._features),
            "terms": {
                str(number): {
                    **asdict(term),
                    "weights": weights,
                    "amplitude": float(amplitude),
                    "landmarks": marks,
                }
                for number, (term, weights, amplitude, marks) in enumerate(terms)
            },
            "force_noise": kernel.force_noise,
            "energy_noise": kernel.energy_noise,
            "corrections": solution.corrections,
            "weights": solution.weights,
            "constant": solution.constant,
            "walls": asdict(solution.walls),
            "calibration": asdict(solution.calibration),
            "solver": solution.solver,
        }

    @classmethod
    def _from_state(cls, molecule: Molecule, data: Dataset, validation: Validation, state: State) -> Self:
        saved = list(state["terms"].values())
        terms = [Term(term["family"], term["images"], term["n_representatives"]) for term in saved]
        kernel = Kernel(
            Structure(len(molecule.numbers), Features(**state["features"]), terms),
            np.concatenate([term["weights"] for term in saved]),
            np.array([term["amplitude"] for term in saved]),
            state["force_noise"],
            state["energy_noise"],
        )
        solution = Solution(
            kernel,
            state["corrections"],
            state["weights"],
            state["constant"],
            Walls(**state["walls"]),
            [term["landmarks"] for term in saved],
            Calibration(**state["calibration"]),
            state["solver"],
        )
        return cls(molecule, data, validation, solution)
