"""The methods that give labels: any ASE calculator, xTB and PySCF."""

import importlib
import json
import sys
from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
from ase import Atoms, units

from ase_aff.errors import AFFError
from ase_aff.molecule.electrons import ElectronicState, state_of

# {"energy", "forces", "theory"} for a label, {"description"} for a check, or {"error"}.
Outcome = dict[str, Any]

# Parameters of ASE calculators that may change between runs without changing the energy surface.
_INCIDENTAL = {
    "command",
    "directory",
    "label",
    "max_iterations",
    "maxiter",
    "mem",
    "memory",
    "ncore",
    "nprocs",
}
_INCIDENTAL |= {"nprocshared", "num_threads", "scratch", "txt", "verbose", "verbosity"}


@dataclass(frozen=True, eq=False)
class Label:
    """What one reference call gives, in eV and Å."""

    energy: float
    forces: np.ndarray
    theory: str = ""


class Reference(ABC):
    """A source of labels. It is sent to worker processes, so it holds settings only."""

    @abstractmethod
    def _check(self, atoms: Atoms) -> str:
        """Raise if this cannot label `atoms`, without calculating; else say what fixes its energy surface."""

    def _theory(self) -> str:
        """The level of theory that the labels will state, if that is known beforehand."""
        return ""


class RunnableReference(Reference):
    """One whose calculations we start ourselves."""

    @abstractmethod
    def _calculate(self, atoms: Atoms, folder: Path) -> Label:
        """Label `atoms`, keeping any files in `folder`, which is this attempt's own."""


@dataclass(frozen=True)
class FactoryReference(RunnableReference):
    """Any ASE calculator. Each call gets a new one, since used ones may return stale results."""

    factory: Callable[[], Any]

    def _check(self, atoms: Atoms) -> str:
        calculator = self.factory()
        function = getattr(self.factory, "func", self.factory)  # the function inside a partial
        name = f"{function.__module__}:{getattr(function, '__qualname__', type(function).__name__)}"
        properties = getattr(calculator, "implemented_properties", None) or ["forces"]
        if not hasattr(calculator, "get_forces") or "forces" not in properties:
            raise AFFError(
                f"{name} returned a {type(calculator).__name__}. It must return an ASE calculator of forces."
            )
        parameters = dict(getattr(calculator, "parameters", None) or {})
        settings = {key: value for key, value in parameters.items() if key.lower() not in _INCIDENTAL}
        stated = json.dumps(settings, sort_keys=True, default=_plain)
        return f"{name} giving {type(calculator).__name__} {stated}"

    def _calculate(self, atoms: Atoms, folder: Path) -> Label:
        calculator = self.factory()
        if hasattr(calculator, "directory"):
            calculator.directory = folder
        return _label_with(calculator, atoms)


@dataclass(frozen=True, kw_only=True)
class XTBReference(RunnableReference):
    """Tight binding through tblite. `spin` is the number of unpaired electrons."""

    method: str = "GFN2-xTB"
    charge: int = 0
    spin: int = 0

    def _theory(self) -> str:
        return f"{self.method}, {electronic_state(self.charge, self.spin)}"

    def _check(self, atoms: Atoms) -> str:
        require_extra("tblite.ase", "xtb")
        methods = ("GFN2-xTB", "GFN1-xTB", "IPEA1-xTB")
        if self.method not in methods:
            raise AFFError(f"tblite has no method {self.method!r}. Choose from {', '.join(methods)}.")
        check_electrons(atoms, self.charge, self.spin)
        return self._theory()

    def _calculate(self, atoms: Atoms, folder: Path) -> Label:
        calculator = require_extra("tblite.ase", "xtb").TBLite(
            method=self.method, charge=self.charge, multiplicity=self.spin + 1, verbosity=0
        )
        return _label_with(calculator, atoms, self._theory())


@dataclass(frozen=True, kw_only=True)
class PySCFReference(RunnableReference):
    """Kohn-Sham DFT through PySCF, unrestricted if `spin`, the number of unpaired electrons, is not 0."""

    functional: str = "pbe"
    basis: str = "def2-svp"
    charge: int = 0
    spin: int = 0
    density_fit: bool = False

    def _theory(self) -> str:
        level = f"{self.functional}/{self.basis}".lower() + (" density-fitted" if self.density_fit else "")
        return f"PySCF {level}, {electronic_state(self.charge, self.spin)}"

    def _check(self, atoms: Atoms) -> str:
        require_extra("pyscf", "pyscf")
        check_electrons(atoms, self.charge, self.spin)
        try:
            solver = self._solver(atoms)
            solver._numint.libxc.xc_type(self.functional)
            if solver.do_disp():
                solver.get_dispersion()
        except (KeyError, ValueError, RuntimeError) as error:
            cause = " ".join(str(error).split())
            raise AFFError(
                f"PySCF cannot set up {self.functional}/{self.basis}: {cause}. Check the functional and the "
                "basis. A dispersion correction needs `pip install pyscf-dispersion`."
            ) from error
        return self._theory()

    def _calculate(self, atoms: Atoms, folder: Path) -> Label:
        solver = self._solver(atoms)
        energy = solver.kernel()
        if not solver.converged:
            raise AFFError(f"PySCF's SCF did not converge in {solver.max_cycle} cycles.")
        gradients = solver.nuc_grad_method()
        # Without this the forces are not quite the energy's derivative. Hartree-Fock uses no grid.
        gradients.grid_response = solver._numint.libxc.xc_type(self.functional) != "HF"
        return Label(energy * units.Hartree, -gradients.kernel() * units.Hartree / units.Bohr, self._theory())

    def _solver(self, atoms: Atoms) -> Any:
        from pyscf import dft, gto

        symbols = atoms.get_chemical_symbols()
        # PySCF would silently run a valence-only basis without its core potential.
        cores = {}
        for symbol in set(symbols):
            with suppress(RuntimeError, OSError):
                if gto.basis.load_ecp(self.basis, symbol):
                    cores[symbol] = self.basis
        molecule = gto.M(
            atom=list(zip(symbols, atoms.positions, strict=True)),
            basis=self.basis,
            ecp=cores,
            charge=self.charge,
            spin=self.spin,
            verbose=0,
        )
        solver = dft.KS(molecule, xc=self.functional).set(conv_tol=1e-10, max_cycle=100, chkfile=None)
        return solver.density_fit() if self.density_fit else solver


