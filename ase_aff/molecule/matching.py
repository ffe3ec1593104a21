"""Bringing a user's atoms into a model's order."""

import numpy as np
from ase import Atoms
from scipy.spatial.distance import cdist

from ase_aff.errors import AFFError, TooLargeError, WrongMoleculeError
from ase_aff.geometry.cells import RUNAWAY
from ase_aff.geometry.electrons import ElectronicState, state_of, statement_of
from ase_aff.molecule.bonds import is_distorted
from ase_aff.molecule.periodic import is_condensed, nearest_image, unwrap
from ase_aff.molecule.recognition import Recogniser
from ase_aff.molecule.structure import Molecule, formula_of

# In Å. A coordinate moves less than STEP between steps of a run; exchanging two atoms moves one further.
COINCIDENT = 0.01
STEP = 0.65
_UNCHECKED_MOVE = 0.25
_UNCHECKED_MOVE_IN_DOUBT = 0.05
MAX_ATOMS = 1000  # of a molecule, all of whose pairs are looked at


class Matcher:
    """Follows frames of one molecule, and keeps their order for as long as they move in small steps.

    In a run, a frame too distorted to recognise is a trial move or an accident of the same atoms, and
    keeps the last order. Anywhere else it is refused, and a sound isomer always is.

    Attributes:
        is_ambiguous: Whether the run has come to a frame that would be numbered otherwise, or refused, if
            it were met afresh, so that its energy depends on how it got there.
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
        self.is_ambiguous = False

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
        stated = state_of(atoms, likely_charge=self._state.charge, guesses=False)
        if stated.contradicts(self._state) or not stated.with_defaults(self._state).is_possible(
            atoms.numbers
        ):
            raise WrongMoleculeError(
                f"The model is for {self._molecule.formula} with {self._state}, but these atoms state "
                f"{stated}. Use a model of that state, or correct their info, initial charges or moments."
            )
        self._accepted_statement = statement

    def _follow(self, atoms: Atoms, same_setting: bool) -> None:
        if not same_setting and not same_formula(atoms.numbers, self._molecule.numbers):
            raise WrongMoleculeError(
                f"The model is for {self._molecule.formula}, but these atoms are "
                f"{formula_of(atoms.numbers) or 'empty'}. Use a model trained on this molecule."
            )
        check_finite(atoms, "This geometry")
        unwrapped = self._continuation(atoms) if same_setting else None
        is_new = unwrapped is None
        if unwrapped is None:
            unwrapped = unwrap(atoms)
        closest = check_apart(unwrapped, "This geometry")
        if is_new:
            self._order = self._recognise(atoms.numbers, unwrapped, same_setting)
        in_doubt = same_setting and not self._is_settled(unwrapped)
        self.is_ambiguous = False
        if in_doubt:
            self._compare_with_fresh(atoms.numbers, unwrapped)
        self._owner = id(atoms)
        self._anchor = atoms.get_positions()
        self._offsets = unwrapped - self._anchor
        # Two atoms that each move this far along every axis still cannot meet.
        self._slack = min(
            _UNCHECKED_MOVE_IN_DOUBT if in_doubt else _UNCHECKED_MOVE, (closest - COINCIDENT) / 12**0.5
        )

    def _is_settled(self, unwrapped: np.ndarray) -> bool:
        """Whether any order that fits is sure to give what the one in use gives."""
        is_unique = self._molecule.is_closed or np.array_equal(self._order, self._by_element)
        return is_unique and self._recogniser.fits_exactly(unwrapped[self._order])

    def _compare_with_fresh(self, numbers: np.ndarray, unwrapped: np.ndarray) -> None:
        fresh = self._recogniser.find_order(numbers, unwrapped, [self._by_element])
        if fresh is None or not self._recogniser.are_equivalent(self._order, fresh, unwrapped):
            # Only a run needs its energy to be continuous.
            if self._follows_a_run or fresh is None:
                self.is_ambiguous = True
            else:
                self._order = fresh

    def _continuation(self, atoms: Atoms) -> np.ndarray | None:
        """The unwrapped positions, if they are the next step of the run that we were following."""
        last = self._anchor + self._offsets
        unwrapped = nearest_image(atoms, last)
        if np.abs(unwrapped - last).max() < STEP:
            return unwrapped
        # A run that blows up takes long steps.
        is_same_run = id(atoms) == self._owner and atoms.has("momenta")
        if is_same_run and self._recogniser.is_torn(unwrap(atoms)[self._order]):
            return unwrapped
        return None

    def _recognise(self, numbers: np.ndarray, unwrapped: np.ndarray, same_setting: bool) -> np.ndarray:
        if not same_setting:
            self._by_element = order_by_element(numbers, self._molecule.numbers)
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


def same_formula(numbers: np.ndarray, others: np.ndarray) -> bool:
    return sorted(numbers.tolist()) == sorted(others.tolist())


def order_by_element(numbers: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """The order that gives the wanted elements and keeps the atoms of each element in sequence."""
    order = np.empty(len(numbers), dtype=int)
    order[wanted.argsort(kind="stable")] = numbers.argsort(kind="stable")
    return order


def checked_positions(atoms: Atoms, origin: str) -> np.ndarray:
    """The unwrapped positions (N, 3) of what must be one molecule or cluster."""
    check_size(atoms, origin)
    check_finite(atoms, origin)
    unwrapped = unwrap(atoms)
    if is_condensed(atoms, unwrapped):
        raise AFFError(
            f"{origin} is a crystal or another periodic system: its atoms touch their images across the "
            "cell. This method is for one isolated molecule or cluster. If this is one, set pbc=False or "
            "enlarge the cell. If not, train with --method local."
        )
    check_apart(unwrapped, origin)
    return unwrapped


def check_size(atoms: Atoms, origin: str) -> None:
    if len(atoms) > MAX_ATOMS:
        raise TooLargeError(
            f"There are {len(atoms)} atoms in {origin}, and the limit is {MAX_ATOMS} for a model of one "
            "molecule or cluster. Cut out the part that matters, or train with --method local."
        )


def check_finite(atoms: Atoms, subject: str) -> None:
    sound = np.abs(atoms.positions) < RUNAWAY
    if not sound.all():
        raise AFFError(
            f"{subject} has a NaN, infinite or runaway position, at atom {np.argwhere(~sound)[0, 0]}. "
            "Correct it; if dynamics blew up, run again with a shorter time step."
        )
    if not (np.abs(atoms.cell.array) < RUNAWAY).all():
        raise AFFError(f"{subject} has a NaN or infinite cell. Correct or remove it.")


def check_apart(positions: np.ndarray, subject: str) -> float:
    """Refuse coincident atoms, and return the least distance."""
    distances = cdist(positions, positions)
    distances.flat[:: len(positions) + 1] = np.inf
    first, second = divmod(int(distances.argmin()), len(positions))
    closest = float(distances[first, second])
    if closest < COINCIDENT:
        raise AFFError(
            f"{subject} has coincident atoms: {first} and {second} are {closest:.1g} Å apart. "
            "Move one, or remove it if it is a duplicate."
        )
    return closest
