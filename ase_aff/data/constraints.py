"""Constraints in extended XYZ, which by itself has room for fixed atoms only."""

import json
from copy import copy

from ase import Atoms
from ase.constraints import dict2constraint
from ase.io.jsonio import decode, encode

_KEY = "ase_constraints"


def with_constraints_in_info(atoms: Atoms) -> Atoms:
    """A shallow copy to write, whose `info` lists the constraints."""
    frame = copy(atoms)
    frame.info = dict(atoms.info)
    if atoms.constraints:
        frame.info[_KEY] = {"constraints": json.loads(encode([one.todict() for one in atoms.constraints]))}
    return frame


def restore_constraints(atoms: Atoms) -> Atoms:
    """Give a frame that was read the constraints that its `info` lists, and return it."""
    if _KEY in atoms.info:
        listed = decode(encode(atoms.info.pop(_KEY)["constraints"]), always_array=False)
        atoms.constraints = [dict2constraint(one) for one in listed]
    return atoms
