"""The ASE calculator."""

import os
import warnings
from collections.abc import Sequence
from copy import copy
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from ase import Atoms
from ase.calculators.calculator import Calculator, PropertyNotImplementedError, all_changes, all_properties
from ase.outputs import Properties

from ase_aff.errors import AFFError, AFFWarning
from ase_aff.files import PathLike
from ase_aff.models.methods import DEFAULT_METHOD
from ase_aff.models.model import Model, load
from ase_aff.models.prediction import ASE_NAMES, PROPERTIES, as_results
from ase_aff.models.system import System

if TYPE_CHECKING:
    from ase.vibrations import VibrationsData

_UNCERTAINTIES = [name for name in PROPERTIES if name.endswith("_uncertainty")]
_PLAIN_RESULTS = ["energy", "forces", "touches_wall", "free_energy"]

# In Å: nearer than this, atoms of two molecules attract or repel each other noticeably.
_IMAGE_CLEARANCE = 5.0
_STEPS_BETWEEN_IMAGE_CHECKS = 200

# Positions, atomic numbers, cell and pbc as bytes, which are far quicker to compare than Atoms.
_Geometry = tuple[bytes, bytes, bytes, bytes]
_GEOMETRY_NAMES = ("positions", "numbers", "cell", "pbc")


class UnavailableProperty(AFFError, PropertyNotImplementedError):
    """An AFFError that ASE's writers and filters also recognise."""


