"""The second line of an xyz frame: extxyz's keys and values, free text, or some of each."""

import re
from copy import deepcopy
from functools import lru_cache
from typing import Any

import numpy as np
from ase.io.extxyz import key_val_str_to_dict

from ase_aff.data.units import Units
from ase_aff.geometry.electrons import STATE_KEYS, ElectronicState
from ase_aff.readers.text import number

_KEYS = {key.lower(): key for key in ("Properties", "Lattice", "pbc", "theory", *STATE_KEYS)}
_QUOTED = r""""(?:\\.|[^"\\])*"|'[^']*'(?!\w)"""
# A word or a quotation, and its value if it has one. A comma ends a value only if another key follows.
_ITEM = re.compile(
    rf"({_QUOTED}|[^\s=,;(]+)(?:\s*=\s*({_QUOTED}|\{{[^}}]*\}}|\[[^=]*\]|(?:[^\s=]|(?<=\S=)=)(?:[^\s,;]+|[,;](?!\w+=))*))?"
)
_DECIMAL = re.compile(r"-?\d+\.\d+")
_TENSOR_KEY = re.compile(r"(?i)lattice|(ref_)?(stress|virials?)")
_FORTRAN_NUMBER = re.compile(r"(?<![\w.])[-+]?(\d+\.\d*|\.\d+)[dD][-+]?\d+(?![\w.])")
_STATE_IN_WORDS = re.compile(r"(?i)(?<![\w-])(charge|mult)(?:iplicity)?\s*[:=]\s*([-+]?\d+)(?!\.?\w)")
_BARE_STATE = re.compile(r"([-+]?\d)[\s,;]+(\d|1[01])")
# i-PI names what the columns hold, and its unit.
_IPI_QUANTITY = re.compile(r"(?i)(?:CELL[({].*?\s(?!cell)|\b(?=positions\{))(\w+)\{(\w*)\}")
_TYPOGRAPHY = str.maketrans("−“”", '-""')


def parse_title(line: str) -> dict[str, Any]:
    """The frame's `info`. Nothing inside quotes is a key or a unit."""
    items = _ITEM.findall(line if line.isascii() else line.translate(_TYPOGRAPHY))
    info: dict[str, Any] = {}
    words = []
    for place, (key, value) in enumerate(items):
        before = items[place - 1] if place else ("", "")
        if key == "energy" and value and key in info:
            raise ValueError("its comment line gives energy twice")
        if key == "energy" and _DECIMAL.fullmatch(value):  # new in every frame, and ASE is slow to parse it
            info[key] = float(value)
        elif value and _TENSOR_KEY.fullmatch(key) and (numbers := _numbers_in(value)) is not None:
            if key.lower() != "lattice":
                info[key] = numbers
            elif numbers.size == 9:
                info["Lattice"] = numbers.reshape(3, 3).T
            else:
                raise ValueError(f"its Lattice has {numbers.size} numbers in place of 9")
        elif key == "comment" and value:  # text, even if it is "T" or "1"
            info[key] = re.sub(r"\\(.)", r"\1", value[1:-1]) if re.fullmatch(_QUOTED, value) else value
        elif value and (value[0] != "=" or "properties=" in line.lower()):  # else as in "===water==="
            name, parsed = _pair(key, value)
            info[name] = parsed if isinstance(parsed, str | tuple) else deepcopy(parsed)
        elif before[1] and before[0].lower().endswith("energy") and Units.parse_any(key).energy:
            info.setdefault("energy_unit", key)  # as in "energy=-76.4 hartree"
        else:
            words.append(key)
    if "Properties" in info:  # there, a word on its own is a flag
        return {word.strip("\"'"): True for word in words} | info
    if words:
        info = _free_text(line, info)
    return info | _state_in(line)


def _numbers_in(value: str) -> np.ndarray | None:
    """Two or more, in any brackets. ASE takes neither six stresses nor nested lists."""
    try:
        numbers = [number(word) for word in re.findall(r"""[^\s,"'\[\]{}]+""", value.replace("_JSON", ""))]
    except ValueError:
        return None
    return np.array(numbers) if len(numbers) > 1 else None


@lru_cache(maxsize=256)  # most pairs come again in every frame
def _pair(key: str, value: str) -> tuple[str, Any]:
    value = _FORTRAN_NUMBER.sub(lambda found: found[0].lower().replace("d", "e"), value)
    value = re.sub(r"^([-+.\deE]*\d)[.;)]+,?$", r"\1", value)  # a number that ends a phrase
    name, parsed = next(iter(key_val_str_to_dict(f"{_KEYS.get(key.lower(), key)}={value}").items()))
    if name == "pbc":
        flags = parsed.split() if isinstance(parsed, str) else np.ravel(parsed).tolist()
        parsed = tuple(str(flag).lower().startswith(("t", "1")) for flag in flags)
    return name, parsed


def _free_text(line: str, info: dict[str, Any]) -> dict[str, Any]:
    for key, value in list(info.items()):  # in a sentence, "force = MMFF" is no label
        if key.lower() in ("energy", "force", "forces") and isinstance(value, str) and value[:1].isalpha():
            del info[key]
    if found := _IPI_QUANTITY.search(re.sub(_QUOTED, "", line)):
        quantity, unit = found[1].lower(), found[2].lower()
        if quantity not in ("positions", "x_centroid"):
            raise ValueError(f"its title says that the columns hold {quantity}, and not positions")
        info["length_unit"] = {"ase": "angstrom", "": "bohr", "automatic": "bohr"}.get(unit, unit)
    return {"comment": line} | info


def bare_state(line: str) -> ElectronicState | None:
    """The charge and multiplicity that a title such as "0 3" may give."""
    found = _BARE_STATE.fullmatch(line.translate(_TYPOGRAPHY).strip())
    return ElectronicState(int(found[1]), int(found[2]) - 1) if found else None


def _state_in(line: str) -> dict[str, int]:
    """Such as "Charge: -1" or "mult=3"."""
    found = _STATE_IN_WORDS.findall(re.sub(_QUOTED, "", line))
    return {"charge" if key.lower() == "charge" else "multiplicity": int(value) for key, value in found}
