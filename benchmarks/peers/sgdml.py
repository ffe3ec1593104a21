"""sGDML 1.0.3, which works in kcal/mol and Å."""

import logging
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from ase_aff.domains.assembly import build_dataset
from ase_aff.evaluation.scores import PER_EV
from ase_aff.resources import thread_count
from benchmarks.peers.search import Peer

np.in1d = np.isin  # sGDML predates NumPy 2.4

from sgdml.intf.ase_calc import SGDMLCalculator  # noqa: E402
from sgdml.predict import GDMLPredict  # noqa: E402
from sgdml.train import GDMLTrain  # noqa: E402

logging.getLogger().setLevel(logging.ERROR)
KCAL = PER_EV["kcal/mol"]


def prepare_training(frames, *, symmetries=True, processes=1, sigma=20):
    """Search for symmetries, and return a function that fits sGDML at one range and returns its model."""
    data = build_dataset(frames).only_stack()
    labels = {"R": data.positions, "F": data.forces * KCAL, "E": data.energies * KCAL, "z": data.numbers}
    dataset = {"type": "d", "name": np.array("molecule"), "theory": np.array("unknown"), **labels}
    trainer = GDMLTrain(max_processes=processes)
    task = trainer.create_task(dataset, len(data), dataset, 0, sig=sigma, lam=1e-10, use_sym=symmetries)
    return lambda: trainer.train(task)


def calculator(model):
    with TemporaryDirectory() as folder:
        np.savez(path := Path(folder, "model.npz"), **model)
        return SGDMLCalculator(str(path))


def _fit(frames, sigma):
    model = prepare_training(frames, processes=thread_count(), sigma=sigma)()
    return calculator(model), lambda: _predictors(model, thread_count())


def _predictors(model, threads):
    """Each way that sGDML offers to predict on a CPU."""
    import torch

    torch.set_num_threads(threads)
    numpy_ways = [
        {"max_processes": threads + 1, "num_workers": workers, "batch_size": chunk}
        for workers in (0, threads)
        for chunk in (16, 64, None)
    ]
    for options in (*numpy_ways, {"use_torch": True}):
        predictor = GDMLPredict(model, **options)
        yield lambda positions, predictor=predictor: predictor.predict(positions.reshape(1, -1))


PEERS = {"sGDML": Peer(_fit, {"sigma": (2, 5, 10, 20, 40, 80, 160)})}
