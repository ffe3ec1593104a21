"""GFN2-xTB labels, with dipoles, at rMD17's geometries. Each set is kept in benchmarks/results/."""

import ase.io
from ase import Atoms

from ase_aff.data.labels import attach_labels
from benchmarks.common import frames_of, result_file
from tests.support import xtb_calculator


def relabelled(name: str, part: str, count: int) -> list[Atoms]:
    """The first frames of the "train" or "test" file."""
    path = result_file(f"{name}-{part}-{count}-xtb.xyz")
    if not path.exists():
        frames = []
        for frame in frames_of(f"rmd17/{name}_{part}.npz")[:count]:
            atoms = Atoms(frame.numbers, frame.positions, calculator=xtb_calculator())
            forces = atoms.get_forces()
            frames.append(
                attach_labels(atoms, atoms.get_potential_energy(), forces, atoms.get_dipole_moment())
            )
        ase.io.write(path, frames)
    return ase.io.read(path, ":")
