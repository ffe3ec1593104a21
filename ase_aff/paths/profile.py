"""The barrier and the free energy of a reaction or along a coordinate, as users ask for them."""

import warnings
from contextlib import suppress
from dataclasses import replace

import numpy as np
from ase import Atoms

from ase_aff.arguments import check_seed, require_positive
from ase_aff.data.selection import diverse_subset
from ase_aff.domains.assembly import Frames, last_frame
from ase_aff.errors import AFFError, AFFWarning, TooLargeError, WrongMoleculeError
from ase_aff.files import PathLike
from ase_aff.geometry.isotopes import Isotopes, masses_with
from ase_aff.models.model import Model
from ase_aff.models.prediction import RARELY
from ase_aff.models.system import LOST, System
from ase_aff.molecule.bonds import radius_sums
from ase_aff.molecule.states import BondGraph
from ase_aff.molecule.thresholds import BONDED
from ase_aff.paths.assessment import MOST_FLAGGED, assess
from ase_aff.paths.ends import Ends, read_ends
from ase_aff.paths.liquids import is_liquid, steered
from ase_aff.paths.reactions import bond_changes, reaction_coordinate, with_margins
from ase_aff.paths.result import Profile
from ase_aff.paths.scan import MOST_FREE_ATOMS, coordinate_path, is_too_large, why_no_search, with_start
from ase_aff.paths.search import Path, reaction_path
from ase_aff.paths.umbrella import LEAST_OVERLAP, FreeEnergy, free_energy
from ase_aff.progress import Progress, silent
from ase_aff.sampling.coordinates import Coordinate
from ase_aff.wording import named


def profile(
    model: Model | PathLike,
    start: Atoms | PathLike,
    *,
    product: Frames | Atoms | None = None,
    product_smiles: str | None = None,
    saddle: Atoms | PathLike | None = None,
    keep_order: bool = False,
    coordinate: str | None = None,
    temperature_K: float | None = None,
    isotopes: Isotopes | None = None,
    time_ps: float = 10.0,
    threshold: float | None = None,
    seed: int = 0,
    progress: Progress | None = None,
) -> Profile:
    """Find the minimum-energy path, its saddle, and with a temperature the free energy along it.

    It warns of whatever the result's `doubts` list, and writes no file: see `Profile.write`.

    Args:
        model: A model that has learnt the reaction or the coordinate, or its file.
        start: The reactant, or a file whose last frame it is. Its masses count in the zero-point energies.
            With a local model it keeps its cell and its fixed atoms, and needs a `coordinate`.
        product: The other end of a reaction, in any atom order. A warning says if it is renumbered.
        product_smiles: In its place, a SMILES for RDKit to build it from.
        saddle: A guess at the saddle, in any atom order. It settles the mechanism, and is tried first.
        keep_order: Take the product's own numbering for the mechanism, whatever bonds that changes.
        coordinate: In place of a product, one such as "dihedral 0 1 2 3", "angle 0 1 2 from 90 to 150" or
            "distance 2 7 from 1.0 to 2.5".
        temperature_K: Adds the free energy at this temperature, by umbrella sampling. A liquid gets
            that alone.
        isotopes: Masses in u, or "D" or "T", by an atom's index in the start or for a whole element, as in
            `{3: "D", "C": 13.0034}`. `Profile.rate` then gives their isotope effect.
        time_ps: How long each umbrella window runs.
        threshold: The force uncertainty in eV/Å above which a frame is unsure. By default the model's own,
            up to 0.6.
        seed: That of the umbrella sampling.
        progress: Called as `progress(stage, done, total)`.
    """
    if sum(way is not None for way in (product, product_smiles, coordinate)) != 1:
        raise AFFError(
            'Give either a product (--product FILE) or a coordinate (--coordinate "dihedral 0 1 2 3") for '
            "the profile to follow."
        )
    require_positive(temperature_K=temperature_K, time_ps=time_ps, threshold=threshold)
    check_seed(seed)
    system, progress = System.matched(model, start), progress or silent
    if isotopes:
        system.atoms.set_masses(masses_with(system.atoms, isotopes))
    system.threshold = threshold or min(system.threshold, LOST)
    rng = np.random.default_rng(seed)
    if coordinate is None or saddle is not None:
        system.model.domain.require_molecule("--product" if coordinate is None else "--saddle")
    if system.atoms.constraints and not system.model.domain.keeps_cell:
        raise AFFError("The start has constraints, which a molecule's profile cannot keep. Remove them.")
    if system.model.domain.keeps_cell:
        ends = Ends(system.atoms.get_positions(), [], [], [])
    else:
        ends = read_ends(
            system.atoms,
            _last_frames(product),
            smiles=product_smiles,
            saddle=_last_frames(saddle),
            keep_order=keep_order,
        )
    if coordinate is None:
        ends = _as_learnt(system, ends, may_renumber=not keep_order and saddle is None)
        for notice in ends.notices:
            warnings.warn(notice, AFFWarning, stacklevel=2)
        path = reaction_path(system, ends.start, ends.products[-1], ends.saddles, progress)
        along = coordinate_of(system, path)
    else:
        along = _coordinate(system, str(coordinate))
        if reason := _why_no_path(system, temperature_K, seed):
            assert temperature_K is not None
            return _warned(_free_energy_alone(system, along, reason, temperature_K, time_ps, rng, progress))
        along = with_start(system, along, ends.start)
        progress("Scanning", 0, 1)
        path = coordinate_path(system, along, ends.start)
        progress("Scanning", 1, 1)
    result = assess(system, along, path)
    if temperature_K is not None:
        values = result.coordinate / along.scale
        if along.is_full_turn:
            along = replace(along, span=(values[0], values[0] + 2 * np.pi))
        top = int(result.energy.argmax()) if path.saddle is None else path.saddle
        marks = values[path.reactant], values[top], values[path.product]
        free, unsure = free_energy(
            system, along, path.positions, marks, temperature_K, time_ps, rng, progress
        )
        result = _with_free_energy(result, system, free, unsure)
    return _warned(result)


