"""Run alanine dipeptide with a model, in a periodic box of classical water, through OpenMM.

Needs pip install 'ase-aff[openmm]', and a model and a geometry of the dipeptide:

    ase-aff learn --smiles "CC(=O)N[C@@H](C)C(=O)NC" --conformers --reference xtb --labels 400 -d run
    python solute_in_water.py run/model.aff run/labels.db@0

Writes the uncertainty to solute.csv, and frames for `ase-aff label` to solute-flagged.xyz.
"""

import argparse
from pathlib import Path

import ase.io
import numpy as np
import openmm
from ase import Atoms
from ase.neighborlist import natural_cutoffs, neighbor_list
from openmm import app, unit
from openmmml import MLPotential

import ase_aff


def dipeptide_topology(atoms):
    """ACE-ALA-NME, found by cutting the two amide bonds; and the order that puts the atoms in it."""
    first, second = neighbor_list("ij", atoms, natural_cutoffs(atoms, mult=1.2))
    bonded = [second[first == atom].tolist() for atom in range(len(atoms))]
    carbonyls = [bonded[atom][0] for atom in np.flatnonzero(atoms.numbers == 8)]
    topology, added = app.Topology(), {}
    chain = topology.addChain()
    # The acetyl group's carbon has a methyl group beside it; each amide's nitrogen begins the next residue.
    start = max(
        carbonyls,
        key=lambda atom: sum(atoms.numbers[far] == 1 for near in bonded[atom] for far in bonded[near]),
    )
    for name in ("ACE", "ALA", "NME"):
        residue, members = topology.addResidue(name, chain), [start]
        for atom in members:
            added[atom] = topology.addAtom(
                f"{atoms.symbols[atom]}{atom}", app.Element.getByAtomicNumber(atoms.numbers[atom]), residue
            )
            for other in (one for one in bonded[atom] if one not in members and one not in added):
                if atom in carbonyls and atoms.numbers[other] == 7:
                    start = other
                else:
                    members.append(other)
    for i, j in zip(first[first < second], second[first < second], strict=True):
        topology.addBond(added[i], added[j])
    return topology, list(added)


def solvated(model, start, box_nm):
    """A simulation whose first atoms are the solute, and the Atoms through which OpenMM calls the model."""
    topology, order = dipeptide_topology(start)
    amber = app.ForceField("amber14-all.xml", "amber14/tip3p.xml")
    box = app.Modeller(topology, [openmm.Vec3(*row) for row in start.positions[order]] * unit.angstrom)
    box.addSolvent(amber, boxSize=openmm.Vec3(box_nm, box_nm, box_nm) * unit.nanometer)
    classical = amber.createSystem(
        box.topology, nonbondedMethod=app.PME, nonbondedCutoff=0.9 * unit.nanometer
    )
    # With pbc=True the calculator gets the box, and can put together a solute that a wall of it cuts.
    solute = Atoms(start.numbers[order], pbc=True, calculator=ase_aff.AFFCalculator(model))
    # The model knows nothing of the images, so Amber's charges must go on acting between them.
    system = MLPotential("ase").createMixedSystem(
        box.topology, classical, range(len(solute)), aseAtoms=solute, mlLongRange=False
    )
    integrator = openmm.LangevinMiddleIntegrator(
        300 * unit.kelvin, 2 / unit.picosecond, 0.5 * unit.femtosecond
    )
    integrator.setRandomNumberSeed(1)
    simulation = app.Simulation(box.topology, system, integrator)
    simulation.context.setPositions(box.positions)
    return simulation, solute


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("model")
    parser.add_argument("start")
    parser.add_argument("--steps", type=int, default=20_000, help="of 0.5 fs")
    parser.add_argument("--box", type=float, default=2.5, help="its edge in nm")
    parser.add_argument("--threshold", type=float, help="in eV/Å; by default the model's own")
    args = parser.parse_args()

    model = ase_aff.load(args.model)
    threshold = args.threshold or model.validation.threshold
    simulation, solute = solvated(model, ase_aff.read_frames(args.start)[-1], args.box)
    simulation.minimizeEnergy(maxIterations=50)
    simulation.context.setVelocitiesToTemperature(300 * unit.kelvin, 1)
    n_flagged, was_unsure = 0, False
    with Path("solute.csv").open("w") as log:
        log.write("step,force_uncertainty_eV_per_A\n")
        for step in range(10, args.steps + 1, 10):
            simulation.step(10)
            results = solute.calc.results  # of the last forces that OpenMM asked for
            sigma = results["forces_uncertainty"].max()
            log.write(f"{step},{sigma:.4g}\n")
            is_unsure = sigma > threshold or results["touches_wall"]
            if is_unsure and not was_unsure:  # one frame for each excursion; `label` takes it out of its box
                frame = solute.copy()
                frame.info |= {"step": step, "uncertainty": sigma}
                ase.io.write("solute-flagged.xyz", frame, append=True)
                n_flagged += 1
            was_unsure = is_unsure
    print(f"{simulation.topology.getNumAtoms()} atoms ran {args.steps} steps. Flagged frames: {n_flagged}")


if __name__ == "__main__":
    main()
