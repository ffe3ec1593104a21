"""Make the run folder in tests/frozen that every later release must still open and resume.

Run it once for each new format version, and never again for a version that has been released.
The run is interrupted in its second batch, so it has a model, labels, walkers and unanswered requests.
"""

import shutil
import tempfile
from contextlib import chdir, suppress
from pathlib import Path

import numpy as np
from ase.build import molecule

import ase_aff
from ase_aff.learning.folder import FORMAT_VERSION

FROZEN = Path(__file__).resolve().parents[1] / "tests" / "frozen" / f"run-v{FORMAT_VERSION}"


def main() -> None:
    with tempfile.TemporaryDirectory() as scratch, chdir(scratch):
        folder = Path("run")  # relative, since the model records where its frames came from

        def interrupt(stage: str, done: int, total: int) -> None:
            if stage == "Labelling" and done == 2 and (folder / "model.aff").exists():
                raise KeyboardInterrupt

        with suppress(KeyboardInterrupt):
            ase_aff.learn(molecule("CH3OH"), "xtb", directory=folder, labels=10, progress=interrupt)
        FROZEN.mkdir(exist_ok=True)
        for name in ("run.json", "labels.db", "model.aff"):
            shutil.copyfile(folder / name, FROZEN / name)
    prediction = ase_aff.load(FROZEN / "model.aff").predict(FROZEN / "labels.db")
    np.savez(f"{FROZEN}.npz", energy=prediction.energy, forces=prediction.forces)


if __name__ == "__main__":
    main()
