"""Run docs/reaction-tutorial.md, and compare its barrier with that of PySCF's own stationary points.

Those come from PySCF's gradients and Hessian alone: the saddle from a rough guess, not from the model's.
"""

from contextlib import chdir

import numpy as np
from ase import Atoms, units
from pyscf import dft, gto

import ase_aff
from ase_aff.geometry.geometries import rigid_motions
from benchmarks.common import result_file
from tests.test_manual import follow

SADDLE_GUESS = Atoms("COH2", [[0, 0, 0], [1.31, 0, 0], [0.78, 1.03, 0], [-0.47, -1.02, 0]])


def stationary(atoms: Atoms) -> tuple[float, int]:
    """The energy in eV at the nearest stationary point, by Newton's method, and its unstable modes."""
    positions = atoms.get_positions()
    for step in range(30):
        molecule = gto.M(atom=list(zip(atoms.symbols, positions, strict=True)), basis="def2-svp", verbose=0)
        solver = dft.RKS(molecule, xc="pbe").run(conv_tol=1e-10)
        gradient = (
            solver.nuc_grad_method().set(grid_response=True).kernel().ravel() * units.Hartree / units.Bohr
        )
        if step % 5 == 0:
            hessian = (
                solver.Hessian().kernel().swapaxes(1, 2).reshape(positions.size, -1)
                * units.Hartree
                / units.Bohr**2
            )
        internal = np.linalg.qr(rigid_motions(np.ones(len(atoms)), positions), mode="complete")[0][:, 6:]
        projected = internal.T @ hessian @ internal
        if np.abs(gradient).max() < 2e-3:
            return solver.e_tot * units.Hartree, int((np.linalg.eigvalsh(projected) < 0).sum())
        move = -internal @ np.linalg.solve(projected, internal.T @ gradient)
        positions += (move * min(1, 0.1 / np.abs(move).max())).reshape(-1, 3)
    raise RuntimeError("Newton's method did not converge.")


if __name__ == "__main__":
    folder = result_file("reaction_tutorial")
    folder.mkdir(exist_ok=True)
    with chdir(folder):
        names = follow("docs/reaction-tutorial.md")
        ours = ase_aff.profile("run/model.aff", names["reactant"], product=names["product"])
        guided = ase_aff.learn(
            names["reactant"], "pyscf", product=names["product"], guide="xtb", labels=40, directory="guided"
        ).model
        with_guide = ase_aff.profile(guided, names["reactant"], product=names["product"])
    energies, unstable = zip(
        *map(stationary, (names["reactant"], SADDLE_GUESS, names["product"])), strict=True
    )
    print(f"\nPySCF's points have {unstable} unstable modes. In meV:")
    print(f"barrier: PySCF {1000 * (energies[1] - energies[0]):.1f}, the model {1000 * ours.barrier:.1f}")
    print(f"barrier from 40 labels and xTB as the guide: {1000 * with_guide.barrier:.1f}")
    print(
        f"reaction energy: PySCF {1000 * (energies[2] - energies[0]):.1f}, the model "
        f"{1000 * ours.reaction_energy:.1f}"
    )
