"""The geometries that a reference is given: isolated molecules, and displaced ones to begin with."""

import numpy as np
from ase import Atoms

from ase_aff.data.consistency import one_state
from ase_aff.errors import AFFError
from ase_aff.molecule.bonds import stretches
from ase_aff.molecule.electrons import ElectronicState, set_state, state_of
from ase_aff.molecule.geometry import copy_geometry
from ase_aff.molecule.integrity import Integrity
from ase_aff.molecule.periodic import is_condensed, unwrap
from ase_aff.references.base import Reference, state_for

_OVERLAPPING = 0.5  # a distance over the sum of covalent radii
_DISPLACEMENT_AT_300_K = 0.03  # Å along each axis, about a bond's thermal amplitude


def isolated(frame: Atoms, origin: str, state: ElectronicState | None = None) -> Atoms:
    """The molecule in one piece with no cell, constraint or label, and in `state` where it states none."""
    positions = unwrap(frame)
    if is_condensed(frame, positions):
        raise AFFError(f"{origin} is a crystal or another periodic system. Give one molecule or cluster.")
    if len(frame) > 1 and (closest := stretches(frame.numbers, positions)).min() < _OVERLAPPING:
        first, second = np.unravel_index(closest.argmin(), closest.shape)
        raise AFFError(
            f"Atoms {first} and {second} of {origin} overlap. Check the geometry, and that it is in Å."
        )
    return copy_geometry(frame, positions, state=state, cell=False)


def state_to_label(frames: list[Atoms], origins: list[str], reference: Reference) -> ElectronicState:
    """The state in which all the frames are labelled, also those that state none."""
    shared = one_state(frames, origins)
    for frame, origin in zip(frames, origins, strict=True):
        # As it stands, since the reference may settle what its `spin` means, or overrule a guess.
        if state_of(frame, origin) == shared:
            return state_for(reference, frame, origin)
    return state_for(reference, set_state(frames[0].copy(), shared), "the frames")


def displaced(
    atoms: Atoms, integrity: Integrity, temperature_K: float, rng: np.random.Generator
) -> np.ndarray:
    """Random whole positions (N, 3) near those of `atoms`, which must be whole, within their constraints."""
    size = _DISPLACEMENT_AT_300_K * np.sqrt(np.clip(temperature_K, 100, 1000) / 300)
    for shrinking in 0.95 ** np.arange(100):
        moved = copy_geometry(atoms, motion=True)
        moved.set_positions(atoms.positions + rng.normal(scale=size * shrinking, size=(len(atoms), 3)))
        if integrity.holds(moved.positions):
            return moved.positions
    raise AFFError("The starting geometries are not all the same molecule. Start from one of them.")
