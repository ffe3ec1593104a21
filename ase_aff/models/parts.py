"""What a model is made of, as the rest of the package works with it."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ase_aff import __version__
from ase_aff.data.container import Tree, stored_fields
from ase_aff.data.dataset import Dataset, Stack
from ase_aff.domains.base import Domain
from ase_aff.domains.elements import Elements
from ase_aff.domains.one_molecule import OneMolecule
from ase_aff.geometry.geometries import Geometries
from ase_aff.models.dipoles.fitting import GuideDipoles, fit_dipoles
from ase_aff.models.dipoles.model import DipoleModel
from ase_aff.models.methods import METHODS, Method
from ase_aff.models.potential import Potential
from ase_aff.models.prediction import Prediction
from ase_aff.models.sum import Sum
from ase_aff.models.validation import HeldOut, Validation
from ase_aff.progress import Progress, for_part


@dataclass(frozen=True, eq=False)
class Guidance:
    """How a guide takes part in a model.

    Attributes:
        name: What the guide is, such as its level of theory.
        order: (N,) the index among the model's atoms of each of the guide's; empty if both take any atoms.
        unseen_share: The share of the guide's variance that the held-out frames could not show, and
            that the difference's calibration therefore lacks.
        unguided: (2,) the held-out force and energy MAE of a fit without the guide, or NaN.
    """

    name: str
    order: np.ndarray
    unseen_share: float
    unguided: np.ndarray


@dataclass(frozen=True, eq=False)
class ModelParts:
    """Every array here is in the domain's atom order.

    Attributes:
        data: The training frames, without a guide's.
        is_draft: Whether it was fitted in haste to choose a run's next labels, and may be far too sure.
        held_out: The errors behind `validation`, which a file does not keep.
        guide, guidance: For a `Sum`, the model of its guide, and how that takes part.
    """

    method: Method
    domain: Domain
    data: Dataset
    potential: Potential
    validation: Validation
    is_draft: bool = False
    held_out: HeldOut | None = None
    dipole_model: DipoleModel | None = None
    guide: "ModelParts | None" = None
    guidance: Guidance | None = None

    @property
    def stack(self) -> Stack:
        """The training frames, for the code that knows of one molecule alone."""
        return self.data.only_stack()

    @property
    def pe_sets(self) -> tuple[tuple[int, ...], ...]:
        return self.potential.pe_sets or self.domain.groups

    @property
    def geometries(self) -> np.ndarray:
        """The positions (n, N, 3) of all the frames that it has learnt from, a guide's included."""
        if not (self.guide and self.guidance):
            return self.stack.positions
        return np.concatenate([self.stack.positions, self.guide.geometries[:, self.guidance.order.argsort()]])

    @property
    def seen(self) -> tuple[Geometries, ...]:
        """The same for any domain."""
        if self.guide and not self.domain.keeps_cell:
            return (Geometries(self.stack.numbers, self.geometries),)
        return (*self.data.stacks, *(self.guide.seen if self.guide else ()))

    def predict(self, frames: Geometries, uncertainty: bool) -> Prediction:
        potential = self.potential.bound_to(frames.numbers, frames.cells, frames.pbc)
        return potential.predict(frames.positions, uncertainty)

    def without_walls(self) -> Self:
        return replace(self, potential=self.potential.without_walls())

    def with_guide(self, guide: "ModelParts", guidance: Guidance) -> Self:
        """The sum of a guide and of this model, which is the difference from it."""
        potential = Sum(guide.potential, self.potential, guidance.order, guidance.unseen_share)
        return replace(self, potential=potential, guide=guide, guidance=guidance)

    @property
    def has_dipoles(self) -> bool:
        return self.dipole_model is not None

    def dipoles(self, positions: np.ndarray) -> np.ndarray:
        """(n, 3) in e·Å at positions (n, N, 3). A prediction leaves them out, so that steps stay quick."""
        assert self.dipole_model
        own = self.dipole_model.predict(positions)
        return own + self._guide_dipoles(positions) if self.dipole_model.is_difference else own

    def _guide_dipoles(self, positions: np.ndarray) -> np.ndarray:
        assert self.guide and self.guidance
        return self.guide.dipoles(positions[:, self.guidance.order])

    def with_dipoles(self, seed: int, check: bool, progress: Progress) -> Self:
        """With the dipoles of its frames learnt, if they have any; `check` looks for faults in them."""
        if self.has_dipoles or all(stack.dipoles is None for stack in self.data.stacks):
            return self
        parts, of_guide = self, None
        if self.guide:
            guide = self.guide.with_dipoles(seed, False, for_part(progress, "the guide"))
            parts = replace(self, guide=guide)
            if (error := guide.validation.dipole_mae) is not None:
                frame = self.stack.positions[:1]
                charge = round((parts._guide_dipoles(frame + 1) - parts._guide_dipoles(frame)).mean())
                of_guide = GuideDipoles(parts._guide_dipoles, charge, error)
        found = fit_dipoles(self.domain, self.stack, of_guide, seed, check, progress)
        if found is None:
            return parts
        return replace(parts, dipole_model=found[0], validation=replace(self.validation, dipole_mae=found[1]))

    def stored(self) -> Tree:
        """What its file holds."""
        tree: Tree = {"method": self.method.name, "written_by": __version__, **self.domain.stored()}
        if self.domain.keeps_cell:
            tree["training"] = {str(index): stored_fields(one) for index, one in enumerate(self.data.stacks)}
        else:
            tree["pe_sets"] = {str(index): members for index, members in enumerate(self.pe_sets)}
            tree["training"] = stored_fields(self.stack)
        tree |= {"validation": stored_fields(self.validation), "model": self.potential.stored()}
        if self.guide:
            tree["model"] |= {"guide": self.guide.stored(), "guidance": stored_fields(self.guidance)}
        if self.dipole_model:
            tree["dipoles"] = self.dipole_model.stored()
        if self.is_draft:
            tree["is_draft"] = True
        return tree

    @classmethod
    def from_stored(cls, tree: Tree) -> Self:
        """The inverse of `stored`."""
        method, own, data = METHODS[tree["method"]], tree["model"], Dataset.from_stored(tree["training"])
        parts = cls(
            method,
            (Elements if method.keeps_cell else OneMolecule).from_stored(tree, data),
            data,
            method.package.from_stored(own.get("difference", own), data),
            Validation(**tree["validation"]),
            is_draft=bool(tree.get("is_draft")),
        )
        if "dipoles" in tree:
            parts = replace(parts, dipole_model=DipoleModel.from_stored(tree["dipoles"], parts.stack.numbers))
        if "difference" in own:
            return parts.with_guide(cls.from_stored(own["guide"]), Guidance(**own["guidance"]))
        return parts
