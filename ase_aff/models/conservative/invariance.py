"""What to tell the user where a model cannot have all of its molecule's symmetry."""

from contextlib import suppress

import numpy as np
from ase import Atoms

from ase_aff.data.units import in_milli
from ase_aff.errors import WrongMoleculeError
from ase_aff.models.base import Model
from ase_aff.models.conservative.clusters import MOST_MOLECULES, is_large_cluster
from ase_aff.molecule.states import State
from ase_aff.molecule.structure import Molecule
from ase_aff.molecule.symmetry import find_generators

_FRAMES, _SHUFFLES = 12, 40  # to try, and generators to apply to each
_ROUNDING = 1e-6  # eV


def notice_before(molecule: Molecule) -> str:
    """What to expect of a large cluster, or "" for any other system."""
    if not is_large_cluster(molecule):
        return ""
    return (
        f"{molecule.formula} is a cluster of {len(molecule.fragments)} molecules, and too large for the "
        f"terms that treat like molecules alike, which take up to {MOST_MOLECULES} small ones. It is "
        f"trained as one molecule of {len(molecule.numbers)} atoms. Expect minutes at 50 atoms and a "
        "quarter of an hour or more beyond 100, errors several times those of a small cluster, and an "
        "energy that changes by tenths of an eV when molecules are renumbered or trade places. A smaller "
        "cluster avoids all that."
    )


def notice_after(model: Model) -> str:
    """The size of the effect of renumbering, or "" if there is none."""
    change = renumbering_effect(model)
    if change < _ROUNDING:
        return ""
    cause = "like atoms" if model._molecule.is_closed else "equivalent numberings of its states"
    return (
        f"{model.formula} has too many {cause} for the model to be exactly symmetric in them all. "
        f"Renumbering changed the energy of its own frames by up to {in_milli(change)} meV. Keep to the "
        "atom order of the training frames, and expect errors of that size if like atoms trade places."
    )


def renumbering_effect(model: Model) -> float:
    """The largest change in eV that random renumberings make to the energies of some training frames."""
    molecule, rng, largest = model._molecule, np.random.default_rng(0), 0.0
    for positions in rng.permutation(model._data.positions)[:_FRAMES]:
        generators = molecule.generators
        if not molecule.is_closed:
            bonds = State.of(molecule.numbers, positions).adjacency
            generators = np.vstack(
                [generators, find_generators(molecule.numbers, bonds, np.zeros((0, 4), int))]
            )
        if not len(generators):
            continue
        order = np.arange(len(positions))
        for generator in rng.choice(generators, _SHUFFLES + rng.integers(2)):
            order = order[generator]
        # An order that fits is taken as it comes, and any other is found afresh.
        atoms = Atoms(molecule.numbers, positions)
        copies = [atoms, atoms[order]] + ([] if molecule.is_closed else [atoms[rng.permutation(len(atoms))]])
        with suppress(WrongMoleculeError):  # a frame that is known only by those before it
            energies = [model.predict(copy, uncertainty=False).energy[0] for copy in copies]
            largest = max(largest, float(np.ptp(energies)))
    return largest
