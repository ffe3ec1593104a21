"""Which solver a job gets, and the memory that it will take."""

import numpy as np

from ase_aff.domains.base import Domain
from ase_aff.errors import AFFError, TooLargeError
from ase_aff.models.conservative.clusters import plan_memory
from ase_aff.models.conservative.dense import DenseSolver
from ase_aff.models.conservative.iterative import IterativeSolver
from ase_aff.models.conservative.solver import Solver, independent_components
from ase_aff.models.conservative.tuning import schedule
from ase_aff.molecule.structure import Molecule

SOLVERS = {solver.name: solver for solver in (DenseSolver(), IterativeSolver())}
# Components up to which one Cholesky factor is quicker than iterating.
_DENSE_COMPONENTS = 9000
_LIBRARIES = 400_000_000  # bytes


def memory_needed(domain: Domain, n_frames: int) -> int:
    """Bytes, with whichever solver needs fewer."""
    least = min(_memory(domain.n_atoms, n_frames, solver) for solver in SOLVERS.values())
    return least + plan_memory(domain.molecule)


def choose_solver(wanted: str, molecule: Molecule, has_forces: np.ndarray, memory_limit: int) -> Solver:
    """The solver of that name, or for "auto" the quickest that fits in `memory_limit` bytes.

    Of the frames (M,), those without forces count only as the one row of K that each has.
    """
    n_atoms = len(molecule.numbers)
    n_frames = int(np.ceil(np.where(has_forces, 1, 1 / independent_components(n_atoms)).sum()))
    if wanted not in (names := ("auto", *SOLVERS)):
        raise AFFError(f"There is no solver {wanted!r}. Choose one of {', '.join(names)}.")
    needs = {name: _memory(n_atoms, n_frames, solver) for name, solver in SOLVERS.items()}
    if wanted == "auto":
        quick = independent_components(n_atoms) * n_frames <= _DENSE_COMPONENTS
        wanted = "dense" if quick and needs["dense"] <= memory_limit else min(needs, key=needs.__getitem__)
    elif needs[wanted] > memory_limit:
        raise TooLargeError(
            f"The {wanted} solver needs about {needs[wanted] / 1e9:.3g} GB for {len(has_forces)} frames, and "
            f"{memory_limit / 1e9:.3g} GB is available. The other would fit: leave the choice automatic."
        )
    if wanted == "dense":
        return DenseSolver()
    return IterativeSolver(spare_memory=memory_limit - needs[wanted] - plan_memory(molecule))


def _memory(n_atoms: int, n_frames: int, solver: Solver) -> int:
    """The peak bytes of training. Tuning has freed its matrix before the solver starts."""
    batch = max(stage.batch_frames for stage in schedule(n_frames, n_atoms, warm=False))
    tuning = 8 * (batch * independent_components(n_atoms)) ** 2
    jacobians = 16 * n_frames * (3 * n_atoms**2 + 100 * n_atoms)
    plans = 160 * n_atoms**3
    return int(_LIBRARIES + max(tuning, solver.memory(n_atoms, n_frames)) + jacobians + plans)
