"""Long dynamics on the default model.

python -m benchmarks.stability            every run; about half an hour
python -m benchmarks.stability NAME ...   some of: the rMD17 molecules, hot, drift, temperatures
"""

import sys

import numpy as np
from ase import units
from scipy.spatial.distance import pdist

import ase_aff
from ase_aff.dynamics.thermal import start_dynamics
from benchmarks.common import RMD17, frames_of, write_table

SAMPLE_EVERY = 100
BINS = np.arange(0, 10, 0.05)  # Å


def start(name, n_frames, temperature_K, timestep_fs, ensemble):
    frames = frames_of(f"rmd17/{name}_train.npz")[:n_frames]
    atoms = frames[0].copy()
    atoms.calc = ase_aff.AFFCalculator(ase_aff.train(frames), uncertainty=False)
    rng = np.random.default_rng(0)
    return atoms, start_dynamics(
        atoms, temperature_K=temperature_K, timestep_fs=timestep_fs, rng=rng, ensemble=ensemble
    )


def distance_shares(frames):
    counts = np.histogram([pdist(positions) for positions in frames], BINS)[0]
    return counts / counts.sum()


def langevin(name, n_frames, temperature_K, timestep_fs, picoseconds):
    """Bonds and walls are watched at every step. Distributions differ by the sum of |share - share|."""
    atoms, dynamics = start(name, n_frames, temperature_K, timestep_fs, "nvt")
    reference = np.array([frame.positions for frame in frames_of(f"rmd17/{name}_test.npz")])
    first, second = atoms.calc.model._parts.domain.molecule.bonds.T
    means = np.linalg.norm(reference[:, first] - reference[:, second], axis=-1).mean(axis=0)
    steps = round(1000 * picoseconds / timestep_fs)
    visited, on_wall = np.empty((steps, len(atoms), 3)), 0
    for step in range(steps):
        dynamics.step()
        visited[step] = atoms.positions
        on_wall += atoms.calc.results["touches_wall"]
    furthest = max(
        np.abs(np.linalg.norm(visited[:, i] - visited[:, j], axis=-1) - mean).max()
        for i, j, mean in zip(first, second, means, strict=True)
    )
    from_data = np.abs(distance_shares(visited[::SAMPLE_EVERY]) - distance_shares(reference)).sum()
    between_halves = np.abs(np.subtract(*map(distance_shares, np.array_split(reference, 2)))).sum()
    return [
        name,
        n_frames,
        temperature_K,
        picoseconds,
        furthest,
        f"{on_wall} of {steps}",
        from_data,
        between_halves,
    ]


def drift(timestep_fs=0.5, picoseconds=10):
    """The slope of a line through the total energy."""
    atoms, dynamics = start("aspirin", 250, 500, timestep_fs, "nve")
    energies = np.array(
        [atoms.get_total_energy() for _ in dynamics.irun(round(1000 * picoseconds / timestep_fs))]
    )
    slope = np.polyfit(np.arange(len(energies)) * timestep_fs / 1000, energies - energies[0], 1)[0]
    write_table(
        "drift", ["NVE run", "Drift, meV/atom/ps"], [["aspirin, 250 frames", 1000 * slope / len(atoms)]]
    )


def temperatures():
    """How hot the reference frames are: k T = <|F|²> / <∇²E>, with the Laplacian from a small model."""
    rows = []
    for name in RMD17:
        frames = frames_of(f"rmd17/{name}_test.npz")
        calculator = ase_aff.AFFCalculator(ase_aff.train(frames[:20]))
        laplacian = np.mean([np.trace(calculator.get_hessian(atoms)) for atoms in frames[:50]])
        rows.append(
            [name, np.mean([np.sum(atoms.get_forces() ** 2) for atoms in frames]) / laplacian / units.kB]
        )
    write_table("stability_temperatures", ["Molecule", "The data's temperature, K"], rows)


def main(names):
    runs = {name: (name, 250, 500, 1.0, 300) for name in RMD17} | {"hot": ("aspirin", 50, 800, 0.5, 50)}
    header = [
        "Molecule",
        "Frames",
        "K",
        "ps",
        "Furthest bond, Å",
        "Steps on a wall",
        "Run against data",
        "Half against half",
    ]
    others = {"drift": drift, "temperatures": temperatures}
    for name in names or [*runs, *others]:
        if name in others:
            others[name]()
        else:
            write_table(f"stability_{name}", header, [langevin(*runs[name])])


if __name__ == "__main__":
    main(sys.argv[1:])
