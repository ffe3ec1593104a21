"""Spectra, as users call for them."""

import warnings
from dataclasses import replace

import numpy as np
from ase import Atoms, units

from ase_aff.arguments import check_seed, require_positive
from ase_aff.errors import AFFError, AFFWarning
from ase_aff.files import PathLike
from ase_aff.geometry.isotopes import Isotopes, masses_with
from ase_aff.minima.conformers import conformers_of
from ase_aff.minima.result import Conformers
from ase_aff.models.model import Model
from ase_aff.models.prediction import RARELY
from ase_aff.models.system import System
from ase_aff.progress import Progress, silent
from ase_aff.sampling.stationary import normal_modes, refine, relax
from ase_aff.spectra.dynamics import Recorder
from ase_aff.spectra.result import DENSITY_OF_STATES, INFRARED, Spectrum

# A band's intensity N_A e² / (12 ε₀ c² u), for a dipole derivative of one e per root of an atomic mass unit.
KM_PER_MOL = units._Nav * units._e**2 / (12 * units._eps0 * units._c**2 * units._amu) / 1000
_PROBE = 0.005  # Å times the root of an atomic mass unit
_GRID = 2.0  # cm⁻¹
_MOST_FLAGGED = 20
_LONGEST_STEP = 0.2  # of the fastest period


def spectrum(
    model: Model | PathLike,
    atoms: Atoms | PathLike,
    *,
    temperature_K: float | None = None,
    isotopes: Isotopes | None = None,
    conformers: bool | Conformers = False,
    time_ps: float = 10.0,
    replicas: int = 16,
    timestep_fs: float = 0.5,
    threshold: float | None = None,
    seed: int = 0,
    progress: Progress | None = None,
) -> Spectrum:
    """The harmonic infrared lines of a free molecule, and at a temperature its spectrum from dynamics.

    A model without dipoles gives the vibrational density of states. It warns if the model is unsure of the
    minimum, or of more than one frame in twenty.

    Args:
        model: A conservative model, or its file.
        atoms: Near the minimum whose lines are wanted. Its masses count, and its constraints do not.
        temperature_K: That of the dynamics. Without it there are only the lines.
        isotopes: Masses in u, or "D" or "T", by an atom's index or for a whole element, as in
            `{3: "D", "C": 13.0034}`.
        conformers: Average over them by their populations, at `temperature_K` or else 298.15 K. A result
            of `conformers` is taken as it is, in place of `atoms`.
        time_ps: Of each replica at constant energy, in runs of up to 2.5 ps.
        replicas: How many run. Their scatter gives the error.
        timestep_fs: Their time step.
        threshold: The force uncertainty in eV/Å above which a frame is unsure. By default the model's own.
        seed: The same seed gives the same run.
        progress: Called as `progress(stage, done, total)`.
    """
    require_positive(
        temperature_K=temperature_K, time_ps=time_ps, timestep_fs=timestep_fs, threshold=threshold
    )
    require_positive(replicas=replicas, whole=True)
    if replicas < 2:
        raise AFFError("The error of a spectrum comes from the scatter of its replicas. Ask for 2 or more.")
    check_seed(seed)
    found = conformers if isinstance(conformers, Conformers) else None
    system = System.matched(model, found.structures[0] if found else atoms)
    system.model.domain.require_molecule("A spectrum")
    system.atoms.constraints = []
    system.atoms.set_masses(masses_with(system.atoms, isotopes))
    if conformers and not found:
        found = conformers_of(system, temperature_K, threshold, seed=seed, progress=progress or silent)
        for doubt in found.doubts:
            warnings.warn(doubt, AFFWarning, stacklevel=2)
    threshold = threshold or system.threshold
    lines = _averaged(system, found) if found else _harmonic(system, _minimum(system, threshold))
    if temperature_K is None:
        return lines

    fastest = lines.frequencies[-1]
    if timestep_fs > (longest := _LONGEST_STEP * 1e13 / units._c / fastest):
        raise AFFError(
            f"A mode of {fastest:.0f} cm⁻¹ needs a time step under {longest:.2g} fs. Take a shorter one."
        )
    wavenumbers = np.arange(0, 1.1 * fastest + 200, _GRID)
    starts = np.repeat(lines.minimum.positions[None], replicas, axis=0)
    if found:  # each gets its share of the replicas
        chosen = np.cumsum(found.populations).searchsorted((np.arange(replicas) + 0.5) / replicas)
        starts = np.array([found.structures[index].positions for index in chosen])
    recorder = Recorder(system, starts, temperature_K, timestep_fs, threshold, seed)
    power = recorder.power(time_ps, wavenumbers, progress or silent)
    unsure_share = float(np.mean(recorder.checks))
    if unsure_share > RARELY:
        warnings.warn(
            f"The model is unsure of {unsure_share:.0%} of the run, so the spectrum may be wrong. "
            "Label the flagged frames and train again, or take a lower temperature.",
            AFFWarning,
            stacklevel=2,
        )
    spectra = power * (KM_PER_MOL if lines.kind == INFRARED else 1)
    return replace(
        lines,
        temperature_K=float(temperature_K),
        wavenumbers=wavenumbers,
        intensity=spectra.mean(axis=0),
        error=spectra.std(axis=0, ddof=1) / np.sqrt(replicas),
        quantum_correction="harmonic" if lines.kind == INFRARED else "none",
        unsure_share=unsure_share,
        flagged=sorted(recorder.flagged, key=lambda frame: -frame.info["uncertainty"])[:_MOST_FLAGGED],
    )


def _minimum(system: System, threshold: float) -> np.ndarray:
    minimum, is_found = refine(system, relax(system, system.atoms.positions[None])[0])
    if not is_found:
        raise AFFError(
            "The model has no minimum near this geometry. Start nearer one, or train on frames there."
        )
    found = system.predict(minimum[None], uncertainty=True)
    if found.is_unsure(threshold).any():
        warnings.warn(
            "The model is unsure of the minimum, so its lines may be wrong. Train on frames near it.",
            AFFWarning,
            stacklevel=3,
        )
    return minimum


def _harmonic(system: System, minimum: np.ndarray) -> Spectrum:
    quanta, modes = normal_modes(system, minimum)
    if not system.model.has_dipoles:
        return Spectrum(DENSITY_OF_STATES, system.frame(minimum), quanta / units.invcm, None)
    ahead, behind = (system.dipoles(minimum + step * modes) for step in (_PROBE, -_PROBE))
    intensities = KM_PER_MOL * np.square((ahead - behind) / (2 * _PROBE)).sum(axis=1)
    return Spectrum(INFRARED, system.frame(minimum), quanta / units.invcm, intensities)


def _averaged(system: System, found: Conformers) -> Spectrum:
    """The lines of all the conformers, each as strong as its population makes it."""
    own = [_harmonic(system, one.positions) for one in found.structures]
    frequencies = np.concatenate([one.frequencies for one in own])
    order = frequencies.argsort()
    owners = np.repeat(np.arange(len(own)), [len(one.frequencies) for one in own])[order]
    strengths = [one.intensities for one in own if one.intensities is not None]
    intensities = np.concatenate(strengths)[order] * found.populations[owners] if strengths else None
    return replace(
        own[0], frequencies=frequencies[order], intensities=intensities, conformers=found, owners=owners
    )
