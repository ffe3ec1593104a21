"""Run docs/crystal-tutorial.md, and compare its model with pw.x itself.

Both are measured alike in the cell of 8 atoms: by an equation of state, and by moving one atom. The
phonons at L need another cell, and so a mesh of k-points that is converged.
"""

import argparse
from collections.abc import Callable
from contextlib import chdir
from functools import partial
from pathlib import Path

import numpy as np
from ase import Atoms, units
from ase.build import bulk
from ase.eos import EquationOfState

import ase_aff
from benchmarks.common import result_file, write_table
from tests.test_manual import follow

# The energy and the forces of each frame.
Calculate = Callable[[list[Atoms]], list[tuple[float, np.ndarray]]]
STEP = 0.03  # Å
WAVENUMBER = units._hbar * 1e10 / np.sqrt(units._e * units._amu) / units.invcm  # of 1 eV/Å² on 1 u


def by_pw(frames: list[Atoms], template: str = "pw.in") -> list[tuple[float, np.ndarray]]:
    reference = ase_aff.EspressoReference(template)
    labelled = ase_aff.label(frames, reference, output=f"{Path(template).stem}-{len(frames)}.xyz").frames
    return [(frame.get_potential_energy(), frame.get_forces()) for frame in labelled[-len(frames) :]]


def by_model(frames: list[Atoms]) -> list[tuple[float, np.ndarray]]:
    found = ase_aff.load("run/model.aff").predict(frames)
    return list(zip(found.energy, found.forces, strict=True))


def force_constants(ideal: Atoms, direction: np.ndarray, calculate: Calculate) -> np.ndarray:
    """(N, 3) in eV/Å² for each u of mass, for the first atom's move along a direction (3,)."""
    moved = [ideal.copy(), ideal.copy()]
    moved[0].positions[0] -= STEP * direction
    moved[1].positions[0] += STEP * direction
    (_, behind), (_, ahead) = calculate(moved)
    return (behind - ahead) / (2 * STEP) / ideal.get_masses()[0]


def at_l(calculate: Calculate, a: float) -> dict[str, float]:
    """The wave at L does not fit in the cell that was learnt, but does in two primitive ones."""
    ideal = bulk("Si", a=a) * (2, 1, 1)
    along, across = np.array([-1, 1, 1]) / 3**0.5, np.array([0, 1, -1]) / 2**0.5
    constants, squares = force_constants(ideal, (along + across) / 2, calculate), {}
    for name, direction in (("longitudinal", along), ("transverse", across)):
        own, other = 2 * (constants[:2] - constants[2:]) @ direction
        squares |= {f"{name} optical at L": own + abs(other), f"{name} acoustic at L": own - abs(other)}
    return in_wavenumbers(squares)


def in_wavenumbers(squares: dict[str, float]) -> dict[str, float]:
    return {f"{name}, cm⁻¹": WAVENUMBER * np.sqrt(square) for name, square in squares.items()}


def properties(calculate: Calculate) -> dict[str, float]:
    """The phonons are at the calculator's own lattice constant."""
    cells = [bulk("Si", a=a, cubic=True) for a in np.linspace(5.25, 5.55, 7)]
    energies = [energy for energy, _ in calculate(cells)]
    volume, _, modulus = EquationOfState([one.get_volume() for one in cells], energies).fit()
    a = round(volume ** (1 / 3), 4)
    ideal = bulk("Si", a=a, cubic=True)
    constants = force_constants(ideal, np.array([1.0, 0, 0]), calculate)
    # By symmetry, that one column of force constants gives every mode at Γ and X. Sublattices alternate.
    own, other = constants[::2], constants[1::2]
    phases = np.exp(2j * np.pi * ideal.positions / a)
    across, coupling = (own[:, 0] @ phases[::2, 2]).real, abs(other[:, 1] @ phases[1::2, 2])
    squares = {
        "optical phonon at Γ": 2 * own[:, 0].sum(),
        "transverse optical at X": across + coupling,
        "longitudinal at X": (own[:, 0] @ phases[::2, 0]).real,
        "transverse acoustic at X": across - coupling,
    }
    return {"lattice constant, Å": a, "bulk modulus, GPa": modulus / units.GPa} | in_wavenumbers(squares)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--work", type=Path, default=result_file("silicon"), help="a run here is resumed")
    folder = parser.parse_args().work
    folder.mkdir(exist_ok=True)
    with chdir(folder):
        follow("docs/crystal-tutorial.md")
        exact, ours = properties(by_pw), properties(by_model)
        Path("dense.in").write_text(Path("pw.in").read_text().replace("2 2 2 1 1 1", "3 6 6 0 0 0"))
        exact |= at_l(partial(by_pw, template="dense.in"), exact["lattice constant, Å"])
        ours |= at_l(by_model, ours["lattice constant, Å"])
    rows = [
        [name, f"{exact[name]:.4g}", f"{ours[name]:.4g}", f"{ours[name] / exact[name] - 1:+.2%}"]
        for name in exact
    ]
    write_table("silicon", ["quantity", "pw.x", "model", "error"], rows)
