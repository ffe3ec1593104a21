"""The handedness of four-bonded centres.

A centre is stored as its four neighbours, ordered so that their tetrahedron has a positive volume.
The central atom plays no part, so pushing it through a face does not count as an inversion.
"""

import numpy as np

# A tetrahedron with less than this share of a regular one's volume has no handedness to speak of.
FLAT = 0.35


def neighbour_quartets(adjacency: np.ndarray, centres: np.ndarray) -> np.ndarray:
    """The neighbours (C, 4) of the given four-bonded atoms."""
    return np.nonzero(adjacency[centres])[1].reshape(-1, 4)


def signed_volumes(quartets: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """Six times the volume of each tetrahedron, (..., C), for positions (..., N, 3)."""
    corners = positions[..., quartets, :]
    return np.linalg.det(corners[..., 1:, :] - corners[..., :1, :])


def normalised_volume(quartets: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """Each tetrahedron's volume over that of a regular one of its size: 1 for methane, 0 if square."""
    corners = positions[..., quartets, :]
    radius = np.sqrt(corners.var(axis=-2).sum(axis=-1))
    return np.abs(signed_volumes(quartets, positions)) / (16 / 3**1.5 * radius**3)


def mirrored(quartets: np.ndarray) -> np.ndarray:
    return quartets[:, [1, 0, 2, 3]]


def right_handed(quartets: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """The quartets, each ordered to have a positive volume in this frame."""
    return np.where(signed_volumes(quartets, positions)[:, None] < 0, mirrored(quartets), quartets)
