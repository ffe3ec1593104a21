"""Moving a geometry until the model gives it a wanted energy, forces or dipole."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from ase_aff.errors import AFFError
from ase_aff.geometry.geometries import copy_geometry
from ase_aff.models.system import System

UNITS = {"energy": "eV", "forces": "eV/Å", "dipole": "e·Å"}
_NEAR = 0.5  # Å of displacement in all, which costs as much as a miss of one tolerance
_CLOSE_ENOUGH = 0.05  # tolerances
_PROBE = 1e-4  # Å
_LONGEST_MOVE = 0.15  # Å
_SOFTEST = 1.0  # eV/Å², added to every curvature, so that no step runs off along a flat mode
_DAMPINGS = np.geomspace(1e-6, 1e5, 23)
_MOST_STEPS, _LEAST_GAIN = 60, 0.003


@dataclass(frozen=True, eq=False)
class Target:
    """By the names in `UNITS`: the values wanted, with NaN for any that is free, and each one's tolerance."""

    values: dict[str, np.ndarray]
    tolerances: dict[str, float]

    @classmethod
    def read(cls, given: Mapping[str, Any], tolerances: dict[str, float], n_atoms: int) -> Self:
        shapes = {
            "energy": ((), "one number in eV"),
            "forces": (
                (n_atoms, 3),
                f"an array of shape ({n_atoms}, 3) with NaN for what is free, or a dictionary from the "
                f"indices 0 to {n_atoms - 1} to three numbers each",
            ),
            "dipole": ((3,), "three numbers in e·Å"),
        }
        values = {}
        for name in (name for name in UNITS if given[name] is not None):
            (shape, wanted), value = shapes[name], given[name]
            if name == "forces" and isinstance(value, Mapping) and set(value) <= set(range(n_atoms)):
                value = [value.get(atom, [np.nan] * 3) for atom in range(n_atoms)]
            try:
                array = np.array(value, dtype=float)
            except (TypeError, ValueError):
                raise AFFError(f"Cannot read the target for the {name}. Give {wanted}.") from None
            if array.shape != shape:
                raise AFFError(f"The target for the {name} has the shape {array.shape}. Give {wanted}.")
            if np.isnan(array).all() or np.isinf(array).any():
                raise AFFError(f"The target for the {name} is not finite. Give {wanted}.")
            values[name] = array
        if not values:
            raise AFFError("There is no target. Give energy=, forces= or dipole=, or several of them.")
        return cls(values, tolerances)

    def misses(self, results: Mapping[str, Any]) -> dict[str, float]:
        """The mean absolute miss of each, by one geometry's results."""
        return {name: float(np.nanmean(np.abs(results[name] - one))) for name, one in self.values.items()}

    def distance(self, results: Mapping[str, Any]) -> float:
        """The largest of those, in tolerances."""
        return max(miss / self.tolerances[name] for name, miss in self.misses(results).items())

    def allowing_for(self, predicted: Mapping[str, Any], true: Mapping[str, Any]) -> Self:
        """What a model must aim at, if it errs nearby as it does at one geometry."""
        return replace(
            self, values={name: one + predicted[name] - true[name] for name, one in self.values.items()}
        )

    def scaled(self, name: str, columns: np.ndarray) -> np.ndarray:
        """The components (n, K) that are not free, so that the sum of squares is their mean in tolerances."""
        is_set = ~np.isnan(self.values[name]).ravel()
        return columns.reshape(len(columns), -1)[:, is_set] / (self.tolerances[name] * np.sqrt(is_set.sum()))


def results_at(system: System, positions: np.ndarray) -> dict[str, Any]:
    """The model's energy, forces and any dipole at positions (N, 3)."""
    prediction = system.predict(positions[None])
    dipole = system.dipoles(positions[None])[0] if system.model.has_dipoles else None
    return {"energy": float(prediction.energy[0]), "forces": prediction.forces[0], "dipole": dipole}


