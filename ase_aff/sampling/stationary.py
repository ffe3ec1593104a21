"""Minima, saddles and the paths of steepest descent between them, from the model's Hessian.

Far from its labels a model has slopes that lead nowhere. So no search goes on from a geometry whose force
uncertainty is over a `limit`, in eV/Å, unless it began about as unsure or the force is plainly larger. It
takes back half of that step, which may only have overshot; and after a few such, it ends there.
"""

from collections.abc import Sequence

import numpy as np
from ase import units
from scipy.linalg import null_space

from ase_aff.geometry.geometries import rigid_motions
from ase_aff.models.prediction import Prediction
from ase_aff.models.system import LOST, System
from ase_aff.sampling.coordinates import Coordinate, Restraint

_LONGEST_MOVE = 0.15  # Å, of any coordinate in one step of a search
_BOND_STIFFNESS, _SOLID_STIFFNESS = 50.0, 15.0  # eV/Å², a relaxation's first guess at every curvature
_STATIONARY = 5e-4  # eV/Å, the largest force at a stationary point
_SOFTEST = 0.02  # eV/Å²: a flatter mode is stepped along as if it had this curvature
_MOST_RETREATS = 8
_LEEWAY = 1.25  # times the uncertainty that a search begins with
_PLAIN_SLOPE = 3  # a force of this many times its uncertainty shows the way down
_EXACT_EVERY = 8  # steps
_PATH_STEP = 0.05  # Å
_FLAT_FORCE = 0.01  # eV/Å, below which a descent has reached its well
# From the root of a mass-weighted curvature to ħω, in eV.
_QUANTUM = units._hbar * 1e10 / np.sqrt(units._e * units._amu)


def relax(
    system: System,
    positions: np.ndarray,
    restraints: Sequence[Restraint] = (),
    *,
    fmax: float = 2e-3,
    steps: int = 400,
    limit: float = LOST,
) -> np.ndarray:
    """The minima (n, N, 3) below many geometries, by BFGS with one prediction for all at each step."""
    positions = np.array(positions, dtype=float)
    free = np.flatnonzero(system.free)
    n, size = len(positions), 3 * len(free)
    stiffness = _SOLID_STIFFNESS if system.is_periodic else _BOND_STIFFNESS
    inverses = np.tile(np.eye(size) / stiffness, (n, 1, 1))
    moves, earlier, retreats = np.zeros((n, size)), np.zeros((n, size)), np.zeros(n, int)
    rows, limits = np.arange(n), _limits(system, positions, limit)
    for _ in range(steps):
        prediction = system.predict(positions[rows], uncertainty=True)
        forces = prediction.forces
        for restraint in restraints:
            forces = forces + restraint.evaluate(positions[rows], rows)[1]
        forces = forces[:, free].reshape(len(rows), size)
        is_sure = _is_sure(prediction, limits[rows], free)
        is_moving = is_sure & (np.abs(forces).max(axis=1) > fmax)
        back, onward = rows[~is_sure & (retreats[rows] < _MOST_RETREATS)], rows[is_moving]
        retreats[back] += 1
        moves[back] /= 2
        positions[back[:, None], free] -= moves[back].reshape(-1, len(free), 3)
        inverses[onward] = _updated(inverses[onward], moves[onward], earlier[onward] - forces[is_moving])
        earlier[onward] = forces[is_moving]
        reaches = _LONGEST_MOVE / (1 + retreats[onward, None])
        moves[onward] = _limited(np.einsum("nij,nj->ni", inverses[onward], earlier[onward]), reaches)
        positions[onward[:, None], free] += moves[onward].reshape(-1, len(free), 3)
        if not len(rows := np.union1d(back, onward)):
            break
    return positions


def _updated(inverses: np.ndarray, moves: np.ndarray, changes: np.ndarray) -> np.ndarray:
    """BFGS's inverse Hessians (n, 3N, 3N) after moves (n, 3N), over which the gradients had these changes."""
    bend = np.einsum("ni,ni->n", moves, changes)
    # Where the surface curves downwards the update would make the inverse indefinite, so it is skipped.
    share = np.divide(1, bend, out=np.zeros(len(bend)), where=bend > 1e-14)
    response = np.einsum("nij,nj->ni", inverses, changes)
    weight = share**2 * np.einsum("ni,ni->n", changes, response) + share
    half = weight[:, None] * moves / 2 - share[:, None] * response
    update = moves[:, :, None] * half[:, None, :]
    inverses += update + update.swapaxes(1, 2)
    inverses[(share == 0) & moves.any(axis=1)] *= 1.5
    return inverses


