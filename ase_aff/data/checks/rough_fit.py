"""A rough force field, linear and fitted to the forces alone in about a second, to hold the labels against.

It is a sum of polynomials, each in one inverse distance, angle or torsion. It is too stiff to follow one
wrong frame, and it never sees an energy. Being a Bayesian fit, it knows which differences in energy the
forces leave open, such as that between two conformers with no frames between them.
"""

from dataclasses import dataclass
from itertools import combinations, permutations

import numpy as np
from scipy import sparse
from scipy.linalg import cho_solve, cholesky, solve_triangular
from scipy.sparse.csgraph import shortest_path
from scipy.spatial.distance import cdist

from ase_aff.data.checks.bonding import Bonding
from ase_aff.data.checks.finding import GROUP, MANY_FRAMES
from ase_aff.data.dataset import Stack
from ase_aff.molecule.bonds import bonded_fraction
from ase_aff.molecule.features import ANGLE, DISTANCE, TORSION, Features, Primitive
from ase_aff.molecule.thresholds import OFTEN

_POWERS = np.arange(1, 5)
# How large each power's coefficient may be, for energies in eV and lengths in Å.
_PRIOR_SIZES = {DISTANCE: (5, 50, 200, 500), ANGLE: (2, 3, 2, 2), TORSION: (0.3, 0.3, 0.1, 0.1)}
# As shares of the forces: what so rough a form misses, and the least misfit that any frame is credited with,
# so that a frame which happens to fit exactly does not outweigh the rest.
_RELATIVE_NOISE, _LEAST_NOISE = 0.15, 0.02
_FITTED_COMPONENTS = 10_000  # of the forces, to bound the time
_EVALUATED_FEATURES = 200_000  # at once, to bound the memory
_REFITTED = 0.2  # the worst frames that join the second fit, as a share of those in the first
_DRAWS = 64  # from the posterior, which give its standard deviations to a tenth
_STEP = 0.5  # in Å: the forces that it misses do work between two frames, over about this length
# Across empty space, beyond this many spacings of the frames, its form is wrong in ways that the posterior
# cannot know. The errors then grow faster, up to this many times the posterior's.
_REACH, _OVERCONFIDENCE = 2, 6
_BOND_ERROR = 1.0  # in eV, for each bond made or broken, since it keeps one set of bonds
_JITTER = 1e-10  # keeps the normal equations positive definite in floating point
# In bonds. Atoms within a torsion feel each other's surroundings, and beyond _FAR only their elements count.
_NEAR, _FAR = 3, 5
# A metal atom with more neighbours than an octahedron's has no fixed angles between them.
_MOST_NEIGHBOURS = 6


@dataclass(frozen=True)
class RoughFit:
    energies: np.ndarray  # (frames,), up to a constant
    other_energies: np.ndarray  # (frames, 2), from two fits that share no frame
    deviations: np.ndarray  # (frames, draws), of the energies of other fits that the forces allow as well
    spacing: float  # in eV: their standard deviation between a typical frame and its neighbours
    force_sizes: np.ndarray  # (frames,), root mean squares of the labels,
    own_sizes: np.ndarray  # of the rough fit's forces,
    misfits: np.ndarray  # and of their differences
    bonding: Bonding  # which says where the rough fit is not to be trusted

    @property
    def unexplained(self) -> float:
        """The typical misfit as a share of the typical forces."""
        return float(np.median(self.misfits) / np.median(self.force_sizes[self.force_sizes > 0]))

    def errors(self, frames: np.ndarray, others: np.ndarray) -> np.ndarray:
        """Standard errors (frames, others) in eV of its differences in energy between those frames."""
        undetermined = _spreads(self.deviations[frames], self.deviations[others])
        undetermined *= np.clip(undetermined / (_REACH * self.spacing), 1, _OVERCONFIDENCE)
        missed = _STEP * np.hypot(self.misfits[frames, None], self.misfits[others])
        reacted = _BOND_ERROR * self.bonding.changes(frames, others)
        return np.sqrt(undetermined**2 + missed**2 + reacted**2)


