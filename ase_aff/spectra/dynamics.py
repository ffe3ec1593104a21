"""Power spectra from many short runs at constant energy, each begun from a thermal state, eq. 22."""

import math

import numpy as np
from ase import Atoms, units
from scipy.signal import periodogram

from ase_aff.errors import AFFError
from ase_aff.geometry.geometries import rigid_motions
from ase_aff.models.system import System
from ase_aff.progress import Progress
from ase_aff.sampling.replicas import Replicas

_SAMPLE_FS, _SAMPLES_PER_CHECK = 2.0, 10
_RUN_FS = 2500  # at constant energy, which makes a sharp line 19 cm⁻¹ wide
_FIRST_WARMING_FS, _WARMING_FS, _FRICTION_PER_PS = 1000, 300, 20.0
_PER_FS = 1e13 / units._c  # in cm⁻¹


class Recorder:
    """Runs replicas from positions (n, N, 3), and records the dipole, or else the atoms themselves.

    Attributes:
        checks: At each check, (n,) booleans: whether each replica was unsure.
        flagged: The first frame of each excursion, which is still near what the model knows.
    """

    def __init__(
        self,
        system: System,
        starts: np.ndarray,
        temperature_K: float,
        timestep_fs: float,
        threshold: float,
        seed: int,
    ) -> None:
        self._system, self._positions, self._threshold = system, starts, threshold
        self._temperature_K, self._timestep_fs = temperature_K, timestep_fs
        self._rng = np.random.default_rng(seed)
        self._stride = max(1, math.floor(_SAMPLE_FS / timestep_fs))
        self._roots = np.sqrt(system.atoms.get_masses())[:, None]
        self.checks: list[np.ndarray] = []
        self.flagged: list[Atoms] = []

    def power(self, time_ps: float, wavenumbers: np.ndarray, progress: Progress) -> np.ndarray:
        """The spectra (n, G) of the signal's rate over kT, per cm⁻¹, from so much time at constant energy."""
        n_runs, interval_fs = math.ceil(1000 * time_ps / _RUN_FS), self._stride * self._timestep_fs
        n_samples, spectra = max(8, round(1000 * time_ps / n_runs / interval_fs)), []
        for run in range(n_runs):
            replicas, signal = self._released(_WARMING_FS if run else _FIRST_WARMING_FS), []
            for sample in range(n_samples):
                if sample % _SAMPLES_PER_CHECK == 0:
                    progress("Dynamics", run * n_samples + sample, n_runs * n_samples)
                signal.append(self._advance(replicas, check=sample % _SAMPLES_PER_CHECK == 0))
            self._positions = replicas.positions
            power = power_spectra(np.array(signal), interval_fs, self._timestep_fs, wavenumbers)
            spectra.append(power / (units.kB * self._temperature_K))
        progress("Dynamics", n_runs * n_samples, n_runs * n_samples)
        return np.mean(spectra, axis=0)

    def _released(self, warming_fs: float) -> Replicas:
        """Replicas that a thermostat has warmed and let go, with no drift, and no rotation to blur bands."""
        warm, free = (self._replicas(friction) for friction in (_FRICTION_PER_PS, 0))
        warm.run(round(warming_fs / self._timestep_fs), uncertainty=False)
        self._require_finite(warm)
        free.restart(warm.positions)
        for positions, velocities, own in zip(warm.positions, warm.velocities, free.velocities, strict=True):
            rigid = rigid_motions(self._roots[:, 0] ** 2, positions)
            weighted = (self._roots * velocities).ravel()
            own[:] = (weighted - rigid @ (weighted @ rigid)).reshape(-1, 3) / self._roots
        return free

    def _replicas(self, friction_per_ps: float) -> Replicas:
        return Replicas(
            self._system,
            self._positions,
            temperature_K=self._temperature_K,
            rng=self._rng,
            timestep_fs=self._timestep_fs,
            friction_per_ps=friction_per_ps,
        )

    def _advance(self, replicas: Replicas, check: bool) -> np.ndarray:
        """Step on to the next sample, and return it as (n, components)."""
        replicas.run(self._stride, uncertainty=check)
        self._require_finite(replicas)
        if check:
            sigmas = replicas.prediction.largest_uncertainty
            unsure = replicas.prediction.is_unsure(self._threshold)
            for row in np.flatnonzero(unsure & ~self.checks[-1] if self.checks else unsure):
                self.flagged.append(
                    self._system.frame(replicas.positions[row], uncertainty=float(sigmas[row]))
                )
            self.checks.append(unsure)
        if self._system.model.has_dipoles:
            return self._system.dipoles(replicas.positions)
        return (self._roots * replicas.positions).reshape(len(replicas.positions), -1)

    def _require_finite(self, replicas: Replicas) -> None:
        if not (np.abs(replicas.positions) < 1e4).all():
            raise AFFError(
                f"The dynamics blew up at {self._temperature_K:g} K. Take a shorter time step or a lower "
                "temperature, or train on hotter frames."
            )


def power_spectra(
    signal: np.ndarray, interval_fs: float, timestep_fs: float, wavenumbers: np.ndarray
) -> np.ndarray:
    """Those (n, G) of the rates of signals (T, n, components), per cm⁻¹. An area is a mean squared rate."""
    seen, power = periodogram(signal, 1 / interval_fs, "hann", nfft=4 * len(signal), axis=0)
    # Verlet's steps make a harmonic mode too quick, by just this much: 16 cm⁻¹ for an O-H stretch at 0.5 fs.
    true = np.sin(np.pi * seen * timestep_fs) / (np.pi * timestep_fs)
    rates = power.sum(axis=2).T * (2 * np.pi * true / units.fs) ** 2
    rates /= np.cos(np.pi * seen * timestep_fs).clip(0.1)
    return np.array([np.interp(wavenumbers, true * _PER_FS, one / _PER_FS) for one in rates])
