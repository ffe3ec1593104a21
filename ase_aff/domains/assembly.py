"""From a user's frames or files to the arrays that models train on."""

import os
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np
from ase import Atoms

from ase_aff.data.checks.lengths import check_lengths
from ase_aff.data.consistency import one_state, require_one_formula, require_one_theory, theory_of
from ase_aff.data.dataset import Dataset, Stack
from ase_aff.data.labels import Labels, keys_of
from ase_aff.data.placeholders import aligned_labels, no_labels, real_labels, warn_of_predictions
from ase_aff.domains.elements import check_geometry, check_neutral
from ase_aff.errors import AFFError, AFFWarning, TooLargeError
from ase_aff.files import PathLike
from ase_aff.geometry.cells import has_volume, heights, is_finite
from ase_aff.geometry.electrons import ElectronicState, without_state
from ase_aff.molecule.alignment import align_frames
from ase_aff.molecule.matching import MAX_ATOMS
from ase_aff.molecule.periodic import is_extended, is_periodic
from ase_aff.readers.reading import read_frames
from ase_aff.wording import counted

# Two to fit and one to hold out.
MIN_FRAMES = 3
_OVERLAPPING = 0.1  # Å: no program gives a true label for atoms this close
_OR_LOCAL = ' Or train one model for them all with --method local (method="local").'

Frames = PathLike | Iterable[Atoms | PathLike]


def gather_frames(source: Frames | Atoms) -> tuple[list[Atoms], list[str]]:
    """The frames in any mix of `Atoms` and paths, and what messages call each of them."""
    single = isinstance(source, str | bytes | os.PathLike | Atoms) or not isinstance(source, Iterable)
    items: list = [source] if single else list(source)  # type: ignore[arg-type]
    for item in items:
        if not isinstance(item, str | os.PathLike | Atoms):
            raise AFFError(f"Frames must be ASE Atoms or paths of files, not {type(item).__name__}.")
    if items and not any(isinstance(item, Atoms) for item in items):
        frames = read_frames(items)
    else:
        frames = [
            atoms for item in items for atoms in ([item] if isinstance(item, Atoms) else read_frames(item))
        ]
    return frames, [str(atoms.info.get("origin", f"frame {index}")) for index, atoms in enumerate(frames)]


def training_frames(source: Frames) -> list[Atoms]:
    if isinstance(source, Atoms):
        raise AFFError(
            f"Training needs a list of at least {MIN_FRAMES} frames, but got a single Atoms. "
            "ase.io.read returns only the last frame unless given index=':'; read_frames returns them all."
        )
    return gather_frames(source)[0]


def last_frame(source: Frames | Atoms) -> Atoms:
    """A start. Among several systems or states, the last would be a choice that the user never made."""
    frames, origins = gather_frames(source)
    if not frames:
        raise AFFError("There is no frame to start from. Give one Atoms, or a file.")
    require_one_formula(frames, origins, " Or choose one frame, as in FILE@0.")
    if len(frames) > 1 and not has_extended_frames(frames[-1:]):
        one_state(frames, origins)
    return frames[-1]


def has_extended_frames(frames: Sequence[Atoms]) -> bool:
    """Whether any is a crystal, liquid, slab or wire. One frame speaks for all of its atoms and cell."""
    kinds = {(one.numbers.tobytes(), one.cell.array.tobytes()): one for one in frames if is_periodic(one)}
    for atoms in kinds.values():
        if not (is_finite(atoms) and len(atoms)):
            continue  # it is refused for that
        vectors = atoms.cell.array[atoms.pbc & atoms.cell.array.any(axis=1)]
        if len(atoms) > MAX_ATOMS or not heights(vectors).all() or is_extended(atoms):
            return True
    return False


