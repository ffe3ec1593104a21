"""Time and memory of reading generated Q-Chem AIMD outputs of 20 MB and 200 MB."""

import argparse
import multiprocessing
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from itertools import cycle
from pathlib import Path

from ase_aff import read_frames
from ase_aff.demo import demo_frames
from benchmarks.common import peak_memory_gb, write_table
from examples.qchem_stand_in import FAREWELL, header_text, step_text

# Most of a real step is SCF rows, orbital energies, charges and moments. This brings aspirin's to 6 kB.
FILLER = (
    "    3    -648.1234567890      1.00e-03\n -0.5432  -0.4321  -0.3210  -0.2109   0.1234   0.2345\n" * 42
)


def generate(path, megabytes):
    steps = cycle([step_text(atoms) + FILLER for atoms in demo_frames()])
    with path.open("w") as output:
        size = output.write(header_text(method="GFN2-xTB"))
        while size < megabytes * 1e6:
            size += output.write(next(steps))
        output.write(FAREWELL)


def measure(path):
    """Frames, CPU seconds, those of a bare pass over the lines, and the growth of peak memory in MB."""
    memory, start = peak_memory_gb(), time.process_time()
    with path.open() as lines:
        for line in lines:
            line.split()
    middle = time.process_time()
    frames = read_frames(path)
    return len(frames), time.process_time() - middle, middle - start, 1000 * (peak_memory_gb() - memory)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sizes", nargs="*", type=float, default=[20.0, 200.0], metavar="MB")
    rows = []
    for megabytes in parser.parse_args().sizes:
        # A new process each time, since peak memory never falls.
        context = multiprocessing.get_context("spawn")
        with tempfile.TemporaryDirectory() as folder, ProcessPoolExecutor(1, context) as pool:
            path = Path(folder, "aimd.out")
            generate(path, megabytes)
            frames, seconds, bare, memory = pool.submit(measure, path).result()
        rows.append([megabytes, frames, seconds, seconds / bare, memory])
    write_table(
        "qchem_reader", ["MB", "Frames", "CPU s", "Over splitting each line", "Added memory, MB"], rows
    )


if __name__ == "__main__":
    main()
