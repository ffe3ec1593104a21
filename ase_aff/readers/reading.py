"""Reading frames from files, with their labels in eV and Å."""

import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field

from ase import Atoms
from ase.formula import Formula

from ase_aff.data.consistency import (
    census,
    labelled_state,
    require_one_theory,
    theory_of,
    warn_of_kpoints,
    warn_of_unprinted_settings,
    with_all_potentials,
)
from ase_aff.data.fixed_atoms import fixed_atoms
from ase_aff.data.labels import (
    STANDARD_KEYS,
    MalformedLabel,
    defect_of,
    has_smearing,
    is_virial,
    keys_of,
    labels_of,
)
from ase_aff.data.units import CONVERTED, Units, pop_stated_units
from ase_aff.errors import AFFError, AFFWarning, UnreadableInputError
from ase_aff.files import PathLike
from ase_aff.geometry.electrons import ElectronicState, set_state, without_state
from ase_aff.readers.formats.contents import Contents
from ase_aff.readers.options import ReadingOptions
from ase_aff.readers.sources import Source, find_sources
from ase_aff.wording import counted, listed

_SKIP = "--skip-bad (skip_bad=True)"
_FREE_ENERGY = "the energy is the free energy, to which the forces belong"


@dataclass
class FileRead:
    """What one file gave."""

    name: str
    format: str
    units: str = ""  # those its numbers were taken to be in
    frames: list[Atoms] = field(default_factory=list)
    choices: set[str] = field(default_factory=set)  # which labels were taken, in words


def read_frames(
    paths: PathLike | Iterable[PathLike],
    *,
    energy_unit: str | None = None,
    length_unit: str | None = None,
    forces_unit: str | None = None,
    energy_key: str | None = None,
    forces_key: str | None = None,
    dipole_unit: str | None = None,
    dipole_key: str | None = None,
    stress_unit: str | None = None,
    stress_key: str | None = None,
    gradients: bool = False,
    formula: str | None = None,
    job: int | Iterable[int] | None = None,
    theory: str | None = None,
    same_theory: bool = False,
    skip_bad: bool = False,
) -> list[Atoms]:
    """Read frames of one level of theory, with any labels attached in eV and Å.

    Args:
        paths: Files, folders or patterns. Each may end in a slice, as in `run.traj@::10`. A `.aff`
            model gives its training frames.
        energy_unit, length_unit: The units of files that do not state their own.
        forces_unit: Such as `hartree/bohr`, if it is not the energy's unit over the length's.
        energy_key, forces_key: The names of the labels, if they are not the usual ones.
        dipole_unit: `debye`, `e*angstrom` or `e*bohr`. By default e times the unit of length.
        dipole_key: The name of the dipole, if it is not a usual one.
        stress_unit: Such as `GPa`, or `-kbar` if pressure is positive. By default the energy's unit over
            the length's cubed. A virial is always in the energy's unit.
        stress_key: The name of the stress, if it is not a usual one. One with `virial` in it is a virial's.
        gradients: Whether what the files call forces are gradients, and so must be negated.
        formula: Keep only the frames of this molecule.
        job: Keep only these jobs of each program's output, counted from 1.
        theory: Keep only the frames whose level of theory is, or else contains, this text.
        same_theory: Merge frames whose levels of theory differ in name.
        skip_bad: Leave out unreadable files and damaged or non-finite frames, and warn with their count.

    Each frame's `info` has its `origin`, and its `theory` if the file states one.
    """
    options = ReadingOptions(
        energy_unit=energy_unit,
        length_unit=length_unit,
        forces_unit=forces_unit,
        energy_key=energy_key,
        forces_key=forces_key,
        dipole_unit=dipole_unit,
        dipole_key=dipole_key,
        stress_unit=stress_unit,
        stress_key=stress_key,
        gradients=gradients,
        formula=formula,
        job=job,
        theory=theory,
        same_theory=same_theory,
        skip_bad=skip_bad,
    )
    return [atoms for file in read_files(paths, options) for atoms in file.frames]


