"""Train on Q-Chem output: python train_from_qchem.py aimd.out more_jobs/

With no argument it makes its own input: GFN2-xTB dynamics of methanol, printed in Q-Chem's layout.
"""

import sys
from pathlib import Path

from ase_aff import read_frames, train


def write_stand_in(path, n_frames=40):
    import numpy as np
    from ase import units
    from ase.build import molecule
    from ase.md.langevin import Langevin
    from qchem_stand_in import FAREWELL, header_text, step_text
    from tblite.ase import TBLite

    atoms = molecule("CH3OH", calculator=TBLite(verbosity=0))
    rng = np.random.default_rng(0)
    dynamics = Langevin(atoms, units.fs, temperature_K=500, friction=0.05 / units.fs, fixcm=False, rng=rng)
    with path.open("w") as output:
        output.write(header_text(method="GFN2-xTB"))
        for _ in range(n_frames):
            dynamics.run(15)
            output.write(step_text(atoms))
        output.write(FAREWELL)
    return path


frames = read_frames(sys.argv[1:] or write_stand_in(Path("stand_in.out")))
print(f"Read {len(frames)} frames, starting with {frames[0].info['origin']}")

model = train(frames)
model.save("from_qchem.aff")
print(f"Saved from_qchem.aff: {model.formula} at {model.theory}")
print(f"Held-out force error: {1000 * model.validation.force_mae:.1f} meV/Å")
