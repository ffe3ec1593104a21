"""How training grows with frames and atoms, and a 102-atom peptide against xTB itself.

python -m benchmarks.scaling frames   300 to 3000 frames of aspirin; about ten minutes
python -m benchmarks.scaling atoms    9 to 102 atoms at 200 frames; about four minutes, and the peptide's data
"""

import argparse
import sys

import numpy as np

import ase_aff
from ase_aff.models.conservative import memory_needed
from benchmarks.common import have, timed_training, write_table
from benchmarks.peptide import peptide_file
from benchmarks.timing import step_seconds

N_FRAMES = 200


def growth(name, cases, size_of):
    """Exponents are slopes of straight lines through the logarithms. Returns the last model."""
    rows = []
    for source, n_frames in cases:
        model, seconds, memory = timed_training(source, n_frames)
        rows.append([size_of(model), seconds, memory, memory_needed(model._parts.domain, n_frames) / 1e9])
        print(*rows[-1], file=sys.stderr, flush=True)
    sizes, *columns = np.log(rows).T
    exponents = ["Exponent", *(np.polyfit(sizes, column, 1)[0] for column in columns)]
    write_table(
        f"scaling_{name}", [name.title(), "Training, s", "Memory, GB", "Estimated, GB"], [*rows, exponents]
    )
    return model


def frames():
    growth(
        "frames",
        [("paper/aspirin_qchem.npz", size) for size in (300, 1000, 3000)],
        lambda model: model.n_frames,
    )


def atoms():
    from tblite.ase import TBLite

    sources = [
        "rmd17/ethanol_train.npz",
        "rmd17/aspirin_train.npz",
        "alkanes/pentadecane_train.xyz",
        str(peptide_file()),
    ]
    model = growth(
        "atoms",
        [(source, N_FRAMES) for source in sources if have(source)],
        lambda model: len(model._parts.data.only_stack().numbers),
    )
    later = ase_aff.read_frames(peptide_file())[N_FRAMES:]
    forces = ase_aff.evaluate(model, later).forces
    xtb = step_seconds(TBLite(method="GFN2-xTB", verbosity=0), later[0], seconds=2)
    ours = step_seconds(ase_aff.AFFCalculator(model), later[0])
    write_table(
        "scaling_peptide",
        ["Force MAE on later frames", "Coverage", "Step, ms", "xTB's step, ms", "Times faster"],
        [[1000 * forces.mae, f"{forces.coverage:.1%}", 1000 * ours, 1000 * xtb, xtb / ours]],
    )


if __name__ == "__main__":
    parts = {"frames": frames, "atoms": atoms}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("part", choices=parts)
    parts[parser.parse_args().part]()
