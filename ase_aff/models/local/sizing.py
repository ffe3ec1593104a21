"""The cutoff and the basis that a set of frames can support, and the memory that they take."""

import numpy as np
from ase.data import covalent_radii

from ase_aff.domains.base import Domain
from ase_aff.models.local.basis import Basis
from ase_aff.models.local.examples import Example
from ase_aff.models.local.invariants import CHANNELS, lowest_invariants
from ase_aff.models.local.normal_equations import BATCH_ROWS
from ase_aff.resources import thread_count

_CUTOFFS, _OF_MOLECULES = (6.0, 7.0), 5.0  # Å
_NEIGHBOURS = 40  # within the cutoff, of a typical atom of a periodic frame
_LEAST_RADIUS = 0.55  # Å, since hydrogen's matters well beyond its bonds
_INNERMOST = 0.8  # of the closest approach
_INVARIANTS = (20, 40, 70, 110, 170, 250, 350, 500, 750)  # the sizes of basis to choose from
_LABELS_PER_WEIGHT = 8
_MOST_UNKNOWNS = 5600  # a step's time goes with their square


def choose_cutoff(examples: list[Example]) -> float:
    """In Å: far enough for an atom to have its usual neighbours, in the frames that are periodic."""
    periodic = [example for example in examples if example.pbc is not None and example.pbc.any()]
    if not periodic:
        return _OF_MOLECULES
    reaches = []
    for example in periodic[:: len(periodic) // 50 + 1]:
        distances, wanted = np.sort(example.pairs(_CUTOFFS[1]).distances), _NEIGHBOURS * len(example)
        reaches.append(distances[wanted] if len(distances) > wanted else _CUTOFFS[1])
    return round(max(float(np.median(reaches)), _CUTOFFS[0]), 1)


def choose_basis(numbers: np.ndarray, closest: np.ndarray, cutoff: float, n_labels: int) -> Basis:
    """For these atomic numbers (E,), whose closest approach (E, E) is given in Å."""
    n_invariants, n_radial = _size(len(numbers), n_labels)
    radii = np.maximum(covalent_radii[numbers], _LEAST_RADIUS)
    innermost = _INNERMOST * np.minimum(closest, cutoff)
    return Basis(cutoff, n_radial, np.add.outer(radii, radii), innermost, lowest_invariants(n_invariants))


def _n_unknowns(n_elements: int, n_invariants: int, n_radial: int) -> int:
    n_channels = int(lowest_invariants(n_invariants).counts.sum())
    return n_elements * n_invariants + n_elements**2 * n_radial * (n_channels + 1)


def _size(n_elements: int, n_labels: int) -> tuple[int, int]:
    """The invariants and radial functions of the largest basis that the labels and the time allow."""
    n_radial = 12 if n_elements <= 2 else 10 if n_elements <= 5 else 8
    allowed = [
        count
        for count in _INVARIANTS
        if count * n_elements * _LABELS_PER_WEIGHT <= n_labels
        and _n_unknowns(n_elements, count, n_radial) <= _MOST_UNKNOWNS
    ]
    return max(allowed, default=_INVARIANTS[0]), n_radial


def memory_needed(domain: Domain, n_frames: int) -> int:
    """In bytes, at most. Beyond the frames themselves, it stops growing once the basis does."""
    n_elements, n_rows = len(domain.numbers), 3 * domain.largest_frame + 7
    n_invariants, n_radial = _size(n_elements, n_frames * n_rows)
    size = _n_unknowns(n_elements, n_invariants, n_radial)
    padded = size + n_elements**2 * n_radial * CHANNELS * len(lowest_invariants(n_invariants).counts)
    threads = min(thread_count(), n_frames, BATCH_ROWS // n_rows + 1)
    numbers = 4 * size**2 + (BATCH_ROWS + n_rows) * size + threads * n_rows * padded + 8 * n_frames * n_rows
    return 8 * numbers + 300_000_000
