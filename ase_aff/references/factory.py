"""Any ASE calculator as a reference."""

from collections.abc import Callable, Iterator
from contextlib import chdir, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ase import Atoms

from ase_aff.data.labels import Labels
from ase_aff.errors import ReferenceFailedError
from ase_aff.references.base import Outcome, RunnableReference, completed, label_with, wants_forces
from ase_aff.references.calculator_state import state_with, stating
from ase_aff.references.description import describe
from ase_aff.references.logs import checked_against_log
from ase_aff.references.workplace import working_in


@dataclass(frozen=True)
class FactoryReference(RunnableReference):
    """Any ASE calculator. Each call gets a new one, since used ones may return stale results."""

    factory: Callable[[], Any]
    home: Path = field(default_factory=Path.cwd)  # where the user's relative paths start

    @property
    def name(self) -> str:
        function = getattr(self.factory, "func", self.factory)  # the function inside a partial
        return f"{function.__module__}:{getattr(function, '__qualname__', type(function).__name__)}"

    def _check(self, atoms: Atoms) -> str:
        return self._checked(atoms)["description"]

    def _checked(self, atoms: Atoms) -> Outcome:
        with self.calculator() as calculator:
            wanted = "forces" if wants_forces(atoms) else "energy"
            properties = getattr(calculator, "implemented_properties", None) or [wanted]
            if not hasattr(calculator, "get_forces") or wanted not in properties:
                raise ReferenceFailedError(
                    f"{self.name} returned a {type(calculator).__name__}. "
                    f"It must return an ASE calculator of {wanted}."
                )
            description = f"{self.name} giving {describe(calculator)}"
            if atoms.pbc.any():
                return {"description": description, "state": {}}
            state = state_with(calculator, atoms)
            ending = f", {completed(state, atoms)}" if state.charge or state.spin else ""
            return {"description": description + ending, "state": vars(completed(state, atoms))}

    def _calculate(self, atoms: Atoms, folder: Path) -> Labels:
        with self.calculator() as calculator, working_in(folder, calculator):
            told = atoms
            if not atoms.pbc.any():
                state = state_with(calculator, atoms)
                told = stating(atoms, completed(state, atoms) if state.charge or state.spin else state)
            return checked_against_log(label_with(calculator, told), calculator, told, folder)

    @contextmanager
    def calculator(self) -> Iterator[Any]:
        # A cluster's worker starts in a folder of its own.
        with chdir(self.home if self.home.is_dir() else "."):
            yield self.factory()
