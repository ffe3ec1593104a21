"""Gaussian priors on groups of unknowns, whose precisions MacKay's updates of the evidence set, eq. 25."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import sparse
from scipy.linalg import helmert

from ase_aff.models.local.basis import Basis


@dataclass(frozen=True, eq=False)
class Prior:
    """On P unknowns. What all the elements share is apart from how they differ, so each learns from all.

    Attributes:
        rotation: (P, P) orthogonal, from the unknowns to their means over elements and their contrasts.
        groups: (P,) the group of each of those.
        precisions: (groups,)
    """

    rotation: sparse.csr_array
    groups: np.ndarray
    precisions: np.ndarray

    @classmethod
    def of_weights(cls, basis: Basis) -> Self:
        rotation, differs = _contrasts(basis.n_elements)
        orders = 2 * np.arange(basis.n_radial // 2 + 1).repeat(2)[: basis.n_radial]
        pair_groups = basis.invariants.groups.max() + 1 + np.add.outer(differs, orders).ravel()
        of_site = sparse.block_diag(
            [sparse.eye_array(len(basis.invariants)), sparse.kron(rotation, sparse.eye_array(basis.n_radial))]
        )
        groups = np.add.outer(differs, 2 * np.r_[basis.invariants.groups, pair_groups])
        return cls._of(sparse.kron(rotation, of_site), groups, 1.0)

    @classmethod
    def of_mixing(cls, basis: Basis) -> Self:
        rotation, differs = _contrasts(basis.n_elements)
        counts = basis.invariants.counts
        degrees = np.arange(len(counts)).repeat(counts)
        shape = 2, 2, basis.n_radial, len(counts)
        groups = np.ravel_multi_index(
            np.ix_(differs, differs, np.arange(basis.n_radial) // 2, degrees), shape
        )
        whole = sparse.kron(np.kron(rotation, rotation), sparse.eye_array(basis.n_radial * len(degrees)))
        return cls._of(whole, groups, 100.0)

    @classmethod
    def _of(cls, rotation: sparse.sparray, groups: np.ndarray, precision: float) -> Self:
        kinds, groups = np.unique(groups.ravel(), return_inverse=True)
        return cls(sparse.csr_array(rotation), groups, np.full(len(kinds), precision))

    @property
    def matrix(self) -> sparse.coo_array:
        """The precision (P, P) of the unknowns themselves."""
        return (self.rotation.T @ sparse.diags_array(self.precisions[self.groups]) @ self.rotation).tocoo()

    def penalty(self, values: np.ndarray) -> float:
        """Twice the negative logarithm, but for a constant."""
        return float(self.precisions[self.groups] @ (self.rotation @ values) ** 2)

    def updated(self, values: np.ndarray, root: np.ndarray) -> tuple[Self, float]:
        """One update from the posterior's mean (P,) and a root (any, P) of its covariance.

        Also returns how many unknowns the data determine.
        """
        variances = sum(
            np.square(self.rotation @ root[first : first + 256].T).sum(axis=1)
            for first in range(0, len(root), 256)
        )
        determined = np.bincount(self.groups, np.clip(1 - self.precisions[self.groups] * variances, 0, 1))
        squares = np.bincount(self.groups, (self.rotation @ values) ** 2)
        # Half an unknown at the old precision keeps a group that the data say little of from running away.
        precisions = (determined + 0.5) / (squares + 0.5 / self.precisions)
        return replace(self, precisions=precisions), float(determined.sum())


def _contrasts(n_elements: int) -> tuple[np.ndarray, np.ndarray]:
    """An orthogonal matrix (E, E) whose first row is the mean, and whether (E,) each row is another."""
    return helmert(n_elements, full=True), np.minimum(np.arange(n_elements), 1)
