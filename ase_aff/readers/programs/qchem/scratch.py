"""The tables that a Q-Chem AIMD run leaves in its scratch folder."""

from pathlib import Path

import numpy as np
from ase import Atoms, units

from ase_aff.data.labels import Labels
from ase_aff.data.units import Units
from ase_aff.errors import AFFError
from ase_aff.readers.formats.contents import Contents
from ase_aff.readers.formats.xyz import read_xyz
from ase_aff.readers.text import is_cut_short, number, open_text

_INSTEAD = "Read the run's output file instead."


def is_scratch(folder: Path) -> bool:
    return (folder / "NucCarts").is_file()


def read_scratch(folder: Path, index: slice) -> Contents:
    view = read_xyz(_member(folder, "View.xyz"), slice(1)).frames
    if not view:
        raise AFFError(f"{folder / 'View.xyz'} has no readable frame to take the elements from. {_INSTEAD}")
    molecule = view[0]
    tables = {
        name: _table(_member(folder, name), None if name == "TandV" else 3 * len(molecule))
        for name in ("NucCarts", "TandV", "NucForces", "NucVeloc")
    }
    counts = {name: len(rows) for name, (_, rows) in tables.items()}
    count = min(counts.values())
    heading, times = tables["NucCarts"][0], tables["NucCarts"][1][:count, 0]
    for name, (_, rows) in tables.items():
        if not np.allclose(rows[:count, 0], times, rtol=1e-5, atol=2e-3):
            raise AFFError(
                f"The times in {name} and NucCarts of {folder} differ, so rows cannot be paired. {_INSTEAD}"
            )
    if "angstrom" not in heading and "bohr" not in heading and "atomic" not in heading:
        raise AFFError(f"The heading of {folder / 'NucCarts'} names no unit of length. {_INSTEAD}")

    positions, forces, velocities = (
        tables[name][1][:count, 1:].reshape(count, -1, 3) for name in ("NucCarts", "NucForces", "NucVeloc")
    )
    energies = tables["TandV"][1][:, 1]
    sign = _force_sign(folder, times, forces, velocities, molecule.get_masses())
    length = "angstrom" if "angstrom" in heading else "bohr"
    contents = Contents(
        "Q-Chem AIMD scratch",
        stated=Units("hartree", length, ("hartree", "bohr")),
        keys_applied=True,
        holds_forces=True,
    )
    # Positions and velocities run one step ahead of the labels.
    for step in range(max(count, max(counts.values()) - 1))[index]:
        if step < count:
            atoms = Atoms(molecule.numbers, positions[step])
            contents.frames[step] = Labels(energies[step], sign * forces[step]).attach(atoms)
        else:
            contents.damaged[step] = ", ".join(f"{name} has {rows} rows" for name, rows in counts.items())
    if sign < 0:
        contents.notes.append("NucForces holds gradients, as the velocities show, so they were negated")
    return contents


def _member(folder: Path, name: str) -> Path:
    if not (folder / name).is_file():
        raise AFFError(f"The AIMD scratch folder {folder} has no {name}. {_INSTEAD}")
    return folder / name


def _table(path: Path, width: int | None) -> tuple[str, np.ndarray]:
    """The heading, and the rows with the time first. A last row that was cut off is left out."""
    heading, rows, above = "", [], list[str]()
    with open_text(path) as stream:
        for line_number, line in enumerate(stream, start=1):
            if line.lstrip().startswith("#"):
                heading += line.lower()
            elif fields := line.split():
                if not line.endswith("\n") and (
                    len(fields) < len(above) or is_cut_short(fields[-1], above[-1:])
                ):
                    break
                above = fields
                width = width or max(len(fields) - 1, 1)
                try:
                    if len(fields) != width + 1:
                        raise ValueError(f"it has {len(fields)} columns in place of {width + 1}")
                    rows.append([number(field) for field in fields])
                except ValueError as error:
                    raise AFFError(f"Cannot read line {line_number} of {path}: {error}. {_INSTEAD}") from None
    if not rows:
        lacking = ", so there are no forces" if path.name == "NucForces" else ""
        raise AFFError(f"{path} is empty{lacking}. {_INSTEAD}")
    return heading, np.array(rows)


def _force_sign(
    folder: Path, times: np.ndarray, forces: np.ndarray, velocities: np.ndarray, masses: np.ndarray
) -> int:
    """+1 if NucForces holds forces and -1 if gradients, by Newton's second law."""
    steps = np.diff(times)[:, None, None] * units.fs / units.AUT
    with np.errstate(all="ignore"):
        impulses = steps * (forces[1:] + forces[:-1]) / 2
        gains = np.diff(velocities, axis=0) * masses[:, None] * units._amu / units._me
        known = np.isfinite(impulses + gains)
        impulses, gains = impulses[known], gains[known]
        cosine = gains @ impulses / (np.linalg.norm(gains) * np.linalg.norm(impulses))
        ratio = abs(gains @ impulses) / (impulses @ impulses)
    # Wide enough for a thermostat, or for deuterium.
    if not (abs(cosine) > 0.5 and 0.4 < ratio < 2.5):
        raise AFFError(
            f"NucForces in {folder} does not match the changes in NucVeloc with either sign, or there are "
            f"too few steps to tell, so the forces cannot be trusted. {_INSTEAD}"
        )
    return int(np.sign(cosine))