def build_dataset(
    source: Frames, *, keeps_cell: bool = False, reactive: bool = False, aligned: bool = False
) -> Dataset:
    """Labelled frames of one molecule, unwrapped and in the atom order of the first.

    keeps_cell: whether to take any frames as they are instead, in a stack for each formula and `pbc`.
    reactive: whether to take isomers that no frames link.
    aligned: whether the frames are unwrapped and numbered alike already, and must stay so.
    """
    frames, origins = gather_frames(training_frames(source))
    found, with_placeholders = real_labels(frames, origins, "train on")
    kept = []
    for index, (atoms, labels) in enumerate(zip(frames, found, strict=True)):
        if labels.can_train or (keeps_cell and labels.stress is not None):
            kept.append(index)
        elif index not in with_placeholders:
            raise no_labels(atoms, origins[index], "train on")
    frames, origins = [frames[index] for index in kept], [origins[index] for index in kept]
    found = [found[index] for index in kept]
    if keeps_cell:
        data = _any_atoms(frames, origins, found)
    else:
        data = _one_molecule(frames, origins, found, reactive, aligned)
    lacks_energy = np.array([one.energy is None for one in found]) & ~np.isin(kept, list(with_placeholders))
    _warn_of_overlooked_energies(frames, origins, lacks_energy)
    warn_of_predictions(frames, origins)
    return data


def _any_atoms(frames: list[Atoms], origins: list[str], found: list[Labels]) -> Dataset:
    """Each frame's atoms are sorted by element, so that an alloy's arrangements share a stack."""
    require_one_theory(frames, origins)
    for atoms, origin in zip(frames, origins, strict=True):
        check_geometry(atoms, origin, _OVERLAPPING)
        check_neutral(atoms, origin)
    _require_enough(frames)
    theory = without_state(next(filter(None, map(theory_of, frames)), ""))
    kinds: dict[tuple, list[int]] = {}
    for index, atoms in enumerate(frames):
        kind = (np.sort(atoms.numbers).tobytes(), atoms.pbc.tobytes(), has_volume(atoms))
        kinds.setdefault(kind, []).append(index)
    stacks = []
    for members in kinds.values():
        first, positions, labels = frames[members[0]], [], []
        for index in members:
            order = frames[index].numbers.argsort(kind="stable")
            positions.append(frames[index].positions[order])
            labels.append(replace(found[index], dipole=None, theory=theory).in_order(order))
        pbc = first.pbc.copy() if first.pbc.any() else None
        cells = None if pbc is None else np.array([frames[index].cell.array for index in members])
        numbers, names = np.sort(first.numbers), [origins[index] for index in members]
        stacks.append(Stack.of(numbers, np.array(positions), labels, names, ElectronicState(), cells, pbc))
    return Dataset(*stacks)


def _one_molecule(
    frames: list[Atoms], origins: list[str], found: list[Labels], reactive: bool, aligned: bool
) -> Dataset:
    require_one_formula(frames, origins, _OR_LOCAL)
    require_one_theory(frames, origins)
    state = one_state(frames, origins)
    if frames and aligned:
        numbers, positions = frames[0].numbers, np.array([atoms.positions for atoms in frames])
        orders = np.tile(np.arange(len(numbers)), (len(frames), 1))
    elif frames:  # a crystal is the graver fault, so alignment comes before the count
        numbers, positions, orders = _align(frames, origins, reactive)
    _require_enough(frames)
    in_order = aligned_labels(found, frames, positions, orders, state.charge)
    return Dataset(Stack.of(numbers, positions, in_order, origins, state))


def _require_enough(frames: list[Atoms]) -> None:
    if len(frames) < MIN_FRAMES:
        raise AFFError(
            f"Too few frames: got {len(frames)}, and training needs at least {MIN_FRAMES} (a useful model "
            "takes 50 or more). Give more, or let `ase-aff learn` make them from one geometry."
        )


def _align(
    frames: list[Atoms], origins: list[str], reactive: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    try:
        return align_frames(frames, origins, reactive=reactive)
    except TooLargeError:
        raise
    except AFFError as error:
        # In the wrong unit the bonds make no sense, and that is the cause to name.
        for finding in check_lengths(
            [atoms.numbers for atoms in frames], [atoms.positions for atoms in frames], origins
        ):
            if finding.certain and not any(atoms.pbc.any() for atoms in frames):
                raise AFFError(finding.message) from error
        raise


def _warn_of_overlooked_energies(frames: list[Atoms], origins: list[str], lacks_energy: np.ndarray) -> None:
    missing = np.flatnonzero(lacks_energy)
    for index in missing:
        if likely := [key for key in keys_of(frames[index]) if "energy" in key.lower() or key in ("E", "e")]:
            warnings.warn(
                f"No energy was found for {counted(len(missing), 'frame')}, though {origins[index]} has "
                f"{', '.join(likely)}. To train on it, use --energy-key (energy_key= of read_frames).",
                AFFWarning,
                stacklevel=3,
            )
            return
