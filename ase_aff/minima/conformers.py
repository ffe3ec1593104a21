"""A molecule's conformers and their populations, as users ask for them."""

import warnings
from copy import copy

import numpy as np
from ase import Atoms, units
from scipy.special import softmax

from ase_aff.arguments import check_seed, require_positive
from ase_aff.errors import AFFError, AFFWarning
from ase_aff.files import PathLike
from ase_aff.geometry.isotopes import nuclides
from ase_aff.geometry.superposition import is_chiral, symmetry_number
from ase_aff.minima.result import Conformers
from ase_aff.minima.search import MOST_STARTS, Minima, find_minima
from ase_aff.minima.torsions import conformer_torsions, rotor_ends, widest_gap
from ase_aff.models.model import Model
from ase_aff.models.system import System
from ase_aff.molecule.graph import Graph, Pattern
from ase_aff.molecule.handedness import mirrored, neighbour_quartets, right_handed
from ase_aff.molecule.states import BondGraph
from ase_aff.paths.assessment import MOST_FLAGGED, is_confirmed
from ase_aff.paths.search import SURE_AT_REST, minimum_near
from ase_aff.progress import Progress, silent
from ase_aff.sampling.coordinates import Coordinate
from ase_aff.sampling.stationary import vibrations
from ase_aff.sampling.thermochemistry import ROOM_TEMPERATURE_K, SOFTEST_MODE, thermal_free_energy
from ase_aff.wording import counted, listed

_UNSEEN = np.radians(150)  # of a torsion: room for a whole well and the barriers on both sides
_SURE_ENERGY = 0.025  # eV, or kT at room temperature


def conformers(
    model: Model | PathLike,
    start: Atoms | PathLike,
    *,
    temperature_K: float = ROOM_TEMPERATURE_K,
    threshold: float | None = None,
    seed: int = 0,
    progress: Progress | None = None,
) -> Conformers:
    """Find every distinct minimum with the start's bonds and handedness, and its share of an ideal gas.

    It warns of whatever the result's `doubts` list, and writes no file: see `Conformers.write`.

    Args:
        model: A conservative model that has seen every torsion turn, or its file.
        start: Any geometry of the molecule, or a file whose last frame it is. Its masses count.
        temperature_K: That of the free energies and populations.
        threshold: The force uncertainty in eV/Å above which a conformer is unsure. By default the model's
            own, up to 0.15.
        seed: Chooses the training frames that the search starts from.
        progress: Called as `progress(stage, done, total)`.
    """
    require_positive(temperature_K=temperature_K, threshold=threshold)
    check_seed(seed)
    system = System.matched(model, start)
    system.model.domain.require_molecule("A search for conformers")
    if system.atoms.constraints:
        raise AFFError("The start has constraints, which a search for conformers cannot keep. Remove them.")
    found = conformers_of(system, temperature_K, threshold, seed=seed, progress=progress or silent)
    for doubt in found.doubts:
        warnings.warn(doubt, AFFWarning, stacklevel=2)
    return found


def conformers_of(
    system: System,
    temperature_K: float | None = None,
    threshold: float | None = None,
    *,
    seed: int,
    progress: Progress,
) -> Conformers:
    """The same for a model that is bound to its start, and with no warning."""
    system = copy(system)  # heat may hide whether a bond is double, so begin at rest
    system.atoms = system.frame(minimum_near(system, system.atoms.positions))
    torsions, temperature_K = _turned_torsions(system), temperature_K or ROOM_TEMPERATURE_K
    minima = find_minima(system, np.random.default_rng(seed), progress)
    if not len(positions := minima.positions):
        raise AFFError(
            "The model has no minimum with the start's bonds. Check the start, or teach the model with "
            "`ase-aff learn --conformers`."
        )
    prediction = system.predict(positions, uncertainty=True)
    assert prediction.energy_uncertainty is not None
    energies, sigmas = prediction.energy - prediction.energy[0], prediction.energy_uncertainty
    thermal = [
        thermal_free_energy(system.frame(one), vibrations(system, one).clip(SOFTEST_MODE), temperature_K)
        for one in positions
    ]
    free_energies = energies + thermal - thermal[0]
    degeneracies = degeneracies_of(
        system.atoms, system.order[system.model.domain.molecule.centres], positions
    )
    populations = softmax(np.log(degeneracies) - free_energies / (units.kB * temperature_K))
    unsure = are_unsure(system, positions, threshold)
    structures = [
        system.frame(
            one,
            relative_energy=float(energies[index]),
            degeneracy=int(degeneracies[index]),
            population=float(populations[index]),
            unsure=bool(unsure[index]),
        )
        for index, one in enumerate(positions)
    ]
    flagged = [*positions[unsure], *minima.unresolved[:MOST_FLAGGED]]
    return Conformers(
        structures=structures,
        energies=energies,
        energy_uncertainties=sigmas,
        free_energies=free_energies,
        degeneracies=degeneracies,
        populations=populations,
        unsure=unsure,
        temperature_K=float(temperature_K),
        torsions={one.name(system.atoms.numbers): np.degrees(one.values(positions)) for one in torsions},
        flagged=[system.frame(one, uncertainty=float(system.uncertainty(one[None])[0])) for one in flagged],
        doubts=_doubts(system, minima, unsure, populations),
    )


