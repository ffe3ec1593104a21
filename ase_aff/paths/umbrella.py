"""The free energy along a coordinate, by umbrella sampling.

The windows run as one batch of replicas. A short pilot shows where neighbours fail to overlap, and stiffer
windows are put there. MBAR (Shirts and Chodera, 2008) then gives every sample its unbiased weight.
"""

from dataclasses import dataclass

import numpy as np
from ase import units
from scipy.special import logsumexp, softmax

from ase_aff.errors import AFFError
from ase_aff.models.prediction import is_unsure
from ase_aff.models.system import System
from ase_aff.progress import Progress
from ase_aff.sampling.coordinates import Coordinate, Restraint
from ase_aff.sampling.replicas import Replicas, pace_of

LEAST_OVERLAP = 0.03  # between neighbouring windows: the usual rule for MBAR's overlap matrix
_WINDOWS, _MOST_WINDOWS = 24, 200
_PILOTS, _PILOT_PS = 8, 0.5  # the most pilot runs, and the length of each
_WIDEST_SPACING = 2.0  # between neighbours' means, in their standard deviations
_TIMESTEP_FS = 1.0
_STEPS_BETWEEN_SAMPLES, _SAMPLES_BETWEEN_CHECKS = 5, 4
_RESTART_FACTOR = 3  # a replica goes back beyond this many times the threshold
_BLOCKS = 8  # of time, left out in turn for the error bars
_BINS = (48, 160)  # the fewest and the most; one is about as wide as a window
_UNVISITED = 2  # standard deviations beyond a window's furthest sample


@dataclass(frozen=True, eq=False)
class FreeEnergy:
    """The potential of mean force, −kT ln P(s), at B values of the coordinate s. Energies are in eV.

    An error is one standard deviation of the sampling, by a jackknife over blocks of time. It leaves out
    the model's own error, and any slow motion across the coordinate that the run was too short to show.

    Attributes:
        temperature_K: That of the windows, in K.
        coordinate: (B,) in Å or degrees.
        energy: (B,) in eV above the reactant's well; NaN where there was no sample.
        error: (B,) in eV, relative to that well.
        unsure: (B,) the share of the samples there that the model was unsure of.
        barrier, barrier_error: The highest point between the wells, above the reactant's, in eV.
        reaction_energy, reaction_energy_error: The product's well above the reactant's, in eV.
        n_windows: How many umbrella windows ran.
        least_overlap: The smallest overlap of neighbouring windows, as a share of its samples. Below 0.03
            the two sides are not tied together well.
    """

    temperature_K: float
    coordinate: np.ndarray
    energy: np.ndarray
    error: np.ndarray
    unsure: np.ndarray
    barrier: float
    barrier_error: float
    reaction_energy: float
    reaction_energy_error: float
    n_windows: int
    least_overlap: float


@dataclass(frozen=True, eq=False)
class _Run:
    """T samples of each of W windows."""

    values: np.ndarray  # (T, W)
    unsure: np.ndarray  # (T, W)
    last: np.ndarray  # (W, N, 3)
    worst: dict[int, tuple[float, np.ndarray]]  # by window: the most uncertain of any unsure frames


