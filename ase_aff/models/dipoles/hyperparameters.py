"""The dipole's hyperparameters as a starting guess plus shared corrections, as in eq. 9."""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import cho_solve, lapack
from scipy.sparse import hstack

from ase_aff.models.ascent import membership
from ase_aff.models.dipoles.basis import Basis
from ase_aff.models.dipoles.kernel import Inputs, SiteKernel, factorised, gradient

# One rational quadratic starts nearly linear, and the other at about the spread of the data.
_SPREADS, _SHARES = np.array([0.03, 0.5]), np.array([3.0, 0.02])
_FADING = 0.6  # of a feature's λ, for each bond to its nearest and to its furthest atom
_AMPLITUDE = 0.1  # of an arm's coefficient, over the square of the dipoles' size
_NOISE, _NOISE_FLOOR = 0.02, 3e-6  # as shares of that size
# Of what all sites share, what they share by kind, what one site has, and what one number has.
_PRECISIONS, _RATES = [0.02, 0.1, 0.2, 0.2], [1.0, 0.7, 0.5, 0.5]


class Hyperparameters:
    """The map from corrections to each site's kernel and the noise, for dipoles of some `size` in e·Å.

    Attributes:
        rates: (corrections,) the relative learning rate of each. The last is that of the log noise.
    """

    def __init__(self, basis: Basis, inputs: Inputs, size: float) -> None:
        starts: list[np.ndarray] = []
        keys: list[tuple[object, ...]] = []
        self._shapes = []
        for number, (site, (features, _)) in enumerate(zip(basis.sites, inputs.views, strict=True)):
            weights, variances = _FADING ** site.feature_kinds[:, 1:].sum(axis=1), features.var(axis=(0, 1))
            relevances = (
                _SPREADS[:, None] * weights / weights.sum() / (variances + 0.3 * np.median(variances) + 1e-8)
            )
            own = [relevances, _SHARES, np.full(len(site.arm_kinds), _AMPLITUDE * size**2)]
            starts += [one.ravel() for one in own]
            self._shapes.append([one.shape for one in own])
            keys += [
                (("λ", part), ("λ", part, *kind), ("λ", number, part), ("λ", number, feature))
                for part in range(len(_SHARES))
                for feature, kind in enumerate(site.feature_kinds.tolist())
            ]
            keys += [
                (("share", part), ("share",), ("share", number), ("share", number, part))
                for part in range(len(_SHARES))
            ]
            keys += [
                ("arm", ("arm", *kind), ("arm", number), ("arm", number, arm))
                for arm, kind in enumerate(site.arm_kinds.tolist())
            ]
        self._start, self._size = np.log(np.concatenate(starts)), size
        parts = [membership(_numbered(labels)) for labels in zip(*keys, strict=True)]
        self._effects, sizes = hstack(parts).tocsr(), [part.shape[1] for part in parts]
        self._precisions = np.r_[np.repeat(_PRECISIONS, sizes), 0]
        self.rates = np.r_[np.repeat(_RATES, sizes), 2]

    def kernels(self, corrections: np.ndarray) -> tuple[list[SiteKernel], float]:
        """Each site's, and the noise in e·Å."""
        values, kernels = np.exp(self._start + self._effects @ corrections[:-1]), []
        for shapes in self._shapes:
            *own, values = np.split(values, np.cumsum([np.prod(shape) for shape in shapes]))
            kernels.append(SiteKernel(*map(np.reshape, own, shapes)))
        return kernels, self._size * float(np.hypot(_NOISE_FLOOR, _NOISE * np.exp(corrections[-1])))

    def noisier(self, corrections: np.ndarray) -> np.ndarray:
        """Four times the noise, for when rounding has broken a Cholesky factor."""
        return np.r_[corrections[:-1], np.log(4 * self.kernels(corrections)[1] / self._size / _NOISE)]

    def slope(self, corrections: np.ndarray, inputs: Inputs, dipoles: np.ndarray) -> np.ndarray:
        """That of the log posterior, eq. 10 with its trace exact, for dipoles (M, 3)."""
        kernels, noise = self.kernels(corrections)
        factor = factorised(kernels, noise, inputs)
        duals, inverse = cho_solve((factor, False), dipoles.T.ravel()), np.triu(lapack.dpotri(factor)[0])
        weights = (np.outer(duals, duals) - inverse - np.triu(inverse, 1).T) / 2
        parts = (gradient(kernel, view, weights) for kernel, view in zip(kernels, inputs.views, strict=True))
        by_value = np.concatenate([one.ravel() for part in parts for one in vars(part).values()])
        by_noise = 2 * np.trace(weights) * (noise**2 - (self._size * _NOISE_FLOOR) ** 2)
        return np.r_[by_value @ self._effects, by_noise] - self._precisions * corrections


def _numbered(keys: Sequence[object]) -> np.ndarray:
    numbers: dict[object, int] = {}
    return np.array([numbers.setdefault(key, len(numbers)) for key in keys])
