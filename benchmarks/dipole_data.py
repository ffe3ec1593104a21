"""GFN2-xTB labels, with dipoles, at rMD17's geometries. Each set is kept in benchmarks/results/."""

import ase.io
from ase import Atoms

from benchmarks.common import frames_of, result_file
from tests.support import with_dipoles


def relabelled(name: str, part: str, count: int) -> list[Atoms]:
    """The first frames of the "train" or "test" file."""
    path = result_file(f"{name}-{part}-{count}-xtb.xyz")
    if not path.exists():
        ase.io.write(path, with_dipoles(frames_of(f"rmd17/{name}_{part}.npz")[:count]))
    return ase.io.read(path, ":")
