"""Errors of dipoles, and ethanol's spectrum against GFN2-xTB's own.

python -m benchmarks.spectra                      every case
python -m benchmarks.spectra ethanol harmonic     some
"""

import time

import numpy as np
from ase import Atoms, units
from ase.build import molecule
from ase.md.verlet import VelocityVerlet
from ase.optimize import BFGS
from ase.vibrations import Infrared
from matplotlib.figure import Figure
from scipy.ndimage import gaussian_filter1d
from scipy.signal import find_peaks

import ase_aff
from ase_aff.dynamics.thermal import start_dynamics, vibrational_part
from ase_aff.spectra.dynamics import power_spectra
from ase_aff.spectra.infrared import KM_PER_MOL
from benchmarks.common import frames_of, result_file, run_cases
from benchmarks.dipole_data import relabelled
from tests.support import xtb_calculator

_DIRECT_CHAINS, _DIRECT_RUNS = 2, 16


def model_of(name, seed, folder):
    path = folder / f"{name}-{seed}.aff"
    if not path.exists():
        frames = (
            frames_of("levels/h2co_ccsdt.npz")[:200]
            if name == "formaldehyde"
            else relabelled(name, "train", 400)[:250]
        )
        ase_aff.train(frames, seed=seed).save(path)
    return ase_aff.load(path)


def dipoles(name, seed, folder):
    model = model_of(name, seed, folder)
    test = (
        frames_of("levels/h2co_ccsdt.npz")[-1000:]
        if name == "formaldehyde"
        else relabelled(name, "test", 300)
    )
    error, held_out = ase_aff.evaluate(model, test).dipole.mae, model.validation.dipole_mae
    return (
        f"dipole MAE {error:.2g} e·Å or {error / units.Debye:.3g} D; held out {held_out / units.Debye:.2g} D"
    )


def harmonic(name, seed, folder):
    atoms = molecule("CH3CH2OH", calculator=xtb_calculator(accuracy=0.01))
    BFGS(atoms, logfile=None).run(fmax=1e-4)
    infrared = Infrared(atoms, name=str(folder / "infrared"), delta=0.005)
    infrared.run()
    frequencies = infrared.get_frequencies().real[6:]
    theirs = infrared.intensities[6:] * units.Debye**2 * KM_PER_MOL
    ours = ase_aff.spectrum(model_of("ethanol", seed, folder), atoms)
    strong = theirs > theirs.max() / 10
    rows = np.column_stack([frequencies, ours.frequencies, theirs, ours.intensities])[strong]
    return f"intensities within {np.abs(ours.intensities / theirs - 1)[strong].max():.1%}:\n{rows.round(1)}"


def direct_spectra(wavenumbers, folder, chain):
    """Runs of xTB itself, as `spectrum` makes them but one after another; and their CPU seconds."""
    path, rng = folder / f"direct-{chain}.npz", np.random.default_rng(chain)
    if not path.exists():
        started, signals = time.process_time(), []
        atoms = molecule("CH3CH2OH", calculator=xtb_calculator())
        for run in range(_DIRECT_RUNS):
            warm = start_dynamics(atoms, temperature_K=300, timestep_fs=1, friction_per_ps=20, rng=rng)
            warm.run(300 if run else 1000)
            atoms.set_momenta(vibrational_part(atoms)[0])
            free = VelocityVerlet(atoms, 0.5 * units.fs)
            signals.append([atoms.get_dipole_moment() for _ in free.irun(4999) if free.nsteps % 4 == 0])
        np.savez(path, signals=np.swapaxes(signals, 0, 1), seconds=time.process_time() - started)
    with np.load(path) as kept:
        return power_spectra(kept["signals"], 2.0, 0.5, wavenumbers) * KM_PER_MOL / (units.kB * 300), kept[
            "seconds"
        ]


def anharmonic(name, seed, folder):
    model, started = model_of("ethanol", seed, folder), time.process_time()
    ours = ase_aff.spectrum(model, Atoms(molecule("CH3CH2OH")), temperature_K=300, seed=seed)
    seconds = time.process_time() - started
    ours.write(result_file("spectrum"))
    chains, times = zip(
        *(direct_spectra(ours.wavenumbers, folder, k) for k in range(_DIRECT_CHAINS)), strict=True
    )
    runs, direct_seconds = np.concatenate(chains), sum(times)
    theirs, band = runs.mean(axis=0), 1.96 * runs.std(axis=0, ddof=1) / np.sqrt(len(runs))
    figure = Figure(figsize=(8, 3.4), layout="constrained")
    axes = figure.subplots()
    for label, curve, width in (("xTB", theirs, band), ("model", ours.intensity, 1.96 * ours.error)):
        axes.plot(ours.wavenumbers, curve, linewidth=1, label=label)
        axes.fill_between(ours.wavenumbers, curve - width, curve + width, alpha=0.25, linewidth=0)
    axes.set(xlabel="wavenumber (cm⁻¹)", ylabel="km/mol per cm⁻¹", xlim=(0, 3900), ylim=(0, None))
    axes.legend(frameon=False)
    figure.savefig(result_file("ethanol_spectrum.png"), dpi=110)
    # A broad band's top is noise at the full resolution, so both are smoothed by 10 cm⁻¹.
    smooth = [gaussian_filter1d(curve, 5) for curve in (theirs, ours.intensity)]
    wanted, found = (
        ours.wavenumbers[find_peaks(one, prominence=share * one.max())[0]]
        for one, share in zip(smooth, (0.1, 0.03), strict=True)
    )
    pairs = [(float(peak), float(found[np.abs(found - peak).argmin()])) for peak in wanted]
    return (
        f"peaks of xTB and the model {pairs}; {ours.unsure_share:.1%} unsure; 160 ps in {seconds:.0f} s, "
        f"against {2.5 * len(runs):g} ps in {direct_seconds:.0f} s"
    )


if __name__ == "__main__":
    cases = dict.fromkeys(("ethanol", "uracil", "aspirin", "formaldehyde"), (dipoles, [0]))
    run_cases(__doc__, cases | {case.__name__: (case, [0]) for case in (harmonic, anharmonic)})