def refine(
    system: System,
    positions: np.ndarray,
    across: Coordinate | None = None,
    steps: int = 100,
    limit: float = LOST,
) -> tuple[np.ndarray, bool]:
    """Seek the minimum near positions (N, 3), or the saddle across a coordinate: the last, and if it is that.

    Each step is Newton's, but downhill along every mode save the one that is most like the coordinate.
    """
    free = system.free
    positions, reach, last = positions.copy(), _LONGEST_MOVE / 2, np.zeros(3 * free.sum())
    hessian, (limit,) = _FollowedHessian(system), _limits(system, positions[None], limit)
    retreats = 0
    for _ in range(steps):
        if (forces := _forces_within(system, positions, limit)) is None:
            if (retreats := retreats + 1) > _MOST_RETREATS:
                break
            reach, last = reach / 2, last / 2
            positions[free] -= last.reshape(-1, 3)
            continue
        is_stationary = np.abs(forces).max() < _STATIONARY
        curvatures, modes = _free_modes(
            system, hessian.at(positions, forces, is_stationary), positions, np.ones(len(positions))
        )
        uphill = np.zeros(len(curvatures), dtype=bool)
        if across is not None:
            likeness = np.abs(across.evaluate(positions[None])[1][0, free].ravel() @ modes)
            uphill[(likeness * np.where(curvatures < 0, 100, 1 / (1 + np.abs(curvatures)))).argmax()] = True
        pulls = forces @ modes
        lengths = np.where(uphill, -pulls, pulls) / np.hypot(
            np.maximum(np.abs(curvatures), _SOFTEST), pulls / _LONGEST_MOVE
        )
        if is_stationary:
            # Symmetry can hold a geometry on a ridge, where no force shows the way down.
            on_ridge = ~uphill & (curvatures < -_SOFTEST / 4)
            if not on_ridge.any():
                return positions, True
            lengths[on_ridge] = _LONGEST_MOVE
        move = modes @ lengths
        reach = (
            reach / 2
            if move @ last < -0.5 * np.linalg.norm(move) * np.linalg.norm(last)
            else min(1.3 * reach, _LONGEST_MOVE)
        )
        last = _limited(move, reach)
        positions[free] += last.reshape(-1, 3)
    return positions, False


def vibrations(system: System, positions: np.ndarray) -> np.ndarray:
    """The quanta ħω of the harmonic modes in eV, in rising order; an imaginary one is negative."""
    return normal_modes(system, positions)[0]