class AFFCalculator(Calculator):
    """Energy, forces and their uncertainties from a model, or from the path of a `.aff` file.

    `results` holds `energy`, `free_energy`, `forces` and `touches_wall`, and unless `uncertainty` is
    false, `energy_uncertainty` and `forces_uncertainty` (N, 3), each one standard deviation in eV or
    eV/Å. If the model learnt dipoles, `dipole` (3,) in e·Å joins them once asked for. A local model adds
    the site `energies` (N,), and `stress` (6,) in eV/Å³ if the cell is periodic and has a volume. The atoms
    may be in any order and wrapped in a cell, but must not state another charge or spin than the model's.
    Many calculators can share one model.
    """

    default_parameters = {"uncertainty": True}
    discard_results_on_any_change = True

    def __init__(self, model: Model | PathLike, uncertainty: bool = True) -> None:
        self._geometry: _Geometry | None = None
        self._warned_of_images = False
        super().__init__(model=model, uncertainty=uncertainty)

    def __copy__(self) -> Self:
        """A calculator that shares the model, but not the settings or the run that it follows."""
        twin = object.__new__(type(self))
        vars(twin).update(vars(self), parameters=copy(self.parameters), _system=copy(self._system))
        return twin

    @property
    def model(self) -> Model:
        """The model in use. Assign another, or a path, to switch to it."""
        return self._model

    @model.setter
    def model(self, model: Model | PathLike) -> None:
        if isinstance(model, str | os.PathLike):
            model = load(model)
        if not isinstance(model, Model):
            raise AFFError(
                f"AFFCalculator needs a model or the path of a .aff file, not {type(model).__name__}. "
                "Make one with train() or `ase-aff train`."
            )
        if not model.conserves_energy:
            warnings.warn(
                f"The forces of this {model.method} model do not conserve energy, so dynamics heats up and "
                f'optimisers may stall. For those, train with the default method, "{DEFAULT_METHOD.name}".',
                AFFWarning,
                stacklevel=2,
            )
        self._model, self._system = model, System(model)
        self._steps_to_image_check = 0
        self._list_properties(getattr(self, "parameters", {}).get("uncertainty", True))
        self.reset()

    def set(self, **settings: Any) -> dict[str, Any]:
        """Change `model` or `uncertainty`."""
        if unknown := settings.keys() - {"model", "uncertainty"}:
            raise AFFError(f"AFFCalculator has no setting {min(unknown)!r}. It has model and uncertainty.")
        if "model" in settings:
            self.model = settings["model"]
        uncertainty = bool(settings.get("uncertainty", self.parameters["uncertainty"]))
        self._list_properties(uncertainty)
        return super().set(uncertainty=uncertainty)

    def _list_properties(self, uncertainty: bool) -> None:
        self.implemented_properties = list(_PLAIN_RESULTS)
        self.implemented_properties += [
            ASE_NAMES.get(name, name) for name in self._system.model.potential.properties
        ]
        if uncertainty:
            self.implemented_properties += _UNCERTAINTIES
        if self._system.model.has_dipoles:
            self.implemented_properties.append("dipole")

    # ASE copies the atoms at every step. Building them only when asked saves a tenth of a step's time.
    @property
    def atoms(self) -> Atoms | None:
        """The geometry that `results` belong to."""
        if self._geometry is None:
            return None
        positions, numbers, cell, pbc = self._geometry
        return Atoms(
            np.frombuffer(numbers, dtype=int),
            np.frombuffer(positions).reshape(-1, 3),
            cell=np.frombuffer(cell).reshape(3, 3),
            pbc=np.frombuffer(pbc, dtype=bool),
        )

    @atoms.setter
    def atoms(self, atoms: Atoms | None) -> None:
        geometry = None if atoms is None else _geometry_of(atoms)
        if geometry != self._geometry:
            self._geometry, self.results = geometry, {}

    def check_state(self, atoms: Atoms, tol: float = 0.0) -> list[str]:
        """What has changed since the last calculation. Any change counts, however small."""
        if self._geometry is None:
            return list(all_changes)
        parts = zip(_GEOMETRY_NAMES, _geometry_of(atoms), self._geometry, strict=True)
        return [name for name, new, old in parts if new != old]

    def get_property(self, name: str, atoms: Atoms | None = None, allow_calculation: bool = True) -> Any:
        if name not in self.implemented_properties:
            raise self._unavailable(name)
        is_stale = not self.results or (atoms is not None and _geometry_of(atoms) != self._geometry)
        if (is_stale or name not in self.results) and not allow_calculation:
            return None
        if is_stale or (name not in self.results and name not in ("dipole", "stress")):
            self.calculate(atoms)
        elif atoms is not None:
            self._system.matcher.check_state(atoms)
        if name not in self.results:
            self._add(name)
        value = self.results[name]
        return value.copy() if isinstance(value, np.ndarray) else value

    def calculate(
        self, atoms: Atoms | None = None, properties: Sequence[str] | None = None, system_changes: Any = None
    ) -> None:
        """Fill `results` with everything but the dipole, which must be among the properties asked for."""
        for name in properties or ():
            if name not in self.implemented_properties:
                raise self._unavailable(name)
        atoms = self.atoms if atoms is None else atoms
        if atoms is None:
            raise AFFError(
                "The calculator has seen no atoms yet. Set atoms.calc, then call atoms.get_forces()."
            )
        # A refusal below must not leave the last frame's results to pass for this one's.
        self._geometry, self.results = None, {}
        positions = self._system.follow(atoms)
        self._watch_images(atoms, positions)
        results = as_results(self._system.predict(positions[None], self.parameters["uncertainty"]))
        results["free_energy"] = results["energy"]
        results["touches_wall"] |= self._system.matcher.is_ambiguous
        self._geometry, self.results, self._positions = _geometry_of(atoms), results, positions
        if "dipole" in (properties or ()):
            self._add("dipole")

    def _add(self, name: str) -> None:
        """A result that `calculate` left out: the dipole for its cost, or a stress that is undefined."""
        if name != "dipole":
            raise self._unavailable(name)
        self.results[name] = self._system.dipoles(self._positions[None])[0]

    def _unavailable(self, name: str) -> UnavailableProperty:
        return UnavailableProperty(_why_not(name, is_local="stress" in self.implemented_properties))

    def export_properties(self) -> Properties:
        """The results that ASE has names for; it refuses any others."""
        return Properties({name: value for name, value in self.results.items() if name in all_properties})

    def get_hessian(self, atoms: Atoms) -> np.ndarray:
        """The energy's second derivatives (3N, 3N) in eV/Å², in the order of `atoms`."""
        system = copy(self._system)  # since `results` belong to the numbering that it has
        return system.hessian(system.follow(atoms))

    def get_vibrations(self, atoms: Atoms, *, indices: Sequence[int] | None = None) -> "VibrationsData":
        """Harmonic modes of the atoms with the given indices: by default, all that are not fixed."""
        from ase.vibrations import VibrationsData  # brings in pyplot, which takes a second

        moving = np.asarray(
            VibrationsData.indices_from_constraints(atoms) if indices is None else indices, int
        )
        hessian = self.get_hessian(atoms).reshape(len(atoms), 3, len(atoms), 3)
        return VibrationsData(atoms, hessian[moving][:, :, moving], indices=moving)

    def _watch_images(self, atoms: Atoms, positions: np.ndarray) -> None:
        """Warn once of near images: look in each new cell, and now and then as the molecule turns."""
        if self._system.is_periodic:
            return
        cell = atoms.cell.array.tobytes() + atoms.pbc.tobytes()
        if self._steps_to_image_check and cell == self._checked_cell:
            self._steps_to_image_check -= 1
            return
        self._checked_cell: bytes = cell
        self._steps_to_image_check = _STEPS_BETWEEN_IMAGE_CHECKS
        if self._warned_of_images:
            return
        gap = self._system.model.domain.image_gap(atoms, positions)
        if gap < _IMAGE_CLEARANCE:
            self._warned_of_images = True
            warnings.warn(
                f"The molecule is {gap:.1f} Å from its periodic images, but the model ignores them and "
                "treats it as isolated. Enlarge the cell, or set pbc=False.",
                AFFWarning,
                stacklevel=2,
            )


def _geometry_of(atoms: Atoms) -> _Geometry:
    arrays = atoms.arrays
    return (
        arrays["positions"].astype(float, copy=False).tobytes(),
        arrays["numbers"].astype(int, copy=False).tobytes(),
        atoms.cell.array.tobytes(),
        atoms.pbc.tobytes(),
    )


def _why_not(name: str, is_local: bool) -> str:
    if name in _UNCERTAINTIES:
        return f"There is no {name}: make the AFFCalculator without uncertainty=False."
    if is_local and name == "stress":
        return (
            "These atoms have no stress, since they are not periodic or their cell has no volume. Set pbc, "
            "and give a slab or a wire all three cell vectors, as atoms.center(vacuum=10, axis=2) does."
        )
    if is_local:
        return f"A local model gives energy, site energies, forces, stress and uncertainties, but no {name}."
    if name == "dipole":
        return (
            "The model has no dipole, since its training frames had none. Label them again with a method "
            "that gives dipoles (`ase-aff label`), and train on those."
        )
    if name in ("stress", "stresses"):
        return (
            "The model is for an isolated molecule, so it has no stress. Keep the cell fixed: use NVE or "
            "NVT dynamics, and optimise without a cell filter."
        )
    return f"The model gives energy, forces and their uncertainties, but no {name}."
