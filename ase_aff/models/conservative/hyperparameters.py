"""The kernel's numbers as a starting guess plus sums of shared corrections, so scarce data goes far."""

from copy import copy
from typing import Self

import numpy as np
from scipy.sparse import csr_array, hstack

from ase_aff.models.ascent import membership
from ase_aff.models.conservative.covariance import make_plan
from ase_aff.models.conservative.derivatives import Gradient
from ase_aff.models.conservative.kernel import Kernel, KernelStructure, Term
from ase_aff.models.conservative.pruning import pruned, worth_keeping
from ase_aff.models.conservative.terms import FAMILIES
from ase_aff.molecule.features import CONTACT, DISTANCE
from ase_aff.molecule.structure import Molecule
from ase_aff.molecule.symmetry import orbit_labels

# On 1 / length scale at the start, by kind of primitive.
_KIND_FACTORS = np.array([1.0, 0.3, 0.2, 0.3, 0.3, 1.0, 0.5, 0.5])
_LENGTH_SCALE = 15.0  # at the start, in spreads of the data
_LEAST_SPREAD = 1e-3
_NOISES = np.array([0.009, 0.003])  # eV/Å, eV
_NOISE_FLOORS = np.array([3e-4, 1e-4])  # below these, rounding breaks the Cholesky factor
_PRECISION = 0.25  # of the Gaussian prior on what is not shared by a whole family