ReferenceLike = Reference | str | Callable[[], Any]


def as_reference(reference: ReferenceLike) -> Reference:
    """The reference that a name, a "module:factory" or a factory stands for."""
    if isinstance(reference, Reference):
        return reference
    if isinstance(reference, str):
        named = {"xtb": XTBReference, "pyscf": PySCFReference}
        return named[reference]() if reference in named else as_reference(_import_factory(reference))
    if isinstance(reference, type) and issubclass(reference, Reference):
        raise AFFError(f"Give an instance as the reference, as in {reference.__name__}(...), not the class.")
    if not callable(reference):
        raise AFFError(
            f"The reference is a {type(reference).__name__}. Give a function that returns a new ASE "
            "calculator each time, such as `lambda: EMT()`."
        )
    return FactoryReference(reference)


def state_for(reference: Reference, atoms: Atoms, origin: str) -> ElectronicState:
    """The charge and spin at which `reference` labels `atoms`, as far as they are known."""
    asked = ElectronicState(getattr(reference, "charge", None), getattr(reference, "spin", None))
    return asked.over(state_of(atoms, origin, likely_charge=asked.charge))


def theory_for(reference: Reference, atoms: Atoms) -> str:
    """The level of theory that the labels of `atoms` will state, if that is known beforehand."""
    return reference._theory()


def perform(reference: Reference, atoms: Atoms, folder: Path | None) -> Outcome:
    """Label `atoms`, keeping any files in `folder`; with no folder, only check that it can be done."""
    if folder is None:
        return {"description": reference._check(atoms)}
    assert isinstance(reference, RunnableReference)
    label = reference._calculate(atoms, folder)
    return {"energy": float(label.energy), "forces": label.forces.tolist(), "theory": label.theory}


def require_extra(module: str, extra: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise AFFError(
            f"This needs {module.split('.')[0]}, which cannot be imported ({error}). "
            f"Install it with: pip install 'ase-aff[{extra}]'"
        ) from error


def electronic_state(charge: int, spin: int) -> str:
    return f"charge {charge}, multiplicity {spin + 1}"


def check_electrons(atoms: Atoms, charge: int, spin: int) -> None:
    stated = atoms.info.get("charge", round(atoms.get_initial_charges().sum()) or charge)
    if stated != charge:
        raise AFFError(f"The geometry has charge {stated}, but the reference has {charge}. Set --charge.")
    electrons = int(atoms.numbers.sum()) - charge
    if not 0 <= spin <= electrons or (electrons - spin) % 2:
        raise AFFError(
            f"{atoms.get_chemical_formula()} with charge {charge} has {electrons} electrons, so it cannot "
            f"have {spin} unpaired. Set --charge and --spin (charge= and spin= of the reference)."
        )


def _import_factory(name: str) -> Any:
    module_name, _, attribute = name.rpartition(":")
    if not module_name or not attribute:
        raise AFFError(
            f"There is no reference {name!r}. Choose xtb, pyscf, or module:factory for a function that "
            "returns an ASE calculator; or qchem or queue (QChemReference and QueueReference in Python)."
        )
    folder = Path.cwd()
    if module_name.endswith(".py"):
        folder, module_name = Path(module_name).resolve().parent, Path(module_name).stem
    if str(folder) not in sys.path:
        sys.path.append(str(folder))
    try:
        return getattr(importlib.import_module(module_name), attribute)
    except Exception as error:
        raise AFFError(
            f"Cannot load the reference {name}: {type(error).__name__}: {error}. The module must be "
            "installed or in the current folder, and define that function."
        ) from error


def _label_with(calculator: Any, atoms: Atoms, theory: str = "") -> Label:
    atoms.calc = calculator
    forces = atoms.get_forces()  # first, or some calculators would solve twice
    # With smeared occupations it is the free energy that goes with the forces.
    energy = getattr(calculator, "results", {}).get("free_energy")
    return Label(float(atoms.get_potential_energy() if energy is None else energy), forces, theory)


def _plain(value: Any) -> Any:
    """A stand-in for JSON that, unlike `repr`, holds no memory address."""
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else type(value).__name__
