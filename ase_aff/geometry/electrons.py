"""A molecule's charge and spin, read from every way that people state them."""

import re
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from ase import Atoms

from ase_aff.errors import AFFError

_CHARGE_KEYS = ("charge", "total_charge")
# The multiplicity in some packages (fairchem, MACE), the unpaired electrons in others (PySCF).
_SPIN_KEYS = ("spin", "total_spin")
STATE_KEYS = (*_CHARGE_KEYS, *_SPIN_KEYS, "multiplicity")
# Each repeats a value in `info` that a reader only inferred. Once the user changes that value, it is stated.
_GUESS_KEYS = {"charge": "guessed_charge", "multiplicity": "guessed_multiplicity"}
STATE_ARRAYS = ("initial_charges", "initial_magmoms")

_IN_THEORY = re.compile(r"\bcharge (-?\d+), multiplicity (\d+)")


@dataclass(frozen=True)
class ElectronicState:
    """The net charge and the number of unpaired electrons, each None if nobody has said."""

    charge: int | None = None
    spin: int | None = None

    @classmethod
    def in_theory(cls, theory: str) -> Self:
        """The state that a level of theory names, in the words of `str`."""
        found = _IN_THEORY.search(theory)
        return cls(int(found[1]), int(found[2]) - 1) if found else cls()

    def __bool__(self) -> bool:
        return self.charge is not None or self.spin is not None

    def __str__(self) -> str:
        parts = [] if self.charge is None else [f"charge {self.charge}"]
        parts += [] if self.spin is None else [f"multiplicity {self.spin + 1}"]
        return ", ".join(parts) or "not stated"

    def with_defaults(self, other: "ElectronicState") -> "ElectronicState":
        """This state, with its gaps filled from `other`."""
        return ElectronicState(
            other.charge if self.charge is None else self.charge,
            other.spin if self.spin is None else self.spin,
        )

    def contradicts(self, other: "ElectronicState") -> bool:
        return self.with_defaults(other) != other.with_defaults(self)

    def is_possible(self, numbers: np.ndarray) -> bool:
        """Whether these nuclei can have this charge and this spin together."""
        if self.charge is None or self.spin is None:
            return True
        electrons = int(numbers.sum()) - self.charge
        return 0 <= self.spin <= electrons and (electrons - self.spin) % 2 == 0


def state_of(
    atoms: Atoms, origin: str = "these atoms", *, likely_charge: int | None = None, guesses: bool = True
) -> ElectronicState:
    """What `atoms` state, in `info`, in initial charges and moments, or failing those in their theory.

    `spin` is read by the parity of the electron count, which needs a charge: the atoms' own, else
    `likely_charge`, else zero. Statements that disagree are refused. Without `guesses`, what
    `set_guess` wrote is left out.
    """
    if not guesses and _guessed(atoms):
        atoms = drop_guess(atoms.copy())
    labelled = ElectronicState.in_theory(str(atoms.info.get("theory") or ""))
    charge = _stated_charge(atoms, origin)
    counted = next(one for one in (charge, labelled.charge, likely_charge, 0) if one is not None)
    electrons = int(atoms.numbers.sum()) - counted
    spins = {
        f"{key}={value:g}": value - 1 if key == "multiplicity" else _unpaired(value, electrons)
        for key, value in _numbers_in(atoms, (*_SPIN_KEYS, "multiplicity"), origin).items()
    }
    if (total := _sum_of(atoms, "initial_magmoms", origin)) is not None:
        spins[f"initial magnetic moments that sum to {total:.3g}"] = round(abs(total))
    state = ElectronicState(charge, _agreed(spins, "spin", origin))
    if (state.spin or 0) < 0 or not state.is_possible(atoms.numbers):
        raise AFFError(
            f"The spin of {origin} is impossible: with charge {counted}, {atoms.get_chemical_formula()} has "
            f"{electrons} electrons, which rules out {' and '.join(spins)}. Correct that or the charge; the "
            "info keys charge and multiplicity are the plainest way to state both."
        )
    return state if state.contradicts(labelled) else state.with_defaults(labelled)


def charge_of(atoms: Atoms, origin: str) -> int | None:
    """The net charge alone, whatever is said of the spin, and not if a reader only guessed it."""
    stated = _stated_charge(drop_guess(atoms.copy()) if _guessed(atoms) else atoms, origin)
    return stated or ElectronicState.in_theory(str(atoms.info.get("theory") or "")).charge or stated


def without_state(theory: str) -> str:
    """A level of theory with no mention of a charge and multiplicity."""
    return re.sub(f"(, )?{_IN_THEORY.pattern}", "", theory)


