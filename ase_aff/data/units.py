"""Units of energy, length, force, dipole and stress, and the ways people spell them."""

import re
from dataclasses import dataclass
from typing import Any, Self

from ase import units

from ase_aff.errors import AFFError

# In eV, Å, e·Å and eV/Å³.
ENERGY_UNITS = {
    "eV": 1.0,
    "meV": 1e-3,
    "kcal/mol": units.kcal / units.mol,
    "kJ/mol": units.kJ / units.mol,
    "hartree": units.Hartree,
    "rydberg": units.Rydberg,
}
LENGTH_UNITS = {"angstrom": 1.0, "bohr": units.Bohr, "nm": units.nm}
DIPOLE_UNITS = {"e*angstrom": 1.0, "e*bohr": units.Bohr, "e*nm": units.nm, "debye": units.Debye}
STRESS_UNITS = {
    "eV/angstrom^3": 1.0,
    "GPa": units.GPa,
    "MPa": 1e6 * units.Pascal,
    "Pa": units.Pascal,
    "kbar": 1e3 * units.bar,
    "bar": units.bar,
    "atm": 101325 * units.Pascal,
    "hartree/bohr^3": units.Hartree / units.Bohr**3,
    "rydberg/bohr^3": units.Rydberg / units.Bohr**3,
}

UNIT_KEY = re.compile(
    r"(?:(?P<energy>e|energy)|(?P<length>r|length|pos|positions?|distance)|(?P<forces>f|forces?)"
    r"|(?P<dipole>d|dipoles?)|(?P<stress>stress))?[_-]?units?"
)

_ATOMIC = "au|atomic(units?)?"
_SPELLINGS = {
    "eV": "ev|electronvolts?",
    "meV": "mev",
    "kcal/mol": "(kcal|kilocalories?)(/?mole?)?",
    "kJ/mol": "(kj|kilojoules?)(/?mole?)?",
    "hartree": f"hartrees?|ha|eh|{_ATOMIC}",
    "rydberg": "rydbergs?|ryd?",
    "angstrom": "[aå]|aa|[aå]ngs?|[aå]ngstr(o|ö|oe)ms?",
    "bohr": f"bohrs?|bohrradius|a0|{_ATOMIC}",
    "nm": "nm|nanomet(er|re)s?",
    "debye": "d|debyes?",
}
_SPELLINGS |= {f"e*{length}": f"e({_SPELLINGS[length]})" for length in LENGTH_UNITS}
_SPELLINGS["e*bohr"] += f"|{_ATOMIC}"
_SPELLINGS |= {"GPa": "gpa", "MPa": "mpa", "Pa": "pa", "kbar": "kb(ars?)?", "bar": "bars?", "atm": "atm"}
_SPELLINGS |= {
    f"{energy}/{length}^3": f"({_SPELLINGS[energy]})/({_SPELLINGS[length]})[3³]"
    for energy, length in (("eV", "angstrom"), ("hartree", "bohr"), ("rydberg", "bohr"))
}


