"""The figures of a path, and how well they are known."""

import numpy as np
from ase import units
from scipy.sparse.csgraph import connected_components
from scipy.spatial.distance import cdist, pdist

from ase_aff.data.selection import diverse_subset
from ase_aff.errors import AFFError
from ase_aff.models.prediction import Prediction
from ase_aff.models.system import System
from ase_aff.molecule.states import BondGraph
from ase_aff.molecule.structure import formula_of
from ase_aff.paths.rates import Kinetics
from ase_aff.paths.result import Profile
from ase_aff.paths.search import STATIONARY, SURE_AT_REST, Path, is_stationary, largest_force
from ase_aff.paths.separation import separation_of
from ase_aff.sampling.coordinates import Coordinate
from ase_aff.sampling.stationary import vibrations
from ase_aff.wording import in_milli

MOST_FLAGGED = 10  # frames from the path, and as many from the umbrella windows
_KNOWN_WITHIN = 0.05  # eV, the most uncertainty of a known barrier that no labels confirm
# A label is at a point if it has its energy to within this many eV, and each distance within this fraction.
_SAME_ENERGY, _SAME_DISTANCE = 0.005, 0.04
_SAME_PLACE = 0.05  # Å, for each atom of a local model's label


def is_confirmed(system: System, positions: np.ndarray) -> bool:
    """Whether a label at a stationary point (N, 3) of the model shows that it is the reference's too."""
    if system.model.domain.keeps_cell:
        return is_stationary(system, positions) and bool(
            labels_near(system, positions, _SAME_PLACE, STATIONARY)
        )
    data = system.model.stack
    at_rest = ~(np.abs(data.forces).max(axis=(1, 2)) > STATIONARY)  # an energy alone must do without forces
    alike = ~(np.abs(data.energies - system.predict(positions[None]).energy) > _SAME_ENERGY)
    distances = np.sort(pdist(positions))
    return is_stationary(system, positions) and any(
        np.abs(np.sort(pdist(frame)) / distances - 1).max() < _SAME_DISTANCE
        for frame in data.positions[at_rest & alike]
    )


def labels_near(system: System, positions: np.ndarray, reach: float, force: float = np.inf) -> int:
    """How many of a local model's labels are within this many Å of each of the positions (N, 3).

    force: the most that they may have on a free atom, in eV/Å.
    """
    atoms, count = system.atoms, 0
    order = atoms.numbers.argsort(kind="stable")  # that of a stack
    for stack in system.model.data.stacks:
        if np.array_equal(stack.numbers, atoms.numbers[order]):
            moves = stack.positions - positions[order]
            is_near = np.abs(moves - np.median(moves, axis=1, keepdims=True)).max(axis=(1, 2)) < reach
            if stack.cells is not None:
                is_near &= np.abs(stack.cells - atoms.cell.array).max(axis=(1, 2)) < reach
            count += (is_near & ~(np.abs(stack.forces[:, system.free[order]]).max(axis=(1, 2)) > force)).sum()
    return int(count)


