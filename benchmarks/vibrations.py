"""Ethanol's harmonic frequencies from models trained on GFN2-xTB labels, against xTB's own."""

import tempfile

import numpy as np
from ase.build import molecule
from ase.optimize import BFGS
from ase.vibrations import Vibrations

from ase_aff import AFFCalculator, train
from benchmarks.common import write_table
from tests.support import xtb_calculator, xtb_frames

RIGID_MODES = 6


def relaxed_ethanol(calculator):
    atoms = molecule("CH3CH2OH", calculator=calculator)
    BFGS(atoms, logfile=None).run(fmax=1e-4)
    return atoms


def xtb_frequencies():
    calculator = xtb_calculator()
    calculator.set(accuracy=0.01)
    with tempfile.TemporaryDirectory() as folder:
        vibrations = Vibrations(relaxed_ethanol(calculator), name=folder, delta=0.005, nfree=4)
        vibrations.run()
        return vibrations.get_frequencies().real[RIGID_MODES:]


def model_frequencies(model):
    atoms = relaxed_ethanol(AFFCalculator(model))
    return atoms.calc.get_vibrations(atoms).get_frequencies().real[RIGID_MODES:]


def main():
    reference = xtb_frequencies()
    frames = xtb_frames("ethanol", 200)
    rows = []
    for n_frames in (25, 50, 100, 200):
        errors = np.abs(model_frequencies(train(frames[:n_frames])) - reference)
        rows.append((n_frames, errors.mean(), errors.max()))
    write_table("vibrations", ["Frames", "Mean error (cm⁻¹)", "Largest error (cm⁻¹)"], rows)


if __name__ == "__main__":
    main()