@dataclass(frozen=True)
class Units:
    """Keys of the tables above, None where unknown. A force's unit is an energy's and a length's.

    A stress's unit starts with a minus if pressure is positive in it, as in "-kbar" for VASP's.
    """

    energy: str | None = None
    length: str | None = None
    forces: tuple[str, str] | None = None
    dipole: str | None = None
    stress: str | None = None

    @classmethod
    def parse(
        cls,
        energy: str | None = None,
        length: str | None = None,
        forces: str | None = None,
        dipole: str | None = None,
        stress: str | None = None,
    ) -> Self:
        return cls(
            None if energy is None else _required(energy, ENERGY_UNITS, "energy"),
            None if length is None else _required(length, LENGTH_UNITS, "length"),
            None if forces is None else _force_unit(forces),
            None if dipole is None else _required(dipole, DIPOLE_UNITS, "dipole"),
            None if stress is None else _stress_unit(stress),
        )

    @classmethod
    def parse_any(cls, text: str) -> Self:
        """Whatever units a list such as "kcal/mol, Ang" names."""
        words = re.split(r"[\s,;]+", text)
        energy, length = (
            next(filter(None, (_lookup(word, table) for word in [text, *words])), None)
            for table in (ENERGY_UNITS, LENGTH_UNITS)
        )
        forces = next(filter(None, (_lookup_force(word) for word in words if "/" in word)), None)
        stress = next(filter(None, (_lookup(word, STRESS_UNITS) for word in words)), None)
        return cls(energy, length, forces, "debye" if "debye" in text.lower() else None, stress)

    def with_defaults(self, other: "Units") -> "Units":
        """These units, with the gaps filled from `other`."""
        return Units(
            *(own or theirs for own, theirs in zip(vars(self).values(), vars(other).values(), strict=True))
        )

    def contradicts(self, other: "Units") -> bool:
        return self.with_defaults(other) != other.with_defaults(self)

    def factors(self) -> dict[str, float]:
        """What takes lengths and each label to eV, Å and e. Any unit not stated follows from the others."""
        energy, length, (work, distance) = self._complete()
        return {
            "length": LENGTH_UNITS[length],
            "energy": ENERGY_UNITS[energy],
            "forces": ENERGY_UNITS[work] / LENGTH_UNITS[distance],
            "dipole": DIPOLE_UNITS[self.dipole or f"e*{length}"],
            "stress": ENERGY_UNITS[energy] / LENGTH_UNITS[length] ** 3,
        }

    def stress_scale(self) -> float:
        """The stress's unit in the energy's over the length's cubed, which is that of a virial's stress."""
        if self.stress is None:
            return 1.0
        sign = -1 if self.stress[0] == "-" else 1
        return sign * STRESS_UNITS[self.stress.lstrip("-")] / self.factors()["stress"]

    def __str__(self) -> str:
        energy, length, forces = self._complete()
        unusual = ["" if forces == (energy, length) else "/".join(forces), self.stress]
        return ", ".join([energy, length, *filter(None, unusual)])

    def _complete(self) -> tuple[str, str, tuple[str, str]]:
        energy, length = self.energy or "eV", self.length or "angstrom"
        return energy, length, self.forces or (energy, length)


# Of frames that a reader has already converted.
CONVERTED = Units("eV", "angstrom", ("eV", "angstrom"), "e*angstrom", "eV/angstrom^3")


def pop_stated_units(info: dict[str, Any], origin: str) -> Units:
    """Take out the keys in which a file states its units, as they are untrue once it is converted."""
    stated = Units()
    for key in list(info):
        if (found := UNIT_KEY.fullmatch(str(key).lower())) and (text := str(info.pop(key)).strip()):
            try:
                units = Units.parse(**{found.lastgroup: text}) if found.lastgroup else Units.parse_any(text)
            except AFFError as error:
                raise AFFError(f"Cannot use the key {key} of {origin}: {error}") from None
            stated = units.with_defaults(stated) if found.lastgroup else stated.with_defaults(units)
    return stated


def unit_keys_in(metadata: dict[str, Any]) -> dict[str, str]:
    """The units in the metadata of a SchNetPack database, as the keys in which a frame would state them."""
    keys = {"length_unit": str(metadata.get("_distance_unit") or "")}
    by_property = metadata.get("_property_unit_dict") or {}
    for key, word in (("energy_unit", "energy"), ("forces_unit", "force"), ("dipole_unit", "dipole")):
        # Two units make no known one, and so are refused.
        named = {str(unit) for name, unit in by_property.items() if word in name.lower()}
        keys[key] = " and ".join(sorted(named))
    return {key: unit for key, unit in keys.items() if unit}


def _lookup(text: str, table: dict[str, float]) -> str | None:
    plain = re.sub(r"[\s_.*·^()]|-1|⁻¹|-", "", str(text).lower().replace("per", "/"))
    return next((name for name in table if re.fullmatch(_SPELLINGS[name], plain)), None)


def _required(text: str, table: dict[str, float], quantity: str) -> str:
    name = _lookup(text, table)
    if name is None:
        raise AFFError(f"{text!r} is not a known unit of {quantity}. Use one of {', '.join(table)}.")
    return name


def _stress_unit(text: str) -> str:
    return "-" * text.strip().startswith("-") + _required(text, STRESS_UNITS, "stress")


def _force_unit(text: str) -> tuple[str, str]:
    if unit := _lookup_force(text):
        return unit
    raise AFFError(f"{text!r} is not a known unit of force. Write it like eV/angstrom or hartree/bohr.")


def _lookup_force(text: str) -> tuple[str, str] | None:
    if _lookup(text, ENERGY_UNITS) == "hartree" and _lookup(text, LENGTH_UNITS) == "bohr":
        return "hartree", "bohr"
    for gap in re.finditer(r"/|\s+per\s+|\s+|_", str(text)):
        energy, length = _lookup(text[: gap.start()], ENERGY_UNITS), _lookup(text[gap.end() :], LENGTH_UNITS)
        if energy and length:
            return energy, length
    return None
