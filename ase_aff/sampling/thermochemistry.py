"""The free energy of a rigid molecule with harmonic modes, from ASE's ideal gas."""

from typing import Any

import numpy as np
from ase import Atoms, units
from ase.thermochemistry import IdealGasThermo

ROOM_TEMPERATURE_K = 298.15
# A softer mode is far from harmonic, and its entropy would magnify any error in its frequency.
SOFTEST_MODE = 100 * units.invcm
SOFT_MODES = "Modes under 100 cm⁻¹ are raised to that, as in Truhlar's quasi-harmonic approximation."
_SHAPES: dict[int, Any] = {3: "monatomic", 5: "linear", 6: "nonlinear"}  # by the number of rigid motions
_MOLAR = units._Nav * 1e-27  # one mol/L, in 1/Å³


def thermal_free_energy(atoms: Atoms, quanta: np.ndarray, temperature_K: float) -> float:
    """In eV above the potential energy, at 1 mol/L, with a symmetry number of 1 and no electronic entropy.

    quanta: (V,) the modes' ħω in eV, in rising order. Any that are imaginary, and so negative, are left out.
    """
    shape = _SHAPES[3 * len(atoms) - len(quanta)]
    isolated = Atoms(atoms.numbers, atoms.positions, masses=atoms.get_masses())
    gas = IdealGasThermo(
        quanta[quanta > 0].tolist(), shape, atoms=isolated, symmetrynumber=1, spin=0, vib_selection="all"
    )
    pressure = _MOLAR * units.kB * temperature_K / units.Pascal
    with np.errstate(over="ignore"):  # a stiff mode in the cold
        return float(gas.get_gibbs_energy(temperature_K, pressure, verbose=False))
