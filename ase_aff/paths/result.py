"""A profile, and its files."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from ase import Atoms

from ase_aff.data.writing import write_results
from ase_aff.files import PathLike, save_figure
from ase_aff.models.prediction import RARELY
from ase_aff.paths.umbrella import FreeEnergy
from ase_aff.wording import with_error

FILE_NAMES = ("path.xyz", "saddle.xyz", "profile.csv", "free_energy.csv", "profile.png", "flagged.xyz")


@dataclass(frozen=True, eq=False)
class Profile:
    """The energy along a path of P geometries. Energies are in eV above the relaxed reactant.

    An uncertainty is one standard deviation of the model's energies. It serves for the figures with
    zero-point energy too, since the model states none for its frequencies.

    Attributes:
        is_known: Whether a saddle joins the two ends, the reactant is a minimum, and the model is sure of
            both or has labels that confirm them.
        doubts: What is wrong or doubtful, a sentence each.
        barrier, barrier_uncertainty: The highest saddle, in eV; NaN if none was found.
        reaction_energy, reaction_energy_uncertainty: The relaxed product, in eV; NaN if an end is no
            minimum.
        barrier_with_zpe, reaction_energy_with_zpe: The same with harmonic zero-point energies, in eV.
        imaginary_frequency: The saddle's only one, in 1/cm; NaN if there is no saddle.
        reactant, saddle, product: Their geometries, numbered as the start is. `saddle` may be None.
        path: The P geometries. Their `info` has the model's figures, and they carry no labels.
        coordinate_name, coordinate_unit: What the path is drawn against, and "Å" or "°".
        coordinate: (P,) in Å or degrees.
        energy, energy_uncertainty: (P,) in eV.
        unsure: (P,) booleans: whether the model is unsure of a geometry.
        free_energy: The `FreeEnergy` along the same coordinate, or None if no temperature was given.
        flagged: Geometries from the unsure parts, ready for `label`.
        measured_from: What the reactant is, in words: the relaxed start, or the complex of its fragments.
        confirmed: Those of "reactant", "saddle" and "product" at which a label of the model's has no force
            over 0.05 eV/Å.
    """

    is_known: bool
    doubts: list[str]
    barrier: float
    barrier_uncertainty: float
    reaction_energy: float
    reaction_energy_uncertainty: float
    barrier_with_zpe: float
    reaction_energy_with_zpe: float
    imaginary_frequency: float
    reactant: Atoms
    saddle: Atoms | None
    product: Atoms
    path: list[Atoms]
    coordinate_name: str
    coordinate_unit: str
    coordinate: np.ndarray
    energy: np.ndarray
    energy_uncertainty: np.ndarray
    unsure: np.ndarray
    free_energy: FreeEnergy | None
    flagged: list[Atoms]
    measured_from: str = "the relaxed start"
    confirmed: tuple[str, ...] = ()

    def __repr__(self) -> str:
        barrier = f"{self.barrier:.3f} ± {self.barrier_uncertainty:.3f} eV" if self.is_known else "not known"
        return f"<Profile along {self.coordinate_name}: barrier {barrier}>"

    def write(self, directory: PathLike) -> list[Path]:
        """Write the path, the saddle, the tables, the plot and any flagged frames, and return their paths.

        These replace the files of an earlier profile in the folder, including any that this one lacks.
        """
        folder = Path(directory)
        place = "coordinate_angstrom" if self.coordinate_unit == "Å" else "coordinate_degrees"
        table = {
            place: self.coordinate,
            "energy_eV": self.energy,
            "uncertainty_eV": self.energy_uncertainty,
            "unsure": self.unsure,
        }
        free_table = None
        if free := self.free_energy:
            free_table = {
                place: free.coordinate,
                "free_energy_eV": free.energy,
                "error_eV": free.error,
                "unsure_share": free.unsure,
            }
        frames = {"path.xyz": self.path, "saddle.xyz": [self.saddle] if self.saddle else None}
        tables = {"profile.csv": table, "free_energy.csv": free_table}
        write_results(folder, {**frames, **tables, "flagged.xyz": self.flagged})
        self.plot(folder / "profile.png")
        return [folder / name for name in FILE_NAMES if (folder / name).exists()]

    def plot(self, path: PathLike) -> None:
        """Save a picture of the energy, and of any free energy, with the unsure parts marked."""
        from matplotlib.figure import Figure

        figure = Figure(figsize=(7.5, 4.5), layout="constrained")
        axes = figure.subplots()
        x, y, band = self.coordinate, 1000 * self.energy, 1960 * self.energy_uncertainty
        gaps = [index for index, frame in enumerate(self.path) if frame.info.get("new_conformer")]
        # A NaN breaks a line.
        along, energy, width = (np.insert(values, gaps, np.nan) for values in (x, y, band))
        axes.plot(along, energy, color="C0", label="minimum-energy path, with 95% interval")
        axes.fill_between(along, energy - width, energy + width, color="C0", alpha=0.2, linewidth=0)
        for gap in gaps:
            label = "change of conformer, not followed" if gap == gaps[0] else None
            axes.plot(x[gap - 1 : gap + 1], y[gap - 1 : gap + 1], ":", color="C0", label=label)
        for name, marker in (("reactant", "o"), ("saddle", "^"), ("product", "s")):
            if (frame := getattr(self, name)) is not None:
                point = frame.info["coordinate"], 1000 * frame.info["relative_energy"]
                axes.plot(*point, marker, color="C0", markeredgecolor="black", zorder=3, label=name)
        unsure = np.array([x, y])[:, self.unsure]
        if free := self.free_energy:
            label = f"free energy at {free.temperature_K:g} K, with 95% sampling error"
            x, y = free.coordinate, 1000 * free.energy
            axes.errorbar(x, y, 1960 * free.error, fmt=".-", color="C1", linewidth=1, label=label)
            unsure = np.hstack([unsure, np.array([x, y])[:, free.unsure > RARELY]])
        if unsure.size:
            axes.plot(*unsure, "x", color="tab:red", markersize=5, label="the model is unsure")
        barrier = with_error(self.barrier, self.barrier_uncertainty)
        axes.set(
            xlabel=f"{self.coordinate_name} ({self.coordinate_unit})",
            ylabel="meV above the reactant",
            title=f"Barrier {barrier} meV" if self.is_known else "The barrier is not known",
        )
        axes.margins(x=0.06, y=0.1)
        axes.grid(alpha=0.3)
        figure.legend(loc="outside lower center", ncols=2, frameon=False, fontsize="small")
        save_figure(figure, path)
