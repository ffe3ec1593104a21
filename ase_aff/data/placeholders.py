"""Numbers that stand where a label would, but are none: placeholders, and a model's own predictions."""

import re
import warnings
from collections.abc import Sequence

import numpy as np
from ase import Atoms

from ase_aff.data.consistency import theory_of
from ase_aff.data.fixed_atoms import fixed_atoms
from ase_aff.data.labels import dipole_of, labels_of
from ase_aff.errors import AFFWarning
from ase_aff.wording import counted, listed

# As in MACE's config_weight and config_forces_weight, and the plain weight of NEP and others.
WEIGHT_KEY = re.compile(r"(?:config_)?(?:(energy|force)s?_)?weight")
_DIPOLE_WEIGHT = re.compile(r"(config_)?(dipole_)?weight")
# Written beside a predicted energy, so that a frame shows whether its labels were replaced since.
PREDICTED_ENERGY = "aff_energy"

Labels = tuple[float | None, np.ndarray | None]


def real_labels(frames: Sequence[Atoms], origins: Sequence[str]) -> tuple[list[Labels], set[int]]:
    """Each frame's energy and forces, with None for a placeholder; and the frames that had one.

    A placeholder has zero weight, or is forces that are all exactly zero among others that are not, or
    that are zero on fixed atoms.
    """
    labels = [labels_of(atoms, origin=origin) for atoms, origin in zip(frames, origins, strict=True)]
    some_have_forces = any(forces is not None and forces.any() for _, forces in labels)
    causes = fixed_atoms(frames, [forces for _, forces in labels])
    for index, (atoms, (energy, forces)) in enumerate(zip(frames, labels, strict=True)):
        if index in causes:
            forces = None
        elif forces is not None and some_have_forces and not forces.any():
            forces, causes[index] = None, "its forces are all exactly zero"
        for key, value in atoms.info.items():
            if (found := WEIGHT_KEY.fullmatch(str(key).lower())) and np.array_equal(value, 0):
                energy = energy if found[1] == "force" else None
                forces = forces if found[1] == "energy" else None
                causes[index] = f"{key} is 0"
        labels[index] = energy, forces
    if causes:
        warnings.warn(
            f"Labels of {counted(len(causes), 'frame')} are placeholders, and are not used: "
            f"{listed([f'{origins[index]}, as {cause}' for index, cause in causes.items()], 3)}.",
            AFFWarning,
            stacklevel=4,
        )
    return labels, set(causes)


def real_dipoles(frames: Sequence[Atoms], positions: np.ndarray, charge: int | None) -> np.ndarray | None:
    """The dipoles (M, 3) of frames unwrapped to `positions` (M, N, 3): NaN if missing, or None if all are.

    One of zero weight, or of exactly zero, is a placeholder. An ion that a cell had cut has no known origin.
    """
    dipoles = np.full((len(frames), 3), np.nan)
    for index, atoms in enumerate(frames):
        weights = [value for key, value in atoms.info.items() if _DIPOLE_WEIGHT.fullmatch(str(key).lower())]
        is_cut = bool(charge) and not np.allclose(positions[index].sum(axis=0), atoms.positions.sum(axis=0))
        dipole = dipole_of(atoms)
        if (
            dipole is not None
            and dipole.any()
            and not (is_cut or any(np.array_equal(one, 0) for one in weights))
        ):
            dipoles[index] = dipole
    return None if np.isnan(dipoles).all() else dipoles


def is_prediction(atoms: Atoms) -> bool:
    """Whether a frame's labels are known to come from one of our own models."""
    if getattr(atoms.calc, "name", "") == "affcalculator":
        return True
    energy = labels_of(atoms)[0] if PREDICTED_ENERGY in atoms.info else None
    return energy is not None and abs(energy - atoms.info[PREDICTED_ENERGY]) < 1e-7


def may_be_prediction(atoms: Atoms) -> bool:
    """The same, or it is from a run that did not note its energies, and no theory says otherwise."""
    unmarked = "energy_uncertainty" in atoms.info and PREDICTED_ENERGY not in atoms.info
    return is_prediction(atoms) or (unmarked and not theory_of(atoms))


def warn_of_predictions(frames: Sequence[Atoms], origins: Sequence[str]) -> None:
    for atoms, origin in zip(frames, origins, strict=True):
        if may_be_prediction(atoms):
            warnings.warn(
                f"It seems that {origin} comes from a run of an ase-aff model. Unless they were replaced, "
                "its labels are that model's predictions: calculate real ones with `ase-aff label`.",
                AFFWarning,
                stacklevel=4,
            )
            return
