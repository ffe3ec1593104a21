"""Refusing arguments that are not the kind of number they must be."""

import math
from numbers import Integral, Real
from typing import Any

from ase_aff.errors import AFFError


def require_positive(*, whole: bool = False, **values: Any) -> None:
    """Refuse a value that is neither None nor a number above zero."""
    for name, value in values.items():
        if value is not None and not (
            isinstance(value, Integral if whole else Real) and 0 < float(value) < math.inf
        ):
            kind = "whole number" if whole else "number"
            raise AFFError(f"{name} must be a {kind} above zero, not {value!r}.")


def check_seed(seed: Any) -> None:
    if not (isinstance(seed, Integral) and int(seed) >= 0):
        raise AFFError(f"The seed must be a whole number, zero or more, not {seed!r}.")
