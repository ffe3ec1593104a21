"""The barrier and the free energy of a reaction or along a coordinate, as users ask for them."""

import warnings
from dataclasses import replace

import numpy as np
from ase import Atoms, units

from ase_aff.arguments import check_seed, require_positive
from ase_aff.data.assembly import gather_frames
from ase_aff.data.selection import diverse_subset
from ase_aff.data.units import in_milli
from ase_aff.errors import AFFError, AFFWarning, WrongMoleculeError
from ase_aff.files import PathLike
from ase_aff.models.base import Model
from ase_aff.models.prediction import RARELY, is_unsure
from ase_aff.molecule.bonds import BONDED_STRETCH, radius_sums
from ase_aff.paths.result import Profile
from ase_aff.paths.search import Path, coordinate_path, reaction_path
from ase_aff.paths.umbrella import LEAST_OVERLAP, FreeEnergy, free_energy
from ase_aff.progress import Progress, silent
from ase_aff.sampling.coordinates import Coordinate, named
from ase_aff.sampling.reactions import FRONT, in_order_of, reaction_coordinate, with_margins
from ase_aff.sampling.stationary import vibrations
from ase_aff.sampling.system import System, largest_uncertainty

# A barrier is known only if its uncertainty is under this many eV, or this share of its height.
_KNOWN_WITHIN, _KNOWN_SHARE = 0.05, 0.05
_MOST_FLAGGED = 10  # frames from the path, and as many from the windows


def profile(
    model: Model | PathLike,
    start: Atoms | PathLike,
    *,
    product: Atoms | PathLike | None = None,
    coordinate: str | None = None,
    temperature_K: float | None = None,
    time_ps: float = 10.0,
    threshold: float | None = None,
    seed: int = 0,
    progress: Progress | None = None,
) -> Profile:
    """Find the minimum-energy path, its saddle, and with a temperature the free energy along it.

    It warns of whatever the result's `doubts` list, and writes no file: see `Profile.write`.

    Args:
        model: A conservative model that has learnt the reaction or the coordinate, or its file.
        start: The reactant, or a file whose last frame it is. Its masses count in the zero-point energies.
        product: The other end of a reaction, in any atom order.
        coordinate: In place of a product, one such as "dihedral 0 1 2 3", "angle 0 1 2 from 90 to 150" or
            "distance 2 7 from 1.0 to 2.5".
        temperature_K: Adds the free energy at this temperature, by umbrella sampling.
        time_ps: How long each umbrella window runs.
        threshold: The force uncertainty in eV/Å above which a frame is unsure. By default the model's own,
            up to 0.6.
        seed: That of the umbrella sampling.
        progress: Called as `progress(stage, done, total)`.
    """
    if (product is None) == (coordinate is None):
        raise AFFError(
            'Give either a product (--product FILE) or a coordinate (--coordinate "dihedral 0 1 2 3") for '
            "the profile to follow."
        )
    require_positive(temperature_K=temperature_K, time_ps=time_ps, threshold=threshold)
    check_seed(seed)
    system, progress = System.matched(model, start), progress or silent
    if system.atoms.constraints:
        raise AFFError("The start has constraints, which a profile cannot keep. Remove them.")
    system.threshold = threshold or min(system.threshold, FRONT)
    if product is not None:
        end = _product(system, product)
        path = reaction_path(system, system.atoms.positions, end, progress)
        along = with_margins(reaction_coordinate(system.atoms.numbers, path.positions[0], path.positions[-1]))
    else:
        along = _coordinate(system, str(coordinate))
        progress("Scanning", 0, 1)
        path = coordinate_path(system, along, system.atoms.positions)
        progress("Scanning", 1, 1)
    result = _assess(system, along, path)
    if temperature_K is not None:
        values = result.coordinate / along.scale
        if along.is_full_turn:
            along = replace(along, span=(values[0], values[0] + 2 * np.pi))
        top = int(result.energy.argmax()) if path.saddle is None else path.saddle
        marks = values[path.reactant], values[top], values[path.product]
        rng = np.random.default_rng(seed)
        result = _with_free_energy(
            result,
            system,
            *free_energy(system, along, path.positions, marks, temperature_K, time_ps, rng, progress),
        )
    for doubt in result.doubts:
        warnings.warn(doubt, AFFWarning, stacklevel=2)
    return result


def _product(system: System, product: Atoms | PathLike) -> np.ndarray:
    """Its positions (N, 3) in the start's numbering, by way of bonds that the model has seen change."""
    frames, origins = gather_frames(product)
    if not frames:
        raise AFFError("There is no product. Give its geometry.")
    numbers, start = system.atoms.numbers, system.atoms.positions
    end = in_order_of(system.atoms, frames[-1], origins[-1])
    unseen = _unseen(system, reaction_coordinate(numbers, start, end, origins[-1]).terms)
    if not unseen:
        return end
    try:  # the model may know a way to this product that changes more bonds
        end = system.model.match(frames[-1])[0][0][system.order.argsort()]
        if not _unseen(system, reaction_coordinate(numbers, start, end).terms):
            return end
    except AFFError:
        pass
    raise _never_changed(unseen, "--product")