class Hyperparameters:
    """The map of eq. 9 from a vector of *corrections* to a kernel, starting from the spread of values (M, F).

    log amplitude = start + family + term, less the family and term parts of log λ, so that a length scale
    can move without changing the size of the forces. The corrections end with those of the two log noises.

    Attributes:
        plan: How to fill K for its structure.
        rates: (corrections,) the relative learning rate of each.
        precisions: (corrections,) that of each one's Gaussian prior about zero, or 0 for no prior.
    """

    def __init__(self, molecule: Molecule, structure: KernelStructure, values: np.ndarray) -> None:
        self.structure, self.plan = structure, make_plan(structure)
        terms = structure.terms
        kind, first, second = structure.features.primitives[
            np.searchsorted(structure.features.owners, np.arange(len(structure.features))), :3
        ].T
        # A mean of contacts stands for their sum, and varies less.
        factors = _KIND_FACTORS[kind] ** 2 * np.where(
            kind >= CONTACT, np.bincount(structure.features.owners), 1
        )
        self._log_relevances, self._log_amplitudes = (
            np.concatenate(parts)
            for parts in zip(*(_start(term, values, factors) for term in terms), strict=True)
        )

        family = np.unique([term.family for term in terms], return_inverse=True)[1]
        term_of = np.repeat(np.arange(len(terms)), [term.size for term in terms])
        feature_of = np.concatenate([term.copies[0] for term in terms])
        # Distances count as five kinds, by how many bonds apart the atoms are.
        kind = np.where(
            kind == DISTANCE, len(_KIND_FACTORS) + np.minimum(molecule.bond_distances[first, second], 5), kind
        )
        orbit = np.arange(len(structure.features))
        for term in terms:
            np.minimum.at(orbit, term.copies, np.broadcast_to(term.copies.min(axis=0), term.copies.shape))
        self._ties = np.concatenate(
            [start + _ties(term) for start, term in zip(structure.relevance_starts, terms, strict=False)]
        )

        by_family, by_term = membership(family), membership(np.arange(len(terms)))
        # Each part: its effect on log λ, its effect on log amplitude, its learning rate and its precision.
        parts = [
            (csr_array((len(term_of), by_family.shape[1])), by_family, 2, 0),
            (csr_array((len(term_of), len(terms))), by_term, 1, _PRECISION),
            (by_family[term_of], -by_family, 1, 0),
            (by_term[term_of], -by_term, 1, _PRECISION),
        ]
        for labels, precision in (
            (family[term_of] * (kind.max() + 1) + kind[feature_of], 0),
            (orbit[feature_of], _PRECISION),
            (self._ties, _PRECISION),
        ):
            members = membership(labels)
            parts.append((members, csr_array((len(terms), members.shape[1])), 1, precision))
        of_relevances, of_amplitudes, rates, precisions = zip(*parts, strict=True)
        sizes = [part.shape[1] for part in of_relevances]
        self._of_relevances = hstack(of_relevances).tocsr()
        self._of_amplitudes = hstack(of_amplitudes).tocsr()
        self._towards_scale = np.r_[np.arange(sum(sizes)) < sizes[0], 0.5, 0.5]
        self.rates = np.r_[np.repeat(rates, sizes), 2, 2]
        self.precisions = np.r_[np.repeat(precisions, sizes), 0, 0]

    def kernel(self, corrections: np.ndarray) -> Kernel:
        force_noise, energy_noise = np.hypot(_NOISE_FLOORS, _NOISES * np.exp(corrections[-2:]))
        return Kernel(
            self.structure,
            np.exp(self._log_relevances + self._of_relevances @ corrections[:-2]),
            np.exp(self._log_amplitudes + self._of_amplitudes @ corrections[:-2]),
            float(force_noise),
            float(energy_noise),
        )

    def pruned(self, scores: np.ndarray, share: float) -> Self:
        """The map from the same corrections to a kernel with only what is `worth_keeping`."""
        fewer, keep = copy(self), worth_keeping(self.structure, self._ties, scores, share)
        fewer.structure, factors = pruned(self.structure, self._ties, keep)
        fewer.plan, fewer._ties, terms = make_plan(fewer.structure), self._ties[keep], factors > 0
        fewer._log_relevances, fewer._of_relevances = self._log_relevances[keep], self._of_relevances[keep]
        fewer._log_amplitudes = self._log_amplitudes[terms] + np.log(factors[terms])
        fewer._of_amplitudes = self._of_amplitudes[terms]
        return fewer

    def scaled(self, corrections: np.ndarray, factor: float) -> np.ndarray:
        """Those for K times a factor, as far as the noise's floor allows."""
        return corrections + np.log(factor) * self._towards_scale

    def noisier(self, corrections: np.ndarray) -> np.ndarray:
        """Twice the noise, for when rounding has broken a Cholesky factor."""
        kernel = self.kernel(corrections)
        return np.r_[
            corrections[:-2], np.log(2 * np.array([kernel.force_noise, kernel.energy_noise]) / _NOISES)
        ]

    def chain(self, corrections: np.ndarray, gradient: Gradient) -> np.ndarray:
        """The same gradient by the corrections (corrections,), through the chain rule."""
        free = np.square(_NOISES * np.exp(corrections[-2:]))
        return np.r_[
            gradient.relevances @ self._of_relevances + gradient.amplitudes @ self._of_amplitudes,
            gradient.noises * free / (free + _NOISE_FLOORS**2),
        ]


def _start(term: Term, values: np.ndarray, factors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A term's log λ (size,) and log amplitude (1,) before any correction."""
    variances = values.var(axis=0)[term.copies].mean(axis=0) + values.mean(axis=0)[term.copies].var(axis=0)
    own = factors[term.copies[0]]
    length_squared = _LENGTH_SCALE**2 * max(2 * own @ variances, _LEAST_SPREAD**2 * term.size)
    amplitude = 0.6 * length_squared * term.n_representatives / len(term.copies)
    family = FAMILIES[term.family]
    return (
        np.log(own / length_squared) + family.relevance_offset,
        np.log([amplitude]) + family.amplitude_offset - family.relevance_offset,
    )


def _ties(term: Term) -> np.ndarray:
    """Label the places in a term that its own symmetry exchanges: they must share λ."""
    first = term.copies[0]
    order = np.argsort(first)
    same_set = term.copies[(np.sort(term.copies, axis=1) == first[order]).all(axis=1)]
    return orbit_labels(order[np.searchsorted(first[order], same_set)], term.size)
