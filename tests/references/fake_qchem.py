"""Stands in for `qchem -nt N INPUT OUTPUT`: xTB's results in Q-Chem's format, on axes of its own."""

import os
import sys
import time
from pathlib import Path

import numpy as np
from ase import Atoms
from tblite.ase import TBLite

from examples.qchem_stand_in import FAREWELL, RULE, geometry_text, step_text

FATAL = " Q-Chem fatal error occurred in module scfman.C, line 4414:\n\n SCF failed to converge\n\n"


def run_job(input_path, output_path):
    text = Path(input_path).read_text()
    _, *rows = (row.split() for row in text.split("$molecule\n")[1].split("$end")[0].splitlines())
    positions = np.array([row[1:] for row in rows], dtype=float)
    positions -= positions.mean(axis=0)
    principal_axes = np.linalg.eigh(positions.T @ positions)[1]
    atoms = Atoms([row[0] for row in rows], positions @ principal_axes, calculator=TBLite(verbosity=0))
    fails = "max_scf_cycles 1\n" in text.lower()
    body = geometry_text(atoms) + FATAL if fails else step_text(atoms) + FAREWELL
    Path(output_path).write_text(f" Welcome to Q-Chem\n{RULE}User input:\n{RULE}{text}{RULE}{body}")


if __name__ == "__main__":
    if sys.argv[1] == "--hang":
        Path(sys.argv[2]).write_text(str(os.getpid()))
        time.sleep(600)
    _, flag, threads, input_name, output_name = sys.argv
    assert flag == "-nt" and int(threads) > 0
    run_job(input_name, output_name)