def _warned(result: Profile) -> Profile:
    for doubt in result.doubts:
        warnings.warn(doubt, AFFWarning, stacklevel=3)
    return result


def _why_no_path(system: System, temperature_K: float | None, seed: int) -> str:
    """Why there can only be a free energy, or ""."""
    if is_too_large(system):
        fault = (
            f"The start has {system.free.sum()} free atoms, and a search for a saddle takes {MOST_FREE_ATOMS}"
        )
        if temperature_K is None:
            raise TooLargeError(
                f"{fault} at most. Fix those far from the coordinate with FixAtoms; or give --temperature, "
                "for the free energy alone."
            )
        return f"{fault} at most"
    if temperature_K is not None and is_liquid(system, temperature_K, np.random.default_rng(seed)):
        return f"The atoms flow at {temperature_K:g} K, and a liquid has no saddle"
    return ""


def _free_energy_alone(
    system: System,
    along: Coordinate,
    reason: str,
    temperature_K: float,
    time_ps: float,
    rng: np.random.Generator,
    progress: Progress,
) -> Profile:
    """From the well at the range's beginning to that at its end. The path is one that dynamics took."""
    assert along.span is not None
    positions, (first, last) = steered(system, along, temperature_K, rng), along.span
    marks = first, (first + last) / 2, (first + last) / 2 if along.is_full_turn else last
    free, unsure = free_energy(system, along, positions, marks, temperature_K, time_ps, rng, progress, False)
    values = along.scale * along.values(positions)
    frames = [
        system.frame(one, coordinate=float(value)) for one, value in zip(positions, values, strict=True)
    ]
    reactant, product = (frames[0], frames[-1]) if first < last else (frames[-1], frames[0])
    unknown = np.full(len(frames), np.nan)
    result = Profile(
        is_known=False,
        doubts=[],
        barrier=np.nan,
        barrier_uncertainty=np.nan,
        reaction_energy=np.nan,
        reaction_energy_uncertainty=np.nan,
        barrier_with_zpe=np.nan,
        reaction_energy_with_zpe=np.nan,
        imaginary_frequency=np.nan,
        reactant=reactant,
        saddle=None,
        product=product,
        path=frames,
        coordinate_name=along.name(system.atoms.numbers),
        coordinate_unit=along.unit,
        coordinate=values,
        energy=unknown,
        energy_uncertainty=unknown,
        unsure=np.zeros(len(frames), dtype=bool),
        free_energy=None,
        flagged=[],
        measured_from=f"the free energy's first well. {reason}, so there is only a free energy",
    )
    return _with_free_energy(result, system, free, unsure)


