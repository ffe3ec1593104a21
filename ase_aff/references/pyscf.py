"""Kohn-Sham DFT as a reference, through PySCF."""

import io
import re
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, redirect_stderr, suppress
from dataclasses import dataclass
from difflib import get_close_matches
from pathlib import Path
from typing import Any

from ase import Atoms, units
from scipy.linalg import eigh

from ase_aff.data.labels import Labels
from ase_aff.errors import ReferenceFailedError
from ase_aff.geometry.electrons import ElectronicState
from ase_aff.references.base import RunnableReference, agreed_state, refuse_cell, require_extra, wants_forces
from ase_aff.references.functionals import check_basis, check_solver, own_basis, solver_settings

_MAX_CYCLES = 100
_DEFAULT_BASIS = "def2-svp"
# PySCF's first guess gives both spins the same levels, and it warns of that.
_OF_EVERY_RADICAL = re.compile(r"HOMO (\S{10})\S* >= LUMO \1")
# The families of bases whose core potentials PySCF keeps under another name.
_CORE_POTENTIALS = {
    r"(?:ma)?def2.*": "def2-svp",
    r"(?:aug)?ccp(?:wc)?v.zpp": "cc-pvdz-pp",
    r"(ccecp(?:he|reg|28|36)?).*": r"\1",
    r"bfd.*": "bfd-pp",
    r"qavgvszps": "ecp-q-vszp",
}
# All-electron bases, even minimal ones, give over 0.93 of the 1s energy of a bare nucleus.
_HOLDS_A_CORE = 0.85


@contextmanager
def _warnings_passed_on() -> Iterator[None]:
    """Turn what PySCF writes to standard error into Python's warnings."""
    said = io.StringIO()
    try:
        with redirect_stderr(said):
            yield
    finally:
        for message in filter(str.strip, said.getvalue().split("WARN: ")):
            if not _OF_EVERY_RADICAL.match(message):
                warnings.warn(message, stacklevel=1)


@dataclass(frozen=True, kw_only=True)
class PySCFReference(RunnableReference):
    """Kohn-Sham DFT through PySCF, unrestricted if there are unpaired electrons.

    Attributes:
        functional: PySCF's name for it, with any dispersion correction, as in "b3lyp-d3bj"; or "hf".
        basis: One name, or a name for each element, as in {"I": "lanl2dz", "default": "6-31g*"}.
            By default def2-SVP, or the one that is part of a 3c method. A valence basis gets the core
            potential that it was made for.
        charge: The net charge. By default the geometry's, or 0 if it states none.
        spin: The number of unpaired electrons. By default the geometry's, or 0 if it states none.
        density_fit: Whether to approximate the two-electron integrals by density fitting.
        solvent: A solvent, such as "water", whose dielectric constant IEF-PCM takes. By default none.
    """

    functional: str = "pbe"
    basis: str | Mapping[str, str] = ""
    charge: int | None = None
    spin: int | None = None
    density_fit: bool = False
    solvent: str | None = None

    def __post_init__(self) -> None:
        if self.basis == "":
            object.__setattr__(self, "basis", own_basis(self.functional) or _DEFAULT_BASIS)

    def _state(self, atoms: Atoms, origin: str = "the geometry") -> ElectronicState:
        return agreed_state(ElectronicState(self.charge, self.spin), atoms, origin)

    def _admit(self, atoms: Atoms, origin: str) -> None:
        refuse_cell(atoms, origin, "The PySCF reference")

    def _theory(self, atoms: Atoms) -> str:
        bases = self._bases(atoms)
        basis = self.basis if isinstance(self.basis, str) else " ".join(map("=".join, bases.items()))
        level = f"{self.functional}/{basis}".lower() + (" density-fitted" if self.density_fit else "")
        parts = [f"PySCF {level}"]
        if solver_settings(self.functional)["xc"] != self.functional:
            parts.append("as published")  # or its labels would join those that PySCF gives under that name
        # Named, so that these labels never join ones that were computed in that basis with no potential.
        borrowed = {_core_potential(name, symbol) for symbol, name in bases.items()} - {"", *bases.values()}
        parts += [f"ECP {name}" for name in sorted(borrowed)]
        parts += [f"IEF-PCM ({self.solvent.lower()})"] if self.solvent else []
        return ", ".join([*parts, str(self._state(atoms))])

    @_warnings_passed_on()
    def _check(self, atoms: Atoms) -> str:
        require_extra("pyscf", "pyscf")
        try:
            check_basis(self.functional, self._bases(atoms).values())
            check_solver(self.functional, self._solver(atoms))
        except (KeyError, ValueError, RuntimeError, ImportError) as error:
            cause = " ".join(str(error).split()).rstrip(".")
            raise ReferenceFailedError(
                f"PySCF cannot set up {self.functional}/{self.basis}: {cause}. Check the functional and the "
                "basis. Dispersion is named as in b3lyp-d3bj, pbe-d3zero or pbe0-d4, and needs "
                "`pip install 'ase-aff[pyscf]'`."
            ) from error
        return self._theory(atoms)

    @_warnings_passed_on()
    def _calculate(self, atoms: Atoms, folder: Path) -> Labels:
        solver = self._solver(atoms)
        solver.kernel()
        if not solver.converged:
            solver = self._solver(atoms).newton().run().undo_soscf()
        if not solver.converged:
            raise ReferenceFailedError(
                f"The SCF did not converge in {solver.max_cycle} cycles, nor with the second-order solver."
            )
        dipole = solver.dip_moment(unit="AU", verbose=0) * units.Bohr
        forces = None
        if wants_forces(atoms):
            gradients = solver.nuc_grad_method()
            # Without this the forces are not quite the energy's derivative. Hartree-Fock uses no grid.
            gradients.grid_response = solver._numint.libxc.xc_type(solver.xc) != "HF"
            forces = -gradients.kernel() * units.Hartree / units.Bohr
        return Labels(solver.e_tot * units.Hartree, forces, dipole, theory=self._theory(atoms))

    def _solver(self, atoms: Atoms) -> Any:
        from pyscf import dft, gto, lib

        state, bases = self._state(atoms), self._bases(atoms)
        cores = {symbol: core for symbol, name in bases.items() if (core := _core_potential(name, symbol))}
        for symbol in sorted(bases.keys() - cores.keys()):
            _require_all_electron(bases[symbol], symbol)
        molecule = gto.Mole(
            atom=list(zip(atoms.get_chemical_symbols(), atoms.positions, strict=True)),
            basis=self.basis if isinstance(self.basis, str) else bases,
            ecp=cores,
            charge=state.charge,
            spin=state.spin,
            verbose=lib.logger.WARN,
            stdout=io.StringIO(),  # with a log of its own, PySCF repeats its warnings on standard error
        )
        solver = dft.KS(molecule.build()).set(conv_tol=1e-10, max_cycle=_MAX_CYCLES, chkfile=None)
        solver.set(**solver_settings(self.functional))
        if self.density_fit:
            solver = solver.density_fit()
        if self.solvent:
            solver = solver.PCM()
            solver.with_solvent.set(method="IEF-PCM", eps=_dielectric_constant(self.solvent))
        return solver

    def _bases(self, atoms: Atoms) -> dict[str, str]:
        given = self.basis if isinstance(self.basis, Mapping) else {"default": self.basis}
        names = {str(key).capitalize(): name for key, name in given.items()}
        bases = {}
        for symbol in sorted(set(atoms.symbols)):
            if not isinstance(name := names.get(symbol, names.get("Default")), str):
                raise ReferenceFailedError(
                    f"The basis {self.basis} names none for {symbol}. Give it a name, or give a default."
                )
            bases[symbol] = name
        return bases


