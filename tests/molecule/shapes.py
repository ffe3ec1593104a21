"""Molecules that ASE's collection lacks, and ways to disturb any."""

import numpy as np
from ase import Atoms
from ase.build import molecule
from ase.data import covalent_radii, s22

from ase_aff.molecule.structure import Molecule

# The directions of an atom's four bonds; its neighbours have the opposite ones.
TETRAHEDRON = np.array([[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]]) / 3**0.5


def saturated(paths, substituents=None):
    """A molecule cut from diamond. Each carbon is the path of bond directions (digits) from the first.

    Free bonds get a hydrogen, or the element that `substituents` gives for that path.
    """

    def place(path):
        return sum((1.53 * (-1) ** k * TETRAHEDRON[int(step)] for k, step in enumerate(path)), np.zeros(3))

    atoms = Atoms(f"C{len(paths)}", [place(path) for path in paths])
    carbons = atoms.get_positions()
    for path in paths:
        for step in "0123":
            bond = place(path + step) - place(path)
            if np.linalg.norm(carbons - place(path + step), axis=1).min() > 0.1:
                end = Atoms((substituents or {}).get(path + step, "H"), [place(path)])
                end.translate(bond / 1.53 * (covalent_radii[6] + covalent_radii[end.numbers[0]]))
                atoms += end
    return atoms


def alkane(n_carbons):
    return saturated([("01" * n_carbons)[:length] for length in range(n_carbons)])


def water_ring(n_molecules):
    ring = Atoms()
    for index in range(n_molecules):
        water = molecule("H2O")
        water.rotate(70, "x")
        water.translate([3.0, 0, 0])
        water.rotate(360 * index / n_molecules, "z")
        ring += water
    return ring


BUILDERS = {
    "octane": lambda: alkane(8),
    "pentadecane": lambda: alkane(15),
    "C33H68": lambda: alkane(33),
    "neopentane": lambda: saturated(["", "0", "1", "2", "3"]),
    "tert-butyl chloride": lambda: saturated(["", "0", "1", "2"], {"3": "Cl"}),
    "cyclohexane": lambda: saturated(["", "0", "01", "012", "21", "2"]),
    "adamantane": lambda: saturated(["", "0", "1", "2", "03", "13", "23", "031", "132", "230"]),
    "CHFClBr": lambda: saturated([""], {"0": "F", "1": "Cl", "2": "Br"}),
    "meso-C2H2F2Cl2": lambda: saturated(["", "0"], {"1": "F", "2": "Cl", "01": "F", "02": "Cl"}),
    "chiral-C2H2F2Cl2": lambda: saturated(["", "0"], {"1": "F", "2": "Cl", "01": "Cl", "02": "F"}),
    "water dimer": lambda: s22.create_s22_system("Water_dimer"),
    "water hexamer": lambda: water_ring(6),
    "argon trimer": lambda: Atoms("Ar3", 2.7 * np.eye(3)),
    "XeF4": lambda: Atoms("XeF4", [[0, 0, 0], [2, 0, 0], [0, 2, 0], [-2, 0, 0], [0, -2, 0]]),
}


def build(name):
    return BUILDERS[name]() if name in BUILDERS else molecule(name)


def shaken(atoms, rng, width=0.03):
    return Atoms(atoms.numbers, atoms.positions + rng.normal(0, width, (len(atoms), 3)))


def molecule_of(atoms):
    rng = np.random.default_rng(0)
    return Molecule.from_frames(atoms.numbers, [shaken(atoms, rng, 0.02).positions for _ in range(12)])


def wrapped(atoms):
    """The atoms split across the corner of a skewed cell."""
    size = np.ptp(atoms.positions, axis=0).max() + 12
    boxed = atoms.copy()
    boxed.set_cell(size * np.array([[1, 0, 0], [0.4, 1, 0], [-0.3, 0.2, 1]]))
    boxed.pbc = True
    boxed.translate(-boxed.positions.mean(axis=0))
    boxed.wrap()
    return boxed
