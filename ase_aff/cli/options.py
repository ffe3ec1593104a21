"""Arguments and checks that several commands share."""

import argparse
import inspect
import math
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

from ase_aff.errors import AFFError
from ase_aff.files import check_writable


def positive_int(text: str) -> int:
    if not text.isdecimal() or int(text) == 0:
        raise argparse.ArgumentTypeError(f"give a whole number above zero, not {text!r}")
    return int(text)


def positive_float(text: str) -> float:
    if not 0 < (value := _float_or_nan(text)) < math.inf:
        raise argparse.ArgumentTypeError(f"give a number above zero, not {text!r}")
    return value


def _finite_float(text: str) -> float:
    if not math.isfinite(value := _float_or_nan(text)):
        raise argparse.ArgumentTypeError(f"give a number, not {text!r}")
    return value


def _float_or_nan(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return math.nan


def keywords_for(function: Callable[..., object], args: argparse.Namespace) -> dict[str, Any]:
    """The options that were given and whose `dest` is a keyword of `function`."""
    parameters = inspect.signature(function).parameters.values()
    names = [one.name for one in parameters if one.kind is one.KEYWORD_ONLY]
    return {name: getattr(args, name) for name in names if getattr(args, name, None) is not None}


def add_result_folder(add: Callable[..., object], command: str) -> None:
    add("-d", "--directory", type=Path, default=command, metavar="FOLDER", help=f"(default: {command})")
    add("--overwrite", action="store_true", help=f"replace files of these names that no {command} wrote")


def add_number(add: Callable[..., object], flag: str, unit: str, help: str, dest: str | None = None) -> None:
    """An option above zero, whole if its unit is N. Its default is that of the function that it goes to."""
    add(flag, type=positive_int if unit == "N" else positive_float, metavar=unit, help=help, dest=dest)


def check_folder(folder: Path, names: Iterable[str], overwrite: bool) -> None:
    """Refuse a folder for results, before any work, if these files could not be written in it."""
    if folder.is_dir():
        for name in names:
            check_writable(folder / name, overwrite=overwrite)
    elif folder.exists():
        raise AFFError(f"{folder} is a file. Name a folder with -d.")
    else:
        check_writable(next(one for one in (folder, *folder.parents) if one.parent.exists()))


def add_fit_options(add: Callable[..., object]) -> None:
    add_number(add, "--frames", "N", "fit a diverse subset of N frames", "max_frames")
    add_number(add, "--memory-limit", "GB", "memory to plan for (default: what is free)", "memory_limit_gb")
    add("--no-label-checks", dest="check_labels", action="store_false", help="fit labels that look wrong")
    add(
        "--guide",
        metavar="NAME",
        help="learn only the difference from a cheap method: xtb, a .aff model, or MODULE:FACTORY",
    )


def add_confine(add: Callable[..., object], default: str) -> None:
    add(
        "--confine",
        nargs="?",
        const=True,
        type=_radius,
        metavar="RADIUS",
        help=f"hold a cluster in a soft sphere, of this radius in Å or a chosen one; 0 for none ({default})",
    )


def add_isotopes(add: Callable[..., object]) -> None:
    add(
        "--isotope",
        "--isotopes",
        type=_isotope,
        action="append",
        default=[],
        metavar="ATOM=MASS",
        help="such as 3=D, H=D or C=13.0034, with atoms counted from 0; may be repeated",
    )


def _isotope(text: str) -> tuple[int | str, float | str]:
    atom, _, mass = (part.strip() for part in text.partition("="))
    if not (atom and mass):
        raise argparse.ArgumentTypeError(f"give an atom and its mass, as in 3=D or C=13.0034, not {text!r}")
    return int(atom) if atom.isdecimal() else atom, mass.upper() if mass.isalpha() else positive_float(mass)


def add_pressure(add: Callable[..., object], help: str) -> None:
    add("--pressure", dest="pressure_GPa", type=_finite_float, metavar="GPA", help=help)


def _radius(text: str) -> float:
    return 0.0 if text == "0" else positive_float(text)


def add_seed(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--seed", type=_seed, default=0, metavar="N", help="random seed (default: 0)")


def _seed(text: str) -> int:
    if not text.isdecimal():
        raise argparse.ArgumentTypeError(f"give a whole number, zero or more, not {text!r}")
    return int(text)
