"""The vibrations of a free molecule, apart from its translation and rotation."""

import numpy as np
from ase import Atoms, units

from ase_aff.geometry.geometries import rigid_motions


def vibrational_part(atoms: Atoms) -> tuple[np.ndarray, float]:
    """The momenta (N, 3) less any rigid motion, and the kinetic temperature of those in K."""
    roots = np.sqrt(atoms.get_masses())[:, None]
    rigid = rigid_motions(atoms.get_masses(), atoms.positions)
    weighted = (atoms.get_momenta() / roots).ravel()
    weighted -= rigid @ (rigid.T @ weighted)
    temperature_K = weighted @ weighted / (len(rigid) - rigid.shape[1]) / units.kB
    return weighted.reshape(-1, 3) * roots, float(temperature_K)
