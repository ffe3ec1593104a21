"""Choosing frames to train on, and frames to hold out together, by their fingerprints (n, D)."""

import numpy as np
from scipy.cluster.hierarchy import DisjointSet

_MIN_BLOCKS = 3


def diverse_subset(
    points: np.ndarray, n: int, rng: np.random.Generator, preferred: np.ndarray | None = None
) -> np.ndarray:
    """The sorted indices of `n` frames that spread over all of them, or first over the `preferred` (n,).

    Each is drawn with a weight that grows with its distance from those already drawn, as in k-means++.
    That skips copies and finds rare conformers, without filling the set with extremes.
    """
    if preferred is not None:
        first, rest = np.flatnonzero(preferred), np.flatnonzero(~preferred)
        first = first[diverse_subset(points[first], n, rng)]
        return np.union1d(first, rest[diverse_subset(points[rest], n - len(first), rng)])
    if n >= len(points):
        return np.arange(len(points))
    norms = np.square(points).sum(axis=1)
    gaps = np.full(len(points), 4 * norms.max())
    free = np.ones(len(points), dtype=bool)
    for _ in range(n):
        weights = free * (np.square(gaps) + 1e-100)
        drawn = rng.choice(len(points), p=weights / weights.sum())
        free[drawn] = False
        gaps = np.minimum(gaps, norms + norms[drawn] - 2 * (points @ points[drawn]))
    return np.flatnonzero(~free)


def validation_blocks(points: np.ndarray, freedoms: int) -> list[np.ndarray]:
    """Split the frames into groups to hold out whole, so that few leave a near copy in the fit.

    Independent frames stand alone. Repeats stay together, and a dense trajectory, in order or shuffled,
    is cut into runs. There are at least three blocks, given three frames.
    """
    count = len(points)
    if count <= _MIN_BLOCKS:
        return [np.array([index]) for index in range(count)]
    spacing = independent_spacing(points, freedoms)
    # With few degrees of freedom, independent frames often fall close together by chance.
    near = min(0.65, 0.05 ** (1 / freedoms)) * spacing
    links = [link for link in spanning_tree(points) if link[0] <= near + 1e-7]
    return joined_blocks(count, links + _time_links(points), 1e-3 * spacing + 1e-7)


def joined_blocks(count: int, links: list[tuple[float, int, int]], repeat: float) -> list[np.ndarray]:
    """Runs of frames along the (length, a, b) links. Only a link within `repeat` may overfill one."""
    # Long enough that most of a run is far from its ends, short enough to leave a model worth testing.
    longest = max(2, min(count // 5, 25), count // 20)
    blocks = DisjointSet(range(count))
    for length, a, b in sorted(links):
        fits = blocks.subset_size(a) + blocks.subset_size(b) <= longest
        if (fits or length <= repeat) and blocks.n_subsets > _MIN_BLOCKS:
            blocks.merge(a, b)
    # A scrap left between two full runs would be tested right beside its neighbours.
    for _, a, b in sorted(links):
        is_scrap = min(blocks.subset_size(a), blocks.subset_size(b)) <= longest // 3
        if is_scrap and blocks.n_subsets > _MIN_BLOCKS:
            blocks.merge(a, b)
    return sorted((np.array(sorted(block)) for block in blocks.subsets()), key=lambda block: block[0])


def spanning_tree(points: np.ndarray) -> list[tuple[float, int, int]]:
    """The (length, a, b) links of the minimum spanning tree, by Prim's method in linear memory."""
    norms = np.square(points).sum(axis=1)
    gaps = np.full(len(points), np.inf)
    nearest = np.zeros(len(points), dtype=int)
    outside = np.ones(len(points), dtype=bool)
    links, latest = [], 0
    for _ in range(len(points) - 1):
        outside[latest], gaps[latest] = False, np.inf
        squares = norms + norms[latest] - 2 * (points @ points[latest])
        closer = outside & (squares < gaps)
        gaps[closer], nearest[closer] = squares[closer], latest
        latest = int(gaps.argmin())
        links.append(
            (float(np.linalg.norm(points[latest] - points[nearest[latest]])), int(nearest[latest]), latest)
        )
    return links


def independent_spacing(points: np.ndarray, freedoms: int) -> float:
    """How far apart neighbours would lie if as many frames, with the same spread, were independent."""
    axes = np.linalg.eigh(points.T @ points)[1][:, -freedoms:]
    scrambled = np.random.default_rng(0).permuted(points @ axes, axis=0)
    return float(np.median([length for length, _, _ in spanning_tree(scrambled)])) if freedoms > 1 else 0.0


def _time_links(points: np.ndarray) -> list[tuple[float, int, int]]:
    """Links between consecutive frames, if those are clearly closer than frames a few steps apart."""
    lags = range(1, min(16, len(points) // 2) + 1)
    steps = [np.linalg.norm(points[lag:] - points[:-lag], axis=1) for lag in lags]
    apart = max(np.median(step) for step in steps)
    if np.median(steps[0]) > 0.65 * apart:
        return []
    return [(float(step), index, index + 1) for index, step in enumerate(steps[0]) if step < apart]
