"""Molecular force fields with uncertainty for ASE."""

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

# Imported on first use: ASE cannot register our file format if this module imports ase.io,
# and `ase-aff --help` should not wait for Numba.
_PUBLIC = {
    "AFFError": "errors",
    "AFFWarning": "errors",
    "Model": "models.base",
    "Prediction": "models.base",
}
__all__ = sorted(_PUBLIC)


def __getattr__(name: str) -> Any:
    if name not in _PUBLIC:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_PUBLIC[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