class Aiming:
    """Least squares by Levenberg and Marquardt's method, on the surface of the system's constraints."""

    def __init__(self, system: System) -> None:
        for constraint in system.atoms.constraints:
            if hasattr(constraint, "adjust_potential_energy"):
                raise AFFError(
                    f"The start's {type(constraint).__name__} adds a force, and a design keeps only "
                    "constraints on positions, such as FixAtoms, FixBondLengths and FixInternals. Remove it."
                )
        self._system, self._atoms = system, copy_geometry(system.atoms, motion=True)
        self._is_whole = system.model.domain.integrity(system.model.seen)
        self.start = self.moved(system.atoms.positions, 0)
        if not np.isfinite(self.start).all():
            raise AFFError(
                "The start's constraints cannot be met near it. Start from a geometry that meets them."
            )
        # Damping by the curvature lets soft modes move as readily as bonds do.
        curvatures, modes = np.linalg.eigh(system.hessian(self.start))
        self._stiffness = modes * (np.abs(curvatures) + _SOFTEST) @ modes.T

    def moved(self, positions: np.ndarray, move: np.ndarray | float) -> np.ndarray:
        """Positions (N, 3) after a move, as the constraints leave it; NaN if they cannot be met."""
        self._atoms.positions = positions
        try:
            self._atoms.set_positions(positions + move)
        except (RuntimeError, ValueError):
            return np.full_like(positions, np.nan)
        return self._atoms.get_positions()

    def is_whole(self, positions: np.ndarray) -> bool:
        return bool(np.isfinite(positions).all()) and self._is_whole(positions[self._system.order])

    def search(self, target: Target, positions: np.ndarray) -> np.ndarray:
        """From positions (N, 3), to the least expected miss near the start, and then onto the target."""
        return self.hit(target, self._minimise(lambda many: self._expected(target, many), positions))

    def hit(self, target: Target, positions: np.ndarray) -> np.ndarray:
        """The short way from positions (N, 3) to the least miss, whatever the model's uncertainty."""
        return self._minimise(lambda many: self._expected(target, many, only_miss=True), positions)

    def cost(self, target: Target, positions: np.ndarray) -> float:
        """The expected squared miss at positions (N, 3) in tolerances, and that of leaving the start."""
        return float(np.square(self._expected(target, positions[None])).sum())

    def _expected(self, target: Target, positions: np.ndarray, only_miss: bool = False) -> np.ndarray:
        """Residuals (n, K): the misses, and then their standard deviations and the displacements."""
        system, validation = self._system, self._system.model.validation
        prediction = system.predict(positions, uncertainty=not only_miss)
        parts = []
        for name, wanted in target.values.items():
            found = system.dipoles(positions) if name == "dipole" else getattr(prediction, name)
            parts.append(target.scaled(name, found - wanted))
            if only_miss:
                continue
            if name == "dipole":  # it has no uncertainty of its own, but errs where the forces do
                assert prediction.forces_uncertainty is not None and validation.dipole_mae is not None
                doubt = prediction.forces_uncertainty.mean(axis=(1, 2)) / system.threshold
                sigmas = np.outer(doubt, np.full(3, 3 * validation.dipole_mae))
            else:
                sigmas = getattr(prediction, f"{name}_uncertainty")
            parts.append(target.scaled(name, sigmas))
        if not only_miss:
            parts.append((positions - self.start).reshape(len(positions), -1) / _NEAR)
        return np.hstack(parts)

    def _minimise(self, residuals: Callable[[np.ndarray], np.ndarray], positions: np.ndarray) -> np.ndarray:
        """Each step tries many dampings at once, and takes the best that leaves the molecule whole."""
        for _ in range(_MOST_STEPS):
            free = self._free_directions(positions)
            probes = positions + _PROBE * free.reshape(-1, *positions.shape)
            here, *others = residuals(np.concatenate([positions[None], probes]))
            if not others or (cost := here @ here) < _CLOSE_ENOUGH**2:
                break
            slopes, damping = (np.array(others) - here) / _PROBE, free @ self._stiffness @ free.T
            normal = slopes @ slopes.T
            damping *= (np.trace(np.linalg.solve(damping, normal)) + 1e-12) / len(free)
            moves = (
                np.array([-np.linalg.solve(normal + one * damping, slopes @ here) for one in _DAMPINGS])
                @ free
            )
            moves *= _LONGEST_MOVE / np.abs(moves).max(axis=1, keepdims=True).clip(_LONGEST_MOVE)
            trials = [self.moved(positions, move.reshape(-1, 3)) for move in moves]
            if not (trials := [one for one in trials if self.is_whole(one)]):
                break
            costs = np.square(residuals(np.array(trials))).sum(axis=1)
            if costs.min() < cost:
                positions = trials[costs.argmin()]
            if not costs.min() < (1 - _LEAST_GAIN) * cost:
                break
        return positions

    def _free_directions(self, positions: np.ndarray) -> np.ndarray:
        """An orthonormal basis (F, 3N) of the moves that the constraints allow, found by trying each."""
        directions, step = np.eye(positions.size), 10 * _PROBE
        if not self._atoms.constraints:
            return directions
        allowed = [self.moved(positions, step * one.reshape(-1, 3)) - positions for one in directions]
        _, shares, basis = np.linalg.svd(np.nan_to_num(allowed).reshape(directions.shape) / step)
        return basis[shares > 0.5]
