"""How alike two geometries of a molecule are, whatever their numbering."""

import numpy as np

_DIMENSIONS = 96  # of a fingerprint; a random projection to this many keeps distances to about 7%


def freedoms(n_atoms: int) -> int:
    """The internal degrees of freedom."""
    return max(3 * n_atoms - 6, 1)


def fingerprints(positions: np.ndarray) -> np.ndarray:
    """A vector per frame that rigid motions and any renumbering of the atoms leave unchanged."""
    if not len(positions):
        return np.zeros((0, 0))
    n_atoms = positions.shape[1]
    size = n_atoms * (n_atoms - 1)
    if size <= _DIMENSIONS:
        projection = np.eye(size)
    else:
        projection = np.random.default_rng(0).normal(size=(size, _DIMENSIONS)) / np.sqrt(_DIMENSIONS)
    parts = []
    for chunk in np.array_split(positions, min(len(positions), 1 + len(positions) * size // 500_000)):
        distances = np.linalg.norm(chunk[:, :, None] - chunk[:, None], axis=-1)
        # Each atom's distances in rising order, then each rank's values in rising order.
        ranked = np.sort(np.sort(distances, axis=2)[:, :, 1:], axis=1)
        # The logarithm lets slow, wide motions count beside the fast stretching of bonds.
        parts.append(np.log(np.maximum(ranked, 0.1)).reshape(len(chunk), size) @ projection)
    points = np.concatenate(parts)
    return points - points.mean(axis=0)
