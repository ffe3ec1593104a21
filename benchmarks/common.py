"""What the benchmark scripts share. Run one from the top folder with `python -m benchmarks.NAME`."""

import os
import resource
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path

from ase import Atoms

import ase_aff

TOP = Path(__file__).resolve().parents[1]
DATA = Path(os.environ.get("ASE_AFF_DATA", TOP.parent / "shared" / "data"))
RESULTS = TOP / "benchmarks" / "results"
RMD17 = ("aspirin", "benzene", "ethanol", "malonaldehyde", "naphthalene", "uracil")


def data_file(name: str) -> Path:
    if not (DATA / name).exists():
        sys.exit(f"{DATA / name} is missing. Set ASE_AFF_DATA to the folder that holds the data sets.")
    return DATA / name


def frames_of(name: str) -> list[Atoms]:
    return ase_aff.read_frames(data_file(name))


def result_file(name: str) -> Path:
    RESULTS.mkdir(exist_ok=True)
    return RESULTS / name


def peak_memory_gb() -> float:
    """The most memory that this process has held."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        1e9 if sys.platform == "darwin" else 1e9 / 1024
    )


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
