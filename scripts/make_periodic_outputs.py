"""Make the outputs of pw.x and CP2K that the tests read: python -m scripts.make_periodic_outputs"""

import gzip
import os
import re
import shutil
import subprocess
import tempfile
from pathlib import Path
from typing import Any

import ase.io
from ase import Atoms

from scripts.make_nwchem_outputs import SERIAL_MPI

OUTPUTS = Path(__file__).resolve().parents[1] / "tests" / "data" / "periodic"
PSEUDOPOTENTIALS = Path(os.environ.get("ESPRESSO_PSEUDO", "/usr/share/espresso/pseudo"))  # Debian's
# With no symmetry, so that every component of the stress is its own.
ALUMINIUM = Atoms(
    "Al2", [[0.1, 0, 0], [1.5, 1.3, 2.1]], cell=[[2.9, 0.1, 0], [0.3, 2.8, 0.2], [0, -0.1, 4.1]], pbc=True
)
GAS = Atoms(
    "H2He",
    [[0, 0, 0], [0.1, 0.2, 0.8], [2, 2, 2.2]],
    cell=[[4.61234, 0, 0], [0.41234, 4.5, 0], [0.2, 0.31234, 4.7]],
    pbc=True,
)
ESPRESSO_JOBS: dict[str, dict[str, Any]] = {
    "scf": {},
    "narrow": {"degauss": 0.02},
    "denser": {"kpts": (3, 3, 2)},
    "cell": {"calculation": "vc-md", "nstep": 3, "cell_dynamics": "w", "ion_dynamics": "beeman"},
    "unconverged": {"electron_maxstep": 2, "scf_must_converge": False},
}
_CP2K_INPUT = """&GLOBAL; PROJECT {name}; RUN_TYPE {run}; PRINT_LEVEL {level}; &END
&MOTION; &MD; STEPS 2; ENSEMBLE {ensemble}; TEMPERATURE 3000; &BAROSTAT; TIMECON 20; &END; &END
&CELL_OPT; MAX_ITER 2; &END; &PRINT; {files}&END; &END
&FORCE_EVAL; STRESS_TENSOR ANALYTICAL; &PRINT; &FORCES; &END; &STRESS_TENSOR; &END; &END
&DFT; BASIS_SET_FILE_NAME GTH_BASIS_SETS; POTENTIAL_FILE_NAME GTH_POTENTIALS; &MGRID; CUTOFF 60; &END
&XC; &XC_FUNCTIONAL PBE; &END; &END; &END
&SUBSYS; &CELL; {cell}&END; &COORD; {rows}&END
&KIND H; BASIS_SET SZV-GTH; POTENTIAL GTH-PBE-q1; &END
&KIND He; BASIS_SET SZV-GTH; POTENTIAL GTH-PBE-q2; &END; &END; &END
"""
_OF_THE_MACHINE = r"(?m)^.*(PROGRAM \w+ (ON|BY|IN)|compiled on|CPU model|MEMORY\||DBCSR\||/usr/|/tmp/).*\n"
_CP2K_DEFAULTS = {"run": "MD", "level": "MEDIUM", "ensemble": "NVE", "files": ""}
CP2K_JOBS = {
    "point": {"run": "ENERGY_FORCE"},
    "flexible": {"ensemble": "NPE_F", "files": "&FORCES; &END; &CELL; &END; &STRESS; &END; "},
    "isotropic": {"ensemble": "NPE_I"},
    "quiet": {"level": "LOW"},
    "relax": {"run": "CELL_OPT"},
}


def _run(command: list[str], folder: str) -> str:
    environment = os.environ | SERIAL_MPI | {"OMP_NUM_THREADS": "1"}
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True, timeout=300)
    return done.stdout


def run_espresso(atoms: Atoms = ALUMINIUM, kpts: tuple[int, ...] = (2, 2, 2), **settings: Any) -> str:
    """The log of a job on aluminium, by default with smearing so wide that the free energy stands out."""
    usual = {"ecutwfc": 12, "occupations": "smearing", "smearing": "fd", "degauss": 0.05, "conv_thr": 1e-9}
    data = usual | {"tprnfor": True, "tstress": True, "pseudo_dir": ".", "outdir": "."} | settings
    potentials = {"Al": "Al.pz-vbc.UPF"}
    with tempfile.TemporaryDirectory() as folder:
        shutil.copy(PSEUDOPOTENTIALS / potentials["Al"], folder)
        ase.io.write(Path(folder, "job.pwi"), atoms, input_data=data, pseudopotentials=potentials, kpts=kpts)
        return _run(["pw.x", "-in", "job.pwi"], folder)


def run_cp2k(name: str, settings: dict[str, str]) -> dict[str, str]:
    """A job's files by name, less what they say of the machine."""
    cell = "".join(f"{axis} {x} {y} {z}; " for axis, (x, y, z) in zip("ABC", GAS.cell, strict=True))
    rows = "".join(f"{atom.symbol} {atom.x} {atom.y} {atom.z}; " for atom in GAS)
    text = _CP2K_INPUT.format(name=name, cell=cell, rows=rows, **_CP2K_DEFAULTS | settings)
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "job.inp").write_text(text.replace("; ", "\n"))
        files = {f"{name}.out": _run(["cp2k.psmp", "job.inp"], folder)}
        kept = (".xyz", ".cell", ".stress", *[".restart"] * (name == "quiet"))
        files |= {path.name: path.read_text() for path in Path(folder).iterdir() if path.suffix in kept}
    return {file: re.sub(_OF_THE_MACHINE, "", text) for file, text in files.items()}


if __name__ == "__main__":
    outputs = {f"{name}.pwo": run_espresso(**settings) for name, settings in ESPRESSO_JOBS.items()}
    for name, settings in CP2K_JOBS.items():
        outputs |= run_cp2k(name, settings)
    OUTPUTS.mkdir(exist_ok=True)
    for name, text in outputs.items():
        (OUTPUTS / f"{name}.gz").write_bytes(gzip.compress(text.encode(), mtime=0))
