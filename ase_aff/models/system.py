"""A model bound to one user's atoms, so that all work can be done in their numbering."""

from copy import copy
from typing import Self

import numpy as np
from ase import Atoms
from ase.constraints import FixAtoms

from ase_aff.errors import AFFError
from ase_aff.files import PathLike
from ase_aff.geometry.cells import RUNAWAY
from ase_aff.geometry.geometries import batched, copy_geometry
from ase_aff.models.methods import DEFAULT_METHOD
from ase_aff.models.model import Model, load, parts_of
from ase_aff.models.potential import Renumbered, hessian_by_differences
from ase_aff.models.prediction import Prediction

LOST = 0.6  # eV/Å: the force uncertainty at which a geometry has left what any model knows
_HESSIANS_KEPT = 8


class System:
    """Predicts for positions (n, N, 3) that are numbered like `atoms`, by default a training frame.

    Attributes:
        model: The model's parts, which have their own numbering.
        atoms: With their masses, constraints, charge and spin. Predictions are in their cell.
        order: (N,) the index in `atoms` of each of the model's atoms.
        threshold: The model's, in eV/Å.
        matcher: What `follow` keeps track of a run with.
    """

    def __init__(self, model: Model, atoms: Atoms | None = None, order: np.ndarray | None = None) -> None:
        self.model, self.threshold = parts_of(model), model.validation.threshold
        self.atoms = copy_geometry(self.model.data.frame(0)) if atoms is None else atoms
        self.matcher = self.model.domain.matcher(follows_a_run=True)
        self._bind(np.arange(len(self.atoms)) if order is None else order)

    @classmethod
    def matched(cls, model: Model | PathLike, start: Atoms | PathLike) -> Self:
        """From a model or its file, and atoms or a file whose last frame they are."""
        from ase_aff.domains.assembly import last_frame  # brings ase.io, which dynamics can start without

        model = model if isinstance(model, Model) else load(model)
        if not model.conserves_energy:
            raise AFFError(
                f"The forces of this {model.method} model do not conserve energy, so it has no equilibrium "
                f'to sample and no path. Train with the default method, "{DEFAULT_METHOD.name}".'
            )
        parts, frames = parts_of(model), [last_frame(start)]
        (positions,), (order,) = parts.domain.match(frames)
        positions, keeps_cell = positions[order.argsort()], parts.domain.keeps_cell
        atoms = copy_geometry(frames[0], positions, state=parts.data.state, cell=keeps_cell, motion=True)
        return cls(model, atoms, order)

    def __copy__(self) -> Self:
        """One that shares the model, and follows its own run from here on."""
        twin = object.__new__(type(self))
        vars(twin).update(vars(self), matcher=copy(self.matcher))
        return twin

    def _bind(self, order: np.ndarray) -> None:
        self.order, self._back = order, order.argsort()
        self._hessians: dict[bytes, np.ndarray] = {}
        self._unbound = Renumbered(self.model.potential, order)
        self._potential = self._unbound.bound_to(self.atoms.numbers, self.atoms.cell.array, self.atoms.pbc)

    def follow(self, atoms: Atoms) -> np.ndarray:
        """Take on a run's next atoms, their numbering and their cell. Returns the positions (N, 3) to use."""
        positions, order = self.matcher.positions(atoms)
        if self.model.domain.keeps_cell:
            self.atoms = Atoms(
                numbers=atoms.numbers, positions=positions, cell=atoms.cell.array, pbc=atoms.pbc
            )
            self._bind(order)
        elif order is not self.order:
            self.atoms = self.atoms[self.order[order.argsort()]]
            self._bind(order)
        return positions.take(self._back, axis=0)

    @property
    def is_periodic(self) -> bool:
        """Whether the atoms meet their images. A molecule's model ignores them, whatever `pbc` says."""
        return self.model.domain.keeps_cell and bool(self.atoms.pbc.any())

    @property
    def free(self) -> np.ndarray:
        """(N,) booleans: the atoms that a search may move. That of a molecule's model moves them all."""
        free = np.ones(len(self.atoms), dtype=bool)
        for constraint in self.atoms.constraints if self.model.domain.keeps_cell else ():
            if isinstance(constraint, FixAtoms):
                free[constraint.index] = False
        return free

    def predict(
        self, positions: np.ndarray, uncertainty: bool = False, cells: np.ndarray | None = None
    ) -> Prediction:
        """In the cell of `atoms`, or each frame in its own of `cells` (n, 3, 3)."""
        potential = self._potential
        if cells is not None:
            potential = self._unbound.bound_to(self.atoms.numbers, cells, self.atoms.pbc)
        if (
            not self.model.domain.keeps_cell
            or (is_sound := (np.abs(positions) < RUNAWAY).all(axis=(1, 2))).all()
        ):
            return potential.predict(positions, uncertainty)
        # A frame that has blown up has no neighbours to find, and gets NaN.
        found = potential.predict(
            np.where(is_sound[:, None, None], positions, self.atoms.positions), uncertainty
        )
        for values in vars(found).values():
            if values is not None:
                values[~is_sound] = np.nan
        return found

    def uncertainty(self, positions: np.ndarray) -> np.ndarray:
        """Each geometry's largest force uncertainty (n,), in eV/Å."""
        return self.predict(positions, uncertainty=True).largest_uncertainty

    def dipoles(self, positions: np.ndarray) -> np.ndarray:
        """(n, 3) in e·Å."""
        return self.model.dipoles(positions[:, self.order])

    def hessian(self, positions: np.ndarray) -> np.ndarray:
        """Second derivatives (3N, 3N) in eV/Å² at positions (N, 3)."""
        return self._potential.hessian(positions)

    def free_hessian(self, positions: np.ndarray) -> np.ndarray:
        """The same (3F, 3F) among the F atoms that are `free`."""
        if not self.model.domain.keeps_cell:
            return self.hessian(positions)
        # By differences it is dear, and a search asks again for that of the point where it ended.
        if (key := positions.tobytes()) not in self._hessians:
            self._hessians = dict(list(self._hessians.items())[-_HESSIANS_KEPT + 1 :])
            self._hessians[key] = hessian_by_differences(self.predict, positions, np.flatnonzero(self.free))
        return self._hessians[key]

    def fingerprints(self, positions: np.ndarray) -> np.ndarray:
        """A vector for each geometry, which is near those of geometries like it."""
        if not len(positions):
            return np.zeros((0, 0))
        return self.model.domain.fingerprints(batched(map(self.frame, positions)))

    def frame(self, positions: np.ndarray, **info: object) -> Atoms:
        """A geometry with no labels."""
        atoms = copy_geometry(self.atoms, positions)
        atoms.info |= info
        return atoms
