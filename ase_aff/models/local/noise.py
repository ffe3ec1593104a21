"""How much each label counts. Those that the model misses by far count for less, as in a robust loss."""

import numpy as np

from ase_aff.models.local.examples import ENERGY, GRADIENT, STRAIN, Example
from ase_aff.models.local.knobs import K

_LONE_ATOM = 1e4  # its energy is where every bond ends


def precisions_of(examples: list[Example], residuals: list[np.ndarray] | None = None) -> list[np.ndarray]:
    """Each frame's (3N + 7,), relative to that of a force component that is fitted well; 0 for no label."""
    result = []
    for example in examples:
        own = np.ones(len(example.labels))
        own[STRAIN], own[ENERGY] = K["stress"] / len(example), K["energy"] / len(example)
        if len(example) == 1 and np.isnan(example.volume):
            own[ENERGY] *= _LONE_ATOM
        result.append(np.where(np.isfinite(example.labels), own, 0.0))
    if residuals is None:
        return result
    squares = [np.nan_to_num(one) ** 2 * own for one, own in zip(residuals, result, strict=True)]
    by_atom = [one[GRADIENT].reshape(-1, 3).mean(axis=1) for one in squares]
    by_atom = [K["own"] * one + (1 - K["own"]) * one.mean() for one in by_atom]
    of_atoms = _discounts(np.concatenate(by_atom), K["power"])
    of_strains = _discounts(np.array([one[STRAIN].mean() for one in squares]), K["power"])
    of_energies = _discounts(np.array([one[ENERGY] for one in squares]), K["power"] * K["erobust"])
    by_frame = np.split(of_atoms, np.cumsum([len(example) for example in examples[:-1]]))
    for own, atoms, strain, energy in zip(result, by_frame, of_strains, of_energies, strict=True):
        own *= np.r_[atoms.repeat(3), np.full(6, strain), energy]
    return result


def _discounts(squares: np.ndarray, power: float) -> np.ndarray:
    known = squares[squares > 1e-12]
    return (
        (2 / (1 + squares / (K["delta"] * np.median(known)))) ** power
        if len(known)
        else np.ones(len(squares))
    )
