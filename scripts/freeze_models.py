"""Write a small model of each named method, with its predictions, for tests/test_frozen_models.py.

    python -m scripts.freeze_models conservative atomized

Run it once for each new format version. A released version's files stand for users' own, and never change.
"""

import sys

import numpy as np

from ase_aff import train
from ase_aff.data.container import FORMAT_VERSION
from tests.support import ROOT, xtb_frames

FOLDER = ROOT / "tests" / "frozen"


def freeze(method: str) -> None:
    frames = xtb_frames("ethanol", 60)
    model = train(frames[:50:4], method=method)
    queries = [atoms.copy() for atoms in frames[52::2]]
    queries[-1].set_distance(2, 3, 1.5, fix=0)  # O-H, far enough to meet its wall
    path = FOLDER / f"{method}-v{FORMAT_VERSION}.aff"
    model.save(path)
    np.savez(
        path.with_suffix(".npz"),
        numbers=queries[0].numbers,
        positions=[atoms.positions for atoms in queries],
        **vars(model.predict(queries)),
    )


if __name__ == "__main__":
    for name in sys.argv[1:]:
        freeze(name)
