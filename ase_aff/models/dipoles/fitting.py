"""Training a dipole model, on whichever frames have dipoles."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import cho_solve

from ase_aff.data.dataset import Stack
from ase_aff.data.selection import diverse_subset, validation_blocks
from ase_aff.domains.base import Domain
from ase_aff.errors import AFFWarning
from ase_aff.models.ascent import Adam
from ase_aff.models.dipoles.basis import Basis
from ase_aff.models.dipoles.checks import best_turn, seem_to_be_in_debye, seem_to_be_in_other_axes
from ase_aff.models.dipoles.hyperparameters import Hyperparameters
from ase_aff.models.dipoles.kernel import Inputs, factorised
from ase_aff.models.dipoles.model import DipoleModel, charge_centres
from ase_aff.molecule.fingerprints import fingerprints, freedoms
from ase_aff.molecule.integrity import are_separate
from ase_aff.molecule.structure import Molecule
from ase_aff.progress import Progress
from ase_aff.resources import serial_blas

_FEWEST_FRAMES, _BATCH, _MOST_FRAMES = 3, 220, 1500
_STEPS, _RATE = 30, 0.4
_LAST_STEPS = 10  # which alone see the frames that measure the error
_CHARGES = (0, 1, -1, 2, -2, 3, -3)
_CLEARLY_BETTER, _BETTER_TURNED = 0.4, 0.7  # ratios of errors
_REAL_TURN = 3  # the dipoles' shift over the error that is left
_FEWEST_TO_TURN = 10  # frames: with fewer, some rotation always helps


@dataclass(frozen=True)
class GuideDipoles:
    """A guide's dipoles (n, 3) at positions (n, N, 3), their net charge, and their own held-out MAE."""

    predict: Callable[[np.ndarray], np.ndarray]
    charge: int
    error: float


def fit_dipoles(
    domain: Domain, data: Stack, guide: GuideDipoles | None, seed: int, check: bool, progress: Progress
) -> tuple[DipoleModel, float] | None:
    """The model and its held-out MAE in e·Å; or None, if too few frames have dipoles or those are unusable.

    With a guide, the difference from it is taken if that errs less.
    """
    known = np.zeros(0, int) if data.dipoles is None else np.flatnonzero(np.isfinite(data.dipoles[:, 0]))
    known = known[~are_separate(data.positions[known])]  # so long a lever would swamp the others
    if len(known) < _FEWEST_FRAMES:
        return None
    if len(known) > _MOST_FRAMES:
        points = fingerprints(data.positions[known])
        known = known[diverse_subset(points, _MOST_FRAMES, np.random.default_rng(seed))]
    assert data.dipoles is not None
    fitter, dipoles = _Fitter(domain.molecule, data.positions[known], seed, progress), data.dipoles[known]
    charge = fitter.likeliest_charge(dipoles, data.charge)
    if data.charge and charge != data.charge:
        if check:
            _warn(
                "The dipoles are not about the origin of the positions, and are left out: they do not move "
                f"with the charge of {data.charge}. Add the charge times the point that they are about, "
                "which is often the centre of mass; or train on the program's own output."
            )
            return None
        charge = data.charge
    model, error = fitter.fit(dipoles, charge)
    own = dipoles - charge * fitter.centres
    if check and (message := seem_to_be_in_other_axes(own, error, fitter.improve_when_turned(own))):
        _warn(message)
        return None
    if check and (message := seem_to_be_in_debye(model, domain.molecule)):
        _warn(message)
    if guide is not None:
        difference, own_error = fitter.fit(dipoles - guide.predict(fitter.positions), charge - guide.charge)
        if (together := float(np.hypot(own_error, guide.error))) < error:
            return replace(difference, is_difference=True), together
    return model, error


def _warn(message: str) -> None:
    warnings.warn(message, AFFWarning, stacklevel=5)


