"""What every reference is, and the charge and spin at which it labels a geometry."""

import importlib
from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
from ase import Atoms
from ase.calculators.calculator import PropertyNotImplementedError

from ase_aff.data.labels import Labels, goes_beyond_scf
from ase_aff.errors import AFFError, ReferenceFailedError, WrongMoleculeError
from ase_aff.geometry.cells import filled_axes, has_volume
from ase_aff.geometry.electrons import ElectronicState, guess_of, state_of
from ase_aff.references.wrappers import calculators_in, parameters_of

# `Labels.as_json` for a calculation, {"description", ...} for a check, or {"error"}.
Outcome = dict[str, Any]

NEUTRAL_SINGLET = ElectronicState(0, 0)
ENERGY_ONLY = "energy_only"  # in the `info` of a geometry that is sent for its energy alone


def wants_forces(atoms: Atoms) -> bool:
    return not atoms.info.get(ENERGY_ONLY)


class Reference(ABC):
    """A source of labels. It is sent to worker processes, so it holds settings only.

    A geometry that is periodic is neutral, and its initial moments are a first guess and no spin.
    """

    _needs_cell = False  # as a plane-wave program does, even for a molecule

    @abstractmethod
    def _check(self, atoms: Atoms) -> str:
        """Raise if this cannot label `atoms`, without calculating; else say what fixes its energy surface.

        The description ends in the charge and spin, where they are known.
        """

    def _admit(self, atoms: Atoms, origin: str) -> None:  # noqa: B027
        """Raise if `atoms` have a cell that this cannot take, or lack one that it needs."""

    def _prepare(self, frames: list[Atoms], labelled: list[Atoms]) -> None:  # noqa: B027
        """Put in each frame's `info` any setting that must agree with those of a run's earlier frames."""

    def _checked(self, atoms: Atoms) -> Outcome:
        state = ElectronicState() if atoms.pbc.any() else self._state(atoms)
        return {"description": self._check(atoms), "state": vars(state)}

    def _state(self, atoms: Atoms, origin: str = "the geometry") -> ElectronicState:
        return state_of(atoms, origin, guesses=False)  # its check may yet overrule a guess

    def _theory(self, atoms: Atoms) -> str:
        return ""


# What a worker can be asked about a reference, with no calculation.
Question = Callable[[Reference, Atoms], Outcome]


class RunnableReference(Reference):
    """One whose calculations we start ourselves."""

    @abstractmethod
    def _calculate(self, atoms: Atoms, folder: Path) -> Labels:
        """Label `atoms`, keeping any files in `folder`, which is this attempt's own."""


def state_for(reference: Reference, atoms: Atoms, origin: str) -> ElectronicState:
    """The charge and spin at which `reference` labels `atoms`, as far as they are known."""
    return reference._state(atoms, origin)


def theory_for(reference: Reference, atoms: Atoms) -> str:
    """The level of theory that the labels of `atoms` will state, if that is known beforehand."""
    return reference._theory(atoms)


def needs_cell(reference: Reference) -> bool:
    return reference._needs_cell


def admit(reference: Reference, atoms: Atoms, origin: str = "the geometry") -> None:
    """Refuse a geometry that `reference` can take only without its cell, or only with one."""
    reference._admit(atoms, origin)


def prepare(reference: Reference, frames: list[Atoms], labelled: list[Atoms]) -> None:
    """Settle what depends on the frames that are `labelled` already: the k-points."""
    if frames:
        reference._prepare(frames, labelled)


def refuse_cell(atoms: Atoms, origin: str, program: str) -> None:
    if atoms.pbc.any():
        raise AFFError(
            f"{program} labels molecules alone, and {origin} is a crystal or another periodic system. Use "
            "--reference espresso, a queue, or a factory of an ASE calculator that takes cells."
        )


def require_box(atoms: Atoms, origin: str, program: str) -> None:
    """For a program that repeats every cell along all three vectors."""
    if atoms.cell.rank < 3 or filled_axes(Atoms(atoms, pbc=True))[~atoms.pbc].any():
        raise AFFError(
            f"{program} repeats a cell along all three vectors, and {origin} has no vacuum along one that "
            "is not periodic. Give it some, as with atoms.center(vacuum=6, axis=2)."
        )


