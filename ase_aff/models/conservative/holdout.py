"""Honest errors from the training frames alone, and the calibration that rests on them."""

from itertools import pairwise

import numpy as np

from ase_aff.data.selection import validation_blocks
from ase_aff.models.conservative.calibration import Calibration
from ase_aff.models.conservative.clusters import groups
from ase_aff.models.conservative.inducing import RawVariance, choose_inducing_points
from ase_aff.models.conservative.kernel import Kernel
from ase_aff.models.conservative.observations import Observations
from ase_aff.models.conservative.solver import Solver
from ase_aff.models.validation import HeldOut, Validation
from ase_aff.molecule.fingerprints import fingerprints, freedoms
from ase_aff.molecule.integrity import are_separate
from ase_aff.molecule.structure import Molecule
from ase_aff.progress import Progress

_INDUCING_FOLDS = 10


def held_out_last(
    positions: np.ndarray, solver: Solver, wanted: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, list[int]]:
    """A random order (M,) of frames (M, N, 3), and the sizes of the blocks at its end to hold out.

    Blocks with a `wanted` frame (M,) are the first to be held out.
    """
    blocks = validation_blocks(fingerprints(positions), freedoms(positions.shape[1]))
    blocks = [blocks[index] for index in rng.permutation(len(blocks))]
    # No other frames could predict molecules on their own, so that error would say nothing of the model.
    is_kept = np.array([are_separate(positions[block]).all() for block in blocks])
    is_kept &= is_kept.mean() < 0.5
    ranked = np.argsort(2 * is_kept + [not wanted[block].any() for block in blocks], kind="stable")
    count = solver.blocks_to_hold_out([len(blocks[index]) for index in ranked[: (~is_kept).sum()]])
    held, others = ([blocks[index] for index in np.sort(part)] for part in np.split(ranked, [count]))
    fitted = rng.permutation(np.concatenate([np.zeros(0, int), *others]))
    return np.concatenate([fitted, *held]), [len(block) for block in held]


def optimism(flattered: np.ndarray, honest: np.ndarray) -> np.ndarray:
    """How much larger (C,) residuals are when the hyperparameters never saw their frames.

    Both arguments are residuals (n, C) of the same frames, which only the tuning behind `flattered` saw.
    """
    of_forces, of_energies = (
        np.abs(honest[:, part]).sum() / (np.abs(flattered[:, part]).sum() + 1e-30) for part in (slice(-1), -1)
    )
    # A few frames say little about energies, so those lean on the forces.
    of_forces = max(of_forces or of_energies, 1.0)
    return np.r_[np.full(honest.shape[1] - 1, of_forces), np.clip(of_energies, of_forces, 2 * of_forces)]


def held_out_errors(
    kernel: Kernel,
    frames: Observations,
    order: np.ndarray,
    sizes: list[int],
    residuals: np.ndarray,
    most_points: int,
    progress: Progress,
) -> HeldOut:
    """From the residuals (n, C) of the last frames, in the order and blocks of `held_out_last`."""
    first = len(frames) - len(residuals)
    # An inducing point has no raw variance, so a frame is judged by points chosen without it: in folds
    # small enough that those are much like the final ones.
    n_folds = min(len(sizes), -(-_INDUCING_FOLDS * len(residuals) // len(frames)))
    bounds = first + np.cumsum([0, *(fold.sum() for fold in np.array_split(sizes, n_folds))])
    by_fold = []
    for done, (start, end) in enumerate(pairwise(bounds)):
        progress("Calibrating", done, n_folds)
        others, has_forces = (
            np.delete(array, slice(start, end), axis=0) for array in (frames.values, frames.has_forces)
        )
        variance = RawVariance(
            kernel, others, choose_inducing_points(kernel, others, has_forces, most_points)
        )
        by_fold.append(variance.evaluate(frames.values[start:end], frames.jacobian[start:end]))
    progress("Calibrating", n_folds, n_folds)
    of_forces = np.where(frames.has_forces[first:, None], residuals[:, :-1], np.nan)
    of_energies = np.where(frames.has_energy[first:], residuals[:, -1], np.nan)
    return HeldOut(
        order[first:], np.concatenate(by_fold), of_forces.reshape(len(residuals), -1, 3), of_energies
    )


def calibrated(errors: HeldOut, molecule: Molecule) -> tuple[Calibration, Validation]:
    """Eq. 17 fitted to these errors, and their summary."""
    learnt = molecule.one_way
    n_molecules = len(learnt.fragments) if groups(learnt) else 1
    calibration = Calibration.fit(
        errors.raw, errors.force_errors, errors.energy_errors, learnt.pe_sets, n_molecules
    )
    of_energy, of_atoms = calibration.variances(errors.raw)
    return calibration, Validation.from_residuals(
        errors.force_errors, np.sqrt(of_atoms)[:, :, None], errors.energy_errors, np.sqrt(of_energy)
    )