class _Fitter:
    """Frames (M, N, 3), ready for any dipoles to be fitted to them."""

    def __init__(self, molecule: Molecule, positions: np.ndarray, seed: int, progress: Progress) -> None:
        self.positions, self.centres = positions, charge_centres(molecule.numbers, positions)
        self._numbers, self._basis, self._progress = molecule.numbers, Basis.for_molecule(molecule), progress
        self._inputs, self._rng = Inputs.from_positions(self._basis, positions), np.random.default_rng(seed)
        blocks = validation_blocks(fingerprints(positions), freedoms(len(molecule.numbers)))
        self._blocks = [blocks[index] for index in self._rng.permutation(len(blocks))]
        self._sample = np.concatenate(self._blocks)[:_BATCH]

    def likeliest_charge(self, dipoles: np.ndarray, stated: int | None) -> int:
        """The stated one or 0, unless an untuned model clearly prefers another. A stated 0 stands."""
        if stated == 0:
            return 0
        charges = _CHARGES if stated is None else (stated, 0)
        errors = self._untuned_errors(np.array([dipoles - q * self.centres for q in charges]))
        return charges[errors.argmin() if errors.min() < _CLEARLY_BETTER * errors[0] else 0]

    def improve_when_turned(self, dipoles: np.ndarray) -> bool:
        """Whether one rotation of all the dipoles (M, 3) clearly lowers an untuned model's error."""
        if len(dipoles) < _FEWEST_TO_TURN:
            return False
        turn = best_turn(self._untuned_factor(_size(dipoles)), dipoles[self._sample])
        as_given, turned = self._untuned_errors(np.array([dipoles, dipoles @ turn]))
        # A turn that moves them by little more than the model's error only fits that error.
        is_real = _size(dipoles @ turn - dipoles) > _REAL_TURN * turned
        return bool(turned < _BETTER_TURNED * as_given and is_real)

    def _untuned_factor(self, size: float) -> np.ndarray:
        inputs = self._inputs.take(self._sample)
        hyperparameters = Hyperparameters(self._basis, inputs, size)
        return self._factor(hyperparameters, np.zeros(len(hyperparameters.rates)), inputs)[1]

    def _untuned_errors(self, labels: np.ndarray) -> np.ndarray:
        """The leave-one-out MAE (k,) for each of k sets of labels (k, M, 3)."""
        singles = list(np.arange(len(self._sample))[:, None])
        return _left_out_errors(
            self._untuned_factor(min(map(_size, labels))), labels[:, self._sample], singles
        )

    def fit(self, dipoles: np.ndarray, charge: int) -> tuple[DipoleModel, float]:
        """The model of dipoles (M, 3), and its MAE on frames that neither tuning nor solve had seen."""
        labels, unseen = dipoles - charge * self.centres, self._blocks[: max(1, len(self._blocks) // 5)]
        hyperparameters = Hyperparameters(self._basis, self._inputs, _size(labels))
        corrections, adam = np.zeros(len(hyperparameters.rates)), Adam(_STEPS, _RATE * hyperparameters.rates)
        pool = np.concatenate(self._blocks[len(unseen) :])
        for step in range(_STEPS):
            self._progress("Fitting dipoles", step, _STEPS)
            if step == _STEPS - _LAST_STEPS:
                factor = self._factor(hyperparameters, corrections, self._inputs)[1]
                (error,), pool = _left_out_errors(factor, labels[None], unseen), np.arange(len(labels))
            batch = self._rng.permutation(pool)[:_BATCH]
            try:
                with serial_blas():
                    slope = hyperparameters.slope(corrections, self._inputs.take(batch), labels[batch])
            except np.linalg.LinAlgError:
                corrections = hyperparameters.noisier(corrections)
            else:
                corrections = corrections + adam.move(step + 1, slope)
        corrections, factor = self._factor(hyperparameters, corrections, self._inputs)
        duals = cho_solve((factor, False), labels.T.ravel()).reshape(3, -1)
        self._progress("Fitting dipoles", _STEPS, _STEPS)
        kernels = hyperparameters.kernels(corrections)[0]
        return DipoleModel(self._numbers, charge, self._basis, kernels, self.positions, duals), float(error)

    @staticmethod
    def _factor(
        hyperparameters: Hyperparameters, corrections: np.ndarray, inputs: Inputs
    ) -> tuple[np.ndarray, np.ndarray]:
        """The corrections, with more noise if it took that, and the Cholesky factor."""
        while True:
            try:
                return corrections, factorised(*hyperparameters.kernels(corrections), inputs)
            except np.linalg.LinAlgError:
                corrections = hyperparameters.noisier(corrections)


def _size(dipoles: np.ndarray) -> float:
    return max(float(np.sqrt(np.square(dipoles).mean())), 1e-4)


def _left_out_errors(factor: np.ndarray, labels: np.ndarray, blocks: list[np.ndarray]) -> np.ndarray:
    """By eq. 12, the MAE (k,) over some blocks of frames, for each of k sets of labels (k, M, 3)."""
    rows = [(block + labels.shape[1] * np.arange(3)[:, None]).ravel() for block in blocks]
    duals = cho_solve((factor, False), labels.T.reshape(len(factor), -1))
    columns = cho_solve((factor, False), np.eye(len(factor))[:, np.concatenate(rows)])
    by_block = np.split(columns, np.cumsum([len(own) for own in rows])[:-1], axis=1)
    residuals = [np.linalg.solve(part[own], duals[own]) for own, part in zip(rows, by_block, strict=True)]
    return np.abs(np.concatenate(residuals)).mean(axis=0)
