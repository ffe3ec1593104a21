"""The conservative GP written plainly in NumPy, as the yardstick for every fast path.

Equation numbers are those of docs/methods.md, and the words those of `ase_aff.models.conservative`.
"""

import numpy as np
from scipy.linalg import block_diag, null_space

from ase_aff.molecule.features import ANGLE, DISTANCE, MIRRORED_TWIST, TORSION, TWIST


def primitive_value(kind, points):
    bonds = np.diff(points, axis=0)
    lengths = np.sqrt((bonds**2).sum(axis=1))
    units = bonds / lengths[:, None]
    if kind == DISTANCE:
        return 1 / lengths[0]
    if kind == ANGLE:
        return -units[0] @ units[1]
    if kind == TORSION:
        return np.cross(units[0], units[1]) @ np.cross(units[1], units[2])
    return {TWIST: 1, MIRRORED_TWIST: -1}[kind] * np.linalg.det(units)


def feature_values(features, positions):
    parts = np.array(
        [primitive_value(row[0], positions[row[1:][row[1:] >= 0]]) for row in features.primitives]
    )
    return np.array([parts[features.owners == owner].mean() for owner in range(len(features))])


def describe(features, frames):
    """Values and dense Jacobians, which a test checks against the formulas above."""
    values, entries = features.evaluate(frames)
    jacobians = np.zeros((len(frames), len(features), *frames.shape[1:]))
    owners = np.repeat(np.arange(len(features)), np.diff(features.entry_starts))
    np.add.at(jacobians, (slice(None), owners, features.entry_atoms), entries)
    return values, jacobians.reshape(len(frames), len(features), -1)


def covariance(kernel, frames_a, frames_b):
    """Eq. 2 to 4, between (gradient, energy) of every frame of a and b, summing all copies on both sides."""
    (x_a, jacobians_a), (x_b, jacobians_b) = (
        describe(kernel.structure.features, f) for f in (frames_a, frames_b)
    )
    size = frames_a[0].size + 1
    result = np.zeros((len(x_a), size, len(x_b), size))
    for term, relevances, amplitude in zip(
        kernel.structure.terms, kernel.term_relevances, kernel.amplitudes, strict=True
    ):
        amplitude = amplitude * term.n_representatives / len(term.copies)
        for copy_a in term.copies:
            for copy_b in term.copies:
                delta = x_a[:, None, copy_a] - x_b[None, :, copy_b]
                j_a, j_b = jacobians_a[:, copy_a], jacobians_b[:, copy_b]
                u = 1 / (1 + delta**2 @ relevances / 2)
                v_a = np.einsum("abf,afi->aib", relevances * delta, j_a)
                v_b = np.einsum("abf,bfj->abj", relevances * delta, j_b)
                overlap = np.tensordot(j_a * relevances[:, None], j_b, axes=(1, 1))
                spread = u[:, None, :, None]
                result[:, :-1, :, :-1] += (
                    amplitude * spread**2 * (overlap - 2 * spread * v_a[..., None] * v_b[:, None])
                )
                result[:, :-1, :, -1] -= amplitude * u[:, None] ** 2 * v_a
                result[:, -1, :, :-1] += amplitude * u[..., None] ** 2 * v_b
                result[:, -1, :, -1] += amplitude * u
    return result.reshape(len(x_a) * size, -1)


class DenseGP:
    """Eq. 5, for forces in an orthonormal basis without rigid motions, and energies less `mean`."""

    def __init__(self, kernel, data, mean):
        self.kernel, self.positions = kernel, data.positions
        bases, noises = [], []
        for positions, energy, has_forces in zip(data.positions, data.energies, data.has_forces, strict=True):
            rigid = [np.tile(axis, len(positions)) for axis in np.eye(3)]
            rigid += [np.cross(axis, positions).ravel() for axis in np.eye(3)]
            internal, known = null_space(np.array(rigid)), int(np.isfinite(energy))
            internal = internal if has_forces else internal[:, :0]
            bases.append(block_diag(internal, np.ones((1, known))))
            noises += [kernel.force_noise] * internal.shape[1] + [kernel.energy_noise] * known
        self.basis = block_diag(*bases)
        labels = np.nan_to_num(np.column_stack([-data.forces.reshape(len(data), -1), data.energies - mean]))
        self.labels = self.basis.T @ labels.ravel()
        prior = covariance(kernel, data.positions, data.positions)
        self.matrix = self.basis.T @ prior @ self.basis + np.diag(np.square(noises))
        self.duals = np.linalg.solve(self.matrix, self.labels)

    def predict(self, frames):
        """Eq. 6 and 7, as rows of gradient then energy."""
        return (covariance(self.kernel, frames, self.positions) @ self.basis @ self.duals).reshape(
            len(frames), -1
        )

    def log_likelihood(self):
        return -(self.labels @ self.duals + np.linalg.slogdet(self.matrix)[1]) / 2


def conditional_variance(relevances, inducing_points, query):
    """Eq. 15: the variance of a unit-amplitude GP at `query`, given its values at `inducing_points`."""

    def correlation(a, b):
        return 1 / (1 + (a[:, None] - b) ** 2 @ relevances / 2)

    cross = correlation(inducing_points, query[None])[:, 0]
    return 1 - cross @ np.linalg.solve(correlation(inducing_points, inducing_points), cross)
