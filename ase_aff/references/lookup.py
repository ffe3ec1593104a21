"""Finding the reference that a user names."""

import importlib
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

from ase_aff.errors import AFFError, ReferenceFailedError
from ase_aff.references.base import Reference
from ase_aff.references.factory import FactoryReference
from ase_aff.references.pyscf import PySCFReference
from ase_aff.references.xtb import XTBReference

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


def _import_factory(name: str) -> Any:
    module_name, _, attribute = name.rpartition(":")
    if not module_name or not attribute:
        raise AFFError(
            f"There is no reference {name!r}. Choose xtb, pyscf, or module:factory for a function that "
            "returns an ASE calculator; or espresso, qchem or queue (in Python, EspressoReference, "
            "QChemReference and QueueReference)."
        )
    folder = Path.cwd()
    if module_name.endswith(".py"):
        folder, module_name = Path(module_name).resolve().parent, Path(module_name).stem
    if str(folder) not in sys.path:
        sys.path.append(str(folder))
    try:
        return getattr(importlib.import_module(module_name), attribute)
    except Exception as error:
        raise ReferenceFailedError(
            f"Cannot load the reference {name}: {type(error).__name__}: {error}. The module must be "
            "installed or in the current folder, and define that function."
        ) from error
