"""Print labelled frames in the layout of a Q-Chem AIMD output, for trying things without Q-Chem."""

from ase.units import Bohr, Hartree

RULE = " " + "-" * 64 + "\n"
FAREWELL = "        *  Thank you very much for using Q-Chem.  Have a nice day.  *\n" + RULE


def job_text(frames, **rem):
    return header_text(**rem) + "".join(map(step_text, frames)) + FAREWELL


def header_text(charge=0, multiplicity=1, **rem):
    settings = "".join(f"{key} {value}\n" for key, value in {"jobtype": "aimd", **rem}.items())
    molecule = f"$molecule\n{charge} {multiplicity}\n$end\n"
    return f"{'Welcome to Q-Chem':>35}\n{RULE}User input:\n{RULE}{molecule}$rem\n{settings}$end\n{RULE}"


def step_text(atoms):
    return geometry_text(atoms) + energy_text(atoms) + gradient_text(atoms)


def geometry_text(atoms):
    rows = "".join(
        f"{atom.index + 1:5}      {atom.symbol:2}{atom.x:17.10f}{atom.y:17.10f}{atom.z:17.10f}\n"
        for atom in atoms
    )
    heading = "             Standard Nuclear Orientation (Angstroms)\n    I     Atom     X     Y     Z\n"
    return f"{RULE}{heading}{RULE}{rows}{RULE}"


def energy_text(atoms):
    energy = atoms.get_potential_energy() / Hartree
    return (
        f"    9{energy:19.10f}      1.00e-09  Convergence criterion met\n"
        f" Total energy in the final basis set = {energy:19.10f}\n"
    )


def gradient_text(atoms, title="Gradient of SCF Energy"):
    gradient = -atoms.get_forces() * Bohr / Hartree
    lines = [f" {title}"]
    for first in range(0, len(atoms), 6):
        block = gradient[first : first + 6]
        lines.append(" " + "".join(f"{first + column + 1:12}" for column in range(len(block))))
        lines += [
            f"{axis + 1:5}" + "".join(f"{value:12.7f}" for value in block[:, axis]) for axis in range(3)
        ]
    return "\n".join([*lines, " Gradient time:  CPU 0.10 s  wall 0.10 s\n"])
