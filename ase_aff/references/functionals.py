"""What the name of a functional means in the literature, and where PySCF would run something else."""

import re
import warnings
from collections.abc import Iterable
from typing import Any

from ase_aff.errors import ReferenceFailedError

# The corrections of a 3c method were fitted to the errors of one basis.
_OWN_BASES = {"b97-3c": "def2-mtzvp", "r2scan-3c": "def2-mtzvpp", "wb97x-3c": "grimme vdzp"}
# libxc's functionals that are defined with a dispersion term, of which it has only the rest.
_NEEDS_DISPERSION = re.compile(r"_(D\d?|3C)$|VDW$|CF22D$|RVV10$")
_ADVICE = "Choose another, such as b3lyp-d3bj, b97d-d3bj, wb97x-d3bj, wb97x-d4 or wb97x-v."


def own_basis(name: str) -> str:
    """The basis that is part of the functional's definition, or ""."""
    plain = name.lower().replace("_", "-")
    return next((basis for method, basis in _OWN_BASES.items() if plain.endswith(method)), "")


def solver_settings(name: str) -> dict[str, Any]:
    """The attributes of a PySCF solver that give the functional."""
    if name.lower() == "wb97x-d4":  # by that name, PySCF before 2.16 adds D4 to the older wB97X
        return {"xc": "wb97x_v", "nlc": False, "disp": "d4:wb97x"}
    return {"xc": name}


def check_basis(name: str, bases: Iterable[str]) -> None:
    spellings = {re.sub(r"[-_ ]", "", basis.lower()) for basis in (own_basis(name), *bases)}
    if own_basis(name) and len(spellings) > 1:
        raise ReferenceFailedError(
            f"{name} is defined in the basis {own_basis(name)}, and its corrections hold in no "
            "other. Leave out the basis, or choose another functional."
        )


def check_solver(name: str, solver: Any) -> None:
    """Refuse a solver with those settings if it would not run what the name says."""
    libxc = solver._numint.libxc
    exact_exchange, terms = libxc.parse_xc(solver.xc)
    names = {code: part for part, code in libxc.available_libxc_functionals().items()}
    parts = [names[int(code)] for code, _ in terms]
    is_formula = bool(re.search(r"[*+,]", name))
    base, correction = re.split(r"-(?=d[34])|$", name.lower(), maxsplit=1)
    if solver.do_disp():
        solver.get_dispersion()  # fails if there are no parameters for this functional

    fault = ""
    if "-" in base and not is_formula and (exact_exchange[0] < 0 or any(w <= 0 for _, w in terms)):
        fault = "as one functional minus another"
    elif any(map(_NEEDS_DISPERSION.search, parts)) and not solver.do_disp():
        fault = "without the dispersion term that belongs to it"
    elif correction and solver.do_nlc():
        fault = "with dispersion counted twice, as the functional has its own"
    elif correction and "HYB_GGA_XC_WB97X" in parts:  # each of its corrections came with a refit
        fault = "with the dispersion parameters of another functional"
    if fault:
        raise ReferenceFailedError(f"PySCF would run {name} {fault}. {_ADVICE}")
    if parts and not is_formula and not any(re.search(r"_X?C(_|$)", part) for part in parts):
        warnings.warn(
            f"In PySCF, {name} has no correlation. The usual LDA is svwn. For exchange alone, and "
            f'no warning, write "{name},".',
            stacklevel=1,
        )
