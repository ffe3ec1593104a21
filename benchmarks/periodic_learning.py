"""`learn` on a crystal, a liquid and a surface, each against its reference, ASE's EMT.

    python -m benchmarks.periodic_learning [copper large melt hop kills] [--seed 0] [--work FOLDER]

Beside each learnt model stands one of as many labels, taken evenly from EMT's own dynamics. Runs and EMT's
trajectories are kept in the work folder, so that an interrupted benchmark resumes.
"""

import argparse
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import ase.io
import numpy as np
from ase import Atoms, units
from ase.build import add_adsorbate, bulk, fcc111
from ase.calculators.calculator import Calculator
from ase.calculators.emt import EMT
from ase.constraints import FixAtoms
from ase.filters import FrechetCellFilter
from ase.mep import NEB
from ase.optimize import BFGS
from ase.phonons import Phonons

import ase_aff
from ase_aff.data.labels import Labels
from ase_aff.dynamics.thermal import start_dynamics
from ase_aff.geometry.neighbours import neighbours
from benchmarks.common import result_file, write_table

Make = Callable[[], Calculator]
Row = list[object]
TEST_SEED = 1000
MELT = [(2000, 8), (1500, 12), (1200, 2), (900, 2), (600, 2), (300, 2)]  # K and ps; the second is the liquid
FRAMES_PER_PS = 10


def copper(repeats: int) -> Atoms:
    return bulk("Cu", a=3.6, cubic=True).repeat(repeats)


def oxygen_on_platinum(site: str) -> Atoms:
    slab = fcc111("Pt", (3, 3, 3), a=3.92, vacuum=7, periodic=True)
    add_adsorbate(slab, "O", 1.3, site)
    slab.constraints, slab.info = FixAtoms(range(18)), {}
    return slab


def dynamics(start: Atoms, make: Make, stages: list[tuple[float, float]], seed: int) -> list[Atoms]:
    """Labelled frames of a run through these temperatures and times: NPT, unless atoms are fixed."""
    atoms, rng, frames = start.copy(), np.random.default_rng(seed), []
    atoms.calc = make()
    ensemble, timestep_fs = ("nvt", 2.5) if atoms.constraints else ("npt", 5.0)
    for temperature_K, time_ps in stages:
        settings = {"temperature_K": temperature_K, "timestep_fs": timestep_fs, "friction_per_ps": 2.0}
        run = start_dynamics(atoms, rng=rng, ensemble=ensemble, keep_momenta=bool(frames), **settings)
        for _ in range(round(time_ps * FRAMES_PER_PS)):
            run.run(round(1000 / FRAMES_PER_PS / timestep_fs))
            labels = atoms.get_potential_energy(), atoms.get_forces(apply_constraint=False)
            frame = Atoms(atoms.numbers, atoms.positions, cell=atoms.cell, pbc=atoms.pbc)
            frames.append(Labels(*labels, stress=atoms.get_stress()).attach(frame))
    return frames


