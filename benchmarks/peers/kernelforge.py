"""kernelforge's FCHL19, and its compiled GDML."""

import io
from contextlib import redirect_stdout

import numpy as np
from kernelforge.ase_calculator import KernelForgeCalculator
from kernelforge.models import GlobalKRRModel, LocalKRRModel

from benchmarks.peers.search import Peer


def _fit(model, frames):
    numbers = frames[0].numbers.astype(np.int32)
    with redirect_stdout(io.StringIO()):  # it prints its timings
        model.fit(
            [atoms.positions for atoms in frames],
            [numbers] * len(frames),
            forces=[atoms.get_forces() for atoms in frames],
        )

    def bare(positions):
        return model.predict([positions], [numbers], compute_energy=False)

    return KernelForgeCalculator(model, units="eV"), lambda: [bare]


def _fchl19(frames, **settings):
    return _fit(LocalKRRModel(elements=sorted(set(frames[0].numbers.tolist())), **settings), frames)


def _gdml(frames, **settings):
    return _fit(GlobalKRRModel(**settings), frames)


PEERS = {
    "FCHL19": Peer(_fchl19, {"sigma": (0.5, 1.0, 2.0, 4.0, 8.0), "l2": (1e-8, 1e-6, 1e-4, 1e-3, 1e-2)}),
    "kernelforge GDML": Peer(
        _gdml,
        {"sigma": (0.5, 0.75, 1.0, 1.5, 2.0, 3.0, 5.0, 8.0), "l2": (1e-12, 1e-10, 1e-8, 1e-6, 1e-4, 1e-2)},
    ),
}
