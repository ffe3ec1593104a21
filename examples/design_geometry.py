"""Design two geometries of ethanol: one with a given force on an atom, and one that xTB puts 2 eV higher.

Loads the ethanol.aff that train_and_run_langevin.py writes.
"""

from ase.build import molecule
from ase.constraints import FixAtoms

from ase_aff import design, load

model, start = load("ethanol.aff"), molecule("CH3CH2OH")

# By the model alone: 1 eV/Å along x on the hydroxyl's hydrogen, with both carbons held.
start.set_constraint(FixAtoms([0, 1]))
print(design(model, start, forces={3: (1, 0, 0)}).message)

# So high an energy is beyond the training frames. xTB labels each candidate, in the folder "design".
found = design(model, start, energy=model.predict(start).energy[0] + 2, reference="xtb")
print(found.message)
found.atoms.write("designed.xyz")
