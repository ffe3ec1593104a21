"""The paper's equations, written out densely and slowly. Nothing here uses the package."""

from dataclasses import dataclass
from itertools import combinations, product

import numpy as np


def descriptor(x):
    """Eq. 2."""
    return np.array([1 / np.linalg.norm(x[i] - x[j]) for i, j in combinations(range(len(x)), 2)])


def descriptor_jacobian(x, permutation):
    """Eq. A1: the derivatives (pairs, 3N) of the permuted frame's descriptor by the frame's own positions."""
    rows = []
    for p, q in combinations(permutation, 2):
        row = np.zeros_like(x)
        row[q] = (x[p] - x[q]) / np.linalg.norm(x[p] - x[q]) ** 3
        row[p] = -row[q]
        rows.append(row.ravel())
    return np.array(rows)


@dataclass
class DenseKernel:
    name: str
    gamma: float
    group: np.ndarray

    def blocks(self, a, b):
        """Eq. 4, with its double sum: K, its gradient by a (3N,), and its Hessian by a and b (3N, 3N)."""
        images_a, images_b = (
            [(descriptor(x[p]), descriptor_jacobian(x, p)) for p in self.group] for x in (a, b)
        )
        terms = []
        for (d_a, j_a), (d_b, j_b) in product(images_a, images_b):
            value, gradient, hessian = self._plain(d_a - d_b)
            terms.append((value, j_a.T @ gradient, j_a.T @ hessian @ j_b))
        return tuple(np.mean(part, axis=0) for part in zip(*terms, strict=True))

    def matrices(self, first, second):
        """K (a, b), J (a 3N, b) and R (a 3N, b 3N) between two lists of frames."""
        blocks = [[self.blocks(a, b) for b in second] for a in first]
        return (
            np.array([[k for k, _, _ in row] for row in blocks]),
            np.block([[j[:, None] for _, j, _ in row] for row in blocks]),
            np.block([[r for _, _, r in row] for row in blocks]),
        )

    def _plain(self, delta):
        d, g, eye, outer = np.linalg.norm(delta), self.gamma, np.eye(len(delta)), np.outer(delta, delta)
        if self.name == "gaussian":
            k = np.exp(-(d**2) / (2 * g**2))
            return k, -k * delta / g**2, k * (eye / g**2 - outer / g**4)
        decay = np.exp(-np.sqrt(5) * d / g)
        p, q = (1 + np.sqrt(5) * d / g) * decay, 5 * decay / g**2
        k = (1 + np.sqrt(5) * d / g + 5 * d**2 / (3 * g**2)) * decay
        return k, -5 / (3 * g**2) * p * delta, 5 / (3 * g**2) * (p * eye - q * outer)


def rows_of(atoms, n_atoms, n_frames):
    """Where some atoms' force components lie among those of several frames."""
    return np.array([3 * (m * n_atoms + i) + x for m in range(n_frames) for i in atoms for x in range(3)])


def force_process(kernel, nugget, positions, forces, pe_sets, query):
    """The predictive mean (3N,) and covariance (3N, 3N) of the forces, one PE set at a time."""
    n_frames, n_atoms, _ = positions.shape
    train, cross = kernel.matrices(positions, positions)[2], kernel.matrices(positions, [query])[2]
    own = kernel.blocks(query, query)[2]
    mean, covariance = np.zeros(3 * n_atoms), np.zeros_like(own)
    for atoms in pe_sets:
        rows, here = rows_of(atoms, n_atoms, n_frames), rows_of(atoms, n_atoms, 1)
        inverse = np.linalg.inv(train[np.ix_(rows, rows)] + nugget * np.eye(len(rows)))
        labels, r = forces.ravel()[rows], cross[np.ix_(rows, here)]
        variance = labels @ inverse @ labels / len(rows)
        mean[here] = r.T @ inverse @ labels
        covariance[np.ix_(here, here)] = variance * (own[np.ix_(here, here)] - r.T @ inverse @ r)
    return mean, covariance


def mean_and_variance(a, energies):
    inverse, ones = np.linalg.inv(a), np.ones(len(a))
    mean = ones @ inverse @ energies / (ones @ inverse @ ones)
    return mean, (energies - mean) @ inverse @ (energies - mean) / len(a)


def energy_process(kernel, nugget, positions, energies, queries, forces, parameters=None):
    """Appendix C for one batch of queries, inverting the whole of Σ_sub."""
    k_train = kernel.matrices(positions, positions)[0]
    k_cross, j_cross, _ = kernel.matrices(queries, positions)
    k_own, j_own, r_own = kernel.matrices(queries, queries)
    mean, variance = parameters or mean_and_variance(k_train + nugget * np.eye(len(k_train)), energies)
    sigma = np.block([[k_train, -j_cross.T], [-j_cross, r_own]])
    weights = np.hstack([k_cross, -j_own.T]) @ np.linalg.inv(sigma + nugget * np.eye(len(sigma)))
    remaining = k_own - weights @ np.hstack([k_cross, -j_own.T]).T
    return mean + weights @ np.append(energies - mean, forces), np.sqrt(variance * remaining.diagonal())