def check(reference: Reference, atoms: Atoms) -> Outcome:
    """Make sure that `atoms` can be labelled, and say at what level."""
    admit(reference, atoms)
    return reference._checked(atoms)


def calculate(reference: Reference, atoms: Atoms, folder: Path) -> Outcome:
    """Label `atoms`, keeping any files in `folder`."""
    assert isinstance(reference, RunnableReference)
    labels = reference._calculate(atoms, folder)
    return (labels if wants_forces(atoms) else replace(labels, forces=None)).as_json()


def agreed_state(
    asked: ElectronicState,
    atoms: Atoms,
    origin: str,
    *,
    default: ElectronicState = NEUTRAL_SINGLET,
    asker: str = "the reference (--charge, --spin)",
) -> ElectronicState:
    """What is `asked` for and what `atoms` state, which must agree; then their guess, then `default`."""
    stated = state_of(atoms, origin, likely_charge=asked.charge, guesses=False)
    if asked.contradicts(stated):
        raise WrongMoleculeError(
            f"The state of {origin} is {_in_full(stated)}, but {asker} has {_in_full(asked)}. Correct the "
            "one that is wrong. A geometry states its own in the info keys charge and multiplicity, or in "
            "its initial charges and magnetic moments."
        )
    known = asked.with_defaults(stated)
    state = known.with_defaults(guess_of(atoms, known)).with_defaults(default)
    if (state.spin or 0) < 0 or not state.is_possible(atoms.numbers):
        charge = state.charge or 0
        raise WrongMoleculeError(
            f"{atoms.get_chemical_formula()} with charge {charge} has {atoms.numbers.sum() - charge} "
            f"electrons, so it cannot have {state.spin} unpaired. Set the charge and spin of {asker}, or "
            f"the info keys charge and multiplicity of {origin}."
        )
    return state


def completed(state: ElectronicState, atoms: Atoms) -> ElectronicState:
    """`state` with its gaps filled as programs fill them: no charge and the lowest spin."""
    charge = state.charge or 0
    whole = state.with_defaults(ElectronicState(charge, int(atoms.numbers.sum() - charge) % 2))
    return whole if whole.is_possible(atoms.numbers) else state


def label_with(calculator: Any, atoms: Atoms, theory: str = "") -> Labels:
    atoms.calc = calculator
    offered, stress = getattr(calculator, "implemented_properties", ()), None
    # The derivatives come first, or some calculators would solve twice.
    if has_volume(atoms) and "stress" in offered and wants_forces(atoms):
        with suppress(PropertyNotImplementedError):  # its settings may leave the stress out
            stress = atoms.get_stress(apply_constraint=False)
    forces = atoms.get_forces(apply_constraint=False) if wants_forces(atoms) else None
    energy = atoms.get_potential_energy(apply_constraint=False)
    # With smeared occupations it is the free energy that goes with the forces.
    results = getattr(calculator, "results", {})
    free_energy = results.get("free_energy")
    if free_energy is None and atoms.pbc.any() and "free_energy" in offered:
        with suppress(PropertyNotImplementedError):  # a sum of calculators holds only what it was asked for
            free_energy = atoms.get_potential_energy(force_consistent=True, apply_constraint=False)
    is_of_scf = not any(goes_beyond_scf(parameters_of(one)) for one in calculators_in(calculator))
    dipole = _dipole_in(results) if is_of_scf and not atoms.pbc.any() else None
    return Labels(float(energy if free_energy is None else free_energy), forces, dipole, stress, theory)


def _dipole_in(results: dict[str, Any]) -> np.ndarray | None:
    """Only one that came with the forces: asking for it could cost a second calculation."""
    try:
        dipole = np.array(results["dipole"], dtype=float).reshape(3)
    except (KeyError, TypeError, ValueError):
        return None
    return dipole if np.isfinite(dipole).all() else None


def require_extra(module: str, extra: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ReferenceFailedError(
            f"This needs {module.split('.')[0]}, which cannot be imported ({error}). "
            f"Install it with: pip install 'ase-aff[{extra}]'"
        ) from error


def _in_full(state: ElectronicState) -> str:
    return str(state) if state.spin is None else f"{state} ({state.spin} unpaired)"
