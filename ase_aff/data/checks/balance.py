"""The net force and torque, which vanish for any isolated system. A periodic one may have a torque."""

from collections.abc import Iterator

import numpy as np

from ase_aff.data.checks.finding import GROUP, WIDESPREAD, Finding, name_frames
from ase_aff.data.dataset import Dataset, Stack
from ase_aff.wording import counted

# In eV/Å: above what integration grids and solvent cavities leave. A torque is taken over an arm of 1 Å.
_NOISE, _GROSS_NOISE = 0.1, 0.2
# As shares of the norm of a frame's forces, since that noise grows with them.
_DOUBTFUL, _GROSS = 0.06, 0.15
# In Å, as a radius of gyration. Beyond it, the same noise on each atom makes more torque.
_COMPACT = 2.0
# Net force over torque, in 1/Å. Rotating the forces leaves their sum at zero, and other faults do not.
_PURE_TORQUE = 0.1


def check_balance(*stacks: Stack) -> Iterator[Finding]:
    data = Dataset(*stacks)
    net, torque, imbalance, size = map(np.concatenate, zip(*map(_measures, stacks), strict=True))
    wrong = np.flatnonzero(imbalance > np.maximum(_NOISE, _DOUBTFUL * size))
    if not len(wrong):
        return
    wrong = wrong[np.argsort(-imbalance[wrong])]
    zeroed = np.flatnonzero(~data.take(wrong).stacks[0].forces.any(axis=(0, 2)))
    if np.median(net[wrong]) < _PURE_TORQUE * np.median(torque[wrong]):
        what = f"a net torque of about {np.median(torque[wrong]):.2g} eV"
        advice = (
            "Forces and geometry are probably in different orientations, or of different frames or atom "
            "orders. Take both from one job's output, or stop the program reorienting the molecule."
        )
    else:
        what = f"a net force of about {np.median(net[wrong]):.2g} eV/Å"
        advice = (
            f"The force on atom {zeroed[0]} is exactly zero, as if a constraint had been applied: store the "
            "raw forces, from get_forces(apply_constraint=False)."
            if len(zeroed)
            else "Look for a wrong or partial gradient, an external field, or columns that are not forces."
        )
    gross = (imbalance > np.maximum(_GROSS_NOISE, _GROSS * size)).sum()
    yield Finding(
        bool(gross >= max(GROUP, WIDESPREAD * len(data))),
        f"There is {what} in {counted(len(wrong), 'frame')} of {len(data)}, where an isolated system has "
        f"none: {name_frames(data.origins, wrong)}. {advice}",
    )


def _measures(data: Stack) -> tuple[np.ndarray, ...]:
    """Each frame's net force and torque, the larger of the two in eV/Å, and the norm of its forces."""
    arms = data.positions - data.positions.mean(axis=1, keepdims=True)
    net = np.linalg.norm(data.forces.sum(axis=1), axis=1)
    torque = np.linalg.norm(np.cross(arms, data.forces).sum(axis=1), axis=1) * (data.pbc is None)
    arm = max(1.0, np.sqrt(np.square(arms).sum(axis=2).mean()) / _COMPACT)
    return net, torque, np.maximum(net, torque / arm), np.linalg.norm(data.forces, axis=(1, 2))
