"""How often the label checks raise a false alarm on the labels of `learn`, and how often they catch a fault.

    python -m benchmarks.label_checks runs/*/ --faults

Every prefix of each run's labels is checked, as `train run/labels.db` would have had the run stopped there.
It exits with 1 if any raises an error or a warning.
"""

import argparse
import sys
import warnings
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
from ase import units

from ase_aff import AFFError, AFFWarning, read_frames
from ase_aff.data.checks import check_labels
from ase_aff.data.dataset import Stack
from ase_aff.domains.assembly import MIN_FRAMES, build_dataset

FAULTY_SIZES = (20, 40, 100)


def alarm(data: Stack) -> str:
    """What the checks say, starting with "error" or "warning"; or nothing."""
    with warnings.catch_warnings(record=True, action="always", category=AFFWarning) as caught:
        try:
            check_labels(data)
        except AFFError as error:
            return f"error: {error}"
    return f"warning: {caught[0].message}" if caught else ""


def with_faults(data: Stack, rng: np.random.Generator) -> Iterator[tuple[str, Stack]]:
    energies, forces, index = data.energies, data.forces, np.arange(len(data))
    one = index == rng.integers(len(data))
    groups = {
        "one energy": one,
        "every other energy": index % 2,
        "the last third": index >= 2 * len(data) / 3,
    }
    for name, frames in groups.items():
        for shift in (1.5, 5, 100):
            yield f"{name} shifted by {shift} eV", replace(data, energies=energies + shift * frames)
    yield "shuffled energies", replace(data, energies=rng.permutation(energies))
    yield "negated energies", replace(data, energies=-energies)
    yield "energies in hartree", replace(data, energies=energies / units.Hartree)
    yield "gradients", replace(data, forces=-forces)
    yield "one frame of gradients", replace(data, forces=np.where(one[:, None, None], -forces, forces))
    yield "shuffled forces", replace(data, forces=rng.permutation(forces))
    kcal = units.kcal / units.mol
    yield "all in kcal/mol", replace(data, energies=energies / kcal, forces=forces / kcal)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("runs", nargs="+", type=Path, metavar="RUN", help="folders that hold a labels.db")
    parser.add_argument("--faults", action="store_true", help="also plant faults, and count those caught")
    args = parser.parse_args()
    rng, clean, faulty = np.random.default_rng(0), [], defaultdict(list)
    for run in args.runs:
        data = build_dataset(read_frames(run / "labels.db"), reactive=True).only_stack()
        alarms = {size: alarm(data.take(range(size))) for size in range(MIN_FRAMES, len(data) + 1)}
        clean += alarms.values()
        false = [size for size, said in alarms.items() if said]
        first = f", at {false}. The first is the {alarms[false[0]]}" if false else ""
        print(f"{run}: {len(false)} false alarms in {len(alarms)} prefixes{first}", flush=True)
        for size in FAULTY_SIZES if args.faults else ():
            if size <= len(data):
                for name, wrong in with_faults(data.take(range(size)), rng):
                    faulty[name].append(alarm(wrong))
    print("\n| Labels | Sets | Named | Of which errors |\n|---|---|---|---|")
    for name, said in {"sound": clean, **faulty}.items():
        errors = sum(one.startswith("error") for one in said)
        print(f"| {name} | {len(said)} | {sum(map(bool, said))} | {errors} |")
    sys.exit(any(clean))


if __name__ == "__main__":
    main()