class Benchmark:
    """Each case yields rows of a quantity: by EMT, by `learn`, and by even labels."""

    def __init__(self, work: Path, seed: int) -> None:
        self.work, self.seed = work, seed

    def by_emt(self, start: Atoms, stages: list[tuple[float, float]], seed: int) -> list[Atoms]:
        path = self.work / f"emt-{start.get_chemical_formula()}-{stages[0][0]}-{len(stages)}-{seed}.traj"
        if not path.exists():
            ase.io.write(path, dynamics(start, EMT, stages, seed))
        return ase.io.read(path, ":")

    def models(self, name: str, start: Atoms, temperature_K: float, labels: int) -> list[ase_aff.Model]:
        """The learnt one, and that of even labels."""
        folder, path = self.work / f"{name}-{self.seed}", self.work / f"{name}-{self.seed}-even.aff"
        learnt = ase_aff.learn(
            start, EMT, directory=folder, labels=labels, temperature_K=temperature_K, seed=self.seed
        )
        if not path.exists():
            frames = self.by_emt(start, [(temperature_K, 16)], self.seed)
            ase_aff.train(frames[:: len(frames) // labels], seed=self.seed).save(path)
        return [learnt.model, ase_aff.load(path)]

    def copper(self) -> Iterator[Row]:
        models = self.models("copper", copper(2), 900, 40)
        exact, *found = (static_properties(make) for make in makers(models))
        for name in ("lattice constant, Å", "C11, GPa", "C12, GPa", "C44, GPa"):
            yield [name, f"{exact[name]:.5g}", *(f"{one[name] / exact[name] - 1:+.3%}" for one in found)]
        errors = (np.abs(one["phonons"] / exact["phonons"] - 1).max() for one in found)
        yield ["largest error of a phonon", "", *(f"{error:.2%}" for error in errors)]
        runs = [self.by_emt, *(partial(run_with, model) for model in models)]
        exact, *found = map(thermal_expansion, runs)
        yield ["expansion, 300 to 900 K", f"{exact:.3%}", *(f"{one / exact - 1:+.1%}" for one in found)]
        yield from force_errors(models, self.by_emt(copper(3), [(900, 12)], TEST_SEED)[20:])

    def large(self) -> Iterator[Row]:
        models = self.models("copper", copper(2), 900, 40)
        frames = run_with(models[0], copper(8), [(900, 20)], TEST_SEED)[19::20]
        for frame in frames:
            Labels(forces=EMT().get_forces(frame)).attach(frame)
        yield from force_errors(models, frames)

    def melt(self) -> Iterator[Row]:
        models = self.models("melt", copper(2), MELT[0][0], 80)
        first, second = (self.by_emt(copper(3), MELT, TEST_SEED + index) for index in range(2))
        runs = [second, *(run_with(model, copper(3), MELT, TEST_SEED + 2) for model in models)]
        liquid = slice(FRAMES_PER_PS * (MELT[0][1] + 2), FRAMES_PER_PS * (MELT[0][1] + MELT[1][1]))
        gaps = [radial_distribution(run[liquid]) - radial_distribution(first[liquid]) for run in runs]
        yield ["g(r) less an EMT run's, RMS", *(f"{np.sqrt(np.mean(gap**2)):.4f}" for gap in gaps)]
        yield ["the liquid's motion in 10 ps, Å", *(f"{wandering(run[liquid]):.1f}" for run in runs)]
        yield ["least distance, Å", *(f"{min(distances(one).min() for one in run):.2f}" for run in runs)]
        yield ["last volume, Å³/atom", *(f"{run[-1].get_volume() / len(run[-1]):.2f}" for run in runs)]
        yield from force_errors(models, first[::4])

    def hop(self) -> Iterator[Row]:
        start = relaxed(oxygen_on_platinum("fcc"), EMT)
        models = self.models("hop", start.copy(), 600, 80)
        yield ["barrier, meV", *(f"{1000 * barrier(make):.1f}" for make in makers(models))]
        yield from force_errors(models, self.by_emt(start, [(600, 4)], TEST_SEED))

    def driven_hop(self) -> Iterator[Row]:
        """The same by `--coordinate` and `profile`: the oxygen leaves one of its three neighbours."""
        start, end = (relaxed(oxygen_on_platinum(site), EMT) for site in ("fcc", "hcp"))
        before, after = (one.get_distances(-1, range(27), mic=True) for one in (start, end))
        left = max(before.argsort()[:3], key=lambda atom: after[atom])
        along = f"distance {left} 27 from {before[left] - 0.1:.1f} to {after[left] + 0.1:.1f}"
        folder = self.work / f"driven-hop-{self.seed}"
        learnt = ase_aff.learn(
            start.copy(), EMT, coordinates=along, directory=folder, labels=80, seed=self.seed
        )
        found = ase_aff.profile(learnt.model, start, coordinate=along)
        yield ["barrier, meV", f"{1000 * barrier(EMT):.1f}", f"{1000 * found.barrier:.1f}", ""]

    def kills(self) -> Iterator[Row]:
        folder, rng = self.work / "kills", np.random.default_rng(self.seed)
        shutil.rmtree(folder, ignore_errors=True)
        folder.mkdir()
        copper(2).write(folder / "POSCAR")
        command = [
            sys.executable,
            "-m",
            "ase_aff",
            "learn",
            "POSCAR",
            "--labels",
            "40",
            "--temperature",
            "900",
        ]
        command += ["--reference", f"{Path(__file__).resolve()}:with_diary", "-q"]
        n_kills, log = 0, folder / "run/run.log"
        for begun, seconds in enumerate([*rng.uniform(0, 8, 10), None]):
            with subprocess.Popen(command, cwd=folder, stdout=subprocess.DEVNULL) as run:
                while run.poll() is None and not (
                    log.exists() and log.read_text().count("Reference:") > begun
                ):
                    time.sleep(0.05)  # or most kills would fall among the imports
                try:
                    run.wait(seconds)
                except subprocess.TimeoutExpired:
                    run.kill()
                    n_kills += 1
        paid = (folder / "diary").read_text().split()
        kept = [repr(float(one.get_potential_energy())) for one in ase.io.read(folder / "run/labels.db", ":")]
        yield ["kills", "", n_kills, ""]
        yield [
            "labels kept, lost, paid twice",
            "",
            f"{len(kept)}, {len({*paid} - {*kept})}, {len(paid) - len({*paid})}",
            "",
        ]


def with_diary() -> Calculator:
    """EMT that takes its time, and notes the energy of every call that ends."""
    diary = Path("diary").resolve()

    class Slow(EMT):
        def calculate(self, *arguments: object) -> None:
            time.sleep(0.7)
            super().calculate(*arguments)
            with diary.open("a") as file:
                file.write(f"{float(self.results['energy'])!r}\n")

    return Slow()


def makers(models: list[ase_aff.Model]) -> list[Make]:
    return [EMT, *(partial(ase_aff.AFFCalculator, model) for model in models)]


def run_with(model: ase_aff.Model, start: Atoms, stages: list[tuple[float, float]], seed: int) -> list[Atoms]:
    return dynamics(start, partial(ase_aff.AFFCalculator, model, uncertainty=False), stages, seed)


def relaxed(atoms: Atoms, make: Make) -> Atoms:
    atoms.calc = make()
    BFGS(atoms if atoms.constraints else FrechetCellFilter(atoms), logfile=None).run(1e-4, 300)
    return atoms


def static_properties(make: Make) -> dict:
    """Of copper, each at this calculator's own lattice constant."""
    atoms = relaxed(copper(1), make)
    cell, stresses = atoms.cell.array.copy(), []
    for strain in (0.002, -0.002):
        atoms.set_cell(cell @ [[1 + strain, 0, 0], [0, 1, strain / 2], [0, strain / 2, 1]], scale_atoms=True)
        stresses.append(atoms.get_stress())
    c11, c12, _, c44, *_ = (stresses[0] - stresses[1]) / 0.004 / units.GPa
    primitive = bulk("Cu", a=cell[0, 0])
    with tempfile.TemporaryDirectory() as folder:
        # Force constants reach twice the cutoff, and a smaller supercell would spoil the longest waves.
        phonons = Phonons(primitive, make(), supercell=(12, 12, 12), name=folder)
        phonons.run()
        phonons.read()
    points = primitive.cell.bandpath("GXWKGL", npoints=60).kpts
    energies = phonons.band_structure(points[points.any(axis=1)], verbose=False)
    constants = {"lattice constant, Å": cell[0, 0], "C11, GPa": c11, "C12, GPa": c12, "C44, GPa": c44}
    return constants | {"phonons": energies}


def thermal_expansion(run: Callable[..., list[Atoms]]) -> float:
    """Of the lattice constant. All runs share their random numbers, so that most of the noise cancels."""
    cold, hot = (
        np.mean([frame.get_volume() for frame in run(copper(3), [(temperature_K, 12)], TEST_SEED)[20:]])
        for temperature_K in (300, 900)
    )
    return (hot / cold) ** (1 / 3) - 1


def force_errors(models: list[ase_aff.Model], frames: list[Atoms]) -> Iterator[Row]:
    predictions = [model.predict(frames) for model in models]
    errors = [np.abs(one.forces - [frame.get_forces() for frame in frames]) for one in predictions]
    covered = (error < 1.96 * one.forces_uncertainty for error, one in zip(errors, predictions, strict=True))
    unsure = (
        one.is_unsure(model.validation.threshold) for model, one in zip(models, predictions, strict=True)
    )
    yield ["force MAE, meV/Å", "", *(f"{1000 * error.mean():.2f}" for error in errors)]
    yield ["largest force error, meV/Å", "", *(f"{1000 * error.max():.0f}" for error in errors)]
    yield ["forces covered", "", *(f"{one.mean():.1%}" for one in covered)]
    yield ["frames flagged", "", *(f"{one.mean():.0%}" for one in unsure)]


def distances(frame: Atoms) -> np.ndarray:
    return neighbours(frame.positions, frame.cell.array, frame.pbc, 6.0).distances


def radial_distribution(frames: list[Atoms]) -> np.ndarray:
    edges = np.linspace(2, 6, 41)
    counts = [np.histogram(distances(one), edges)[0] * one.get_volume() / len(one) ** 2 for one in frames]
    return np.mean(counts, axis=0) / (4 / 3 * np.pi * np.diff(edges**3))


def wandering(frames: list[Atoms]) -> float:
    """The RMS displacement from the first frame to the last, which tells a liquid from a hot crystal."""
    moves = frames[-1].positions - frames[0].positions
    return float(np.sqrt(moves.var(axis=0).sum()))


def barrier(make: Make) -> float:
    """From the fcc hollow to the hcp hollow beside it, by a climbing image."""
    first, last = relaxed(oxygen_on_platinum("fcc"), make), relaxed(oxygen_on_platinum("hcp"), make)
    band = NEB([first, *(first.copy() for _ in range(3)), last], climb=True, method="improvedtangent")
    band.interpolate(apply_constraint=True)
    for image in band.images:
        image.calc = make()
    BFGS(band, logfile=None).run(2e-3, 300)
    return max(image.get_potential_energy() for image in band.images) - first.get_potential_energy()


def main() -> None:
    cases = ["copper", "large", "melt", "hop", "driven_hop", "kills"]
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("cases", nargs="*", default=cases, help=", ".join(cases))
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--work", type=Path, default=result_file("periodic_learning"))
    args = parser.parse_args()
    args.work.mkdir(exist_ok=True)
    benchmark = Benchmark(args.work, args.seed)
    rows = [[case, *row] for case in args.cases for row in getattr(benchmark, case)()]
    write_table("periodic_learning", ["case", "quantity", "EMT", "learn", "even labels"], rows)


if __name__ == "__main__":
    main()
