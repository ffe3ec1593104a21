"""A profile, and its files."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from ase import Atoms

from ase_aff.data.writing import write_frames
from ase_aff.errors import AFFError
from ase_aff.files import PathLike, save_figure, write_columns
from ase_aff.models.prediction import RARELY
from ase_aff.paths.umbrella import FreeEnergy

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
        flagged: Geometries from the unsure stretches, ready for `label`.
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
        try:
            folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise AFFError(f"Cannot make the folder {folder}: {error.strerror}. Choose another.") from error
        path, saddle, table, free_table, plot, flagged = files = [folder / name for name in FILE_NAMES]
        for file, frames in (
            (path, self.path),
            (saddle, [self.saddle] if self.saddle else []),
            (flagged, self.flagged),
        ):
            if frames:
                write_frames(file, frames)
            else:
                file.unlink(missing_ok=True)
        place = "coordinate_angstrom" if self.coordinate_unit == "Å" else "coordinate_degrees"
        write_columns(
            table,
            {
                place: self.coordinate,
                "energy_eV": self.energy,
                "uncertainty_eV": self.energy_uncertainty,
                "unsure": self.unsure,
            },
        )
        if free := self.free_energy:
            write_columns(
                free_table,
                {
                    place: free.coordinate,
                    "free_energy_eV": free.energy,
                    "error_eV": free.error,
                    "unsure_share": free.unsure,
                },
            )
        else:
            free_table.unlink(missing_ok=True)
        self.plot(plot)
        return [file for file in files if file.exists()]

    def plot(self, path: PathLike) -> None:
        """Save a picture of the energy, and of any free energy, with the unsure stretches marked."""
        from matplotlib.figure import Figure

        figure = Figure(figsize=(7.5, 4.5), layout="constrained")
        axes = figure.subplots()
        x, y, band = self.coordinate, 1000 * self.energy, 1960 * self.energy_uncertainty
        gaps = [index for index, frame in enumerate(self.path) if frame.info.get("new_conformer")]
        for number, part in enumerate(np.split(np.arange(len(x)), gaps)):
            axes.plot(
                x[part],
                y[part],
                color="C0",
                label=None if number else "minimum-energy path, with 95% interval",
            )
            axes.fill_between(x[part], (y - band)[part], (y + band)[part], color="C0", alpha=0.2, linewidth=0)
        for number, gap in enumerate(gaps):
            axes.plot(
                x[gap - 1 : gap + 1],
                y[gap - 1 : gap + 1],
                ":",
                color="C0",
                label=None if number else "change of conformer, not followed",
            )
        points = (
            ("reactant", self.reactant, "o"),
            ("saddle", self.saddle, "^"),
            ("product", self.product, "s"),
        )
        for name, frame, marker in points:
            if frame is not None:
                point = frame.info["coordinate"], 1000 * frame.info["relative_energy"]
                axes.plot(*point, marker, color="C0", markeredgecolor="black", zorder=3, label=name)
        doubted = [x[self.unsure]], [y[self.unsure]]
        if free := self.free_energy:
            label = f"free energy at {free.temperature_K:g} K, with 95% sampling error"
            axes.errorbar(
                free.coordinate,
                1000 * free.energy,
                1960 * free.error,
                fmt=".-",
                color="C1",
                linewidth=1,
                label=label,
            )
            doubted[0].append(free.coordinate[free.unsure > RARELY])
            doubted[1].append(1000 * free.energy[free.unsure > RARELY])
        if len(where := np.concatenate(doubted[0])):
            axes.plot(
                where,
                np.concatenate(doubted[1]),
                "x",
                color="tab:red",
                markersize=5,
                label="the model is unsure",
            )
        title = (
            f"Barrier {1000 * self.barrier:.1f} ± {max(1000 * self.barrier_uncertainty, 0.1):.1f} meV"
            if self.is_known
            else "The barrier is not known"
        )
        axes.set(
            xlabel=f"{self.coordinate_name} ({self.coordinate_unit})",
            ylabel="meV above the reactant",
            title=title,
        )
        axes.margins(x=0.06, y=0.1)
        axes.grid(alpha=0.3)
        figure.legend(loc="outside lower center", ncols=2, frameon=False, fontsize="small")
        save_figure(figure, path)
