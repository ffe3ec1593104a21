"""Small reactions, as geometries that need no data set."""

import numpy as np
from ase import Atoms
from ase.build import molecule

from tests.support import labelled, xtb_calculator


def hcn(angle):
    """HCN at 0 and HNC at π, with the hydrogen on an arc between."""
    radius = 1.62 - 0.45 * np.sin(angle)
    return Atoms(
        "HCN", [[radius * np.cos(angle), radius * np.sin(angle) + 0.02, 0], [0.58, 0, 0], [-0.58, 0, 0]]
    )


def enol(progress):
    """Vinyl alcohol at 0 and acetaldehyde at 1: hydrogen 3 moves from the oxygen to carbon 0."""
    start = [
        [-1.2, -0.2, 0],
        [0, 0.4, 0],
        [1.2, -0.25, 0],
        [1.02, -1.2, 0],
        [-2.1, 0.4, 0],
        [-1.3, -1.28, 0.05],
        [0.14, 1.48, 0],
    ]
    middle = [
        [-1.1, -0.25, 0],
        [0, 0.6, 0],
        [1.05, -0.15, 0],
        [0.1, -1.0, 0.2],
        [-1.9, -0.15, 0.75],
        [-1.45, -0.65, -0.95],
        [0.03, 1.7, 0],
    ]
    end = [
        [-1.25, -0.35, 0],
        [0, 0.48, 0],
        [1.13, 0.04, 0],
        [-0.98, -1.41, 0],
        [-1.85, -0.1, 0.88],
        [-1.85, -0.1, -0.88],
        [-0.2, 1.58, 0],
    ]
    first, second, share = (
        (start, middle, 2 * progress) if progress < 0.5 else (middle, end, 2 * progress - 1)
    )
    return Atoms("CCOHHHH", (1 - share) * np.array(first) + share * np.array(second))


def turned_methyl(degrees):
    """Acetaldehyde. Near 60°, two of its hydrogens are equally fit to move back to the oxygen."""
    atoms = enol(1)
    atoms.set_dihedral(2, 1, 0, 3, degrees, indices=[3, 4, 5])
    return atoms


def formic_acid():
    """The syn conformer, whose torsion is that of the atoms 2, 1, 0 and 3."""
    return molecule("HCOOH")


def with_xtb_labels(geometries, rattle=0.0, **settings):
    frames = []
    for seed, atoms in enumerate(geometries):
        atoms = atoms.copy()
        atoms.rattle(rattle, seed=seed)
        calculator = xtb_calculator(**settings)
        frames.append(labelled(atoms, calculator.get_potential_energy(atoms), calculator.get_forces(atoms)))
    return frames


def relay():
    """Vinyl alcohol and water, a saddle, and acetaldehyde and water: H3 goes to O4, and H6 on to C0.

    The six atoms that react form a ring, around which the two hydrogens are slid by hand.
    """
    fixed = {0: (-0.70, -1.15, 0), 1: (0.66, -1.22, 0), 2: (1.45, -0.20, 0), 4: (-0.05, 1.85, 0)}
    fixed |= {5: (-0.05, 2.35, 0.83), 7: (-1.25, -2.00, 0.40), 8: (-1.10, -0.85, -0.97), 9: (1.18, -2.18, 0)}
    frames = []
    for share in (0, 0.5, 1):
        places = {atom: np.array(place, float) for atom, place in fixed.items()}
        for atom in (4, 5):  # the water stands further off in both wells
            places[atom] += [-0.1, 0.55 * abs(2 * share - 1), 0]
        for hydrogen, donor, acceptor in ((3, 2, 4), (6, 4, 0)):
            line = places[acceptor] - places[donor]
            length = np.linalg.norm(line)
            places[hydrogen] = places[donor] + line / length * (0.98 + share * (length - 2.03))
        frames.append(Atoms("CCOHOHHHHH", [places[atom] for atom in range(10)]))
    return frames
