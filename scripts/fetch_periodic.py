"""Fetch the periodic sets that can be made from public files, into the folder that ASE_AFF_DATA names.

They are converted on the way, so each is checked by sums over its frames and not by its bytes.
"""

import argparse
import gzip
import json
import sys
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path
from urllib.request import urlopen

import ase.io
import numpy as np
from ase import Atoms, units

from ase_aff import AFFError, read_frames
from ase_aff.data.labels import Labels, labels_of
from ase_aff.files import atomic_write
from scripts import data_sets

_ZUO = "materialsvirtuallab/mlearn/10c427a5/data"
_WATER = "deepmodeling/deepmd-kit/bc902daf747d93c5d7314338d287fd2dd0a7e32c/examples/water/data"
_WATER_SETS = {
    "data_0": ["set.000"],
    "data_1": ["set.000", "set.001"],
    "data_2": ["set.000"],
    "data_3": ["set.000"],
}
Get = Callable[[str], bytes]


def zuo(get: Get, element: str, part: str) -> list[Atoms]:
    frames = []
    for entry in json.loads(get(f"{_ZUO}/{element}/{'training' if part == 'train' else part}.json")):
        structure, outputs = entry["structure"], entry["outputs"]
        positions = [site["xyz"] for site in structure["sites"]]
        atoms = Atoms([element] * len(positions), positions, cell=structure["lattice"]["matrix"], pbc=True)
        atoms.info["config_type"] = entry["group"]
        # In kbar, positive under compression, and in two orders: xy is followed by yz, or else by xz.
        yz_first = element == "Li" or (element, entry["group"]) == ("Si", "Elastic")
        pressure = np.array(outputs["virial_stress"])[[0, 1, 2, 4, 5, 3] if yz_first else [0, 1, 2, 5, 4, 3]]
        labels = Labels(outputs["energy"], np.array(outputs["forces"]), stress=-pressure * units.GPa / 10)
        frames.append(labels.attach(atoms))
    return frames


def water(get: Get, part: str) -> list[Atoms]:
    frames = []
    for system in ("data_0", "data_1", "data_2") if part == "train" else ("data_3",):
        arrays = [
            f"{one}/{name}.npy" for one in _WATER_SETS[system] for name in ("box", "coord", "energy", "force")
        ]
        with tempfile.TemporaryDirectory() as folder:
            for name in ("type.raw", "type_map.raw", *arrays):
                Path(folder, name).parent.mkdir(exist_ok=True)
                Path(folder, name).write_bytes(get(f"{_WATER}/{system}/{name}"))
            for atoms in read_frames(folder):
                atoms.info = {"config_type": system}
                frames.append(atoms)
    return frames


def sums(frames: Sequence[Atoms]) -> list[float]:
    """The count of frames, and sums over their energies, forces and stresses that no wrong order keeps."""
    labels = [labels_of(atoms).results for atoms in frames]
    return [
        len(frames),
        sum(one["energy"] for one in labels),
        sum(np.abs(one["forces"]).sum() for one in labels),
        sum(one["stress"] @ np.arange(1, 7) for one in labels if "stress" in one),
    ]


def fetch(host: str) -> list[str]:
    """Try every set that is missing, and return the names of those that could not be had."""

    def get(address: str) -> bytes:
        with urlopen(f"{host.rstrip('/')}/{address}", timeout=60) as response:
            return response.read()

    failed = []
    for name, expected in data_sets.CONVERTED.items():
        if (path := data_sets.DATA / name).exists():
            continue
        *system, part = path.name.removesuffix(".xyz.gz").split("_")
        try:
            frames = zuo(get, system[1], part) if system[0] == "zuo" else water(get, part)
            if not np.allclose(sums(frames), expected, rtol=1e-7, atol=1e-4):
                raise ValueError("its frames are not those behind the figures")
        except (OSError, ValueError, KeyError, AFFError) as error:
            print(f"Could not fetch {name}: {error}", file=sys.stderr)
            failed.append(name)
            continue
        path.parent.mkdir(parents=True, exist_ok=True)
        with atomic_write(path) as scratch, gzip.open(scratch, "wt") as stream:
            ase.io.write(stream, frames, format="extxyz")
    return failed


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m scripts.fetch_periodic", description=__doc__)
    parser.add_argument("--host", default=data_sets.HOST, help="what serves OWNER/REPOSITORY/COMMIT/PATH")
    failed, total = fetch(parser.parse_args(argv).host), len(data_sets.CONVERTED)
    print(f"{total - len(failed)} of {total} periodic sets are in {data_sets.DATA}.")
    return 1 if failed else 0


if __name__ == "__main__":
    sys.exit(main())
