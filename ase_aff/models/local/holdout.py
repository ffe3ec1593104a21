"""Which frames a fit leaves out: a fair sample of them all, with no near copy left in."""

import numpy as np

from ase_aff.data.dataset import Dataset, Stack
from ase_aff.data.selection import joined_blocks, spanning_tree
from ase_aff.models.local.examples import Example

_SHARE = 0.1
# Å: the root mean square way between the atoms of near copies. Fingerprints cannot tell, since all the frames
# of a large cell at one temperature have much the same.
_NEAR = 0.1


def split(
    data: Dataset, examples: list[Example], rng: np.random.Generator
) -> tuple[list[Example], list[Example]]:
    """The frames to fit, in a random order, and those to hold out."""
    starts, links = np.cumsum([0, *map(len, data.stacks)]), []
    for start, stack in zip(starts, data.stacks, strict=False):
        links += [(way, start + a, start + b) for way, a, b in spanning_tree(_places(stack)) if way < _NEAR]
    blocks = joined_blocks(len(examples), links, 0.0)
    strengths = np.array([np.mean([examples[index].typical_force for index in block]) for block in blocks])
    # A lone atom cannot be told from other frames, and a perfect crystal's forces test nothing.
    telling = np.flatnonzero(strengths > 1e-4) if (strengths > 1e-4).sum() > 1 else np.arange(len(blocks))
    ranked = telling[np.argsort(strengths[telling], kind="stable")]
    count = min(max(round(_SHARE * len(ranked)), 2), len(ranked) // 2)
    from_cold_to_hot = (rng.uniform() + np.arange(count)) * len(ranked) / count
    chosen = ranked[from_cold_to_hot.astype(int)]
    held_out = np.concatenate([blocks[index] for index in chosen])
    fitted = rng.permutation(np.setdiff1d(np.arange(len(examples)), held_out))
    return [examples[index] for index in fitted], [examples[index] for index in held_out]


def _places(stack: Stack) -> np.ndarray:
    """Points (M, D) that lie about as far apart as the frames' atoms do, in whichever images those are."""
    if stack.cells is None or stack.pbc is None:
        places = stack.positions
    else:
        vectors = stack.cells[:, stack.pbc]
        fractions = stack.positions @ np.linalg.pinv(vectors)
        radii, angles = np.linalg.norm(vectors, axis=2)[:, None] / (2 * np.pi), 2 * np.pi * fractions
        places = np.dstack(
            [stack.positions - fractions @ vectors, radii * np.cos(angles), radii * np.sin(angles)]
        )
    return places.reshape(len(stack), -1) / np.sqrt(len(stack.numbers))
