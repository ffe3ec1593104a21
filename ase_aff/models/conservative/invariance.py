"""What to tell the user where a model cannot have all of its molecule's symmetry."""

import numpy as np
from ase import Atoms

from ase_aff.domains.base import Domain
from ase_aff.errors import WrongMoleculeError
from ase_aff.models.conservative.clusters import MOST_MOLECULES, is_large_cluster
from ase_aff.models.parts import ModelParts
from ase_aff.molecule.states import BondGraph
from ase_aff.molecule.symmetry import find_generators
from ase_aff.wording import in_milli

_FRAMES, _SHUFFLES = 12, 8  # to try, and passes through the generators for each
_ROUNDING = 1e-6  # eV


def notice_before(domain: Domain) -> str:
    """What to expect of a large cluster, or "" for any other system."""
    molecule = domain.molecule
    if not is_large_cluster(molecule):
        return ""
    return (
        f"{molecule.formula} is a cluster of {len(molecule.fragments)} molecules, and too large for the "
        f"terms that treat like molecules alike, which take up to {MOST_MOLECULES} small ones. It is "
        f"trained as one molecule of {len(molecule.numbers)} atoms. Expect a training time of minutes or "
        "more, errors several times those of a small cluster, and an energy that is not symmetric: it can "
        "change by tenths of an eV when molecules are renumbered or trade places. A smaller cluster avoids "
        "the last two."
    )


def notice_after(model: ModelParts) -> str:
    """The size of the effect of renumbering, or "" if there is none."""
    change = renumbering_effect(model)
    if change < _ROUNDING:
        return ""
    cause = "like atoms" if model.domain.molecule.is_closed else "equivalent numberings of its states"
    return (
        f"{model.domain.name} has too many {cause} for the model to be exactly symmetric in them all. "
        f"Renumbering changed the energy of its own frames by up to {in_milli(change)} meV. Keep to the "
        "atom order of the training frames, and expect errors of that size if like atoms trade places."
    )


def renumbering_effect(model: ModelParts) -> float:
    """The largest change in eV that random renumberings make to the energies of some training frames."""
    molecule, rng = model.domain.molecule, np.random.default_rng(0)
    frames = rng.permutation(model.stack.positions)[:_FRAMES]
    if not molecule.is_closed:
        return max(_effect_through_matching(model, positions, rng) for positions in frames)
    # An order that fits is taken as it comes, so there is no need to match.
    shuffled = np.array([positions[_random_element(molecule.generators, rng)] for positions in frames])
    before, after = (model.potential.predict(positions, False).energy for positions in (frames, shuffled))
    return float(np.abs(after - before).max())


def _effect_through_matching(model: ModelParts, positions: np.ndarray, rng: np.random.Generator) -> float:
    """For one frame (N, 3), under its own bonds' symmetries and under any order."""
    atoms = Atoms(model.domain.molecule.numbers, positions)
    own = find_generators(
        atoms.numbers, BondGraph.of(atoms.numbers, positions).adjacency, np.zeros((0, 4), int)
    )
    copies = [atoms, atoms[_random_element(own, rng)], atoms[rng.permutation(len(atoms))]]
    try:
        return float(
            np.ptp([model.potential.predict(model.domain.match(copy)[0], False).energy for copy in copies])
        )
    except WrongMoleculeError:  # a frame that is known only by those before it
        return 0.0


def _random_element(generators: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    order = np.arange(generators.shape[1])
    for generator in np.tile(generators, (_SHUFFLES, 1)):
        order = order[generator] if rng.random() < 0.5 else order
    return order
