"""A profile, and its files."""

import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from ase import Atoms

from ase_aff.arguments import require_positive
from ase_aff.data.writing import write_results
from ase_aff.errors import AFFError, AFFWarning
from ase_aff.files import PathLike, save_figure
from ase_aff.geometry.isotopes import Isotopes
from ase_aff.models.prediction import RARELY
from ase_aff.paths.rates import COMPLEX_ONLY, Kinetics, Rate, plot_rates
from ase_aff.paths.umbrella import FreeEnergy
from ase_aff.sampling.thermochemistry import ROOM_TEMPERATURE_K
from ase_aff.wording import with_error

FILE_NAMES: tuple[str, ...] = (
    "path.xyz",
    "saddle.xyz",
    "profile.csv",
    "free_energy.csv",
    "profile.png",
    "flagged.xyz",
)
FILE_NAMES += ("rate.csv", "rate.png")
_TEMPERATURES_K = np.arange(200.0, 1001, 25)  # of the rates that are written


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
        energy, energy_uncertainty: (P,) in eV; NaN for a liquid, which has only a `free_energy`.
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
    _kinetics: Kinetics | str = "There is no rate, which needs a saddle and a model of one molecule."

    def __repr__(self) -> str:
        barrier = f"{self.barrier:.3f} ± {self.barrier_uncertainty:.3f} eV" if self.is_known else "not known"
        return f"<Profile along {self.coordinate_name}: barrier {barrier}>"

    def rate(self, temperature_K: float | None = None, *, isotopes: Isotopes | None = None) -> Rate:
        """The rate constant of transition-state theory. An unknown barrier has none, and raises `AFFError`.

        Args:
            temperature_K: By default that of the free energy, or else 298.15 K.
            isotopes: As for `profile`, and on top of those given there.
        """
        require_positive(temperature_K=temperature_K)
        if isinstance(self._kinetics, str):
            raise AFFError(self._kinetics)
        if self._kinetics.lacks_separation:
            warnings.warn(COMPLEX_ONLY, AFFWarning, stacklevel=2)
        return self._kinetics.with_isotopes(isotopes).rates(np.array([temperature_K or self._temperature_K]))[
            0
        ]

    @property
    def _temperature_K(self) -> float:
        return self.free_energy.temperature_K if self.free_energy else ROOM_TEMPERATURE_K

    def write(self, directory: PathLike) -> list[Path]:
        """Write the path, the saddle, the tables, the plots and any flagged frames, and return their paths.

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
        self._write_rates(folder)
        return [folder / name for name in FILE_NAMES if (folder / name).exists()]

    def _write_rates(self, folder: Path) -> None:
        if isinstance(self._kinetics, str):
            write_results(folder, {"rate.csv": None, "rate.png": None})
            return
        own = self._temperature_K
        on_the_way = np.geomspace(np.clip(own, *_TEMPERATURES_K[[0, -1]]), own, 8)[:-1].round()
        temperatures = np.unique([own, *_TEMPERATURES_K, *on_the_way[np.abs(on_the_way - own) > 1]])
        rates = self._kinetics.rates(temperatures)
        marked = rates[temperatures.searchsorted(own)]
        unit = {1: "per_s", 2: "L_per_mol_s"}.get(marked.order, "molar_per_s")
        table = {
            "temperature_K": temperatures,
            f"rate_constant_{unit}": [one.constant for one in rates],
            "activation_free_energy_eV": [one.activation_free_energy for one in rates],
            "wigner_tunnelling": [one.tunnelling for one in rates],
            "eckart_tunnelling": [one.eckart_tunnelling for one in rates],
        }
        if marked.isotope_effect is not None:
            table["isotope_effect"] = [one.isotope_effect for one in rates]
        write_results(folder, {"rate.csv": table})
        plot_rates(rates, marked, folder / "rate.png")

    def plot(self, path: PathLike) -> None:
        """Save a picture of the energy, and of any free energy, with the unsure parts marked."""
        from matplotlib.figure import Figure

        figure = Figure(figsize=(7.5, 4.5), layout="constrained")
        axes = figure.subplots()
        x, y, band = self.coordinate, 1000 * self.energy, 1960 * self.energy_uncertainty
        gaps = [index for index, frame in enumerate(self.path) if frame.info.get("new_conformer")]
        # A NaN breaks a line.
        along, energy, width = (np.insert(values, gaps, np.nan) for values in (x, y, band))
        has_path = np.isfinite(y).any()  # a liquid has the free energy alone
        label = "minimum-energy path, with 95% interval" if has_path else None
        axes.plot(along, energy, color="C0", label=label)
        axes.fill_between(along, energy - width, energy + width, color="C0", alpha=0.2, linewidth=0)
        for gap in gaps:
            label = "change of conformer, not followed" if gap == gaps[0] else None
            axes.plot(x[gap - 1 : gap + 1], y[gap - 1 : gap + 1], ":", color="C0", label=label)
        for name, marker in (("reactant", "o"), ("saddle", "^"), ("product", "s")):
            if has_path and (frame := getattr(self, name)) is not None:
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
        title = "The barrier is not known" if has_path else "The free energy alone"
        if self.is_known:
            title = f"Barrier {with_error(self.barrier, self.barrier_uncertainty)} meV"
        axes.set(
            xlabel=f"{self.coordinate_name} ({self.coordinate_unit})",
            ylabel="meV above the reactant",
            title=title,
        )
        axes.margins(x=0.06, y=0.1)
        axes.grid(alpha=0.3)
        figure.legend(loc="outside lower center", ncols=2, frameon=False, fontsize="small")
        save_figure(figure, path)
