"""Bringing a user's atoms into a model's order, and training frames into one order."""

from collections import Counter
from collections.abc import Sequence

import numpy as np
from ase import Atoms
from scipy.spatial.distance import cdist

from ase_aff.errors import AFFError, WrongMoleculeError
from ase_aff.molecule.bonds import BONDED_STRETCH, is_distorted, stretches
from ase_aff.molecule.electrons import ElectronicState, state_of, statement_of
from ase_aff.molecule.periodic import is_condensed, nearest_image, unwrap
from ase_aff.molecule.recognition import Recogniser
from ase_aff.molecule.structure import Molecule, formula_of

# In Å. A coordinate moves less than _STEP between steps of a run; exchanging two atoms moves one further.
_COINCIDENT = 0.01
_STEP = 0.65
_UNCHECKED_MOVE = 0.25
_RUNAWAY = 1e9


class Matcher:
    """Follows frames of one molecule, and keeps their order for as long as they move in small steps.

    In a run, a frame too distorted to recognise is a trial move or an accident of the same atoms, and
    keeps the last order. Anywhere else it is refused, and a sound isomer always is.
    """

    def __init__(
        self, molecule: Molecule, state: ElectronicState | None = None, *, follows_a_run: bool = False
    ) -> None:
        self._molecule = molecule
        self._state = state or ElectronicState()
        self._accepted_statement: list = []
        self._follows_a_run = follows_a_run
        self._recogniser = Recogniser(molecule)
        self._setting: tuple[bytes, ...] = ()
        self._owner = 0
        self._order = self._by_element = np.arange(len(molecule.numbers))
        # The last frame that was checked, what unwrapped it, and how far it can move with no new check.
        self._anchor = self._offsets = np.zeros_like(molecule.reference)
        self._slack = 0.0

    def positions(self, atoms: Atoms) -> tuple[np.ndarray, np.ndarray]:
        """Unwrapped positions (N, 3) in the molecule's order, and the index in `atoms` of each."""
        setting = (atoms.numbers.tobytes(), atoms.pbc.tobytes(), atoms.cell.array.tobytes())
        same_setting = setting == self._setting
        if not (same_setting and np.abs(atoms.positions - self._anchor).max() < self._slack):
            if not same_setting:
                self._setting = ()  # nothing is being followed, even if these atoms are refused
            self._follow(atoms, same_setting)
            self._setting = setting
        self.check_state(atoms)
        return (atoms.positions + self._offsets).take(self._order, axis=0), self._order

    def check_state(self, atoms: Atoms) -> None:
        """Refuse atoms that state another charge or spin than the molecule's."""
        if not self._state or (statement := statement_of(atoms)) == self._accepted_statement:
            return
        stated = state_of(atoms, likely_charge=self._state.charge)
        if stated.contradicts(self._state) or not stated.over(self._state).is_possible(atoms.numbers):
            raise WrongMoleculeError(
                f"The model is for {self._molecule.formula} with {self._state}, but these atoms state "
                f"{stated}. Use a model of that state, or correct their info, initial charges or moments."
            )
        self._accepted_statement = statement

    def _follow(self, atoms: Atoms, same_setting: bool) -> None:
        if not same_setting and not _same_formula(atoms.numbers, self._molecule.numbers):
            raise WrongMoleculeError(
                f"The model is for {self._molecule.formula}, but these atoms are "
                f"{formula_of(atoms.numbers) or 'empty'}. Use a model trained on this molecule."
            )
        _check_finite(atoms, "This geometry")
        unwrapped = self._continuation(atoms) if same_setting else None
        is_new = unwrapped is None
        if unwrapped is None:
            unwrapped = unwrap(atoms)
        closest = _check_apart(unwrapped, "This geometry")
        if is_new:
            self._order = self._recognise(atoms.numbers, unwrapped, same_setting)
        self._owner = id(atoms)
        self._anchor = atoms.get_positions()
        self._offsets = unwrapped - self._anchor
        # Two atoms that each move this far along every axis still cannot meet.
        self._slack = min(_UNCHECKED_MOVE, (closest - _COINCIDENT) / 12**0.5)

    def _continuation(self, atoms: Atoms) -> np.ndarray | None:
        """The unwrapped positions, if they are the next step of the run that we were following."""
        last = self._anchor + self._offsets
        unwrapped = nearest_image(atoms, last)
        if np.abs(unwrapped - last).max() < _STEP:
            return unwrapped
        # A run that blows up takes long steps.
        if id(atoms) == self._owner and atoms.has("momenta"):
            whole = unwrap(atoms)[self._order]
            if not self._recogniser.fits_exactly(whole) and self._recogniser.is_wreck(whole):
                return unwrapped
        return None

    def _recognise(self, numbers: np.ndarray, unwrapped: np.ndarray, same_setting: bool) -> np.ndarray:
        if not same_setting:
            self._by_element = _order_by_element(numbers, self._molecule.numbers)
        hints = [self._by_element]
        if same_setting and self._order is not self._by_element:
            hints.append(self._order)
        order = self._recogniser.find_order(numbers, unwrapped, hints)
        if order is None and same_setting and self._follows_a_run and is_distorted(numbers, unwrapped):
            return self._order
        if order is None:
            raise WrongMoleculeError(
                f"These atoms have the model's formula, {self._molecule.formula}, but other bonds or another "
                "handedness: they are an isomer of its molecule, or a torn copy. Check the geometry and that "
                "it is in Å, or use a model trained on this isomer."
            )
        return order


