"""Run NWChem on the small jobs whose outputs the tests read: python -m scripts.make_nwchem_outputs"""

import gzip
import os
import re
import subprocess
import tempfile
from pathlib import Path

from ase import Atoms

OUTPUTS = Path(__file__).resolve().parents[1] / "tests" / "data" / "nwchem"
# With no symmetry and away from the origin, so that a wrong axis or origin shows.
WATER = Atoms("OHH", [[1, 2, 3.1], [1.1, 2.8, 2.5], [0.9, 1.2, 2.55]])
# One process that opens no port.
SERIAL_MPI = {"OMPI_MCA_ess_singleton_isolated": "1", "OMPI_MCA_btl": "self", "OMPI_MCA_pml": "ob1"}

_B3LYP = "dft; xc b3lyp; {}end; "
_STATE = "tddft; nroots 2; target {}; notriplet; civecs; grad; root 1; end; end; task tddft gradient"
JOBS = {
    "rhf": "task scf gradient",
    "triplet_uhf": "scf; uhf; triplet; end; task scf gradient",
    "cation_rohf": "charge 1; scf; rohf; doublet; end; task scf gradient",
    "cation_print_low": "charge 1; " + _B3LYP.format("mult 2; print low; ") + "task dft gradient",
    "b3lyp": _B3LYP.format("") + "task dft gradient",
    "d3bj": _B3LYP.format("disp vdw 4; ") + "task dft gradient",
    "smd": "cosmo; do_cosmo_smd true; solvent benzene; end; " + _B3LYP.format("") + "task dft gradient",
    "mp2": "task mp2 gradient",
    "frozen_core": "mp2; freeze atomic; end; task mp2 gradient",
    "scs_mp2": "mp2; scs; end; task mp2 gradient",
    "tddft": _B3LYP.format("") + _STATE.format(1),
    "other_root": _B3LYP.format("") + _STATE.format(2),
    "triples": "task ccsd(t) energy",
    "point_charge": "bq; 1 2 5.5 1; end; task scf gradient",
    "fixed_atom": "set geometry:actlist 2 3; task scf gradient",
    "mcscf": "scf; end; mcscf; active 2; actelec 2; multiplicity 1; end; task mcscf gradient",
}


def run_nwchem(directives: str, atoms: Atoms = WATER) -> str:
    """The output of a job in the STO-3G basis, less what it says of the machine and the list of authors."""
    rows = "".join(f"{atom.symbol} {atom.x:.8f} {atom.y:.8f} {atom.z:.8f}\n" for atom in atoms)
    text = f"geometry nocenter noautosym noautoz\n{rows}end\nbasis\n* library sto-3g\nend\n"
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "job.nw").write_text(text + directives.replace("; ", "\n") + "\n")
        output = subprocess.run(
            ["nwchem", "job.nw"],
            cwd=folder,
            env=os.environ | SERIAL_MPI,
            capture_output=True,
            encoding="utf-8",
            timeout=300,
        ).stdout
    output = re.sub(r"(?s) +ACKNOWLEDGMENT.*?(?= +NWChem Input Module)", "", output)
    return re.sub(r"(?s) +CITATION.*?(?= Total times)", "", output)


if __name__ == "__main__":
    OUTPUTS.mkdir(exist_ok=True)
    for name, directives in JOBS.items():
        (OUTPUTS / f"{name}.out.gz").write_bytes(gzip.compress(run_nwchem(directives).encode(), mtime=0))
