"""Tight binding as a reference, through tblite."""

import warnings
from dataclasses import dataclass
from pathlib import Path

from ase import Atoms, units

from ase_aff.data.labels import Labels
from ase_aff.errors import AFFError, ReferenceFailedError
from ase_aff.geometry.cells import heights
from ase_aff.geometry.electrons import ElectronicState
from ase_aff.references.base import (
    RunnableReference,
    agreed_state,
    completed,
    label_with,
    require_box,
    require_extra,
)

_METHODS = ("GFN2-xTB", "GFN1-xTB", "IPEA1-xTB")
# Along one axis, silicon's energy falls by 0.3 eV an atom from 5 to 11 Å, and then by 0.01 eV.
_THICK_ENOUGH = 10.0


@dataclass(frozen=True, kw_only=True)
class XTBReference(RunnableReference):
    """Tight binding through tblite.

    Attributes:
        method: "GFN2-xTB", "GFN1-xTB" or "IPEA1-xTB".
        charge: The net charge. By default the geometry's, or 0 if it states none.
        spin: The number of unpaired electrons. By default the geometry's, or 0 if it states none.
        solvent: A solvent of the ALPB model, such as "water". By default there is none.
    """

    method: str = "GFN2-xTB"
    charge: int | None = None
    spin: int | None = None
    solvent: str | None = None

    def _state(self, atoms: Atoms, origin: str = "the geometry") -> ElectronicState:
        return agreed_state(ElectronicState(self.charge, self.spin), atoms, origin)

    def _admit(self, atoms: Atoms, origin: str) -> None:
        if atoms.pbc.any():
            require_box(atoms, origin, "xTB")
            if self.charge or self.spin or self.solvent:
                raise AFFError(
                    f"--charge, --spin and --solvent are for molecules, and {origin} is periodic. "
                    "Leave them out."
                )

    def _theory(self, atoms: Atoms) -> str:
        if atoms.pbc.any():
            return self.method
        solvent = f", ALPB ({self.solvent.lower()})" if self.solvent else ""
        return f"{self.method}{solvent}, {self._state(atoms)}"

    def _check(self, atoms: Atoms) -> str:
        require_extra("tblite.ase", "xtb")
        if self.method not in _METHODS:
            raise ReferenceFailedError(
                f"tblite has no method {self.method!r}. Choose from {', '.join(_METHODS)}."
            )
        if self.solvent:
            interface = require_extra("tblite.interface", "xtb")
            try:
                engine = interface.Calculator(self.method, atoms.numbers, atoms.positions / units.Bohr)
                engine.add("alpb-solvation", self.solvent.lower())
            except (RuntimeError, ValueError) as error:
                raise ReferenceFailedError(
                    f"tblite cannot set up {self.method} in the solvent {self.solvent!r}: {error}. Choose "
                    "one that ALPB has for this method, such as water, methanol, thf or toluene for GFN2-xTB."
                ) from error
        return self._theory(atoms)

    def _calculate(self, atoms: Atoms, folder: Path) -> Labels:
        state = completed(ElectronicState(), atoms) if atoms.pbc.any() else self._state(atoms)
        if (heights(atoms.cell.array[atoms.pbc]) < _THICK_ENOUGH).any():
            warnings.warn(
                f"xTB has the Γ point alone, so the labels of a cell under {_THICK_ENOUGH:g} Å thick are not "
                "those of a larger one. Repeat the cell, or use a reference with k-points.",
                stacklevel=1,
            )
        solvation = {"solvation": ("alpb", self.solvent.lower())} if self.solvent else {}
        calculator = require_extra("tblite.ase", "xtb").TBLite(
            method=self.method,
            charge=state.charge,
            multiplicity=(state.spin or 0) + 1,
            verbosity=0,
            **solvation,
        )
        return label_with(calculator, atoms, self._theory(atoms))
