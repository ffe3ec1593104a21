"""Which solver a job gets, and the memory that it will take."""

from ase_aff.errors import AFFError
from ase_aff.models.conservative.preconditioner import BLOCK_ROWS
from ase_aff.models.conservative.tuning import schedule
from ase_aff.molecule import Molecule

SOLVERS = ("auto", "dense", "iterative")
# Components up to which one Cholesky factor is quicker than iterating.
_DENSE_COMPONENTS = 9000
_LIBRARIES = 400_000_000  # bytes


def memory_needed(molecule: Molecule, n_frames: int) -> int:
    """Bytes, with whichever solver needs fewer."""
    return min(_memory(len(molecule.numbers), n_frames, solver) for solver in ("dense", "iterative"))


def choose_solver(wanted: str, n_atoms: int, n_frames: int, memory_limit: int) -> str:
    if wanted not in SOLVERS:
        raise AFFError(f"There is no solver {wanted!r}. Choose one of {', '.join(SOLVERS)}.")
    dense, iterative = (_memory(n_atoms, n_frames, solver) for solver in ("dense", "iterative"))
    if wanted == "auto":
        quick = _independent(n_atoms) * n_frames <= _DENSE_COMPONENTS
        return "dense" if (quick and dense <= memory_limit) or dense <= iterative else "iterative"
    if (needed := _memory(n_atoms, n_frames, wanted)) > memory_limit:
        raise AFFError(
            f"The {wanted} solver needs about {needed / 1e9:.3g} GB for {n_frames} frames, and "
            f"{memory_limit / 1e9:.3g} GB is available. The other would fit: leave the choice automatic."
        )
    return wanted


def nystroem_rank(n_atoms: int, n_frames: int) -> int:
    """Balances the preconditioner's set-up against the iterations that it saves."""
    return min(3000, 1000 + _independent(n_atoms) * n_frames // 20)


def _independent(n_atoms: int) -> int:
    return max(3 * n_atoms - 5, 2)


def _memory(n_atoms: int, n_frames: int, solver: str) -> int:
    rows = (3 * n_atoms + 1) * n_frames
    batch = max(stage.batch_frames for stage in schedule(n_frames, n_atoms, warm=False))
    tuning = (batch * _independent(n_atoms)) ** 2
    if solver == "dense":
        solving = 1.3 * (_independent(n_atoms) * n_frames) ** 2
    else:
        rank, block = nystroem_rank(n_atoms, n_frames), min(rows, BLOCK_ROWS)
        solving = rows * (rank + block / 2) + 3 * rank**2 + 2 * block**2
    jacobians = 2 * n_frames * (3 * n_atoms**2 + 100 * n_atoms)
    plans = 20 * n_atoms**3
    return int(_LIBRARIES + 8 * (max(tuning, solving) + jacobians + plans))
