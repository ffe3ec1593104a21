"""The words for a calculator's level of theory, which a resumed run must match."""

import json
import os
from dataclasses import fields, is_dataclass
from enum import Enum
from typing import Any

import numpy as np

from ase_aff.references.wrappers import attributes_of, calculators_in, parameters_of

# Parameters of ASE calculators that may change between runs without changing the energy surface.
_INCIDENTAL = {"command", "directory", "label", "max_iterations", "maxiter", "mem", "memory", "ncore"}
_INCIDENTAL |= {"nprocs", "nprocshared", "num_threads", "scratch", "txt", "verbose", "verbosity"}


def describe(outermost: Any) -> str:
    """The class and the chosen settings of a calculator, and of each that it wraps."""
    parts = []
    for calculator in calculators_in(outermost):
        settings = chosen_settings(calculator)
        if (weights := attributes_of(getattr(calculator, "mixer", None)).get("weights")) is not None:
            settings["weights"] = [float(weight) for weight in weights]
        parts.append(f"{type(calculator).__name__} {as_text(settings)}")
    return parts[0] + (f" around {' and '.join(parts[1:])}" if parts[1:] else "")


def settings_of(calculator: Any) -> dict[str, Any]:
    return {key: value for key, value in parameters_of(calculator).items() if key.lower() not in _INCIDENTAL}


def chosen_settings(calculator: Any) -> dict[str, Any]:
    """The settings that are not defaults, of which each version of a package has its own."""
    defaults = getattr(calculator, "default_parameters", None) or {}
    return {
        key: value
        for key, value in settings_of(calculator).items()
        if key not in defaults or json.loads(as_text(value)) != json.loads(as_text(defaults[key]))
    }


def as_text(value: Any) -> str:
    return json.dumps(value, sort_keys=True, default=_plain)


def _plain(value: Any) -> Any:
    """A stand-in for JSON that, unlike `repr`, holds no memory address."""
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, os.PathLike):
        return os.fsdecode(value)
    if isinstance(value, Enum):
        return value.name
    if isinstance(value, set | frozenset):
        return sorted(map(as_text, value))
    if hasattr(value, "__qualname__"):
        return value.__qualname__
    if is_dataclass(value):
        return {type(value).__name__: {field.name: getattr(value, field.name) for field in fields(value)}}
    return {type(value).__name__: value.todict()} if hasattr(value, "todict") else type(value).__name__
