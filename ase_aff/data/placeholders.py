"""Numbers that stand where a label would, but are none: placeholders, and a model's own predictions."""

import re
import warnings
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from ase import Atoms

from ase_aff.data.consistency import theory_of
from ase_aff.data.fixed_atoms import fixed_atoms, is_pulled
from ase_aff.data.labels import Labels, defect_of, keys_of, labels_of
from ase_aff.errors import AFFError, AFFWarning
from ase_aff.geometry.cells import is_finite
from ase_aff.wording import counted, listed

# As in MACE's config_weight and config_forces_weight, and the plain weight of NEP and others.
WEIGHT_KEY = re.compile(r"(?:config_)?(?:(energy|force)s?_)?weight")
_EXTRA_WEIGHT = re.compile(r"(?:config_)?(?:(dipole|stress|virial)s?_)?weight")
# Written beside a predicted energy, so that a frame shows whether its labels were replaced since.
PREDICTED_ENERGY = "aff_energy"


def real_labels(frames: Sequence[Atoms], origins: Sequence[str], use: str) -> tuple[list[Labels], set[int]]:
    """Each frame's labels, with None for a placeholder; and the frames whose energy or forces were one.

    A placeholder has zero weight, or is a dipole of exactly zero, or is forces that are all exactly zero
    among others that are not, or that are zero on fixed atoms. Those of a perfect crystal or of lone
    atoms are true.

    use: what the frames are for, as in "train on", for the refusal of one that is not finite.
    """
    found = [labels_of(atoms, origin) for atoms, origin in zip(frames, origins, strict=True)]
    some_have_forces = any(labels.forces is not None and labels.forces.any() for labels in found)
    causes = fixed_atoms(frames, [labels.forces for labels in found])
    for index, (atoms, labels) in enumerate(zip(frames, found, strict=True)):
        if labels.forces is not None and some_have_forces and not (labels.forces.any() or _is_at_rest(atoms)):
            causes[index] = "its forces are all exactly zero"
        false = ["forces"] if index in causes else []
        if labels.dipole is not None and not labels.dipole.any():
            false.append("dipole")
        for key, value in atoms.info.items():
            if (weight := _EXTRA_WEIGHT.fullmatch(str(key).lower())) and np.array_equal(value, 0):
                false += [weight[1].replace("virial", "stress")] if weight[1] else ["dipole", "stress"]
            if (weight := WEIGHT_KEY.fullmatch(str(key).lower())) and np.array_equal(value, 0):
                false += {"energy": ["energy"], "force": ["forces"]}.get(weight[1], ["energy", "forces"])
                causes[index] = f"{key} is 0"
        labels = found[index] = replace(labels, **dict.fromkeys(false))  # type: ignore[arg-type]
        if (labels.can_train or index not in causes) and (defect := defect_of(atoms, labels)):
            raise AFFError(
                f"Cannot {use} {origins[index]}: {defect}. Remove that frame, or calculate it again."
            )
    if causes:
        warnings.warn(
            f"Labels of {counted(len(causes), 'frame')} are placeholders, and are not used: "
            f"{listed([f'{origins[index]}, as {cause}' for index, cause in causes.items()], 3)}.",
            AFFWarning,
            stacklevel=4,
        )
    return found, set(causes)


def _is_at_rest(atoms: Atoms) -> bool:
    return bool(len(atoms)) and is_finite(atoms) and not is_pulled(atoms).any()


def aligned_labels(
    found: Sequence[Labels],
    frames: Sequence[Atoms],
    positions: np.ndarray,
    orders: np.ndarray,
    charge: int | None,
) -> list[Labels]:
    """The labels of M frames once they are unwrapped to `positions` (M, N, 3) in the `orders` (M, N)."""
    aligned = []
    for labels, atoms, unwrapped, order in zip(found, frames, positions, orders, strict=True):
        # The dipole of an ion that a cell had cut has no known origin.
        if charge and not np.allclose(unwrapped.sum(axis=0), atoms.positions.sum(axis=0)):
            labels = replace(labels, dipole=None)
        aligned.append(labels.in_order(order))
    return aligned


def no_labels(atoms: Atoms, origin: str, use: str) -> AFFError:
    return AFFError(
        f"Cannot {use} {origin}: it has no forces and no energy (its keys: "
        f"{', '.join(keys_of(atoms)) or 'none'}). Name their keys with --forces-key and --energy-key, "
        "leave such frames out with --skip-bad (forces_key=, energy_key= and skip_bad= of read_frames), "
        "or calculate them with `ase-aff label`."
    )


def is_prediction(atoms: Atoms) -> bool:
    """Whether a frame's labels are known to come from one of our own models."""
    if getattr(atoms.calc, "name", "") == "affcalculator":
        return True
    energy = labels_of(atoms).energy if PREDICTED_ENERGY in atoms.info else None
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