def read_files(paths: PathLike | Iterable[PathLike], options: ReadingOptions) -> list[FileRead]:
    """What `read_frames` reads, file by file."""
    reader = _Reader(options)
    sources = find_sources(paths)
    files = [file for source in sources if (file := reader.read(source, alone=len(sources) == 1))]
    if not _frames(files):
        causes = reader.lost_files + reader.skipped or [
            f"{sources[0].path} has none, or its slice selects none"
        ]
        raise UnreadableInputError(f"No frames were read: {listed(causes, 3)}.")
    if options.formula is not None:
        wanted = _in_hill_order(options.formula).lower()
        _keep(files, Atoms.get_chemical_formula, {wanted}, f"the formula {options.formula}")
    if options.theory is not None:
        wanted, levels = options.theory.strip().lower(), {theory_of(one).lower() for one in _frames(files)}
        chosen = {wanted} if wanted in levels else {level for level in levels if wanted in level}
        _keep(files, theory_of, chosen, f"the level of theory {options.theory!r}")
    frames = _frames(files)
    origins = _origins(frames)
    for name in options.keys.keys() & {"dipole", "stress"}:
        if all(name not in labels_of(atoms).results for atoms in frames):
            raise UnreadableInputError(
                f"No frame has a {name} named {options.keys[name]!r}. The keys of {origins[0]} are "
                f"{', '.join(keys_of(frames[0])) or 'none'}."
            )
    if not options.same_theory:
        require_one_theory(frames, origins)
        warn_of_unprinted_settings(frames, origins)
        with_all_potentials(frames)
    warn_of_kpoints(frames, origins)
    first = next(filter(None, map(theory_of, frames)), "")
    for atoms, origin in zip(frames, origins, strict=True):
        if ElectronicState.in_theory(theory_of(atoms)):
            set_state(atoms, labelled_state(atoms, origin))
        elif "multiplicity" in atoms.info:
            labelled_state(atoms, origin)  # which refuses one that the electrons rule out
        if options.same_theory and first:
            atoms.info["theory"] = _renamed_level(atoms, first)
    for message in reader.warnings():
        warnings.warn(message, AFFWarning, stacklevel=3)
    return files


