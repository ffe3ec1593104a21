"""The vibrations of a free molecule, apart from its translation and rotation."""

import numpy as np
from ase import Atoms, units

# A rotation with under about a thousandth of the largest moment of inertia is a linear molecule's bend.
_LINEAR = 0.03


def rigid_motions(masses: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """Orthonormal translations and rotations (3N, 5 or 6), in mass-weighted coordinates."""
    roots = np.sqrt(masses)[:, None]
    centred = positions - masses @ positions / masses.sum()
    shifts = np.array([(roots * axis).ravel() for axis in np.eye(3)]).T / np.sqrt(masses.sum())
    turns = np.array([(roots * np.cross(axis, centred)).ravel() for axis in np.eye(3)]).T
    axes, sizes, _ = np.linalg.svd(turns, full_matrices=False)
    return np.hstack([shifts, axes[:, sizes > _LINEAR * sizes[0]]])


def vibrational_part(atoms: Atoms) -> tuple[np.ndarray, float]:
    """The momenta (N, 3) less any rigid motion, and the kinetic temperature of those in K."""
    roots = np.sqrt(atoms.get_masses())[:, None]
    rigid = rigid_motions(atoms.get_masses(), atoms.positions)
    weighted = (atoms.get_momenta() / roots).ravel()
    weighted -= rigid @ (rigid.T @ weighted)
    temperature_K = weighted @ weighted / (len(rigid) - rigid.shape[1]) / units.kB
    return weighted.reshape(-1, 3) * roots, float(temperature_K)
