"""The label in the log that a program left in a call's folder, as our own readers find it."""

from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from ase import Atoms
from ase.calculators.singlepoint import SinglePointCalculator

from ase_aff.data.labels import Labels
from ase_aff.errors import AFFError, ReferenceFailedError
from ase_aff.readers.options import ReadingOptions
from ase_aff.readers.programs.cells import CellParser
from ase_aff.readers.programs.parser import Parser
from ase_aff.readers.programs.steps import OTHER_ROOT, UNCONVERGED
from ase_aff.readers.sources import Source
from ase_aff.references.axes import label_in_our_axes
from ase_aff.references.wrappers import calculators_in

_EVERY_LEVEL = ReadingOptions(theory="")
_SAME_ENERGY = 1e-3  # eV, beside the 1e-7 by which values of the hartree differ


def logs_in(folder: Path) -> list[Source]:
    """The logs that can be read, at any depth, with the latest first."""
    paths = [path for path in folder.rglob("*") if path.is_file() and not path.is_symlink()]
    sources = [Source(path, slice(None)) for path in sorted(paths, key=lambda path: -path.stat().st_mtime)]
    return [source for source in sources if (one := source.program) and one.parser and one.is_log]


def label_in(logs: list[Source], atoms: Atoms) -> Labels | None:
    """The last label of `atoms`, in their axes, in the first log that has one and lost none."""
    for log in logs:
        with suppress(AFFError):
            contents = log.read(_EVERY_LEVEL)
            if not contents.notes:
                return label_in_our_axes(atoms, list(contents.frames.values())[::-1])
    return None


def checked_against_log(label: Labels, calculator: Any, atoms: Atoms, folder: Path) -> Labels:
    """`label`, with the energy and dipole that belong to its forces, if the calculator ran a known program.

    ASE takes the energy and dipole that it finds first or last: for SCS-MP2 forces, those of MP2 and the SCF.
    """
    logs = logs_in(folder)
    if not logs:
        return label
    if (program := logs[0].program) and issubclass(program.parser or Parser, CellParser):
        _refuse_failed(logs[0])  # ASE's calculators read these rightly, and undo their own sorting of atoms
        return label
    printed = label_in(logs, atoms)
    if printed is None:
        _refuse_failed(logs[0])
        return replace(label, dipole=None)
    calculators = [one for one in calculators_in(calculator) if not isinstance(one, SinglePointCalculator)]
    if len(calculators) == 1 and _is_ase_program(calculator):
        return replace(printed, stress=label.stress, theory=label.theory)
    programs = list(filter(_is_ase_program, calculators))
    if len(programs) == len(logs) == 1:
        energy = programs[0].results.get("energy", printed.energy)
        if not _agree(energy, printed):
            raise ReferenceFailedError(
                f"ASE's {type(programs[0]).__name__} gives {energy:.4f} eV, but the energy of "
                f"{printed.theory} in {logs[0].path} is {printed.energy:.4f} eV. Use that calculator alone, "
                "whose energy is then taken from the log."
            )
    # A wrapper may add to the energy and pass the dipole on, as for a dispersion correction.
    is_its_dipole = _agree(label.energy, printed) or len(logs) == 1 and label.dipole is not None
    return replace(label, dipole=printed.dipole if is_its_dipole else None)


def _refuse_failed(log: Source) -> None:
    """A method that we do not read may still be the user's choice, but these faults never are."""
    try:
        log.read(_EVERY_LEVEL)
    except AFFError as error:
        if UNCONVERGED in str(error) or OTHER_ROOT in str(error):
            raise ReferenceFailedError(str(error)) from error


def _is_ase_program(calculator: Any) -> bool:
    """A user's subclass may mean to differ from the log."""
    return type(calculator).__module__.startswith("ase.") and hasattr(calculator, "profile")


def _agree(energy: float | None, printed: Labels) -> bool:
    assert energy is not None and printed.energy is not None
    return abs(energy - printed.energy) < _SAME_ENERGY + 1e-7 * abs(energy)
