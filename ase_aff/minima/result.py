"""A list of conformers, its table and its picture."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from ase import Atoms

from ase_aff.data.writing import write_results
from ase_aff.files import PathLike, save_figure
from ase_aff.models.validation import Z_95

FILE_NAMES = ("conformers.csv", "conformers.xyz", "conformers.png", "flagged.xyz")
_MOST_DRAWN = 40


@dataclass(frozen=True, eq=False)
class Conformers:
    """C distinct minima, the lowest first. Those that a permutation or a mirror relates count as one.

    Attributes:
        structures: Their geometries, numbered as the start is. They carry no labels.
        energies: (C,) in eV above the lowest.
        energy_uncertainties: (C,) one standard deviation of each one's own energy, in eV.
        free_energies: (C,) in eV above the first's, for one copy of each, and so without the degeneracy.
            They are those of a rigid rotor with harmonic modes, the softest raised to 100 1/cm.
        degeneracies: (C,) how many copies each has, with no unit. A methyl group's turn makes none.
        populations: (C,) the share of all its copies, which goes as degeneracy × exp(−free energy / kT).
        unsure: (C,) booleans: whether the model is unsure of a conformer that no label confirms.
        temperature_K: That of the free energies and populations, in K.
        torsions: By its name, the values (C,) of each torsion in degrees.
        flagged: The unsure conformers, and geometries where the search gave up, ready for `label`.
        doubts: What is doubtful, a sentence each.
    """

    structures: list[Atoms]
    energies: np.ndarray
    energy_uncertainties: np.ndarray
    free_energies: np.ndarray
    degeneracies: np.ndarray
    populations: np.ndarray
    unsure: np.ndarray
    temperature_K: float
    torsions: dict[str, np.ndarray]
    flagged: list[Atoms]
    doubts: list[str]

    def __len__(self) -> int:
        return len(self.structures)

    def __repr__(self) -> str:
        return f"<Conformers of {self.structures[0].get_chemical_formula()}: {len(self)}>"

    def write(self, directory: PathLike) -> list[Path]:
        """Write the table, the geometries, the picture and any flagged frames, and return their paths."""
        folder = Path(directory)
        table = {
            "conformer": range(len(self)),
            "energy_eV": self.energies,
            "uncertainty_eV": self.energy_uncertainties,
            "free_energy_eV": self.free_energies,
            "degeneracy": self.degeneracies,
            "population": self.populations,
            "unsure": self.unsure,
        }
        table |= {name.replace(" ", "_").replace("–", "_"): angles for name, angles in self.torsions.items()}
        frames = {"conformers.xyz": self.structures, "flagged.xyz": self.flagged}
        write_results(folder, {"conformers.csv": table, **frames})
        self.plot(folder / "conformers.png")
        return [folder / name for name in FILE_NAMES if (folder / name).exists()]

    def plot(self, path: PathLike) -> None:
        """Save a picture of the lowest conformers' energies, above their populations."""
        from matplotlib.figure import Figure

        figure, shown = Figure(figsize=(7.5, 5.5), layout="constrained"), slice(_MOST_DRAWN)
        levels, shares = figure.subplots(2, sharex=True, height_ratios=[3, 2])
        x, y, unsure = np.arange(len(self))[shown], 1000 * self.energies[shown], self.unsure[shown]
        band = 1000 * Z_95 * self.energy_uncertainties[shown]
        levels.errorbar(x, y, band, fmt="o", label="energy, with 95% interval")
        levels.plot(x, 1000 * self.free_energies[shown], "_", markersize=14, label="free energy of one copy")
        if unsure.any():
            levels.plot(
                x[unsure], y[unsure], "x", color="tab:red", markersize=10, label="the model is unsure"
            )
        count = "" if len(self) == len(x) else f": the lowest {len(x)} of {len(self)}"
        title = (
            f"Conformers of {self.structures[0].get_chemical_formula()} at {self.temperature_K:g} K{count}"
        )
        levels.set(ylabel="meV above conformer 0", title=title)
        levels.grid(alpha=0.3)
        levels.legend(fontsize="small")
        bars = shares.bar(x, 100 * self.populations[shown], color=np.where(unsure, "tab:red", "C0"))
        shares.bar_label(bars, [f"×{copies}" for copies in self.degeneracies[shown]], fontsize="x-small")
        shares.set(
            xlabel="conformer, with its degeneracy", ylabel="population (%)", xticks=x[:: 1 + len(x) // 21]
        )
        shares.margins(y=0.15)
        figure.align_ylabels()
        save_figure(figure, path)
