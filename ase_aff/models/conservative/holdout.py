"""Honest errors from the training frames alone, and the calibration that rests on them."""

from itertools import pairwise

import numpy as np

from ase_aff.data.selection import validation_blocks
from ase_aff.models.conservative.calibration import Calibration
from ase_aff.models.conservative.kernel import Kernel
from ase_aff.models.conservative.novelty import Novelty, choose_landmarks
from ase_aff.models.conservative.observations import Observations
from ase_aff.models.validation import Validation
from ase_aff.molecule import Molecule
from ase_aff.progress import Progress

_LANDMARK_FOLDS = 10


def held_out_last(
    positions: np.ndarray, solver: str, rng: np.random.Generator
) -> tuple[np.ndarray, list[int]]:
    """A random order of the frames, and the sizes of the blocks at its end that are to be held out."""
    blocks = validation_blocks(positions)
    blocks = [blocks[index] for index in rng.permutation(len(blocks))]
    # The dense solver leaves out one block at a time, the iterative one all at once.
    wanted = 100 if solver == "dense" else min(len(positions) // 6, max(60, len(positions) // 20))
    count = int(np.searchsorted(np.cumsum([len(block) for block in blocks]), wanted)) + 1
    if solver == "iterative":
        count = min(count, len(blocks) - 1)
    fitted = rng.permutation(np.concatenate([np.zeros(0, int), *blocks[count:]]))
    return np.concatenate([fitted, *blocks[:count]]), [len(block) for block in blocks[:count]]


def optimism(flattered: np.ndarray, honest: np.ndarray) -> np.ndarray:
    """Per component, how much larger residuals are when the hyperparameters never saw their frames."""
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
    """Fit the uncertainty to the residuals of the last frames, which form blocks of the given sizes."""
    first = len(frames) - len(residuals)
    # A landmark has no novelty, so a frame is judged by landmarks chosen without it: in folds small
    # enough that those are much like the final ones.
    n_folds = min(len(held_out), -(-_LANDMARK_FOLDS * len(residuals) // len(frames)))
    bounds = first + np.cumsum([0, *(fold.sum() for fold in np.array_split(held_out, n_folds))])
    by_fold = []
    for done, (start, end) in enumerate(pairwise(bounds)):
        progress("Calibrating", done, n_folds)
        others = np.delete(frames.values, slice(start, end), axis=0)
        novelty = Novelty(kernel, others, choose_landmarks(kernel, others))
        by_fold.append(novelty.exposures(frames.values[start:end], frames.jacobian[start:end]))
    exposures = np.concatenate(by_fold)
    force_errors = residuals[:, :-1].reshape(len(residuals), -1, 3)
    energy_errors = np.where(frames.has_energy[first:], residuals[:, -1], np.nan)
    calibration = Calibration.fit(exposures, force_errors, energy_errors, molecule.pe_sets)
    of_energy, of_atoms = calibration.variances(exposures)
    progress("Calibrating", n_folds, n_folds)
    sigmas = np.sqrt(of_atoms)[:, :, None]
    return calibration, Validation.from_residuals(force_errors, sigmas, energy_errors, np.sqrt(of_energy))