def rough_fit(data: Stack, force_scale: float) -> RoughFit:
    """`force_scale` is how many times larger the forces seem than they would be in eV/Å."""
    budget = max(MANY_FRAMES, _FITTED_COMPONENTS // data.forces[0].size)
    chosen = np.unique(np.linspace(0, len(data) - 1, budget).astype(int))
    basis = _Basis(data.numbers, data.positions[chosen])
    sizes = _rms(data.forces)
    typical = np.median(sizes[sizes > 0])
    ridge = (force_scale * basis.prior_sizes.ravel()) ** -2
    normals = np.random.default_rng(0).normal(size=(len(ridge), _DRAWS))

    # Frames count less the worse they fit. The worst join the second fit, so that rare shapes are learnt.
    scales = _RELATIVE_NOISE * np.hypot(typical, sizes)
    for _ in range(2):
        halves = [
            basis.normal_equations(data.take(half), scales[half]) for half in (chosen[::2], chosen[1::2])
        ]
        systems = [(halves[0][0] + halves[1][0], halves[0][1] + halves[1][1]), *halves]
        factors = [_factor(matrix + np.diag(ridge)) for matrix, _ in systems]
        fits = [
            cho_solve((factor, False), target) for factor, (_, target) in zip(factors, systems, strict=True)
        ]
        energies, forces = basis.evaluate(
            data.positions, np.column_stack([*fits, solve_triangular(factors[0], normals)])
        )
        misfits = _rms(forces - data.forces)
        scales = np.hypot(np.median(misfits) + _LEAST_NOISE * typical, misfits)
        chosen = np.union1d(chosen, np.argsort(-misfits)[: int(_REFITTED * budget)])
    deviations = energies[:, 3:]
    nearest = np.sort(_spreads(deviations[chosen], deviations[chosen]))[:, min(GROUP, len(chosen) - 1)]
    return RoughFit(
        energies[:, 0],
        energies[:, 1:3],
        deviations,
        float(np.median(nearest)) + _JITTER,
        sizes,
        _rms(forces),
        misfits,
        Bonding.of(data.numbers, data.positions),
    )


def _spreads(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Standard deviations (n, m) of the differences between deviations (n, draws) and (m, draws)."""
    return cdist(first, second) / np.sqrt(_DRAWS)


def _rms(forces: np.ndarray) -> np.ndarray:
    return np.sqrt(np.square(forces).mean(axis=(1, 2)))


def _factor(matrix: np.ndarray) -> np.ndarray:
    return cholesky(matrix + _JITTER * np.diag(np.diag(matrix)))


class _Basis:
    """Powers of each feature about its usual value, with one set of coefficients for each kind of feature."""

    def __init__(self, numbers: np.ndarray, positions: np.ndarray) -> None:
        primitives, self._kinds = _primitives(numbers, bonded_fraction(numbers, positions) > OFTEN)
        self._features = Features.from_list([(primitive,) for primitive in primitives])
        n_kinds = self._kinds.max() + 1
        self.prior_sizes = np.zeros((n_kinds, len(_POWERS)))
        self.prior_sizes[self._kinds] = [_PRIOR_SIZES[primitive[0]] for primitive in primitives]
        usual = np.median(self._features.evaluate(positions)[0], axis=0)
        self._centres = (np.bincount(self._kinds, usual) / np.bincount(self._kinds))[self._kinds]
        self._owners = np.repeat(np.arange(len(primitives)), np.diff(self._features.entry_starts))
        # Sums the Jacobian's entries by atom and kind.
        rows = self._features.entry_atoms * n_kinds + self._kinds[self._owners]
        self._gather = sparse.csr_array(
            (np.ones(len(rows)), (rows, np.arange(len(rows)))), shape=(len(numbers) * n_kinds, len(rows))
        )

    def normal_equations(self, data: Stack, scales: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        _, slopes, jacobian = self._terms(data.positions)
        entries = np.einsum("nex,nep,n->enxp", jacobian, slopes[:, self._owners], -1 / scales)
        design = self._gather @ entries.reshape(len(entries), -1)
        design = design.reshape(len(data.numbers), -1, *entries.shape[1:]).transpose(2, 0, 3, 1, 4)
        design = design.reshape(data.forces.size, -1)
        return design.T @ design, design.T @ (data.forces / scales[:, None, None]).ravel()

    def evaluate(self, positions: np.ndarray, coefficients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The energies (frames, columns) of each column of coefficients, and the first column's forces."""
        by_feature = coefficients.reshape(*self.prior_sizes.shape, -1)[self._kinds]
        energies, forces = [], []
        for chunk in np.array_split(positions, 1 + len(positions) * len(by_feature) // _EVALUATED_FEATURES):
            powers, slopes, jacobian = self._terms(chunk)
            energies.append(np.tensordot(powers, by_feature, axes=2))
            pulls = np.einsum("nfp,fp->nf", slopes, -by_feature[:, :, 0], order="C")
            forces.append(self._features.to_atoms(jacobian, pulls, positions.shape[1]))
        return np.concatenate(energies), np.concatenate(forces)

    def _terms(self, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The powers (frames, features, powers), their slopes, and the features' Jacobian."""
        values, jacobian = self._features.evaluate(positions)
        shifted = values - self._centres
        lower = np.vander(shifted.ravel(), len(_POWERS), increasing=True).reshape(*shifted.shape, -1)
        return lower * shifted[..., None], lower * _POWERS, jacobian


def _primitives(numbers: np.ndarray, bonded: np.ndarray) -> tuple[list[Primitive], np.ndarray]:
    """Every distance, angle and torsion, and its kind. Stiffer ones are sorted into finer kinds."""
    elements = np.unique(numbers, return_inverse=True)[1]
    coarse = _refine(elements, bonded)
    fine = _refine(coarse, bonded)
    apart = np.minimum(shortest_path(bonded, directed=False, unweighted=True), _FAR).astype(int)
    neighbours = [np.flatnonzero(row).tolist() for row in bonded]
    keys: dict[Primitive, tuple] = {}

    def add(kind: int, atoms: tuple[int, ...], colours: np.ndarray, detail: int = 0) -> None:
        along = colours[list(atoms)].tolist()
        keys[(kind, *atoms)] = (kind, detail, *min(along, along[::-1]))

    for i, j in combinations(range(len(numbers)), 2):
        colours = fine if apart[i, j] == 1 else coarse if apart[i, j] <= _NEAR else elements
        add(DISTANCE, (i, j), colours, apart[i, j])
    for j, around in enumerate(neighbours):
        if len(around) <= _MOST_NEIGHBOURS:
            for i, k in combinations(around, 2):
                add(ANGLE, (i, j, k), fine)
            for i, k in permutations(around, 2):
                has_torsions = j < k and len(neighbours[k]) <= _MOST_NEIGHBOURS
                for m in neighbours[k]:
                    if has_torsions and m not in (i, j):
                        add(TORSION, (i, j, k, m), coarse)
    kinds: dict[tuple, int] = {}
    return list(keys), np.array([kinds.setdefault(key, len(kinds)) for key in keys.values()])


def _refine(colours: np.ndarray, bonded: np.ndarray) -> np.ndarray:
    around = np.column_stack([colours, bonded @ np.eye(colours.max() + 1)[colours]])
    return np.unique(around, axis=0, return_inverse=True)[1].ravel()
