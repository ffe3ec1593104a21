"""Bringing training frames into one atom order."""

from collections import Counter
from collections.abc import Sequence

import numpy as np
from ase import Atoms

from ase_aff.errors import AFFError, WrongMoleculeError
from ase_aff.molecule.bonds import bond_ratios
from ase_aff.molecule.mapping import changed_bonds, fewest_changes
from ase_aff.molecule.matching import STEP, checked_positions, order_by_element
from ase_aff.molecule.recognition import Recogniser
from ase_aff.molecule.states import BondGraph, linked_groups
from ase_aff.molecule.structure import Molecule, formula_of
from ase_aff.molecule.thresholds import BONDED

_POLLED_FRAMES = 6000  # at most, to find a typical one


def align_frames(
    frames: Sequence[Atoms], origins: Sequence[str], *, reactive: bool = False
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Unwrap frames of one formula and bring them into the first one's atom order.

    Returns the atomic numbers (N,), the positions (M, N, 3) and the orders (M, N): `forces[order]` goes
    with a frame's returned positions. A frame that already fits is not renumbered. `origins` name the
    frames in messages. Isomers must be linked by frames between them, unless `reactive` is set.
    """
    unwrapped = np.array([_whole_molecule(*pair) for pair in zip(frames, origins, strict=True)])
    typical = _typical_frame(frames, unwrapped)
    numbers = frames[typical].numbers
    by_element = np.array([order_by_element(frame.numbers, numbers) for frame in frames])
    aligner = _Aligner(numbers, _in_order(unwrapped, by_element), typical)
    orders = aligner.as_one_molecule()
    if orders is None:
        orders = aligner.as_isomers(reactive, origins)
    orders = np.take_along_axis(by_element, orders, axis=1)
    orders = orders[:, np.argsort(orders[0])]
    return frames[0].numbers.copy(), _in_order(unwrapped, orders), orders


class _Aligner:
    """Finds an order (M, N) for each of the frames (M, N, 3), which list their elements alike."""

    def __init__(self, numbers: np.ndarray, positions: np.ndarray, typical: int) -> None:
        self._numbers, self._positions, self._typical = numbers, positions, typical
        self._as_given = np.arange(len(numbers))
        self._is_step = np.r_[False, np.abs(np.diff(positions, axis=0)).max(axis=(1, 2)) < STEP]

    def as_one_molecule(self) -> np.ndarray | None:
        """The orders, if every frame can be numbered as the typical one is or follows on from another."""
        # One frame shows a hopping proton on one side only, so learn the bonds from all that fit as they are.
        recogniser = self._recogniser(self._positions[[self._typical]])
        fits = recogniser.can_keep(self._positions)
        if not fits.all():
            # Renumbering would hide a reaction whose product is its reactant with the atoms in other roles.
            if np.ptp(linked_groups(self._numbers, self._positions, self._is_step, renumber=False)) == 0:
                return None
            recogniser = self._recogniser(self._positions[fits])
        orders = np.tile(self._as_given, (len(fits), 1))
        for index in np.flatnonzero(~fits).tolist():
            if self._is_step[index]:
                order = orders[index - 1]
            else:
                order = self._order_of(
                    index, recogniser, [self._as_given, *orders[max(index - 1, 0) : index]]
                )
            if order is None:
                return None
            orders[index] = order
        return orders

    def as_isomers(self, reactive: bool, origins: Sequence[str]) -> np.ndarray:
        """Frames that are linked as they stand share a numbering, so each such group is placed as a whole."""
        numbers, positions = self._numbers, self._positions
        groups = linked_groups(numbers, positions, self._is_step, renumber=False)
        orders = np.tile(self._as_given, (len(groups), 1))
        placed = groups == groups[self._typical]
        recogniser = self._recogniser(positions[placed])
        while not placed.all():
            index = int(placed.argmin())
            members = groups == groups[index]
            order = self._order_of(index, recogniser, [self._as_given])
            is_new = order is None or members.sum() > 1
            orders[members] = self._nearest_order(index, recogniser.molecule) if order is None else order
            placed |= members
            if is_new:
                recogniser = self._recogniser(_in_order(positions, orders)[placed])

        aligned = _in_order(positions, orders)
        groups = linked_groups(numbers, aligned, self._is_step, renumber=True)
        strangers = np.flatnonzero(groups != groups[self._typical])
        if len(strangers) and not reactive:
            raise WrongMoleculeError(
                f"{origins[strangers[0]]} and {origins[self._typical]} are both {formula_of(numbers)}, but "
                "with other bonds: they are isomers, or one is torn, and no frames lie between them. For one "
                "surface that holds both, add frames along the reaction path or use --reactive "
                "(reactive=True). Otherwise leave out the frames of the other."
            )
        recogniser = self._recogniser(aligned)
        for index in range(len(orders)):
            order = self._order_of(index, recogniser, [orders[index]])
            if order is None:
                raise WrongMoleculeError(
                    f"{origins[index]} and {origins[self._typical]} are both {formula_of(numbers)}, but with "
                    "another handedness or stray bonds: they are isomers that no change of bonds joins, or "
                    "one is torn. Leave out the frames of the other."
                )
            orders[index] = order
        return orders

    def _recogniser(self, positions: np.ndarray) -> Recogniser:
        return Recogniser(Molecule.from_frames(self._numbers, positions))

    def _order_of(self, index: int, recogniser: Recogniser, hints: list[np.ndarray]) -> np.ndarray | None:
        frame = self._positions[index]
        kept = next((hint for hint in hints if recogniser.can_keep(frame[None, hint])[0]), None)
        return recogniser.find_order(self._numbers, frame, hints) if kept is None else kept

    def _nearest_order(self, index: int, molecule: Molecule) -> np.ndarray:
        """The numbering of a new isomer that changes the fewest bonds of a known state, its own in a tie."""
        new = BondGraph.of(self._numbers, self._positions[index])
        options = [(state, self._as_given) for state in molecule.states]
        options += [(state, fewest_changes(self._numbers, state, new)) for state in molecule.states]
        return min(options, key=lambda option: len(changed_bonds(option[0], new, option[1])))[1]


def _in_order(positions: np.ndarray, orders: np.ndarray) -> np.ndarray:
    return np.take_along_axis(positions, orders[:, :, None], axis=1)


def _whole_molecule(atoms: Atoms, origin: str) -> np.ndarray:
    """The unwrapped positions of a training frame, once it has passed the checks that need no bonds."""
    if len(atoms) < 2:
        raise AFFError(f"{origin} has fewer than two atoms. A model is for a molecule or a cluster.")
    return checked_positions(atoms, origin)


def _typical_frame(frames: Sequence[Atoms], unwrapped: np.ndarray) -> int:
    """The first frame with the commonest pattern of valences: unlikely to have a stretched bond."""
    patterns, stride = [], 1 + len(frames) // _POLLED_FRAMES
    for frame, positions in zip(frames[::stride], unwrapped[::stride], strict=True):
        valences = (bond_ratios(frame.numbers, positions) < BONDED).sum(axis=1)
        patterns.append(tuple(sorted(zip(frame.numbers.tolist(), valences.tolist(), strict=True))))
    counts = Counter(patterns)
    return stride * patterns.index(max(counts, key=lambda p: (counts[p], sum(valence for _, valence in p))))
