"""Looking inside a user's calculator, and inside those that it wraps."""

from collections.abc import Iterator, Mapping
from types import ModuleType
from typing import Any

from ase import Atoms


def calculators_in(outermost: Any, innermost: type | tuple[type, ...] = ()) -> list[Any]:
    """A calculator and all that it wraps, however deeply, each once. The `innermost` kinds wrap none."""
    found = [outermost]
    for calculator in found:
        if isinstance(calculator, innermost):
            continue
        for value in held_by(calculator):
            if _is_calculator(value) and not any(value is known for known in found):
                found.append(value)
    return found


def held_by(calculator: Any) -> Iterator[Any]:
    """The values in a calculator's attributes, and in those of its helpers, such as a mixer or a profile."""
    for value in leaves(attributes_of(calculator)):
        yield value
        if not _is_calculator(value):
            yield from leaves(attributes_of(value))


def leaves(value: Any, depth: int = 5) -> Iterator[Any]:
    """What nested lists and dictionaries hold. The depth is limited because they may hold themselves."""
    if not isinstance(value, Mapping | list | tuple):
        yield value
    elif depth:
        for member in value.values() if isinstance(value, Mapping) else value:
            yield from leaves(member, depth - 1)


def attributes_of(thing: Any) -> dict[str, Any]:
    return {} if isinstance(thing, type | ModuleType) else getattr(thing, "__dict__", {})


def parameters_of(calculator: Any) -> dict[str, Any]:
    parameters = getattr(calculator, "parameters", None)
    return dict(parameters) if isinstance(parameters, Mapping) else {}


def _is_calculator(value: Any) -> bool:
    return hasattr(type(value), "get_forces") and not isinstance(value, Atoms)