def coordinate_of(system: System, reaction: Path) -> Coordinate:
    """The coordinate that a reaction's path is drawn against."""
    return with_margins(reaction_coordinate(system.atoms.numbers, *reaction.positions[[0, -1]]))


def _last_frames(source: Frames | Atoms | None) -> list[Atoms] | None:
    """The last frame of each file, and any `Atoms`."""
    if source is None:
        return None
    items = source if isinstance(source, list | tuple) else [source]
    return [last_frame(item) for item in items]


def _as_learnt(system: System, ends: Ends, may_renumber: bool) -> Ends:
    """The ends, with the product reached by way of bonds that the model has seen change."""
    numbers = system.atoms.numbers
    unseen = _unseen(system, reaction_coordinate(numbers, ends.start, ends.products[-1]).terms)
    if not unseen:
        return ends
    if may_renumber:
        with suppress(AFFError):  # the model may know a way to this product that changes more bonds
            end = system.model.domain.match(system.frame(ends.products[-1]))[0][0][system.order.argsort()]
            if not _unseen(system, reaction_coordinate(numbers, ends.start, end).terms):
                start = BondGraph.of(numbers, ends.start)
                meant, learnt = (
                    bond_changes(numbers, start, BondGraph.of(numbers, one))
                    for one in (ends.products[-1], end)
                )
                notice = (
                    f"The product's atoms were renumbered: the model never saw the reaction that {meant}, "
                    f"but knows one that {learnt}. For the first, repeat `ase-aff learn` with --keep-order."
                )
                return replace(ends, products=[end], notices=[notice])
    raise _never_changed(unseen, "--product")


def _coordinate(system: System, text: str) -> Coordinate:
    coordinate = Coordinate.parse(text, len(system.atoms)).in_cell(system.atoms)
    coordinate.check_defined(system.atoms)
    if fault := why_no_search(system, coordinate):
        raise AFFError(fault)
    if coordinate.kind == "distance" and not system.model.domain.keeps_cell:
        bonding = BONDED * radius_sums(system.atoms.numbers)[coordinate.terms[0]]
        ends = *coordinate.limits, coordinate.values(system.atoms.positions[None])[0]
        if min(ends) < bonding < max(ends) and (unseen := _unseen(system, coordinate.terms)):
            raise _never_changed(unseen, "--coordinate")
    return coordinate


def _unseen(system: System, pairs: tuple[tuple[int, ...], ...]) -> list[str]:
    molecule = system.model.domain.molecule.renumbered(system.order.argsort())
    may_change = molecule.ever_bonded & ~molecule.firm
    return [named(system.atoms.numbers, pair) for pair in pairs if not may_change[pair]]


def _never_changed(bonds: list[str], flag: str) -> AFFError:
    return WrongMoleculeError(
        f"The model never saw {', '.join(bonds)} made or broken, so it has no profile along that. Teach it "
        f"with `ase-aff learn` and the same {flag}."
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
        positions = positions[
            diverse_subset(system.fingerprints(positions), MOST_FLAGGED, np.random.default_rng(0))
        ]
        sigmas = system.uncertainty(positions).tolist()
        flagged += [
            system.frame(one, uncertainty=sigma) for one, sigma in zip(positions, sigmas, strict=True)
        ]
    return replace(result, doubts=doubts, free_energy=free, flagged=flagged)
