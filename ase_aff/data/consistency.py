"""Refusing frames that cannot belong to one data set."""

import re
import warnings
from collections.abc import Callable, Iterable, Sequence

import numpy as np
from ase import Atoms

from ase_aff.errors import AFFError, AFFWarning, WrongMoleculeError
from ase_aff.geometry.electrons import ElectronicState, state_of, statement_of, without_state
from ase_aff.wording import counted, listed

NOT_PRINTED = "not printed"  # in a level of theory, of a setting that the output leaves out
KPOINTS = "kpoints"  # in `info`: how many the whole Brillouin zone has
_BEFORE_DETAILS, _BEFORE_POTENTIALS = ", with ", "; potentials "
# Between the k-point spacings of two compositions, more than rounding to whole meshes usually makes.
_OTHER_SPACING = 1.5


def theory_of(atoms: Atoms) -> str:
    return str(atoms.info.get("theory") or "")


def level_key(theory: str) -> str:
    """Equal for two spellings of one level of theory, of which one spells out a neutral singlet.

    The potentials are left to `_potentials_differ`, since frames of other elements list other ones.
    """
    return theory.partition(_BEFORE_POTENTIALS)[0].lower().replace(", charge 0, multiplicity 1", "")


def with_details(theory: str, details: Iterable[str]) -> str:
    """A level's name, followed by the settings that its reader has no words of its own for."""
    stated = sorted(set(details) - {""})
    return theory + _BEFORE_DETAILS + ", ".join(stated) if stated else theory


def with_potentials(theory: str, potentials: Iterable[tuple[str, str]]) -> str:
    """A level's name, followed by each element's pseudopotential."""
    entries = [f"{element}: {name}" for element, name in sorted(set(potentials))]
    return theory + _BEFORE_POTENTIALS + "; ".join(entries) if entries else theory


def _potentials_in(theory: str) -> list[tuple[str, str]]:
    return re.findall(r"(\w+): ([^;]*)", theory.partition(_BEFORE_POTENTIALS)[2])


def _potentials_differ(theories: Iterable[str]) -> bool:
    known: dict[str, set[str]] = {}
    for potentials in map(_potentials_in, theories):
        for element, _ in potentials:
            names = {name for other, name in potentials if other == element}
            if known.setdefault(element, names) != names:
                return True
    return False


def levels_differ(*theories: str) -> bool:
    """Whether those that are stated are not all one level."""
    return len(set(map(level_key, theories)) - {""}) > 1 or _potentials_differ(theories)


def with_all_potentials(frames: Sequence[Atoms]) -> None:
    """Give the frames of one level one name, which lists the potentials of all their elements."""
    potentials = {pair for theory in set(map(theory_of, frames)) for pair in _potentials_in(theory)}
    for atoms in frames:
        if _BEFORE_POTENTIALS in (theory := theory_of(atoms)):
            atoms.info["theory"] = with_potentials(theory.partition(_BEFORE_POTENTIALS)[0], potentials)


def without_details(theory: str) -> str:
    """The name that releases before the details gave to the same level."""
    return theory.partition(_BEFORE_DETAILS)[0]


def require_one_formula(frames: Sequence[Atoms], origins: Sequence[str], other_fix: str = "") -> None:
    if len({np.sort(atoms.numbers).tobytes() for atoms in frames}) > 1:
        raise WrongMoleculeError(
            f"The frames are of different molecules, where one is needed:\n"
            f"{census(frames, origins, Atoms.get_chemical_formula)}\n"
            "Choose one with --formula (formula= of read_frames), as in "
            f"--formula {frames[-1].get_chemical_formula()}.{other_fix}"
        )


def require_one_theory(frames: Sequence[Atoms], origins: Sequence[str]) -> None:
    """Whether frames may differ in charge and spin is for `one_state` to say."""
    if levels_differ(*map(without_state, set(map(theory_of, frames)))):
        raise AFFError(
            "The frames are at different levels of theory, and so on different energy surfaces:\n"
            f"{census(frames, origins, theory_of)}\n"
            "Choose a level with --theory, or an output's jobs with --job (theory= and job= of "
            "read_frames). If the levels differ only in name, merge them with --same-theory."
        )


