"""Tight binding as a reference, through tblite."""

from dataclasses import dataclass
from pathlib import Path

from ase import Atoms, units

from ase_aff.data.labels import Labels
from ase_aff.errors import ReferenceFailedError
from ase_aff.geometry.electrons import ElectronicState
from ase_aff.references.base import RunnableReference, agreed_state, label_with, require_extra

_METHODS = ("GFN2-xTB", "GFN1-xTB", "IPEA1-xTB")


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

    def _theory(self, atoms: Atoms) -> str:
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
        state = self._state(atoms)
        solvation = {"solvation": ("alpb", self.solvent.lower())} if self.solvent else {}
        calculator = require_extra("tblite.ase", "xtb").TBLite(
            method=self.method,
            charge=state.charge,
            multiplicity=(state.spin or 0) + 1,
            verbosity=0,
            **solvation,
        )
        return label_with(calculator, atoms, self._theory(atoms))
