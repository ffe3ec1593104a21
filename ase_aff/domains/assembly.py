"""From a user's frames or files to the arrays that models train on."""

import os
import warnings
from collections.abc import Iterable

import numpy as np
from ase import Atoms

from ase_aff.data.checks.lengths import check_lengths
from ase_aff.data.consistency import one_state, require_one_formula, require_one_theory
from ase_aff.data.dataset import Dataset, Stack
from ase_aff.data.labels import keys_of
from ase_aff.data.placeholders import aligned_labels, no_labels, real_labels, warn_of_predictions
from ase_aff.errors import AFFError, AFFWarning
from ase_aff.files import PathLike
from ase_aff.molecule.alignment import align_frames
from ase_aff.readers.limits import check_atoms
from ase_aff.readers.reading import read_frames
from ase_aff.wording import counted

# Two to fit and one to hold out.
MIN_FRAMES = 3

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
    origins = [str(atoms.info.get("origin", f"frame {index}")) for index, atoms in enumerate(frames)]
    for atoms, origin in zip(frames, origins, strict=True):
        check_atoms(len(atoms), origin)
    return frames, origins


def build_dataset(source: Frames, *, reactive: bool = False, aligned: bool = False) -> Dataset:
    """Labelled frames of one molecule, unwrapped and in the atom order of the first.

    reactive: whether to take isomers that no frames link.
    aligned: whether the frames are unwrapped and numbered alike already, and must stay so.
    """
    if isinstance(source, Atoms):
        raise AFFError(
            f"Training needs a list of at least {MIN_FRAMES} frames, but got a single Atoms. "
            "ase.io.read returns only the last frame unless given index=':'; read_frames returns them all."
        )
    frames, origins = gather_frames(source)
    found, with_placeholders = real_labels(frames, origins, "train on")
    for index, labels in enumerate(found):
        if not labels.can_train and index not in with_placeholders:
            raise no_labels(frames[index], origins[index], "train on")
    kept = [index for index, labels in enumerate(found) if labels.can_train]
    frames, origins = [frames[index] for index in kept], [origins[index] for index in kept]
    require_one_formula(frames, origins)
    require_one_theory(frames, origins)
    state = one_state(frames, origins)
    if frames and aligned:
        numbers, positions = frames[0].numbers, np.array([atoms.positions for atoms in frames])
        orders = np.tile(np.arange(len(numbers)), (len(frames), 1))
    elif frames:  # a crystal is the graver fault, so alignment comes before the count
        numbers, positions, orders = _align(frames, origins, reactive)
    if len(frames) < MIN_FRAMES:
        raise AFFError(
            f"Too few frames: got {len(frames)}, and training needs at least {MIN_FRAMES} (a useful model "
            "takes 50 or more). Give more, or let `ase-aff learn` make them from one geometry."
        )
    in_order = aligned_labels([found[index] for index in kept], frames, positions, orders, state.charge)
    data = Dataset(Stack.of(numbers, positions, in_order, origins, state))
    lacks_energy = np.isnan(data.energies) & ~np.isin(kept, list(with_placeholders))
    _warn_of_overlooked_energies(frames, origins, lacks_energy)
    warn_of_predictions(frames, origins)
    return data


def _align(
    frames: list[Atoms], origins: list[str], reactive: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    try:
        return align_frames(frames, origins, reactive=reactive)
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