def assess(system: System, coordinate: Coordinate, path: Path) -> Profile:
    """The figures of a path, and what there is to doubt in them."""
    prediction = system.predict(path.positions, uncertainty=True)
    assert prediction.energy_uncertainty is not None
    energy, sigmas = prediction.energy - prediction.energy[path.reactant], prediction.energy_uncertainty
    force_sigmas, unsure = prediction.largest_uncertainty, prediction.is_unsure(system.threshold)
    if system.model.domain.keeps_cell:
        sigmas = _work_uncertainty(path, prediction)
    values = coordinate.values(path.positions)
    values = coordinate.scale * (np.unwrap(values) if coordinate.kind == "dihedral" else values)
    frames = [
        system.frame(
            positions,
            coordinate=float(values[index]),
            relative_energy=float(energy[index]),
            uncertainty=float(force_sigmas[index]),
        )
        for index, positions in enumerate(path.positions)
    ]
    for index in path.gaps:
        frames[index].info["new_conformer"] = True
    points = [index for index in (path.reactant, path.saddle, path.product) if index is not None]
    quanta = {index: vibrations(system, path.positions[index]) for index in points}
    confirmed = [index for index in points if is_confirmed(system, path.positions[index])]
    for end in (path.reactant, path.product):  # where a relaxation gave up
        unsure[end] |= force_sigmas[end] > SURE_AT_REST and not is_stationary(system, path.positions[end])
    unsure[confirmed] = False

    def above_reactant(index: int | None) -> tuple[float, float, float]:
        """The energy, its uncertainty, and the energy with zero-point energy."""
        if index is None:
            return np.nan, np.nan, np.nan
        zero_point = (quanta[index].clip(0).sum() - quanta[path.reactant].clip(0).sum()) / 2
        return (
            float(energy[index]),
            float(np.hypot(sigmas[index], sigmas[path.reactant])),
            float(energy[index] + zero_point),
        )

    start_fault = _fault_of_end(system, path.positions[path.reactant], "start", unsure[path.reactant])
    product_fault = _fault_of_end(system, path.positions[path.product], "product", unsure[path.product])
    barrier = above_reactant(path.saddle)
    reaction = above_reactant(None if start_fault or product_fault else path.product)
    unconfirmed = [index for index in points[:-1] if index not in confirmed]  # the reactant and any saddle
    is_vague = barrier[1] > _KNOWN_WITHIN or (force_sigmas[unconfirmed] > SURE_AT_REST).any()
    if path.saddle is None:
        objection = (
            "The search for a saddle failed: no point with exactly one imaginary frequency joins the two "
            "ends, so the barrier is not known and the path is a relaxed scan. There may be no barrier in "
            "this range, or the model may need more labels along it."
        )
    elif system.model.is_draft:
        objection = (
            "The barrier is not known: the model is a draft from an unfinished run, whose uncertainty may be "
            "far too small. Repeat the `ase-aff learn` command, with a smaller --labels to finish it now."
        )
    elif start_fault:
        objection = "The barrier is not known, since there is no minimum to measure it from."
    elif unconfirmed and (is_vague or unsure[unconfirmed].any()):
        objection = (
            f"The barrier is not known: the model's guess of {in_milli(abs(barrier[0]))} ± "
            f"{in_milli(barrier[1])} meV rests on a saddle or an end that it is unsure of. Label the "
            "flagged frames and train again, or go on learning with a larger budget."
        )
        unsure[path.saddle] = True
    else:
        objection = ""
    doubts = [doubt for doubt in (start_fault, product_fault, objection, *path.remarks) if doubt]
    if unsure.any():
        doubts.append(
            f"The model is unsure of {unsure.sum()} of the path's {len(unsure)} geometries, between "
            f"{values[unsure].min():.3g} and {values[unsure].max():.3g} {coordinate.unit}."
        )
    rows = np.flatnonzero(unsure)
    diverse = diverse_subset(
        system.fingerprints(path.positions[rows]), MOST_FLAGGED, np.random.default_rng(0)
    )
    chosen = {*rows[diverse].tolist(), *(index for index in points if unsure[index])}
    kinetics, wanted = _kinetics(system, path, objection, barrier[1])
    flagged = [*path.positions[sorted(chosen)], *wanted]
    return Profile(
        is_known=not objection,
        doubts=doubts,
        barrier=barrier[0],
        barrier_uncertainty=barrier[1],
        reaction_energy=reaction[0],
        reaction_energy_uncertainty=reaction[1],
        barrier_with_zpe=barrier[2],
        reaction_energy_with_zpe=reaction[2],
        imaginary_frequency=np.nan if path.saddle is None else float(-quanta[path.saddle][0] / units.invcm),
        reactant=frames[path.reactant],
        saddle=None if path.saddle is None else frames[path.saddle],
        product=frames[path.product],
        path=frames,
        coordinate_name=coordinate.name(system.atoms.numbers),
        coordinate_unit=coordinate.unit,
        coordinate=values,
        energy=energy,
        energy_uncertainty=sigmas,
        unsure=unsure,
        free_energy=None,
        flagged=[system.frame(one, uncertainty=float(system.uncertainty(one[None])[0])) for one in flagged],
        measured_from=_baseline(system, path.positions[path.reactant], not start_fault),
        confirmed=tuple(
            name for name in ("reactant", "saddle", "product") if getattr(path, name) in confirmed
        ),
        _kinetics=kinetics,
    )


def _kinetics(
    system: System, path: Path, objection: str, sigma: float
) -> tuple[Kinetics | str, list[np.ndarray]]:
    """What gives the rates, or why there are none; and any geometry (N, 3) whose label they lack."""
    try:
        system.model.domain.require_molecule("A rate")
    except AFFError as error:
        return str(error), []
    if path.saddle is None or objection or system.atoms.constraints:
        return f"There is no rate. {objection or 'Its theory is for a molecule with no constraints.'}", []
    points = path.positions[[path.reactant, path.saddle, path.product]]
    apart = separation_of(system, points[0], points[2])
    wanted = [apart.wanted] if apart and apart.wanted is not None and np.isnan(apart.energy) else []
    return Kinetics.of(system, points, apart, sigma), wanted


def _work_uncertainty(path: Path, prediction: Prediction) -> np.ndarray:
    """That (P,) of the work from the reactant to each point, in eV.

    A whole cell's energy is ever less sure as the cell grows, but the errors of atoms that stay put cancel.
    """
    sigmas = prediction.forces_uncertainty
    assert sigmas is not None
    moves = np.diff(path.positions, axis=0)
    steps = np.linalg.norm((sigmas[1:] + sigmas[:-1]) / 2 * moves, axis=(1, 2))
    totals = np.r_[0, steps.cumsum()]
    return np.abs(totals - totals[path.reactant])


def _fault_of_end(system: System, positions: np.ndarray, name: str, is_unsure: bool) -> str:
    """A sentence, if an end (N, 3) of a path is no minimum."""
    if is_stationary(system, positions):
        return ""
    cause = (
        "its relaxation leads to where the model is unsure, and needs more labels"
        if is_unsure
        else "it would slide on with no barrier, to other bonds or out of the range"
    )
    force = largest_force(system, positions)
    return (
        f"The {name} is no minimum of the model, so there is no reaction energy: a force of {force:.2f} eV/Å "
        f"remains, and {cause}."
    )


def _baseline(system: System, positions: np.ndarray, is_relaxed: bool) -> str:
    """What the energies are measured from, given the reactant (N, 3)."""
    if not is_relaxed:
        return "the start, which is no minimum"
    if system.model.domain.keeps_cell:
        return "the relaxed start"
    numbers = system.atoms.numbers
    count, labels = connected_components(BondGraph.of(numbers, positions).adjacency, directed=False)
    if count == 1:
        return "the relaxed start"
    names = " + ".join(formula_of(numbers[labels == label]) for label in range(count))
    gap = cdist(positions, positions)[labels[:, None] != labels].min()
    return (
        f"the complex of {names}, with {gap:.1f} Å between its closest atoms, not from the separate fragments"
    )
