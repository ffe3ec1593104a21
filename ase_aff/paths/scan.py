"""The path along a user's coordinate, from the start's own well."""

from dataclasses import replace

import numpy as np
from ase.constraints import FixAtoms

from ase_aff.models.system import System
from ase_aff.paths.search import SCAN_POINTS, Path, minimum_near, saddle_near, scan
from ase_aff.sampling.coordinates import Coordinate

MOST_FREE_ATOMS = 300  # each costs six predictions for every Hessian of a local model
_UNREACHED = 0.1  # the share of a range by which a scan may fall short, since its restraint gives a little


def why_no_search(system: System, coordinate: Coordinate) -> str:
    """What keeps a search from following this coordinate, or ""."""
    constraints = system.atoms.constraints
    if others := [type(one).__name__ for one in constraints if not isinstance(one, FixAtoms)]:
        return f"The start has the constraint {others[0]}, and a profile can keep only FixAtoms. Remove it."
    if not system.free[list(coordinate.terms[0])].any():
        return f"The atoms of {coordinate.name(system.atoms.numbers)} are all fixed. Choose a free one."
    return ""


def is_too_large(system: System) -> bool:
    return system.model.domain.keeps_cell and system.free.sum() > MOST_FREE_ATOMS


def with_start(system: System, coordinate: Coordinate, start: np.ndarray) -> Coordinate:
    """The coordinate with its span widened, if need be, to take in the well of a start (N, 3)."""
    assert coordinate.span is not None
    if coordinate.is_full_turn:
        return coordinate
    (here,), (first, last) = coordinate.values(minimum_near(system, start)[None]).tolist(), coordinate.span
    low, high = min(first, last, here), max(first, last, here)
    return replace(coordinate, span=(low, high) if first < last else (high, low))


def coordinate_path(system: System, coordinate: Coordinate, start: np.ndarray) -> Path:
    """A relaxed scan, in which the wells and the saddle between them replace the points nearest to them.

    The reactant is the well of the start (N, 3), which the span must take in. The product is the lowest point
    beyond the highest top: on the way to the span's end, or else to its beginning. Over a full turn it is the
    lowest other well, by the lower way there.
    """
    well = minimum_near(system, start)
    positions = scan(system, coordinate, well)
    values, remarks = coordinate.values(positions), _shortfalls(coordinate, positions)
    reactant = 0 if coordinate.is_full_turn else int(np.abs(values - coordinate.values(well[None])).argmin())
    energies = system.predict(positions).energy
    positions[reactant] = well
    inner = np.setdiff1d(np.arange(1, len(energies) - 1), reactant)
    tops = inner[(energies[inner] > energies[inner - 1]) & (energies[inner] >= energies[inner + 1])]
    if not len(tops):
        far_end = 0 if reactant == len(positions) - 1 else len(positions) - 1
        return Path(positions, reactant, None, far_end, remarks=remarks)
    if not coordinate.is_full_turn:
        ahead = tops[tops > reactant] if tops[-1] > reactant else tops
        top = ahead[energies[ahead].argmax()]
        product = int(top + energies[top:].argmin() if top > reactant else energies[:top].argmin())
    elif len(tops) == 1:
        top, product = tops[0], len(positions) - 1
    else:
        product = int(tops[0] + energies[tops[0] : tops[-1]].argmin())
        ways = [way[energies[way].argmax()] for way in (tops[tops < product], tops[tops > product])]
        top = min(ways, key=lambda index: energies[index].round(4))
    # Where the range ends on a slope, the well lies beyond it.
    if _is_near(coordinate, other := minimum_near(system, positions[product]), values[product], steps=1):
        positions[product] = other
    saddle, is_saddle = saddle_near(system, positions[top], coordinate)
    if not (is_saddle and _is_near(coordinate, saddle, values[top], steps=3)):
        return Path(positions, reactant, None, product, remarks=remarks)
    positions[top] = saddle
    return Path(positions, reactant, int(top), product, remarks=remarks)


def _shortfalls(coordinate: Coordinate, scanned: np.ndarray) -> list[str]:
    """A sentence, if a scan (P, N, 3) did not get to the ends of its range."""
    values = coordinate.values(scanned)
    values = coordinate.scale * (np.unwrap(values) if coordinate.kind == "dihedral" else values)
    low, high = (coordinate.scale * end for end in coordinate.limits)
    if coordinate.is_full_turn:
        missed = high - low - np.ptp(values)
    else:
        missed = max(values.min() - low, high - values.max())
    if missed <= _UNREACHED * (high - low):
        return []
    return [
        f"The scan did not reach all of the range from {low:.3g} to {high:.3g} {coordinate.unit}, but only "
        f"{values.min():.3g} to {values.max():.3g}: the model's walls, or forces beyond any bond's, held it "
        "back. Narrow the range, or teach it with `ase-aff learn` and the same --coordinate."
    ]


def _is_near(coordinate: Coordinate, found: np.ndarray, value: float, steps: int) -> bool:
    step = np.ptp(coordinate.limits) / (SCAN_POINTS - 1)
    return bool(abs(coordinate.difference(coordinate.values(found[None]), value)[0]) <= steps * step)
