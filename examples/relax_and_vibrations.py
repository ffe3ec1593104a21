"""Relax ethanol and get its harmonic frequencies from the analytic Hessian.

Loads the ethanol.aff that train_and_run_langevin.py writes.
"""

from ase.build import molecule
from ase.optimize import BFGS

from ase_aff import AFFCalculator

atoms = molecule("CH3CH2OH", calculator=AFFCalculator("ethanol.aff"))
BFGS(atoms, logfile=None).run(fmax=1e-4)
print(f"Largest force uncertainty at the minimum: {atoms.calc.results['forces_uncertainty'].max():.4f} eV/Å")

# An ase.vibrations.VibrationsData. Its first six modes are translations and rotations.
vibrations = atoms.calc.get_vibrations(atoms)
print(vibrations.tabulate())
