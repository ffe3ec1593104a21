"""Make the run folders in tests/frozen that every later release must still open and resume.

Run it once for each new format version, and never again for a version that has been released.
Each run is interrupted in its second batch, so it has a model, labels, walkers and unanswered requests.
"""

import shutil
import tempfile
from contextlib import chdir, suppress
from pathlib import Path

import numpy as np
from ase import Atoms
from ase.build import molecule

import ase_aff
from ase_aff.learning.folder import FORMAT_VERSION
from tests.reactions import hcn

FOLDER = Path(__file__).resolve().parents[1] / "tests" / "frozen"


def freeze(name: str, start: Atoms, **options: object) -> None:
    frozen = FOLDER / f"{name}-v{FORMAT_VERSION}"
    with tempfile.TemporaryDirectory() as scratch, chdir(scratch):
        folder = Path("run")  # relative, since the model records where its frames came from

        def interrupt(stage: str, done: int, total: int) -> None:
            if stage == "Labelling" and done == 2 and (folder / "model.aff").exists():
                raise KeyboardInterrupt

        with suppress(KeyboardInterrupt):
            ase_aff.learn(start, "xtb", directory=folder, progress=interrupt, **options)
        frozen.mkdir(exist_ok=True)
        for file in ("run.json", "labels.db", "model.aff"):
            shutil.copyfile(folder / file, frozen / file)
    prediction = ase_aff.load(frozen / "model.aff").predict(frozen / "labels.db")
    np.savez(f"{frozen}.npz", energy=prediction.energy, forces=prediction.forces)


if __name__ == "__main__":
    freeze("run", molecule("CH3OH"), labels=10)
    freeze("driven-run", hcn(0), product=hcn(np.pi), labels=30)
