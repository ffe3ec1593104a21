"""A spectrum, its tables and its plot."""

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from ase import Atoms

from ase_aff.data.writing import write_results
from ase_aff.files import PathLike, save_figure
from ase_aff.minima.result import Conformers
from ase_aff.models.validation import Z_95
from ase_aff.wording import counted

FILE_NAMES = ("lines.csv", "spectrum.csv", "spectrum.png", "flagged.xyz")
INFRARED, DENSITY_OF_STATES = "infrared", "vibrational density of states"


@dataclass(frozen=True, eq=False)
class Spectrum:
    """What `spectrum` found, for V modes and on a grid of G wavenumbers.

    Without a temperature the fields from `temperature_K` to `unsure_share` are None, and `flagged` empty.

    Attributes:
        kind: "infrared"; or "vibrational density of states", for a model without dipoles.
        minimum: The geometry of the harmonic lines, with its masses.
        frequencies: (V,) of the harmonic modes in 1/cm, rising.
        intensities: (V,) theirs in km/mol, or None for a model without dipoles.
        temperature_K: That of the dynamics, in K.
        wavenumbers: (G,) in 1/cm.
        intensity: (G,) in km/mol per 1/cm, or in modes per 1/cm: a band's area is its strength.
        error: (G,) its standard error over the replicas, likewise in km/mol or modes per 1/cm.
        quantum_correction: The name of the factor that takes the classical line shape to `intensity`.
        unsure_share: The share of the run's checked frames that were over the threshold or at a wall.
        flagged: Some of those, ready for `label`.
        conformers: Those averaged over, or None. The lines are then all of theirs, each intensity is times
            its conformer's population, and `minimum` is the lowest.
        owners: (V,) the indices of the lines' conformers, or None.
    """

    kind: str
    minimum: Atoms
    frequencies: np.ndarray
    intensities: np.ndarray | None
    temperature_K: float | None = None
    wavenumbers: np.ndarray | None = None
    intensity: np.ndarray | None = None
    error: np.ndarray | None = None
    quantum_correction: str | None = None
    unsure_share: float | None = None
    flagged: list[Atoms] = field(default_factory=list)
    conformers: Conformers | None = None
    owners: np.ndarray | None = None

    def write(self, directory: PathLike) -> list[Path]:
        """Write the tables, the plot and any flagged frames into a folder, and return their paths."""
        folder, curve = Path(directory), None
        strengths = {} if self.intensities is None else {"intensity_km_per_mol": self.intensities}
        lines = {"wavenumber_per_cm": self.frequencies} | strengths
        if self.conformers and self.owners is not None:
            lines |= {"conformer": self.owners, "population": self.conformers.populations[self.owners]}
        if self.wavenumbers is not None:
            name = "intensity_km_per_mol_per_wavenumber" if strengths else "density_of_states_per_wavenumber"
            curve = {"wavenumber_per_cm": self.wavenumbers, name: self.intensity, "error": self.error}
        write_results(folder, {"lines.csv": lines, "spectrum.csv": curve, "flagged.xyz": self.flagged})
        self.plot(folder / "spectrum.png")
        return [folder / name for name in FILE_NAMES if (folder / name).exists()]

    def plot(self, path: PathLike) -> None:
        """Save a picture of the harmonic lines, above the spectrum from dynamics if there is one."""
        from matplotlib.figure import Figure

        has_curve = self.wavenumbers is not None
        figure = Figure(figsize=(8, 5.5 if has_curve else 3.2), layout="constrained")
        lines, *below = figure.subplots(
            1 + has_curve, sharex=True, squeeze=False, height_ratios=[2, 3][: 1 + has_curve]
        )[:, 0]
        shares = self.conformers.populations[self.owners] if self.conformers else 1
        lines.vlines(
            self.frequencies, 0, shares if self.intensities is None else self.intensities, color="C1"
        )
        if self.intensities is None:
            lines.set(ylabel="harmonic modes", yticks=[])
        else:
            lines.set(ylabel="harmonic lines\n(km/mol)")
        name = "Infrared spectrum" if self.kind == INFRARED else "Vibrational density of states (no dipoles)"
        over = f", over {counted(len(self.conformers), 'conformer')}" if self.conformers else ""
        lines.set(title=f"{name} of {self.minimum.get_chemical_formula()}{over}", ylim=(0, None))
        if self.wavenumbers is not None and self.intensity is not None and self.error is not None:
            (axes,), band = below, Z_95 * self.error
            axes.plot(self.wavenumbers, self.intensity, linewidth=1)
            axes.fill_between(
                self.wavenumbers, self.intensity - band, self.intensity + band, alpha=0.3, linewidth=0
            )
            correction = f"; {self.quantum_correction} quantum correction" if self.kind == INFRARED else ""
            axes.set_title(
                f"Dynamics at {self.temperature_K:g} K, with 95% sampling error{correction}; "
                f"{self.unsure_share:.1%} unsure",
                fontsize="medium",
            )
            unit = "km/mol" if self.kind == INFRARED else "modes"
            axes.set(ylabel=f"{unit} per cm⁻¹", ylim=(0, None), xlim=(0, self.wavenumbers[-1]))
        [lines, *below][-1].set_xlabel("wavenumber (cm⁻¹)")
        figure.align_ylabels()
        save_figure(figure, path)