def _core_potential(basis: str, symbol: str) -> str:
    """The name of the potential that `basis` was made for, or "" if it has none for this element."""
    gto = require_extra("pyscf.gto", "pyscf")
    plain = re.sub(r"^unc|@.*", "", re.sub(r"[-_ ]", "", basis.lower()))
    kin = [
        found.expand(name) for key, name in _CORE_POTENTIALS.items() if (found := re.fullmatch(key, plain))
    ]
    for name in (basis, plain, *kin):
        # A basis that PySCF keeps in two files gives a TypeError.
        with suppress(RuntimeError, OSError, TypeError), warnings.catch_warnings(action="ignore"):
            if gto.basis.load_ecp(name, symbol):
                return name
    return ""


def _require_all_electron(basis: str, symbol: str) -> None:
    """PySCF would put all the electrons into a valence basis without a word."""
    from pyscf import gto

    atom = gto.M(atom=symbol, basis=basis, spin=gto.charge(symbol) % 2, verbose=0)
    hamiltonian = atom.intor("int1e_kin") + atom.intor("int1e_nuc")
    lowest = eigh(hamiltonian, atom.intor("int1e_ovlp"), eigvals_only=True)[0]
    # GTH potentials replace even the nucleus of hydrogen, and there is one for each functional.
    if -2 * lowest / atom.nelectron**2 < _HOLDS_A_CORE or basis.lower().startswith("gth"):
        raise ReferenceFailedError(
            f"{basis} is a valence basis for {symbol}, and its core potential is not known. Choose an "
            "all-electron basis, or one of the def2, cc-pVnZ-PP, ccECP, BFD or LANL families."
        )


def _dielectric_constant(solvent: str) -> float:
    from pyscf.solvent.smd import solvent_db

    constants = {name.lower(): row[5] for name, row in solvent_db.items() if name}
    if solvent.lower() not in constants:
        near = get_close_matches(solvent.lower(), constants) or ["water", "methanol", "dimethylsulfoxide"]
        raise ReferenceFailedError(
            f"PySCF has no solvent {solvent!r}. Give a full name from pyscf.solvent.smd.solvent_db, such "
            f"as {' or '.join(near)}."
        )
    return constants[solvent.lower()]
