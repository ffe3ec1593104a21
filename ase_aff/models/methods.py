"""The methods by name."""

from importlib import import_module
from types import ModuleType

from ase_aff.errors import AFFError

# Each is a package here with `fit`, `memory_needed` and the model class named.
MODEL_CLASSES = {"conservative": "ConservativeModel", "atomized": "AtomizedModel"}


def method_package(method: str) -> ModuleType:
    """Import one method only, so that using a model does not wait for the other."""
    if method not in MODEL_CLASSES:
        raise AFFError(f"There is no method {method!r}. Choose {' or '.join(map(repr, MODEL_CLASSES))}.")
    return import_module(f"ase_aff.models.{method}")