def are_unsure(system: System, minima: np.ndarray, threshold: float | None = None) -> np.ndarray:
    """(C,) booleans: whether each minimum (C, N, 3) is unconfirmed, with an unsure force or energy."""
    prediction = system.predict(minima, uncertainty=True)
    assert prediction.energy_uncertainty is not None
    is_vague = prediction.is_unsure(threshold or min(system.threshold, SURE_AT_REST))
    is_vague |= prediction.energy_uncertainty > _SURE_ENERGY
    return is_vague & [not is_confirmed(system, one) for one in minima]


def _turned_torsions(system: System) -> list[Coordinate]:
    """Those that tell conformers apart. Refuses a model that has not seen them all turn."""
    atoms, molecule = system.atoms, system.model.domain.molecule.renumbered(system.order.argsort())
    is_rotor = rotor_ends(atoms.numbers, BondGraph.of(atoms.numbers, atoms.positions).adjacency)
    torsions = conformer_torsions(atoms.numbers, atoms.positions)
    telling = [one for one in torsions if not is_rotor[list(one.terms[0])].any()]
    frames = system.model.geometries[:, system.order.argsort()]
    unseen = [
        one.name(atoms.numbers)
        for one in telling
        if one.is_full_turn and widest_gap(one, frames, molecule.generators) > _UNSEEN
    ]
    if unseen:
        raise AFFError(
            f"The model never saw the {listed(unseen, 3)} turn all the way round, so it cannot know the "
            "conformers. Teach it with `ase-aff learn MODEL --conformers`."
        )
    return telling


def degeneracies_of(atoms: Atoms, centres: np.ndarray, minima: np.ndarray) -> np.ndarray:
    """The mirror images over the symmetry number of each minimum (C, N, 3), scaled to whole numbers (C,).

    centres: the atoms that keep their handedness.
    """
    kinds, bonds = nuclides(atoms), BondGraph.of(atoms.numbers, minima[0]).adjacency
    quartets = right_handed(neighbour_quartets(bonds, centres[bonds[centres].sum(axis=1) == 4]), minima[0])
    # The mirror image of a molecule with a stereocentre is no conformer of it.
    has_mirror = Pattern(Graph(kinds, bonds, quartets)).find_in(Graph(kinds, bonds, mirrored(quartets)))
    kept = ~rotor_ends(kinds, bonds)
    images = [1 + (has_mirror is not None and is_chiral(kinds[kept], one[kept])) for one in minima]
    symmetries = np.array([symmetry_number(kinds[kept], one[kept]) for one in minima])
    return images * (np.lcm.reduce(symmetries) // symmetries)


def _doubts(system: System, minima: Minima, unsure: np.ndarray, populations: np.ndarray) -> list[str]:
    doubts = []
    if system.model.is_draft:
        doubts.append("The model is a draft from an unfinished run, whose uncertainty may be far too small.")
    if unsure.any():
        doubts.append(
            f"The model is unsure of {unsure.sum()} of the {counted(len(unsure), 'conformer')}, with "
            f"{populations[unsure].sum():.0%} of the population. Label the flagged frames and train again."
        )
    if len(minima.unresolved):
        doubts.append(
            f"{counted(len(minima.unresolved), 'relaxation')} ended where the model is unsure, so conformers "
            "may be missing. Label the flagged frames, or go on with `ase-aff learn --conformers`."
        )
    if not minima.is_complete:
        doubts.append(f"The search ended at its limit of {MOST_STARTS} starts, so conformers may be missing.")
    if len(system.model.domain.molecule.fragments) > 1:
        doubts.append("A cluster's molecules are placed only as in its frames, so minima may be missing.")
    return doubts