def normal_modes(system: System, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Those quanta (V,), and each mode's move (V, F, 3) of the free atoms, of mass-weighted length 1."""
    masses, free = system.atoms.get_masses(), system.free
    curvatures, modes = _free_modes(system, system.free_hessian(positions), positions, masses)
    return _quanta(curvatures), modes.T.reshape(-1, free.sum(), 3) / np.sqrt(masses[free])[:, None]


def quanta_of(hessian: np.ndarray, positions: np.ndarray, masses: np.ndarray) -> np.ndarray:
    """Those quanta (V,) of a free molecule with this Hessian (3N, 3N)."""
    return _quanta(curvatures_and_modes(hessian, positions, masses)[0])


def _quanta(curvatures: np.ndarray) -> np.ndarray:
    return _QUANTUM * np.sign(curvatures) * np.sqrt(np.abs(curvatures))


def descend(
    system: System, saddle: np.ndarray, side: int, steps: int = 150, limit: float = LOST
) -> np.ndarray:
    """The mass-weighted path of steepest descent (P, N, 3) from a saddle to a minimum, on side 1 or -1.

    Each step follows the descent exactly on the local quadratic surface.
    """
    masses = system.atoms.get_masses()
    roots = np.repeat(np.sqrt(masses), 3)
    hessian, (limit,) = _FollowedHessian(system), _limits(system, saddle[None], limit)
    away = curvatures_and_modes(system.hessian(saddle), saddle, masses)[1][:, 0] / roots
    path = [saddle + (side * _PATH_STEP / 2 * away / np.abs(away).max()).reshape(-1, 3)]
    times = np.geomspace(1e-3, 1e4, 60)[:, None]
    for _ in range(steps):
        if (forces := _forces_within(system, path[-1], limit)) is None:
            return np.array(path)
        curvatures, modes = curvatures_and_modes(hessian.at(path[-1], forces), path[-1], masses)
        if np.abs(forces).max() < _FLAT_FORCE and curvatures[0] > -_SOFTEST / masses.mean():
            break
        growth = -np.expm1(np.minimum(-curvatures * times, 50)) / curvatures
        moves = (growth * (forces / roots @ modes)) @ modes.T / roots
        fitting = max(int((np.maximum.accumulate(np.abs(moves).max(axis=1)) <= _PATH_STEP).sum()), 1)
        path.append(path[-1] + moves[fitting - 1].reshape(-1, 3))
    return np.array([*path, relax(system, path[-1][None], limit=limit)[0]])


def _limits(system: System, starts: np.ndarray, limit: float) -> np.ndarray:
    """The uncertainties (n,) beyond which searches from some geometries (n, N, 3) end."""
    return np.fmax(limit, _LEEWAY * system.uncertainty(starts))


def _is_sure(prediction: Prediction, limits: np.ndarray | float, free: np.ndarray) -> np.ndarray:
    """Whether a search may go on from each of n geometries; never from one with a NaN."""
    forces = np.abs(prediction.forces[:, free]).max(axis=(1, 2))
    return prediction.largest_uncertainty <= np.maximum(limits, forces / _PLAIN_SLOPE)


def _forces_within(system: System, positions: np.ndarray, limit: float) -> np.ndarray | None:
    """The free atoms' forces (3F,) at positions (N, 3), if the model is sure enough of them."""
    prediction = system.predict(positions[None], uncertainty=True)
    free = system.free
    return prediction.forces[0, free].ravel() if _is_sure(prediction, limit, free)[0] else None


class _FollowedHessian:
    """The Hessian along a path. The exact one costs dozens of steps, so Bofill's update fills in between."""

    def __init__(self, system: System) -> None:
        self._system, self._free = system, system.free
        # By differences, the exact one costs six steps for each free atom.
        self._age = self._oldest = _EXACT_EVERY * (4 if system.model.domain.keeps_cell else 1)

    def at(self, positions: np.ndarray, forces: np.ndarray, exact: bool = False) -> np.ndarray:
        """(3F, 3F) at the next positions (N, 3), whose free atoms' forces (3F,) are given."""
        if exact or self._age == self._oldest:
            self._matrix, self._age = self._system.free_hessian(positions), 0
        else:
            move = positions[self._free].ravel() - self._positions
            miss = self._forces - forces - self._matrix @ move
            along, length = miss @ move, move @ move + 1e-30
            share = along / (length * (miss @ miss) + 1e-30)
            mixed = np.outer(miss, move) / length
            powell = mixed + mixed.T - along * np.outer(move, move) / length**2
            self._matrix = self._matrix + share * np.outer(miss, miss) + (1 - share * along) * powell
        self._positions: np.ndarray = positions[self._free].flatten()
        self._forces: np.ndarray = forces
        self._age += 1
        return self._matrix


def curvatures_and_modes(
    hessian: np.ndarray, positions: np.ndarray, masses: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The curvatures (V,) in rising order and their mass-weighted modes (3N, V), without rigid motion."""
    return _modes_without(rigid_motions(masses, positions), hessian, masses)


def _free_modes(
    system: System, hessian: np.ndarray, positions: np.ndarray, masses: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The same (3F, V) for its free atoms. A cell forbids turning, and a fixed atom all that moves it."""
    rigid, free = rigid_motions(masses, positions, system.is_periodic), system.free
    if not free.all():
        rows = np.repeat(free, 3)
        rigid = rigid[rows] @ null_space(rigid[~rows].T @ rigid[~rows], rcond=1e-10)
    return _modes_without(rigid, hessian, masses[free])


def _modes_without(
    rigid: np.ndarray, hessian: np.ndarray, masses: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    internal = np.linalg.qr(rigid, mode="complete")[0][:, rigid.shape[1] :]
    weighted = internal / np.repeat(np.sqrt(masses), 3)[:, None]
    curvatures, modes = np.linalg.eigh(weighted.T @ hessian @ weighted)
    return curvatures, internal @ modes


def _limited(moves: np.ndarray, longest: np.ndarray | float) -> np.ndarray:
    return moves * (longest / np.maximum(np.abs(moves).max(axis=-1, keepdims=True), longest))