def _coordinate(system: System, text: str) -> Coordinate:
    coordinate = Coordinate.parse(text, len(system.atoms))
    if coordinate.kind == "distance":
        bonding = BONDED_STRETCH * radius_sums(system.atoms.numbers)[coordinate.terms[0]]
        ends = *(coordinate.span or ()), coordinate.values(system.atoms.positions[None])[0]
        if min(ends) < bonding < max(ends) and (unseen := _unseen(system, coordinate.terms)):
            raise _never_changed(unseen, "--coordinate")
    return coordinate


def _unseen(system: System, pairs: tuple[tuple[int, ...], ...]) -> list[str]:
    may_change = system.pairs(system.model.molecule.ever_bonded & ~system.model.molecule.firm)
    return [named(system.atoms.numbers, pair) for pair in pairs if not may_change[pair]]


def _never_changed(bonds: list[str], flag: str) -> AFFError:
    return WrongMoleculeError(
        f"The model never saw {', '.join(bonds)} made or broken, so it has no profile along that. Teach it "
        f"with `ase-aff learn` and the same {flag}."
    )


def _assess(system: System, coordinate: Coordinate, path: Path) -> Profile:
    """The figures of a path, and what there is to doubt in them."""
    prediction = system.predict(path.positions, uncertainty=True)
    assert prediction.energy_uncertainty is not None
    energy, sigmas = prediction.energy - prediction.energy[path.reactant], prediction.energy_uncertainty
    force_sigmas = largest_uncertainty(prediction)
    unsure = is_unsure(force_sigmas, prediction.touches_wall, system.threshold)
    values = coordinate.values(path.positions)
    values = coordinate.scale * (np.unwrap(values) if coordinate.kind == "dihedral" else values)
    frames = [
        system.frame(
            positions,
            coordinate=float(values[index]),
            relative_energy=float(energy[index]),
            uncertainty=float(force_sigmas[index]),
            **({"new_conformer": True} if index in path.gaps else {}),
        )
        for index, positions in enumerate(path.positions)
    ]
    quanta = {
        index: vibrations(system, path.positions[index])
        for index in (path.reactant, path.saddle, path.product)
        if index is not None
    }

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

    barrier, reaction = above_reactant(path.saddle), above_reactant(path.product)
    doubts = []
    if path.saddle is None:
        doubts.append(
            "The search for a saddle failed: no point with exactly one imaginary frequency joins the two "
            "ends, so the barrier is not known and the path is a relaxed scan. There may be no barrier in "
            "this range, or the model may need more labels along it."
        )
    elif unsure[list(quanta)].any() or barrier[1] > max(_KNOWN_WITHIN, _KNOWN_SHARE * barrier[0]):
        doubts.append(
            f"The barrier is not known: the model's guess of {in_milli(abs(barrier[0]))} ± "
            f"{in_milli(barrier[1])} meV rests on a saddle or an end that it is unsure of. Label the "
            "flagged frames and train again, or go on learning with a larger budget."
        )
        unsure[path.saddle] = True
    is_known = not doubts
    if unsure.any():
        doubts.append(
            f"The model is unsure of {unsure.sum()} of the path's {len(unsure)} geometries, between "
            f"{values[unsure].min():.3g} and {values[unsure].max():.3g} {coordinate.unit}."
        )
    doubted = np.flatnonzero(unsure)
    chosen = {
        *doubted[diverse_subset(path.positions[doubted], _MOST_FLAGGED, np.random.default_rng(0))].tolist()
    }
    chosen |= {index for index in quanta if unsure[index]}
    return Profile(
        is_known=is_known,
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
        flagged=[
            system.frame(path.positions[index], uncertainty=float(force_sigmas[index]))
            for index in sorted(chosen)
        ],
    )


def _with_free_energy(result: Profile, system: System, free: FreeEnergy, unsure: list[np.ndarray]) -> Profile:
    doubts, flagged = list(result.doubts), list(result.flagged)
    if free.least_overlap < LEAST_OVERLAP:
        doubts.append(
            f"Two umbrella windows overlap by only {free.least_overlap:.2g}, under {LEAST_OVERLAP}, so the "
            "free energy across them is not to be trusted. Run each for longer with --time (time_ps=)."
        )
    if (doubted := free.coordinate[free.unsure > RARELY]).size:
        doubts.append(
            f"The model is unsure of over {RARELY:.0%} of the samples at {len(doubted)} of the free energy's "
            f"{len(free.coordinate)} points, between {doubted.min():.3g} and {doubted.max():.3g} "
            f"{result.coordinate_unit}."
        )
        positions = np.array(unsure)
        positions = positions[diverse_subset(positions, _MOST_FLAGGED, np.random.default_rng(0))]
        sigmas = largest_uncertainty(system.predict(positions, uncertainty=True)).tolist()
        flagged += [
            system.frame(one, uncertainty=sigma) for one, sigma in zip(positions, sigmas, strict=True)
        ]
    return replace(result, doubts=doubts, free_energy=free, flagged=flagged)
