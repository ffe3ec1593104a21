"""The energies, uncertainties and pressures along a run, and their plot."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from ase import Atoms, units

from ase_aff.dynamics.thermal import vibrational_part
from ase_aff.files import PathLike, save_figure
from ase_aff.monitor.monitor import plot_uncertainty


@dataclass
class History:
    """One entry for each recorded frame, in eV and Å. Only frames with a stress have the last two."""

    periodic: bool = False
    steps: list[int] = field(default_factory=list)
    time_ps: list[float] = field(default_factory=list)
    potential_energy: list[float] = field(default_factory=list)
    total_energy: list[float] = field(default_factory=list)
    temperature_K: list[float] = field(default_factory=list)
    energy_uncertainty: list[float] = field(default_factory=list)
    force_uncertainty: list[float] = field(default_factory=list)  # of the least certain component
    pressure_GPa: list[float] = field(default_factory=list)  # with its kinetic part
    volume: list[float] = field(default_factory=list)  # per atom

    def add(self, frame: Atoms) -> None:
        """Append a frame as a run records it."""
        # Not get_potential_energy: its check that the atoms are unchanged costs as much as a step.
        energy = frame.calc.results["energy"]
        self.steps.append(int(frame.info["step"]))
        self.time_ps.append(frame.info["time_ps"])
        self.potential_energy.append(energy)
        self.total_energy.append(energy + frame.get_kinetic_energy() + frame.info.get("sphere_energy", 0))
        is_free = frame.info.get("ensemble") == "nve" and not frame.constraints
        self.temperature_K.append(
            vibrational_part(frame, self.periodic)[1] if is_free else frame.get_temperature()
        )
        self.energy_uncertainty.append(frame.info["energy_uncertainty"])
        self.force_uncertainty.append(frame.info["uncertainty"])
        if (stress := frame.calc.results.get("stress")) is not None:
            kinetic = 2 * frame.get_kinetic_energy() / frame.get_volume()
            self.pressure_GPa.append((kinetic - stress[:3].sum()) / 3 / units.GPa)
            self.volume.append(frame.get_volume() / len(frame))

    def plot(
        self,
        path: PathLike,
        *,
        threshold: float | None = None,
        flagged: Sequence[Atoms] = (),
        title: str = "",
    ) -> None:
        """Save a picture of energy and uncertainty against time, with a monitor's threshold and flags."""
        from matplotlib.figure import Figure

        curves = {"energy\nuncertainty (meV)": 1000 * np.array(self.energy_uncertainty)}
        if len(set(self.volume)) > 1:
            curves = {"volume\n(Å³/atom)": np.array(self.volume)} | curves
        if self.pressure_GPa:
            curves = {"pressure (GPa)": np.array(self.pressure_GPa)} | curves
        figure = Figure(figsize=(8, 4.5 + 1.5 * len(curves)), layout="constrained")
        heights = [3, *[2] * len(curves), 3]
        energies, *middle, forces = figure.subplots(len(heights), sharex=True, height_ratios=heights)
        for label, values in (("potential", self.potential_energy), ("total", self.total_energy)):
            above_lowest = np.subtract(values, min(self.potential_energy))
            energies.plot(self.time_ps, above_lowest, linewidth=0.8, label=label)
        energies.set_ylabel("energy above\nthe lowest (eV)")
        for axes, (label, curve) in zip(middle, curves.items(), strict=True):
            axes.plot(self.time_ps, curve, linewidth=0.8)
            axes.set_ylabel(label)
        middle[-1].set_ylim(0, None)
        energies.legend(loc="lower right", bbox_to_anchor=(1, 0.98), ncols=2, frameon=False)
        flags = [
            (np.interp(one.info["step"], self.steps, self.time_ps), one.info["uncertainty"])
            for one in flagged
        ]
        plot_uncertainty(forces, self.time_ps, self.force_uncertainty, threshold, flags)
        forces.set_xlabel("time (ps)")
        for axes in (energies, *middle):
            axes.margins(x=0)
        figure.align_ylabels()
        if title:
            figure.suptitle(title, parse_math=False)
        save_figure(figure, path)
