"""Find the barrier to turning ethanol's methyl group, with one model shared by all images.

Loads the ethanol.aff that train_and_run_langevin.py writes.
"""

from ase.build import molecule
from ase.mep import NEB
from ase.optimize import BFGS, FIRE

from ase_aff import AFFCalculator, load

model = load("ethanol.aff")

start = molecule("CH3CH2OH", calculator=AFFCalculator(model))
BFGS(start, logfile=None).run(fmax=1e-3)

# Atoms 0 and 1 are the carbons, 2 is the oxygen, and 6 to 8 are the methyl hydrogens.
images = []
for angle in range(0, 121, 20):
    image = start.copy()
    image.rotate_dihedral(2, 1, 0, 6, angle, indices=[6, 7, 8])
    image.calc = AFFCalculator(model)
    images.append(image)
BFGS(images[-1], logfile=None).run(fmax=1e-3)

band = NEB(images, climb=True, method="improvedtangent")
if not FIRE(band, logfile=None).run(fmax=0.01, steps=1000):
    raise SystemExit("The band did not converge.")

energies = [image.get_potential_energy() - start.get_potential_energy() for image in images]
for index, (image, energy) in enumerate(zip(images, energies, strict=True)):
    print(f"image {index}: {1000 * energy:6.1f} ± {1000 * image.calc.results['energy_uncertainty']:.1f} meV")
print(f"Barrier: {1000 * max(energies):.0f} meV")