def align_frames(
    frames: Sequence[Atoms], origins: Sequence[str]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Unwrap frames of one molecule and bring them into the first one's atom order.

    Returns the atomic numbers (N,), the positions (M, N, 3) and the orders (M, N): `forces[order]` goes
    with a frame's returned positions. A frame that already fits is not renumbered. `origins` name the
    frames in messages.
    """
    unwrapped = np.array(
        [_whole_molecule(frames[0], origins[0], *pair) for pair in zip(frames, origins, strict=True)]
    )
    typical = _typical_frame(frames, unwrapped)
    numbers = frames[typical].numbers
    orders = np.array([_order_by_element(frame.numbers, numbers) for frame in frames])
    positions = np.take_along_axis(unwrapped, orders[:, :, None], axis=1)

    # One frame shows a hopping proton on one side only, so learn the bonds from all that fit as they are.
    recogniser = Recogniser(Molecule.from_frames(numbers, positions[[typical]]))
    fits = np.array([recogniser.can_keep(frame) for frame in positions])
    is_step = np.r_[False, np.abs(np.diff(positions, axis=0)).max(axis=(1, 2)) < _STEP]
    if not fits.all():
        recogniser = Recogniser(Molecule.from_frames(numbers, positions[fits]))
    given = orders.copy()
    for index in np.flatnonzero(~fits).tolist():
        hints = [given[index]]
        if index and np.array_equal(frames[index].numbers, frames[index - 1].numbers):
            if is_step[index]:
                orders[index] = orders[index - 1]
                continue
            hints.append(orders[index - 1])
        order = next((hint for hint in hints if recogniser.can_keep(unwrapped[index, hint])), None)
        if order is None:
            order = recogniser.find_order(frames[index].numbers, unwrapped[index], hints)
        if order is None:
            raise WrongMoleculeError(
                f"{origins[index]} and {origins[typical]} are both {formula_of(numbers)}, but with other "
                "bonds or another handedness: they are isomers, or one is torn. A model is for one "
                "molecule: leave out the frames of the other."
            )
        orders[index] = order
    orders = orders[:, np.argsort(orders[0])]
    return frames[0].numbers.copy(), np.take_along_axis(unwrapped, orders[:, :, None], axis=1), orders


def _whole_molecule(first: Atoms, first_origin: str, atoms: Atoms, origin: str) -> np.ndarray:
    """The unwrapped positions of a training frame, once it has passed the checks that need no bonds."""
    if not _same_formula(atoms.numbers, first.numbers):
        raise WrongMoleculeError(
            f"The frames are of different molecules: {first_origin} is {formula_of(first.numbers)}, but "
            f"{origin} is {formula_of(atoms.numbers)}. Train one model for each."
        )
    if len(atoms) < 2:
        raise AFFError(f"{origin} has fewer than two atoms. A model is for a molecule or a cluster.")
    _check_finite(atoms, origin)
    unwrapped = unwrap(atoms)
    if is_condensed(atoms, unwrapped):
        raise AFFError(
            f"{origin} is a crystal or another periodic system: its atoms touch their images across the "
            "cell. A model is for one isolated molecule or cluster. If this is one, set pbc=False or "
            "enlarge the cell."
        )
    _check_apart(unwrapped, origin)
    return unwrapped


def _typical_frame(frames: Sequence[Atoms], unwrapped: np.ndarray) -> int:
    """The first frame with the commonest pattern of valences: unlikely to have a stretched bond."""
    patterns = []
    for frame, positions in zip(frames, unwrapped, strict=True):
        valences = (stretches(frame.numbers, positions) < BONDED_STRETCH).sum(axis=1)
        patterns.append(tuple(sorted(zip(frame.numbers.tolist(), valences.tolist(), strict=True))))
    counts = Counter(patterns)
    return patterns.index(max(counts, key=lambda p: (counts[p], sum(valence for _, valence in p))))


def _same_formula(numbers: np.ndarray, others: np.ndarray) -> bool:
    return np.array_equal(np.sort(numbers), np.sort(others))


def _order_by_element(numbers: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """The order that gives the wanted elements and keeps the atoms of each element in sequence."""
    order = np.empty(len(numbers), dtype=int)
    order[wanted.argsort(kind="stable")] = numbers.argsort(kind="stable")
    return order


def _check_finite(atoms: Atoms, subject: str) -> None:
    sound = np.abs(atoms.positions) < _RUNAWAY
    if not sound.all():
        raise AFFError(
            f"{subject} has a NaN, infinite or runaway position, at atom {np.argwhere(~sound)[0, 0]}. "
            "Correct it; if dynamics blew up, run again with a shorter time step."
        )
    if not np.isfinite(atoms.cell.array).all():
        raise AFFError(f"{subject} has a NaN or infinite cell. Correct or remove it.")


def _check_apart(positions: np.ndarray, subject: str) -> float:
    """Refuse coincident atoms, and return the least distance."""
    distances = cdist(positions, positions)
    distances.flat[:: len(positions) + 1] = np.inf
    first, second = divmod(int(distances.argmin()), len(positions))
    closest = float(distances[first, second])
    if closest < _COINCIDENT:
        raise AFFError(
            f"{subject} has coincident atoms: {first} and {second} are {closest:.1g} Å apart. "
            "Move one, or remove it if it is a duplicate."
        )
    return closest
