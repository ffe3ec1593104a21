"""Finding the geometry that was sent in a program's output, and turning its labels back to our axes."""

from collections.abc import Sequence

import numpy as np
from ase import Atoms
from ase.stress import full_3x3_to_voigt_6_stress, voigt_6_to_full_3x3_stress
from scipy.linalg import orthogonal_procrustes
from scipy.spatial import KDTree

from ase_aff.data.labels import Labels, carried_dipole, labels_of
from ase_aff.errors import AFFError, WrongMoleculeError
from ase_aff.geometry.cells import has_volume
from ase_aff.geometry.electrons import charge_of, state_of
from ase_aff.references.base import wants_forces

SAME_GEOMETRY = 1e-3  # Å


def label_in_our_axes(sent: Atoms, frames: Sequence[Atoms]) -> Labels:
    """The label of the frame that is `sent` moved rigidly and in its state, with its forces turned back."""
    needed = "energy and forces" if wants_forces(sent) else "energy"
    fault = AFFError(f"The output has no {needed} for the geometry that was sent.")
    turned_back = _of_cell if sent.pbc.any() else _of_molecule
    for frame in frames:
        labels = labels_of(frame)
        if labels.energy is not None and (labels.forces is not None or not wants_forces(sent)):
            try:
                if found := turned_back(sent, frame, labels):
                    return found
            except WrongMoleculeError as error:
                fault = error
    raise fault


def _of_molecule(sent: Atoms, frame: Atoms, labels: Labels) -> Labels | None:
    if not np.array_equal(frame.numbers, sent.numbers):
        return None
    printed, target = (one.positions - one.positions.mean(axis=0) for one in (frame, sent))
    turn = orthogonal_procrustes(printed, target)[0]  # a mirror is allowed: forces mirror too
    if np.abs(printed @ turn - target).max() >= SAME_GEOMETRY:
        return None
    wanted = state_of(sent)
    stated = state_of(frame, "the output", likely_charge=wanted.charge)
    if stated.contradicts(wanted):
        raise WrongMoleculeError(f"The output is for {stated}, but the input was for {wanted}.")
    forces, dipole = None if labels.forces is None else labels.forces @ turn, labels.dipole
    if dipole is not None:
        charge = stated.with_defaults(wanted).charge or 0
        dipole = carried_dipole(dipole, charge, frame.positions, sent.positions)
    return Labels(labels.energy, forces, dipole, theory=labels.theory)


def _of_cell(sent: Atoms, frame: Atoms, labels: Labels) -> Labels | None:
    """A program may turn the cell and wrap the atoms, and its user may have sorted them by element."""
    if len(frame) != len(sent) or (sent.pbc & ~frame.pbc).any():
        return None
    given = sent.cell.array.any(axis=1)  # a slab may have no third vector
    printed, target = frame.cell.array[given], sent.cell.array[given]
    is_turned = np.abs(printed - target).max() >= SAME_GEOMETRY
    turn = orthogonal_procrustes(printed, target)[0] if is_turned else np.eye(3)
    if np.abs(printed @ turn - target).max() >= SAME_GEOMETRY:
        return None
    order = _order_in(frame, sent.numbers, sent.positions @ turn.T)
    if order is None:
        return None
    if charge := charge_of(frame, "the output"):
        raise WrongMoleculeError(f"The output is for charge {charge}, but the input was neutral.")
    forces, stress = None if labels.forces is None else labels.forces[order] @ turn, None
    if labels.stress is not None and has_volume(sent):
        stress = full_3x3_to_voigt_6_stress(turn.T @ voigt_6_to_full_3x3_stress(labels.stress) @ turn)
    return Labels(labels.energy, forces, stress=stress, theory=labels.theory)


def _order_in(frame: Atoms, numbers: np.ndarray, positions: np.ndarray) -> np.ndarray | None:
    """Which atom of `frame` lies at each of the positions (N, 3), but for cell vectors and one shift."""
    cell = frame.cell.complete().array
    reciprocal = np.linalg.inv(cell)
    tree = KDTree(frame.positions @ reciprocal % 1 % 1, boxsize=1)  # -1e-17 % 1 is 1
    shifts = frame.positions[frame.numbers == numbers[0]] - positions[0]
    for shift in (np.zeros(3), *shifts):
        order = tree.query((positions + shift) @ reciprocal)[1]
        apart = (frame.positions[order] - positions - shift) @ reciprocal
        is_near = np.abs((apart - apart.round()) @ cell).max() < SAME_GEOMETRY
        if is_near and np.array_equal(frame.numbers[order], numbers):
            return order
    return None