def set_state(atoms: Atoms, state: ElectronicState) -> Atoms:
    """Write what is known of `state` into `atoms.info`, drop what says otherwise, and return `atoms`."""
    if not guess_of(atoms, state):
        drop_guess(atoms)
    if not _agrees(atoms, state):
        for key in [key for key in STATE_KEYS if key in atoms.info]:
            if not _agrees(Atoms(atoms.numbers, info={key: atoms.info[key]}), state):
                del atoms.info[key]
        for name in filter(atoms.has, STATE_ARRAYS):
            alone = Atoms(atoms.numbers)
            alone.set_array(name, atoms.arrays[name])
            if not _agrees(alone, state):
                del atoms.arrays[name]
    for key, value in _as_info(state).items():
        atoms.info[key] = value
        atoms.info.pop(_GUESS_KEYS[key], None)
    return atoms


def set_guess(atoms: Atoms, guess: ElectronicState) -> Atoms:
    """Write into the gaps of `atoms.info` a state that yields to the user's, and return `atoms`."""
    for key, value in _as_info(guess).items():
        if key not in atoms.info:
            atoms.info[key] = atoms.info[_GUESS_KEYS[key]] = value
    return atoms


def drop_guess(atoms: Atoms) -> Atoms:
    for key in _guessed(atoms):
        del atoms.info[key], atoms.info[_GUESS_KEYS[key]]
    return atoms


def guess_of(atoms: Atoms, known: ElectronicState) -> ElectronicState:
    """What is only guessed of the state of `atoms`, unless what is `known` leaves no room for it."""
    guessed = _guessed(atoms)
    multiplicity = guessed.get("multiplicity")
    guess = ElectronicState(guessed.get("charge"), None if multiplicity is None else multiplicity - 1)
    fits = not known.contradicts(guess) and known.with_defaults(guess).is_possible(atoms.numbers)
    return guess if fits else ElectronicState()


def statement_of(atoms: Atoms) -> list[Any]:
    """Equal for atoms that state their charge and spin alike. It is quick enough for every step of a run."""
    info, arrays = atoms.info, atoms.arrays
    return [(key, str(info[key])) for key in (*STATE_KEYS, "theory") if key in info] + [
        (name, arrays[name].tobytes()) for name in STATE_ARRAYS if name in arrays
    ]


def _stated_charge(atoms: Atoms, origin: str) -> int | None:
    charges = {f"{key}={value:g}": value for key, value in _numbers_in(atoms, _CHARGE_KEYS, origin).items()}
    if (total := _sum_of(atoms, "initial_charges", origin)) is not None:
        charges[f"initial charges that sum to {total:.3g}"] = round(total)
    return _agreed(charges, "charge", origin)


def _as_info(state: ElectronicState) -> dict[str, int]:
    values = {"charge": state.charge, "multiplicity": None if state.spin is None else state.spin + 1}
    return {key: value for key, value in values.items() if value is not None}


def _guessed(atoms: Atoms) -> dict[str, int]:
    info = atoms.info
    return {
        key: int(info[key])
        for key, mark in _GUESS_KEYS.items()
        if mark in info and key in info and np.array_equal(info[key], info[mark])
    }


def _agrees(atoms: Atoms, state: ElectronicState) -> bool:
    try:
        return not state_of(atoms, likely_charge=state.charge).contradicts(state)
    except AFFError:
        return False


def _numbers_in(atoms: Atoms, keys: tuple[str, ...], origin: str) -> dict[str, float]:
    numbers = {}
    for key in (key for key in keys if atoms.info.get(key) is not None):
        try:
            value = np.asarray(atoms.info[key])
            numbers[key] = np.nan if value.dtype == bool else float(value.item())
        except (TypeError, ValueError):
            numbers[key] = np.nan
        if not np.isfinite(numbers[key]):
            raise AFFError(
                f"The key {key} of {origin} is {str(atoms.info[key])[:40]!r}, but should be one number. "
                "Correct or remove it."
            )
    return numbers


def _sum_of(atoms: Atoms, name: str, origin: str) -> float | None:
    """None for an array of zeros, which many programs write when they have nothing to say."""
    if name not in atoms.arrays or not atoms.arrays[name].any():
        return None
    total = atoms.arrays[name].sum(axis=0)
    if not np.isfinite(total).all():
        raise AFFError(f"There is NaN or infinity in the {name} of {origin}. Correct or remove them.")
    return float(np.linalg.norm(total) if total.ndim else total)  # moments may be vectors


def _unpaired(spin: float, electrons: int) -> float:
    if spin % 1:  # only the quantum number S can be half of a whole number
        return 2 * spin
    return spin if (electrons - spin) % 2 == 0 else spin - 1


def _agreed(claims: dict[str, float], quantity: str, origin: str) -> int | None:
    values = {round(value, 3) for value in claims.values()}
    if len(values) > 1:
        raise AFFError(
            f"The {quantity} of {origin} is stated in ways that disagree: {' and '.join(claims)}. "
            "Correct or remove the wrong one."
        )
    if any(value % 1 for value in values):
        raise AFFError(f"{next(iter(claims))} of {origin} is no possible {quantity}. Correct or remove it.")
    return int(values.pop()) if values else None