def warn_of_unprinted_settings(frames: Sequence[Atoms], origins: Sequence[str]) -> None:
    """Within one job a setting that is not printed is at least the same throughout."""
    jobs = {
        origin.partition(" of ")[2]: theory_of(atoms)
        for atoms, origin in zip(frames, origins, strict=True)
        if NOT_PRINTED in theory_of(atoms)
    }
    if len(jobs) > 1:
        warnings.warn(
            f"The level of {listed(list(jobs), 3)} is {next(iter(jobs.values()))}. Make sure that these "
            "jobs are at one level, or run them at the program's usual level of printing.",
            AFFWarning,
            stacklevel=4,
        )


def warn_of_kpoints(frames: Sequence[Atoms], origins: Sequence[str]) -> None:
    """Of a composition whose mesh changes, and of compositions that are sampled very differently."""
    meshes: dict[tuple[str, int], list[tuple[float, str]]] = {}
    for atoms, origin in zip(frames, origins, strict=True):
        count = atoms.info.get(KPOINTS)
        if isinstance(count, int | np.integer) and count > 0 and atoms.pbc.all() and atoms.cell.volume:
            spacing = 2 * np.pi / np.cbrt(count * atoms.cell.volume)
            meshes.setdefault((atoms.get_chemical_formula(), int(count)), []).append((spacing, origin))
    spacings = {mesh: np.median([spacing for spacing, _ in members]) for mesh, members in meshes.items()}
    has_step = len(meshes) > len({formula for formula, _ in meshes})
    if has_step or meshes and max(spacings.values()) > _OTHER_SPACING * min(spacings.values()):
        lines = [
            f"{formula} has {count}, {spacing:.2f}/Å apart, as in {meshes[formula, count][0][1]}"
            for (formula, count), spacing in spacings.items()
        ]
        warnings.warn(
            f"The density of k-points changes among the frames: {listed(lines, 6)}. Unless every mesh is "
            "converged, that is a step in the energy, which no model can fit.",
            AFFWarning,
            stacklevel=4,
        )


def one_state(frames: Sequence[Atoms], origins: Sequence[str]) -> ElectronicState:
    """The charge and spin that frames of one formula share. A frame that states neither goes with any."""
    states: dict[tuple, ElectronicState] = {}
    for atoms, origin in zip(frames, origins, strict=True):
        if (statement := tuple(statement_of(atoms))) not in states:
            states[statement] = labelled_state(atoms, origin)
    shared = ElectronicState()
    for state in states.values():
        merged = shared.with_defaults(state)
        if state.contradicts(shared) or not merged.is_possible(frames[0].numbers):
            raise WrongMoleculeError(
                "The frames differ in charge or spin, and so lie on different energy surfaces:\n"
                f"{census(frames, origins, lambda atoms: str(states[tuple(statement_of(atoms))]))}\n"
                "A model is for one state. Give the files of one, or slices of them such as FILE@0:100, or "
                "choose with --theory or --job."
            )
        shared = merged
    return shared


def labelled_state(atoms: Atoms, origin: str) -> ElectronicState:
    """A level of theory says what was calculated, so it overrules initial guesses, though not `info`."""
    calculated = ElectronicState.in_theory(theory_of(atoms))
    if not calculated:
        return state_of(atoms, origin)
    if (stated := state_of(Atoms(atoms.numbers, info=atoms.info), origin)).contradicts(calculated):
        raise WrongMoleculeError(
            f"The info of {origin} says {stated}, but it was labelled at {theory_of(atoms)}. Correct "
            "whichever is wrong; to label it anew, remove its theory."
        )
    return calculated


def census(frames: Sequence[Atoms], origins: Sequence[str], kind_of: Callable[[Atoms], str]) -> str:
    """A line for each kind of frame, with its count and its first frame."""
    kinds: dict[str, list[str]] = {}
    for atoms, origin in zip(frames, origins, strict=True):
        kinds.setdefault(kind_of(atoms) or "not stated", []).append(origin)
    lines = [
        f"  {kind}: {counted(len(members), 'frame')}, starting with {members[0]}"
        for kind, members in kinds.items()
    ]
    return "\n".join(lines if len(lines) <= 12 else [*lines[:10], f"  and {len(lines) - 10} more"])
