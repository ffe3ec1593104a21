"""Label ethanol with GFN2-xTB, train a model, and run Langevin dynamics with it.

Needs tblite (pip install "ase-aff[xtb]"). Writes ethanol.aff, which several other examples load.
"""

import argparse

import numpy as np
from ase import units
from ase.build import molecule
from ase.io import Trajectory
from ase.md.langevin import Langevin
from ase.md.velocitydistribution import thermalize_momenta
from tblite.ase import TBLite

from ase_aff import AFFCalculator, train

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--frames", type=int, default=100)
parser.add_argument("--steps", type=int, default=5000)
args = parser.parse_args()
rng = np.random.default_rng(0)


def heated_ethanol(calculator, temperature_K):
    atoms = molecule("CH3CH2OH", calculator=calculator)
    thermalize_momenta(atoms, temperature_K=temperature_K, rng=rng)
    return Langevin(
        atoms, 0.5 * units.fs, temperature_K=temperature_K, friction=0.02 / units.fs, fixcm=False, rng=rng
    )


# Sample hotter than you mean to run, so that the model has seen what the run will meet.
sampling = heated_ethanol(TBLite(verbosity=0), temperature_K=500)
with Trajectory("ethanol-xtb.traj", "w", sampling.atoms) as trajectory:
    for _ in range(args.frames):
        sampling.run(50)
        trajectory.write()

model = train("ethanol-xtb.traj")
model.save("ethanol.aff")
print(f"Held-out force error: {1000 * model.validation.force_mae:.1f} meV/Å")

dynamics = heated_ethanol(AFFCalculator("ethanol.aff"), temperature_K=300)
atoms = dynamics.atoms
for _ in range(10):
    dynamics.run(args.steps // 10)
    results = atoms.calc.results
    print(
        f"step {dynamics.nsteps:6}: {atoms.get_temperature():4.0f} K, "
        f"energy {results['energy']:.3f} ± {results['energy_uncertainty']:.3f} eV, "
        f"largest force uncertainty {results['forces_uncertainty'].max():.3f} eV/Å"
    )
