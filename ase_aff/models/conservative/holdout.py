"""Honest errors from the training frames alone, and the calibration that rests on them."""

from itertools import pairwise

import numpy as np

from ase_aff.data.selection import validation_blocks
from ase_aff.models.conservative.calibration import Calibration
from ase_aff.models.conservative.inducing import RawVariance, choose_inducing_points
from ase_aff.models.conservative.kernel import Kernel
from ase_aff.models.conservative.observations import Observations
from ase_aff.models.conservative.solver import Solver
from ase_aff.models.validation import Validation
from ase_aff.molecule import Molecule
from ase_aff.progress import Progress

_INDUCING_FOLDS = 10


def held_out_last(
    positions: np.ndarray, solver: Solver, rng: np.random.Generator
) -> tuple[np.ndarray, list[int]]:
    """A random order (M,) of frames (M, N, 3), and the sizes of the blocks at its end to hold out."""
    blocks = validation_blocks(positions)
    blocks = [blocks[index] for index in rng.permutation(len(blocks))]
    count = solver.blocks_to_hold_out([len(block) for block in blocks])
    fitted = rng.permutation(np.concatenate([np.zeros(0, int), *blocks[count:]]))
    return np.concatenate([fitted, *blocks[:count]]), [len(block) for block in blocks[:count]]


def optimism(flattered: np.ndarray, honest: np.ndarray) -> np.ndarray:
    """How much larger (C,) residuals are when the hyperparameters never saw their frames.

    Both arguments are residuals (n, C) of the same frames, which only the tuning behind `flattered` saw.
    """
    of_forces, of_energies = (
        np.abs(honest[:, part]).sum() / (np.abs(flattered[:, part]).sum() + 1e-30) for part in (slice(-1), -1)
    )
    # A few frames say little about energies, so those lean on the forces.
    of_forces = max(of_forces, 1.0)
    return np.r_[np.full(honest.shape[1] - 1, of_forces), np.clip(of_energies, of_forces, 2 * of_forces)]


def calibrate(
    kernel: Kernel,
    frames: Observations,
    molecule: Molecule,
    held_out: list[int],
    residuals: np.ndarray,
    progress: Progress,
) -> tuple[Calibration, Validation]:
    """Fit eq. 17 to the residuals (n, C) of the last frames, which form blocks of the given sizes."""
    first = len(frames) - len(residuals)
    # An inducing point has no raw variance, so a frame is judged by points chosen without it: in folds
    # small enough that those are much like the final ones.
    n_folds = min(len(held_out), -(-_INDUCING_FOLDS * len(residuals) // len(frames)))
    bounds = first + np.cumsum([0, *(fold.sum() for fold in np.array_split(held_out, n_folds))])
    by_fold = []
    for done, (start, end) in enumerate(pairwise(bounds)):
        progress("Calibrating", done, n_folds)
        others = np.delete(frames.values, slice(start, end), axis=0)
        variance = RawVariance(kernel, others, choose_inducing_points(kernel, others))
        by_fold.append(variance.evaluate(frames.values[start:end], frames.jacobian[start:end]))
    raw = np.concatenate(by_fold)
    force_errors = residuals[:, :-1].reshape(len(residuals), -1, 3)
    energy_errors = np.where(frames.has_energy[first:], residuals[:, -1], np.nan)
    calibration = Calibration.fit(raw, force_errors, energy_errors, molecule.pe_sets)
    of_energy, of_atoms = calibration.variances(raw)
    progress("Calibrating", n_folds, n_folds)
    sigmas = np.sqrt(of_atoms)[:, :, None]
    return calibration, Validation.from_residuals(force_errors, sigmas, energy_errors, np.sqrt(of_energy))
