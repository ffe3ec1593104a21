"""What the benchmark scripts share. Run one from the top folder with `python -m benchmarks.NAME`."""

import argparse
import multiprocessing
import resource
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from ase import Atoms

import ase_aff
from scripts.data_sets import DATA, TOP, why_missing

RESULTS = TOP / "benchmarks" / "results"
RMD17 = ("aspirin", "benzene", "ethanol", "malonaldehyde", "naphthalene", "uracil")


def have(*names: str) -> bool:
    """Whether a case's data files are all there. If not, says that it is skipped."""
    reason = next(filter(None, map(why_missing, names)), None)
    if reason:
        print(f"Skipped: {reason}", file=sys.stderr)
    return not reason


def data_file(name: str) -> Path:
    if reason := why_missing(name):
        sys.exit(reason)
    return DATA / name


def frames_of(name: str) -> list[Atoms]:
    unit = "eV" if name.startswith(("levels", "reactions")) else "kcal/mol"  # no archive states its own
    return ase_aff.read_frames(data_file(name), energy_unit=unit if ".npz" in name else None)


def result_file(name: str) -> Path:
    RESULTS.mkdir(exist_ok=True)
    return RESULTS / name


def run_cases(
    description: str, cases: dict[str, tuple[Callable[[str, int, Path], str], Sequence[int]]]
) -> None:
    """Run those named on the command line, or all. Each is `case(name, seed, folder)` and its usual seeds."""
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("cases", nargs="*", metavar="CASE", help=", ".join(cases))
    parser.add_argument("--seeds", type=int, nargs="+")
    parser.add_argument("--keep", type=Path, metavar="FOLDER", help="keep the runs here, or resume them")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        folder = args.keep or Path(scratch)
        folder.mkdir(parents=True, exist_ok=True)
        for name in args.cases or cases:
            case, seeds = cases[name]
            for seed in args.seeds or seeds:
                started = time.process_time()
                report = case(name, seed, folder)
                print(
                    f"{name}, seed {seed}, {time.process_time() - started:.0f} s of CPU: {report}", flush=True
                )


def peak_memory_gb() -> float:
    """The most memory that this process has held."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        1e9 if sys.platform == "darwin" else 1e9 / 1024
    )


def in_new_process(work: Callable, *arguments: object) -> object:
    """Run `work` in a new process, so that it has a peak memory of its own."""
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        return pool.submit(work, *arguments).result()


def timed_training(source: str, n_frames: int) -> tuple[ase_aff.Model, float, float]:
    """The default model of a file's first frames, with the seconds and peak GB that it took."""
    path = result_file(f"{Path(source).stem}_{n_frames}.aff")
    seconds, memory = in_new_process(_train, source, n_frames, path)
    return ase_aff.load(path), seconds, memory


def _train(source: str, n_frames: int, path: Path) -> tuple[float, float]:
    frames = frames_of(source)[:n_frames]
    started = time.perf_counter()
    model = ase_aff.train(frames, max_frames=n_frames)
    seconds = time.perf_counter() - started
    model.save(path)
    return seconds, peak_memory_gb()


def write_table(name: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print a Markdown table and keep it as results/NAME.md."""
    lines = [header, ["---"] * len(header), *rows]
    text = "".join("| " + " | ".join(map(_cell, line)) + " |\n" for line in lines)
    result_file(f"{name}.md").write_text(text)
    print(text)


def _cell(value: object) -> str:
    if isinstance(value, float):
        return f"{value:.3g}" if abs(value) < 100 else f"{value:.0f}"
    return str(value)