class _Reader:
    """Converts each file's frames, and collects what went wrong so that it is said once."""

    def __init__(self, options: ReadingOptions) -> None:
        self.options, self.units = options, options.units
        self.notes: dict[str, None] = {}
        self.skipped: list[str] = []
        self.lost_files: list[str] = []

    def read(self, source: Source, alone: bool) -> FileRead | None:
        try:
            contents = source.read(self.options)
        except AFFError as error:
            if alone:
                raise
            # Among many jobs, one that crashed is a broken run with no complete frame.
            if not (self.options.skip_bad or source.found and source.program):
                raise UnreadableInputError(
                    f"{error} To read the other files without it, use {_SKIP}."
                ) from error
            self.lost_files.append(str(error).rstrip("."))
            return None
        file = FileRead(str(source.path), contents.format)
        if contents.free_energies:
            file.choices.add(_FREE_ENERGY)
        if contents.notes:
            self.notes[
                f"{file.name} gave {counted(len(contents.frames), 'frame')}; {listed(contents.notes)}"
            ] = None
        for index, cause in contents.damaged.items():
            self._reject(f"frame {index} of {file.name}", cause)
        seen_units = {self._add(file, contents, index, atoms) for index, atoms in contents.frames.items()}
        file.units = " and ".join(sorted(seen_units - {""}))
        if len(seen_units - {""}) > 1:
            self.notes[f"The frames of {file.name} were read in different units: {file.units}"] = None
        self._drop_false_forces(file)
        return file

    def _drop_false_forces(self, file: FileRead) -> None:
        results = [getattr(atoms.calc, "results", {}) for atoms in file.frames]
        causes = fixed_atoms(file.frames, [one.get("forces") for one in results])
        for index in causes:
            del results[index]["forces"]
        if causes:
            self.notes[
                f"The forces of {counted(len(causes), 'frame')} of {file.name} were dropped, because "
                f"{next(iter(causes.values()))}. To get true ones, run `ase-aff label`"
            ] = None

    def warnings(self) -> list[str]:
        messages = [listed(list(self.notes), 10)] if self.notes else []
        if self.lost_files:
            messages.append(f"Skipped {counted(len(self.lost_files), 'file')}: {listed(self.lost_files)}")
        if self.skipped:
            messages.append(f"Skipped {counted(len(self.skipped), 'bad frame')}: {listed(self.skipped)}")
        return [f"{message}." for message in messages]

    def _add(self, file: FileRead, contents: Contents, index: int, atoms: Atoms) -> str:
        """Convert a frame and add it to the file's. Returns the units that it was in."""
        job = atoms.info.get("job", 1) if contents.has_jobs else 1
        origin = f"frame {index} of {file.name}" + (f" (job {job})" if job > 1 else "")
        keys = {} if contents.keys_applied else self.options.keys
        units = self._units(file.name, contents, pop_stated_units(atoms.info, origin))
        try:
            labels = labels_of(atoms, origin, keys, units.stress_scale())
        except MalformedLabel as error:
            if not self.options.skip_bad:
                raise
            self.skipped.append(str(error).rstrip("."))
            return ""
        defect = defect_of(atoms, labels)
        for name in ("energy", "forces"):
            if name in keys and name not in labels.results:
                defect = f"it has no {keys[name]!r}, only {', '.join(keys_of(atoms)) or 'a geometry'}"
        if defect:
            self._reject(origin, defect)
            return ""
        if "energy" not in keys and has_smearing(atoms):
            file.choices.add(_FREE_ENERGY)
        if labels.stress is not None:
            names = [keys["stress"].lower()] if "stress" in keys else STANDARD_KEYS["stress"]
            key = next(key for key in keys_of(atoms) if key.lower() in names)
            if key != "stress":
                file.choices.add(f"the stress is {f'-{key} / volume' if is_virial(key) else key}")
        factors = units.factors()
        if self.options.gradients and not contents.holds_forces:
            factors["forces"] *= -1
        atoms.positions *= factors["length"]
        atoms.cell.array *= factors["length"]
        for key in keys.values():  # or a copy in the file's units would stay
            for store in (atoms.info, atoms.arrays):
                for stored in [stored for stored in store if str(stored).lower() == key.lower()]:
                    del store[stored]
        if "dipole" in keys:  # a usual one would stand in where the named one is missing
            for key in [key for key in atoms.info if str(key).lower() in STANDARD_KEYS["dipole"]]:
                del atoms.info[key]
        atoms.info["origin"] = origin
        calculator_name = getattr(atoms.calc, "name", None)
        file.frames.append(labels.scaled(factors).attach(atoms))
        if atoms.calc is not None and calculator_name:
            atoms.calc.name = calculator_name
        return "the program's own" if contents.stated is CONVERTED else str(units)

    def _units(self, name: str, contents: Contents, in_frame: Units) -> Units:
        stated = in_frame.with_defaults(contents.stated)
        units = stated.with_defaults(self.units).with_defaults(contents.usual)
        if stated.contradicts(self.units):
            self.notes[f"{name} states its own units, which were used in place of those given"] = None
        if contents.unit_is_a_guess and not (stated.energy or self.units.energy):
            self.notes[
                f"{name} states no unit, so it was read in {units.energy}, as is usual for "
                f"{contents.format}. Confirm or change that with --energy-unit (energy_unit=)"
            ] = None
        return units

    def _reject(self, origin: str, cause: str) -> None:
        if not self.options.skip_bad:
            raise UnreadableInputError(
                f"Cannot use {origin}: {cause}. Correct it, or leave bad frames out with {_SKIP}."
            )
        self.skipped.append(f"{origin}: {cause}".rstrip("."))


def _frames(files: Sequence[FileRead]) -> list[Atoms]:
    return [atoms for file in files for atoms in file.frames]


def _origins(frames: Sequence[Atoms]) -> list[str]:
    return [atoms.info["origin"] for atoms in frames]


def _renamed_level(atoms: Atoms, name: str) -> str:
    """The name, without any charge and spin of its own that the frame contradicts."""
    named = ElectronicState.in_theory(name)
    if not named:
        return name
    own = labelled_state(atoms, atoms.info["origin"])
    return without_state(name) if own.contradicts(named) or not named.is_possible(atoms.numbers) else name


def _in_hill_order(formula: str) -> str:
    try:
        return Formula(formula, strict=True).format("hill")
    except ValueError:
        return formula


def _keep(files: list[FileRead], kind_of: Callable[[Atoms], str], kinds: set[str], what: str) -> None:
    """Leave only the frames of these kinds, which are in lower case."""
    everything = _frames(files)
    for file in files:
        file.frames = [atoms for atoms in file.frames if kind_of(atoms).lower() in kinds]
    if not _frames(files):
        raise AFFError(
            f"No frame has {what}. Choose among:\n{census(everything, _origins(everything), kind_of)}"
        )
