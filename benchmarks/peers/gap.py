"""GAP on sparse SOAP, through quippy's `gap_fit`."""

import subprocess
from pathlib import Path
from tempfile import TemporaryDirectory

import ase.io
import numpy as np
import quippy
from ase import Atoms
from quippy.potential import Potential

from benchmarks.peers.search import Peer


def _fit(frames, cutoff, atom_sigma, force_sigma, n_sparse):
    """With a pair term beside the SOAP one, as is usual."""
    pairs = f"distance_2b cutoff={cutoff} covariance_type=ard_se delta=2 theta_uniform=1 n_sparse=20"
    soap = (
        f"soap cutoff={cutoff} atom_sigma={atom_sigma} n_max=6 l_max=4 covariance_type=dot_product zeta=4 "
        f"delta=1 n_sparse={n_sparse}"
    )
    with TemporaryDirectory() as folder:
        ase.io.write(Path(folder, "frames.xyz"), [_boxed(atoms) for atoms in frames])
        command = [
            Path(quippy.__file__).with_name("gap_fit"),
            "atoms_filename=frames.xyz",
            f"gap={{{pairs} sparse_method=uniform : {soap} sparse_method=cur_points}}",
            f"default_sigma={{{force_sigma / 30} {force_sigma} 0 0}}",
            "energy_parameter_name=label_energy",
            "force_parameter_name=label_forces",
            "e0_method=average",
            "sparse_jitter=1e-10",
            "sparse_separate_file=F",
            "do_copy_at_file=F",
            "rnd_seed=1",
            "gp_file=gap.xml",
        ]
        subprocess.run(command, cwd=folder, check=True, capture_output=True)
        return Potential(param_filename=str(Path(folder, "gap.xml"))), list


def _boxed(atoms):
    boxed = Atoms(atoms.numbers, atoms.positions, cell=50 * np.eye(3), pbc=True)
    boxed.info["label_energy"], boxed.arrays["label_forces"] = (
        atoms.get_potential_energy(),
        atoms.get_forces(),
    )
    return boxed


PEERS = {
    "GAP": Peer(
        _fit,
        {
            "cutoff": (2.5, 3.0, 4.0),
            "atom_sigma": (0.3, 0.5, 0.7),
            "force_sigma": (0.005, 0.025, 0.1),
            "n_sparse": (250, 500, 1000),
        },
    )
}
