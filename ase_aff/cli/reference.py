"""The options of the commands that call a reference."""

from __future__ import annotations

import argparse
import re
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from ase_aff.cli.options import add_number, positive_int
from ase_aff.errors import AFFError

if TYPE_CHECKING:
    from ase_aff.references.lookup import ReferenceLike

# For each reference, its flags and the keywords that they set.
_STATE = {"charge": "charge", "spin": "spin"}
_KEYWORDS = {
    "xtb": _STATE | {"xtb_method": "method", "solvent": "solvent"},
    "pyscf": _STATE | {flag: flag for flag in ("functional", "basis", "density_fit", "solvent")},
    "qchem": _STATE | {"template": "template", "qchem_command": "command"},
    "espresso": {"template": "template", "espresso_command": "command"},
    "queue": _STATE | {"template": "template"},
}


def add_reference_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("the reference")
    group.add_argument(
        "--reference",
        required=True,
        metavar="NAME",
        help="xtb, pyscf, qchem, espresso, queue (you submit jobs), or MODULE:FACTORY for any ASE calculator",
    )
    group.add_argument("--charge", type=int, metavar="N", help="net charge (default: the geometry's, or 0)")
    group.add_argument(
        "--spin", type=int, metavar="N", help="unpaired electrons (default: the geometry's, or 0)"
    )
    group.add_argument("--xtb-method", metavar="NAME", help="for xtb (default: GFN2-xTB)")
    group.add_argument("--functional", metavar="NAME", help="for pyscf (default: pbe)")
    group.add_argument(
        "--basis",
        type=_basis,
        metavar="NAME",
        help="for pyscf (default: def2-svp, or a 3c method's own); or as in 6-31g,I=lanl2dz",
    )
    group.add_argument("--density-fit", action="store_true", default=None, help="for pyscf")
    group.add_argument("--solvent", metavar="NAME", help="for xtb (ALPB) and pyscf (IEF-PCM), such as water")
    group.add_argument("--template", metavar="FILE", help="for qchem, espresso and queue: an input of yours")
    group.add_argument("--qchem-command", metavar="COMMAND", help="for qchem (default: qchem)")
    group.add_argument("--espresso-command", metavar="COMMAND", help="for espresso (default: pw.x)")

    group = parser.add_argument_group("running the reference")
    group.add_argument("--workers", type=positive_int, metavar="N", help="calls at once (default: 1 locally)")
    group.add_argument("--scheduler", metavar="ADDRESS", help="run the calls on this Dask cluster")
    add_number(
        group.add_argument, "--timeout", "SECONDS", "time limit of a call (default: a day)", "timeout_s"
    )


def reference_from(args: argparse.Namespace) -> ReferenceLike:
    from ase_aff.references.espresso import EspressoReference
    from ase_aff.references.hand_queue import QueueReference
    from ase_aff.references.pyscf import PySCFReference
    from ase_aff.references.qchem import QChemReference
    from ase_aff.references.xtb import XTBReference

    keywords = _KEYWORDS.get(args.reference, {})
    given = {flag for flags in _KEYWORDS.values() for flag in flags if getattr(args, flag) is not None}
    if strays := sorted(given - keywords.keys()):
        raise AFFError(f"--{strays[0].replace('_', '-')} does not apply to --reference {args.reference}.")
    if args.reference == "qchem" and args.template is None:
        raise AFFError("--reference qchem needs --template FILE, a Q-Chem input with your $rem section.")
    if args.reference == "espresso" and args.template is None:
        raise AFFError("--reference espresso needs --template FILE, an input for pw.x with your settings.")
    kinds = {"xtb": XTBReference, "pyscf": PySCFReference, "qchem": QChemReference, "queue": QueueReference}
    kinds["espresso"] = EspressoReference
    if args.reference not in kinds:
        return args.reference
    return kinds[args.reference](**{keywords[flag]: getattr(args, flag) for flag in given})


def show_pending(inputs: Sequence[Path]) -> None:
    print("Run these, save each output beside its input as NAME.out, and repeat this command:")
    print("\n".join(f"  {path}" for path in inputs))


def _basis(text: str) -> str | dict[str, str]:
    if "=" not in text:
        return text
    entries = (entry.rpartition("=") for entry in re.findall(r"(?:\([^)]*\)|[^,\s])+", text))
    return {element or "default": name for element, _, name in entries}
