"""The geometries that a reference is given: isolated molecules, all in one charge and spin."""

import numpy as np
from ase import Atoms

from ase_aff.data.consistency import one_state
from ase_aff.errors import AFFError
from ase_aff.geometry.electrons import ElectronicState, set_state, state_of
from ase_aff.geometry.geometries import copy_geometry
from ase_aff.molecule.bonds import bond_ratios
from ase_aff.molecule.periodic import is_condensed, unwrap
from ase_aff.molecule.thresholds import OVERLAPPING
from ase_aff.references.base import Reference, state_for


def isolated(frame: Atoms, origin: str, state: ElectronicState | None = None) -> Atoms:
    """The molecule in one piece with no cell, constraint or label, and in `state` where it states none."""
    positions = unwrap(frame)
    if is_condensed(frame, positions):
        raise AFFError(f"{origin} is a crystal or another periodic system. Give one molecule or cluster.")
    if len(frame) > 1 and (closest := bond_ratios(frame.numbers, positions)).min() < OVERLAPPING:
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
