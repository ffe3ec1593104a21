"""Make the run folders in tests/frozen that every later release must still open and resume.

    python -m scripts.freeze_run run driven-run guided-run periodic-run

Run it once for each new format version, and never again for a version that has been released.
Each run is interrupted in its second batch, so it has a model, labels, walkers and unanswered requests.
"""

import shutil
import sys
import tempfile
from contextlib import chdir, suppress
from pathlib import Path

import numpy as np
from ase.build import molecule
from ase.calculators.emt import EMT

import ase_aff
from ase_aff.labelling.folder import FORMAT_VERSION, PERIODIC_VERSION
from tests.crystals import crystal, slab
from tests.reactions import hcn

FOLDER = Path(__file__).resolve().parents[1] / "tests" / "frozen"


def freeze(name: str) -> None:
    frozen = FOLDER / f"{name}-v{PERIODIC_VERSION if name == 'periodic-run' else FORMAT_VERSION}"
    with tempfile.TemporaryDirectory() as scratch, chdir(scratch):
        folder = Path("run")  # relative, since the model records where its frames came from

        def interrupt(stage: str, done: int, total: int) -> None:
            if stage == "Labelling" and done == 2 and (folder / "model.aff").exists():
                raise KeyboardInterrupt

        with suppress(KeyboardInterrupt):
            ase_aff.learn(directory=folder, progress=interrupt, **RUNS[name])
        for file in (file for kind in ("run.json", "labels.db", "model.aff") for file in folder.rglob(kind)):
            (copy := frozen / file.relative_to(folder)).parent.mkdir(exist_ok=True)
            shutil.copyfile(file, copy)
    prediction = ase_aff.load(frozen / "model.aff").predict(frozen / "labels.db")
    np.savez(f"{frozen}.npz", energy=prediction.energy, forces=np.concatenate(prediction.forces))


RUNS = {
    "run": {"start": molecule("CH3OH"), "reference": "xtb", "labels": 10},
    "driven-run": {"start": hcn(0), "reference": "xtb", "product": hcn(np.pi), "labels": 30},
    "guided-run": {
        "start": molecule("H2O"),
        "reference": ase_aff.XTBReference(method="GFN1-xTB"),
        "guide": "xtb",
        "labels": 10,
    },
    "periodic-run": {"start": [crystal(), slab()], "reference": EMT, "labels": 11, "pressure_GPa": 1.0},
}

if __name__ == "__main__":
    for name in sys.argv[1:]:
        freeze(name)
