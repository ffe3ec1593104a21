"""Stands in for `qchem -nt N INPUT OUTPUT`: xTB's results in Q-Chem's format, on axes of its own."""

import os
import sys
import time
from pathlib import Path

import numpy as np
from tblite.interface import Calculator

BOHR = 0.52917721067
NUMBERS = {"H": 1, "C": 6, "N": 7, "O": 8}
RULE = " " + "-" * 64


def run_job(input_path, output_path):
    text = Path(input_path).read_text()
    state, *rows = text.split("$molecule\n")[1].split("$end")[0].splitlines()
    symbols = [row.split()[0] for row in rows]
    positions = np.array([row.split()[1:] for row in rows], dtype=float)
    positions -= positions.mean(axis=0)
    positions = positions @ np.linalg.eigh(positions.T @ positions)[1]

    lines = ["Welcome to Q-Chem", RULE, "User input:", RULE, text, RULE, RULE]
    lines += ["Standard Nuclear Orientation (Angstroms)", "I     Atom     X     Y     Z", RULE]
    for index, (symbol, (x, y, z)) in enumerate(zip(symbols, positions, strict=True), 1):
        lines.append(f"{index:5}      {symbol:2}{x:18.10f}{y:17.10f}{z:17.10f}")
    lines.append(RULE)
    if "max_scf_cycles 1\n" in text.lower():
        lines += [
            " Q-Chem fatal error occurred in module scfman.C, line 4414:",
            "",
            " SCF failed to converge",
            "",
        ]
    else:
        lines += results(symbols, positions, *map(int, state.split()))
    Path(output_path).write_text("\n".join(lines) + "\n")


def results(symbols, positions, charge, multiplicity):
    numbers = np.array([NUMBERS[symbol] for symbol in symbols])
    calculator = Calculator("GFN2-xTB", numbers, positions / BOHR, charge, multiplicity - 1)
    calculator.set("verbosity", 0)
    result = calculator.singlepoint()
    lines = [
        f" Total energy in the final basis set = {result.get('energy'):20.10f}",
        " Gradient of SCF Energy",
    ]
    for first in range(0, len(symbols), 6):
        block = result.get("gradient")[first : first + 6]
        lines.append(" " + "".join(f"{first + column + 1:12}" for column in range(len(block))))
        lines += [f"{axis + 1:5}" + "".join(f"{x:12.7f}" for x in block[:, axis]) for axis in range(3)]
    return [*lines, " Max gradient component = 1.0E-02", " *  Thank you very much for using Q-Chem.  *"]


if __name__ == "__main__":
    if sys.argv[1] == "--hang":
        Path(sys.argv[2]).write_text(str(os.getpid()))
        time.sleep(600)
    _, flag, threads, input_name, output_name = sys.argv
    assert flag == "-nt" and int(threads) > 0
    run_job(input_name, output_name)