def free_energy(
    system: System,
    coordinate: Coordinate,
    path: np.ndarray,
    landmarks: tuple[float, float, float],
    temperature_K: float,
    time_ps: float,
    rng: np.random.Generator,
    progress: Progress,
    is_relaxed: bool = True,
) -> tuple[FreeEnergy, list[np.ndarray]]:
    """Sample over a coordinate's span, each window starting from the nearest geometry of a path (P, N, 3).

    landmarks: the coordinate at the reactant, the top and the product of that path.
    is_relaxed: whether its geometries are, so that their forces show the slope along it.
    Also returns the positions (N, 3) of a few frames that the model was unsure of.
    """
    kT, (low, high) = units.kB * temperature_K, coordinate.limits
    centres = np.linspace(low, high, _WINDOWS, endpoint=not coordinate.is_full_turn)
    stiffness = np.full(_WINDOWS, kT / (0.6 * (centres[1] - centres[0])) ** 2)
    along = coordinate.values(path)

    def starts(values: np.ndarray) -> np.ndarray:
        return path[np.abs(coordinate.difference(values[:, None], along)).argmin(axis=1)]

    # Each centre leads by as much as the path's own slope will pull its window back.
    slopes = _slopes(system, coordinate, starts(centres)) if is_relaxed else np.zeros(_WINDOWS)
    stiffness = np.maximum(stiffness, np.abs(slopes).max() / (3 * (centres[1] - centres[0])))
    _check_warm_enough(high - low, stiffness[0], temperature_K)
    windows, positions = Restraint(coordinate, centres + slopes / stiffness, stiffness), starts(centres)
    for pilot in range(_PILOTS):
        progress("Placing windows", pilot, _PILOTS)
        run = _sample(system, windows, positions, temperature_K, _PILOT_PS, rng, lambda *_: None)
        positions, added = run.last, _gap_fillers(windows, run.values[len(run.values) // 3 :])
        if not len(added):
            break
        if len(positions) + len(added) > _MOST_WINDOWS:
            raise AFFError(
                f"Even {_MOST_WINDOWS} umbrella windows would not overlap at {temperature_K:g} K. Take a "
                "higher temperature; or leave it out, and see whether the model knows the path."
            )
        windows = Restraint(
            coordinate, np.r_[windows.centres, added[:, 1]], np.r_[windows.stiffness, added[:, 2]]
        )
        positions = np.concatenate([positions, starts(added[:, 0])])
    progress("Placing windows", _PILOTS, _PILOTS)
    run = _sample(system, windows, positions, temperature_K, 1.1 * time_ps, rng, progress)
    kept = slice(len(run.values) // 11, None)  # the first tenth lets the newest windows settle
    result = _analyse(windows, run.values[kept], run.unsure[kept], landmarks, temperature_K, is_relaxed)
    return result, [frame for _, frame in run.worst.values()]


def _check_warm_enough(length: float, stiffness: float, temperature_K: float) -> None:
    """A window is as wide as the root of the temperature, so a cold run needs ever more of them."""
    needed = length / (_WIDEST_SPACING * np.sqrt(units.kB * temperature_K / stiffness))
    if needed > _MOST_WINDOWS:
        coldest = np.ceil(temperature_K * (needed / _MOST_WINDOWS) ** 2)
        raise AFFError(
            f"A free energy at {temperature_K:g} K would need about {needed:.0f} umbrella windows, and the "
            f"most is {_MOST_WINDOWS}. Take {coldest:.0f} K or more, or leave out the temperature: so cold, "
            "the classical free energy is the energy along the path."
        )


def _slopes(system: System, coordinate: Coordinate, positions: np.ndarray) -> np.ndarray:
    """The energy's slope (n,) along the coordinate, at geometries on a path."""
    gradients = coordinate.evaluate(positions)[1] * system.free[:, None]
    forces = system.predict(positions).forces
    return -(forces * gradients).sum(axis=(1, 2)) / np.square(gradients).sum(axis=(1, 2))


def _sample(
    system: System,
    windows: Restraint,
    positions: np.ndarray,
    temperature_K: float,
    time_ps: float,
    rng: np.random.Generator,
    progress: Progress,
) -> _Run:
    timestep_fs = _timestep_fs(system, windows, positions)
    replicas = Replicas(
        system,
        positions,
        temperature_K=temperature_K,
        timestep_fs=timestep_fs,
        rng=rng,
        restraints=[windows],
    )
    steps_per_check = _STEPS_BETWEEN_SAMPLES * _SAMPLES_BETWEEN_CHECKS
    checks = max(_BLOCKS + 2, round(1000 * time_ps / timestep_fs / steps_per_check))
    values, unsure, worst = [], [], dict[int, tuple[float, np.ndarray]]()
    for check in range(checks):
        progress("Umbrella sampling", check, checks)
        recent = []
        for sample in range(_SAMPLES_BETWEEN_CHECKS, 0, -1):
            replicas.run(_STEPS_BETWEEN_SAMPLES, uncertainty=sample == 1)
            recent.append(windows.coordinate.values(replicas.positions))
        sigmas = replicas.prediction.largest_uncertainty
        flagged = replicas.prediction.is_unsure(system.threshold)
        lost = is_unsure(sigmas, False, _RESTART_FACTOR * system.threshold)
        for row in np.flatnonzero(flagged & ~lost).tolist():
            if sigmas[row] > worst.get(row, (0.0,))[0]:
                worst[row] = sigmas[row], replicas.positions[row].copy()
        # Going back is a rejected move, which keeps a window within what the model knows.
        replicas.guard(lost)
        values += [np.where(lost, windows.coordinate.values(replicas.positions), one) for one in recent]
        unsure += [flagged] * len(recent)
        for row in np.flatnonzero(lost).tolist():
            worst.setdefault(row, (0.0, replicas.positions[row].copy()))
    progress("Umbrella sampling", checks, checks)
    return _Run(np.array(values), np.array(unsure), replicas.positions, worst)


def _timestep_fs(system: System, windows: Restraint, positions: np.ndarray) -> float:
    """The heavy atoms of a cell take longer steps, if the stiffest window allows it."""
    if not system.is_periodic:
        return _TIMESTEP_FS
    gradients = windows.coordinate.evaluate(positions)[1]
    squares = windows.stiffness * (np.square(gradients).sum(axis=2) @ (1 / system.atoms.get_masses()))
    period_fs = 2 * np.pi / np.sqrt(squares.max()) / units.fs
    return float(np.clip(period_fs / 10, _TIMESTEP_FS, pace_of(system.atoms) * _TIMESTEP_FS))


def _gap_fillers(windows: Restraint, values: np.ndarray) -> np.ndarray:
    """Rows of (place, centre, stiffness) for a new window between any neighbours too far apart."""
    coordinate = windows.coordinate
    offsets = coordinate.difference(values, windows.centres)
    means, widths = windows.centres + offsets.mean(axis=0), offsets.std(axis=0)
    slopes = -windows.stiffness * offsets.mean(axis=0)
    order = np.argsort(means % (2 * np.pi) if coordinate.is_full_turn else means)
    pairs = zip(order, np.roll(order, -1) if coordinate.is_full_turn else order[1:], strict=False)
    rows = []
    for first, second in pairs:
        gap = means[second] - means[first]
        if coordinate.is_full_turn:
            gap %= 2 * np.pi
        if gap > _WIDEST_SPACING * (widths[first] + widths[second]) / 2:
            # A gap is where the free energy curves down, and the new window must be stiffer than that.
            curvature = (slopes[second] - slopes[first]) / gap
            stiffness = max(windows.stiffness[[first, second]].mean(), -3 * curvature)
            middle = means[first] + gap / 2
            rows.append((middle, middle + slopes[[first, second]].mean() / stiffness, stiffness))
    return np.array(rows)


def _analyse(
    windows: Restraint,
    values: np.ndarray,
    unsure: np.ndarray,
    landmarks: tuple[float, float, float],
    temperature_K: float,
    is_relaxed: bool = True,
) -> FreeEnergy:
    """With no relaxed path to show that there is a barrier or a second well, one that is not found is NaN."""
    coordinate, kT = windows.coordinate, units.kB * temperature_K
    shifts = coordinate.difference(values, windows.centres)
    means, widths = windows.centres + shifts.mean(axis=0), shifts.std(axis=0)
    low, high = coordinate.limits
    edges = np.linspace(low, high, int(np.clip((high - low) / np.median(widths), *_BINS)) + 1)
    middles = (edges[1:] + edges[:-1]) / 2
    biases = windows.stiffness * coordinate.difference(values[:, :, None], windows.centres) ** 2 / 2 / kT
    # Beside a sharp barrier a window may have a second well that it never visited, and must not speak for.
    reaches = np.abs(shifts - shifts.mean(axis=0)).max(axis=0) + _UNVISITED * widths + 1e-9
    biases[np.abs(coordinate.difference(values[:, :, None], means)) > reaches] = np.inf
    offsets = _window_free_energies(biases.reshape(-1, values.shape[1]), np.zeros(values.shape[1]))

    def profile(times: np.ndarray) -> np.ndarray:
        own = biases[times].reshape(-1, values.shape[1])
        log_weights = -logsumexp(_window_free_energies(own, offsets) - own, axis=1)
        bins = np.digitize(values[times].ravel(), edges)
        sums = [
            logsumexp(log_weights[bins == index]) if (bins == index).any() else np.nan
            for index in range(1, len(edges))
        ]
        return -kT * np.array(sums)

    times = np.arange(len(values))
    whole = profile(times)
    reactant, top, product = _extremes(coordinate, middles, whole, landmarks)
    partial = np.array([profile(np.delete(times, block)) for block in np.array_split(times, _BLOCKS)])
    errors = np.sqrt(_BLOCKS - 1) * (partial - partial[:, [reactant]]).std(axis=0)
    whole -= whole[reactant]
    counts = np.histogram(values, edges)[0]
    unsure_counts = np.histogram(values, edges, weights=unsure.astype(float))[0]
    places = (means - low) % (2 * np.pi) if coordinate.is_full_turn else means
    return FreeEnergy(
        temperature_K,
        coordinate.scale * middles,
        whole,
        errors,
        unsure_counts / np.maximum(counts, 1),
        float(whole[top]) if is_relaxed or reactant != top != product else np.nan,
        float(errors[top]),
        float(whole[product]) if is_relaxed or reactant != product else np.nan,
        float(errors[product]),
        values.shape[1],
        _least_overlap(softmax(offsets - biases, axis=2), places),
    )


def _window_free_energies(biases: np.ndarray, start: np.ndarray) -> np.ndarray:
    """MBAR's f (W,) in kT, by Newton's method, from each sample's bias (samples, W) in every window."""
    offsets, each = start.copy(), len(biases) / biases.shape[1]
    for _ in range(200):
        weights = softmax(offsets - biases, axis=1)
        totals = weights.sum(axis=0)
        if np.abs(totals / each - 1).max() < 1e-8:
            break
        curvature = np.diag(totals * (1 + 1e-9) + 1e-9) - weights.T @ weights
        step = np.linalg.solve(curvature, each - totals)
        # Far from the solution, neighbours may move by little against each other but all together by much.
        coupled = curvature < -1e-3 * each
        strain = np.abs(step[:, None] - step)[coupled].max(initial=0)
        offsets += (step - step.mean()) / max(1, strain, np.abs(step).max() / 20)
    return offsets


def _least_overlap(weights: np.ndarray, places: np.ndarray) -> float:
    """Across the weakest cut between windows, given each one's claim (T, W, W) on each sample."""
    order = np.argsort(places)
    flat = weights.reshape(-1, len(order))[:, order]
    overlap = flat.T @ flat / len(weights)
    return float(min(overlap[:cut, cut:].sum() for cut in range(1, len(order))))


def _extremes(
    coordinate: Coordinate, middles: np.ndarray, energy: np.ndarray, landmarks: tuple[float, float, float]
) -> tuple[int, int, int]:
    """The bins of the reactant's well, the top and the product's well, found from those of the path."""
    known = np.flatnonzero(np.isfinite(energy))
    reactant, top, product = (
        int(np.abs(coordinate.difference(middles[known], value)).argmin()) for value in landmarks
    )

    def downhill(index: int) -> int:
        while True:
            near = np.arange(index - 2, index + 3)
            near = near % len(known) if coordinate.is_full_turn else near.clip(0, len(known) - 1)
            lowest = int(near[energy[known[near]].argmin()])
            if energy[known[lowest]] == energy[known[index]]:
                return index
            index = lowest

    reactant, product = downhill(reactant), downhill(product)
    between = np.arange(min(reactant, product), max(reactant, product) + 1)
    if coordinate.is_full_turn and top not in between:
        between = np.setdiff1d(np.arange(len(known)), between[1:-1])
    return int(known[reactant]), int(known[between[energy[known[between]].argmax()]]), int(known[product])
