"""Run a model hotter than it was trained, label the frames that the monitor flags, and retrain.

Needs tblite (pip install "ase-aff[xtb]").
"""

import argparse

import numpy as np
from ase import units
from ase.build import molecule
from ase.md.langevin import Langevin

from ase_aff import AFFCalculator, UncertaintyMonitor, label, train

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--frames", type=int, default=30)
parser.add_argument("--steps", type=int, default=10_000)
args = parser.parse_args()

# A first model, which knows only small displacements of one conformer.
displaced = [molecule("CH3CH2OH") for _ in range(args.frames)]
for seed, frame in enumerate(displaced):
    frame.rattle(0.03, seed=seed)
label(displaced, "xtb", output="displaced.xyz")
model = train("displaced.xyz")

atoms = molecule("CH3CH2OH", calculator=AFFCalculator(model))
rng = np.random.default_rng(0)
dyn = Langevin(atoms, 0.5 * units.fs, temperature_K=500, friction=0.02 / units.fs, fixcm=False, rng=rng)
monitor = UncertaintyMonitor(dyn, output="flagged.xyz")
dyn.run(args.steps)
print(monitor.summary())
monitor.plot("monitor.png")

if monitor.flagged:
    flagged = label("flagged.xyz", "xtb", output="labelled.xyz").frames
    better = train(["displaced.xyz", "labelled.xyz"], warm_start=model)
    better.save("better.aff")
    errors = model.predict(flagged).forces - [frame.get_forces() for frame in flagged]
    print(f"force error of the first model on the flagged frames: {np.abs(errors).mean():.3f} eV/Å")
    print(f"better.aff is trained on {better.n_frames} frames")
