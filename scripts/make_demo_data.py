"""Make the demo's frames: aspirin at 500 K, labelled by GFN2-xTB through tblite.

    python scripts/make_demo_data.py ase_aff/demo/aspirin_xtb.xyz.gz

It takes under two minutes on one core.
"""

import sys

import ase.io
import numpy as np
from ase import Atoms, units
from ase.calculators.singlepoint import SinglePointCalculator
from ase.io.zmatrix import parse_zmatrix
from ase.md.langevin import Langevin
from ase.md.velocitydistribution import thermalize_momenta
from ase.optimize import BFGS
from tblite.ase import TBLite

N_FRAMES = 150
TEMPERATURE_K = 500
STEPS_BETWEEN_FRAMES = 40
TIMESTEP_FS = 1.5

# Each atom by its bond length to one earlier atom, its angle with a second and its dihedral with a third.
Z_MATRIX = """
C
C 1 1.40
C 2 1.40 1 120
C 3 1.40 2 120 1 0
C 4 1.40 3 120 2 0
C 5 1.40 4 120 3 0
C 1 1.49 2 124 3 180
O 7 1.21 1 126 2 0
O 7 1.35 1 112 2 180
O 2 1.39 1 122 6 180
C 10 1.37 2 118 1 80
O 11 1.20 10 123 2 0
C 11 1.50 10 110 2 180
H 3 1.08 2 120 1 180
H 4 1.08 3 120 2 180
H 5 1.08 4 120 3 180
H 6 1.08 5 120 4 180
H 9 0.97 7 106 1 180
H 13 1.09 11 110 10 60
H 13 1.09 11 110 10 180
H 13 1.09 11 110 10 300
"""


def relaxed_aspirin() -> Atoms:
    atoms = parse_zmatrix(Z_MATRIX.strip())
    atoms.calc = TBLite(method="GFN2-xTB", verbosity=0)
    BFGS(atoms, logfile=None).run(fmax=0.05)
    return atoms


def sample(atoms: Atoms) -> list[Atoms]:
    rng = np.random.default_rng(0)
    # Equal masses allow a longer step and quicken the slow motions; the ensemble of shapes is the same.
    atoms.set_masses([4.0] * len(atoms))
    thermalize_momenta(atoms, temperature_K=2 * TEMPERATURE_K, rng=rng)
    dynamics = Langevin(
        atoms,
        TIMESTEP_FS * units.fs,
        temperature_K=TEMPERATURE_K,
        friction=0.005 / units.fs,
        fixcm=False,
        rng=rng,
    )
    dynamics.run(5 * STEPS_BETWEEN_FRAMES)
    frames = []
    for _ in range(N_FRAMES):
        dynamics.run(STEPS_BETWEEN_FRAMES)
        frame = Atoms(atoms.numbers, atoms.positions - atoms.positions.mean(0), info={"theory": "GFN2-xTB"})
        frame.calc = SinglePointCalculator(
            frame, energy=atoms.get_potential_energy(), forces=atoms.get_forces()
        )
        frames.append(frame)
    return frames


if __name__ == "__main__":
    ase.io.write(sys.argv[1], sample(relaxed_aspirin()))
