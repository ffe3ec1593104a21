"""sGDML 1.0.3, the program that the benchmarks compare against. It works in kcal/mol and Å."""

import logging

import numpy as np

from ase_aff.data.assembly import build_dataset
from ase_aff.evaluation.scores import PER_EV

np.in1d = np.isin  # sGDML predates NumPy 2.4

from sgdml.intf.ase_calc import SGDMLCalculator  # noqa: E402
from sgdml.predict import GDMLPredict  # noqa: E402
from sgdml.train import GDMLTrain  # noqa: E402

logging.getLogger().setLevel(logging.ERROR)
KCAL = PER_EV["kcal/mol"]


def prepare_training(frames, *, symmetries=True, processes=1, sigma=20):
    """Search for symmetries, and return a function that fits sGDML at one range and returns its model."""
    data = build_dataset(frames)
    labels = {"R": data.positions, "F": data.forces * KCAL, "E": data.energies * KCAL, "z": data.numbers}
    dataset = {"type": "d", "name": np.array("molecule"), "theory": np.array("unknown"), **labels}
    trainer = GDMLTrain(max_processes=processes)
    task = trainer.create_task(dataset, len(data), dataset, 0, sig=sigma, lam=1e-10, use_sym=symmetries)
    return lambda: trainer.train(task)


def force_mae(model, frames):
    """In eV/Å."""
    positions = np.array([atoms.positions.ravel() for atoms in frames])
    forces = GDMLPredict(model, max_processes=1).predict(positions)[1] / KCAL
    return float(np.abs(forces - [atoms.get_forces().ravel() for atoms in frames]).mean())


def repeated(model, times):
    """A model with each frame several times over: wrong, but as slow as a real one of that size."""
    descriptors, weights = np.tile(model["R_desc"], times), np.tile(model["R_d_desc_alpha"], (times, 1))
    return {**model, "R_desc": descriptors, "R_d_desc_alpha": weights}


def calculator(model, path):
    np.savez(path, **model)
    return SGDMLCalculator(str(path))


def predictors(model, threads):
    """Each way that sGDML offers to predict rows of positions on a CPU, without ASE."""
    import torch

    torch.set_num_threads(threads)
    for workers in (0, threads):
        for chunk in (16, 64, None):
            predictor = GDMLPredict(model, max_processes=threads + 1, num_workers=workers, batch_size=chunk)
            yield f"NumPy, {workers} workers, chunks of {chunk or 'all'}", predictor.predict
    yield "PyTorch", GDMLPredict(model, use_torch=True).predict
