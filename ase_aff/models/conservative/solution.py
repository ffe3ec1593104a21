"""What training finds, and how a model file holds it."""

from dataclasses import asdict, dataclass, fields
from typing import Self

import numpy as np

from ase_aff.data.container import Tree
from ase_aff.data.dataset import Stack
from ase_aff.models.conservative.calibration import Calibration
from ase_aff.models.conservative.kernel import Kernel, KernelStructure, Term
from ase_aff.models.conservative.numberings import Numberings
from ase_aff.models.conservative.walls import Walls
from ase_aff.molecule.features import Features

# The file format's names, where they differ from the code's. Released files fix them.
_STORED_AS = {
    "copies": "images",
    "relevances": "weights",
    "inducing_points": "landmarks",
    "duals": "weights",
    "family_scales": "coefficients",
}


@dataclass(frozen=True, eq=False)
class Solution:
    """With the training frames, all that it takes to predict.

    Attributes:
        kernel: The terms and their hyperparameters.
        corrections: (corrections,) the hyperparameters as tuned, eq. 9, for a warm start.
        duals: (M + R, C) α of eq. 5.
        constant: That of eq. 1, in eV.
        walls: Eq. 14.
        inducing_points: For each term, rows (points, 2) of a training frame and a copy.
        calibration: Eq. 17.
        solver: The name of the solver that found the duals.
        numberings: Eq. 18. The first M duals are those of each training frame in its best numbering.
        repeats: (R, 1 + N) for each of the others, a training frame and the order of its atoms.
    """

    kernel: Kernel
    corrections: np.ndarray
    duals: np.ndarray
    constant: float
    walls: Walls
    inducing_points: list[np.ndarray]
    calibration: Calibration
    solver: str
    numberings: Numberings
    repeats: np.ndarray

    def stored(self) -> Tree:
        """The group `model/` of a model file."""
        kernel = self.kernel
        terms = {
            str(number): _group(
                **asdict(term),
                relevances=kernel.term_relevances[number],
                amplitude=float(kernel.amplitudes[number]),
                inducing_points=self.inducing_points[number],
            )
            for number, term in enumerate(kernel.structure.terms)
        }
        return _group(
            features=asdict(kernel.structure.features),
            terms=terms,
            force_noise=kernel.force_noise,
            energy_noise=kernel.energy_noise,
            corrections=self.corrections,
            duals=self.duals,
            constant=self.constant,
            walls=asdict(self.walls),
            calibration=_group(**asdict(self.calibration)),
            solver=self.solver,
            numberings=asdict(self.numberings),
            **({"repeats": self.repeats} if len(self.repeats) else {}),
        )

    @classmethod
    def from_stored(cls, tree: Tree, n_atoms: int) -> Self:
        """The inverse of `stored`."""
        groups = list(tree["terms"].values())
        terms = [Term(**_fields_in(group, Term)) for group in groups]
        kernel = Kernel(
            KernelStructure(n_atoms, Features(**tree["features"]), terms),
            np.concatenate([group[_stored("relevances")] for group in groups]),
            np.array([group["amplitude"] for group in groups]),
            tree["force_noise"],
            tree["energy_noise"],
        )
        return cls(
            kernel,
            tree["corrections"],
            tree[_stored("duals")],
            tree["constant"],
            Walls(**tree["walls"]),
            [group[_stored("inducing_points")] for group in groups],
            Calibration(**_fields_in(tree["calibration"], Calibration)),
            tree["solver"],
            Numberings(**tree["numberings"]) if "numberings" in tree else Numberings.single(n_atoms),
            tree.get("repeats", np.zeros((0, 1 + n_atoms), int)),
        )


def fitted_frames(data: Stack, numberings: Numberings, repeats: np.ndarray) -> Stack:
    """The M + R frames that the duals belong to, each in its own numbering."""
    frames = data.take(np.r_[np.arange(len(data)), repeats[:, 0]])
    return frames.renumbered(np.vstack([numberings.best(data.positions), repeats[:, 1:]]))


def _stored(name: str) -> str:
    return _STORED_AS.get(name, name)


def _group(**members: object) -> Tree:
    return {_stored(name): member for name, member in members.items()}


def _fields_in(group: Tree, record: type) -> Tree:
    """A field that an older format lacks keeps its default."""
    return {field.name: group[name] for field in fields(record) if (name := _stored(field.name)) in group}
