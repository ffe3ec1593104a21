"""What an NWChem task did, from the settings that each module prints. The input is seldom repeated."""

import re
from dataclasses import dataclass, field

from ase.data import atomic_names, atomic_numbers

from ase_aff.data.consistency import NOT_PRINTED
from ase_aff.readers.programs.settings import unknown_among
from ase_aff.readers.programs.steps import Job

# Rows of the modules' tables of settings, as "key value".
_KNOWN = re.compile(
    r"(ao basis|functions|atoms|(closed|open) shells|(alpha|beta) electrons|charge|spin multiplicity) .*"
    r"|wavefunction ((r|u|ro)hf|(closed|open) shell)|fixed atoms .*"
    r"|wavefunction type (closed shell|spin polarized|(un)?restricted( hartree-fock)?)"
    r"|scf calculation type dft|(input|output) vectors .*"
    r"|(use .*)?symmetry (?!restriction on).*|target symmetry none|(no|number) of .*"
    r"|.*(convergence|threshold|screening|tols|iterations|processors|subspace|algorithm|i/o scheme).*"
    r"|this is a direct scf calculation|(cd|xc) basis .*|scs-mp2 t"
    r"|(basis functions|molecular orbitals|(alpha|beta) orbitals|active (alpha|beta) \w+|use .* sym) \S+"
    r"|.*frozen \w+ 0|calculation type tddft|short-range hf f"
)
_BY_NAME = {name[:4].lower(): number for number, name in enumerate(atomic_names) if number}


@dataclass
class NWChemJob(Job):
    method: str = ""  # of the energy, in lower case
    wavefunction: str = "scf"
    functional: str = ""
    basis: str = ""
    extras: set[str] = field(default_factory=set)
    printed: dict[str, str] = field(default_factory=dict)  # the latest value of each setting
    of_input: dict[str, str] = field(default_factory=dict)  # details that last until they are set anew
    of_scf: set[str] = field(default_factory=set)
    after_scf: set[str] = field(default_factory=set)

    def read_settings(self, rows: list[str], details: set[str]) -> None:
        """Take rows such as "charge = 1", and add those that are not known to `details`."""
        pairs = [
            re.split(r"\s*[:=]\s*", " ".join(row.replace(". ", " ").split()), maxsplit=1) for row in rows
        ]
        details.update(unknown_among((" ".join(pair).rstrip(".") for pair in pairs), _KNOWN))
        new = {pair[0]: pair[-1] for pair in pairs}
        self.printed |= new
        if new.get("wavefunction", "").endswith("hf"):
            self.wavefunction = new["wavefunction"]
        if "alpha electrons" in new and "beta electrons" in new:
            self.printed["unpaired"] = str(abs(int(new["alpha electrons"]) - int(new["beta electrons"])))
        elif "open shells" in new:
            self.printed["unpaired"] = new["open shells"]
        elif new.get("spin multiplicity", "").isdecimal():
            self.printed["unpaired"] = str(int(new["spin multiplicity"]) - 1)
        if {"charge", "unpaired"} <= self.printed.keys():
            charge = float(self.printed["charge"])
            self.charge_and_spin = round(charge), int(self.printed["unpaired"]) + 1
            if charge % 1:
                self.obstacle = f"its charge, {charge:g}, is not a whole number"

    def count_electrons(self, nuclear_charge: int) -> None:
        """With `print low`, DFT shows its state only in the integral of the density and in <S²>."""
        if self.charge_and_spin is None and "electrons" in self.printed:
            if any(key.startswith("core potential") for key in self.of_input):
                return
            charge = nuclear_charge - round(float(self.printed["electrons"]))
            multiplicity = round((1 + 4 * float(self.printed.get("exact s2", 0))) ** 0.5)
            self.printed["state"] = "counted"
            if (charge, multiplicity) != (0, 1):
                self.charge_and_spin = charge, multiplicity

    @property
    def scales_spins(self) -> bool:
        return self.printed.get("scs-mp2") == "t"

    @property
    def is_dft(self) -> bool:
        return "dft" in self.method

    def level(self) -> list[str]:
        method = self.wavefunction if self.method == "scf" else self.method
        name = (self.functional or "DFT") if self.is_dft else method.upper()
        return [f"{name}/{self.basis}".rstrip("/"), *sorted(self.extras)]

    def details(self) -> list[str]:
        details = [*self.of_input.values(), *self.of_scf, *self.after_scf]
        if self.is_dft and self.method != "dft":
            details.append(self.method.upper())
        if self.is_dft and not self.functional:
            details.append(f"a functional {NOT_PRINTED}")
        if self.charge_and_spin is None and "state" not in self.printed:
            details.append(f"a charge and spin {NOT_PRINTED}")
        return details


def element_of(tag: str) -> int:
    """As NWChem reads a tag: by four letters of a name, then two of a symbol, then one. A ghost is 0."""
    if tag.startswith("bq"):
        return 0
    for number in (_BY_NAME.get(tag[:4]), *(atomic_numbers.get(tag[:n].capitalize()) for n in (2, 1))):
        if number is not None:
            return number
    raise ValueError(f"{tag} is not an element")
