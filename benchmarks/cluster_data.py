"""GFN2-xTB runs of clusters at 200 K. Each is generated once, and kept in benchmarks/results/."""

import ase.io
import numpy as np
from ase import Atoms
from ase.optimize import LBFGS

from ase_aff.dynamics.thermal import start_dynamics
from benchmarks.common import result_file
from tests.support import labelled, packed, xtb_calculator

TEMPERATURE_K = 200
_TIMESTEP_FS, _STEPS_PER_FRAME, _WARMING_FRAMES = 2.5, 80, 10
MEMBERS = {
    "water6": ["H2O"] * 6,
    "water8": ["H2O"] * 8,
    "methanol_water4": ["CH3OH", *["H2O"] * 4],
}


def xtb_run(name: str, n_frames: int, seed: int) -> list[Atoms]:
    """Frames 200 fs apart. Runs of different seeds share a relaxed start, and nothing after it."""
    path = result_file(f"{name}-{n_frames}-{seed}.xyz")
    if not path.exists():
        atoms = packed(MEMBERS[name], np.random.default_rng(0))
        atoms.calc = xtb_calculator()
        LBFGS(atoms, logfile=None).run(fmax=0.05, steps=150)
        # Heavy hydrogens allow a long step, and leave the distribution of geometries as it is.
        atoms.set_masses(np.maximum(atoms.get_masses(), 4))
        dynamics = start_dynamics(
            atoms, temperature_K=TEMPERATURE_K, timestep_fs=_TIMESTEP_FS, rng=np.random.default_rng(seed)
        )
        frames = []
        for _ in range(_WARMING_FRAMES + n_frames):
            dynamics.run(_STEPS_PER_FRAME)
            frame = Atoms(atoms.numbers, atoms.positions)
            frames.append(labelled(frame, atoms.get_potential_energy(), atoms.get_forces()))
        ase.io.write(path, frames[_WARMING_FRAMES:])
    return ase.io.read(path, ":")
