"""Run ethanol at constant energy, and measure how well the energy is conserved.

Loads the ethanol.aff that train_and_run_langevin.py writes.
"""

import argparse

import numpy as np
from ase import units
from ase.build import molecule
from ase.md.velocitydistribution import thermalize_momenta
from ase.md.verlet import VelocityVerlet

from ase_aff import AFFCalculator

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--steps", type=int, default=20_000)
steps = parser.parse_args().steps

atoms = molecule("CH3CH2OH", calculator=AFFCalculator("ethanol.aff", uncertainty=False))
thermalize_momenta(atoms, temperature_K=500, rng=np.random.default_rng(0))
dynamics = VelocityVerlet(atoms, 0.5 * units.fs)
energies = np.array([atoms.get_total_energy() for _ in dynamics.irun(steps)])

time_ps = np.linspace(0, dynamics.get_time() / (1000 * units.fs), len(energies))
print(f"Drift: {1000 * np.polyfit(time_ps, energies, 1)[0] / len(atoms):.4f} meV/atom/ps")
print(f"Fluctuation: {1000 * energies.std():.2f} meV")
