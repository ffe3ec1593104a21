"""Labelled frames in the layouts of Gaussian, ORCA and others, cut down to what their readers look at."""

from ase.units import Bohr, Hartree

RULE = " " + "-" * 69 + "\n"
GAUSSIAN_END = " Normal termination of Gaussian 16 at Mon Jan  1 00:00:00 2024.\n"
ORCA_END = "      ****ORCA TERMINATED NORMALLY****\n"


def hartree(atoms):
    return f"{atoms.get_potential_energy() / Hartree:.12f}"


def gradient(atoms):
    return -atoms.get_forces() * Bohr / Hartree


def rows(layout, atoms, *tables):
    """`layout` has i from 0, n from 1, the symbol s, the atomic number z and the numbers v."""
    values = ["".join(f"{x:16.9f}" for table in tables for x in table[i]) for i in range(len(atoms))]
    return "".join(
        layout.format(i=i, n=i + 1, s=atom.symbol, z=atom.number, v=values[i]) + "\n"
        for i, atom in enumerate(atoms)
    )


def gaussian_head(route, state=(0, 1), echo=""):
    wrapped = "".join(f" {route[start : start + 70]}\n" for start in range(0, len(route), 70))
    banner = " Entering Link 1 = C:\\G16W\\l1.exe\n Gaussian 16:  EM64W-G16RevC.01\n"
    return f"{banner}{RULE}{wrapped}{RULE} Charge = {state[0]:2} Multiplicity = {state[1]}\n{echo}"


def gaussian_geometry(atoms, orientation="Input"):
    table = rows("{n:7}{z:11}           0{v}", atoms, atoms.positions)
    heading = " Center     Atomic      Atomic    Coordinates (Angstroms)\n Number     Number  Type  X  Y  Z\n"
    return f"  {orientation} orientation:\n{RULE}{heading}{RULE}{table}{RULE} Standard basis: 6-31G(d)\n"


def gaussian_scf(atoms, method="RB3LYP"):
    return f" SCF Done:  E({method}) =  {hartree(atoms)}     A.U. after    9 cycles\n"


def gaussian_forces(atoms):
    heading = " Center     Atomic     Forces (Hartrees/Bohr)\n Number     Number    X    Y    Z\n"
    return f"{RULE}{heading}{RULE}{rows('{n:7}{z:9}{v}', atoms, -gradient(atoms))}{RULE}"


def gaussian_step(atoms, method="RB3LYP"):
    turned = atoms.copy()
    turned.rotate(70, "x")
    geometries = gaussian_geometry(atoms) + gaussian_geometry(turned, "Standard")
    return geometries + gaussian_scf(atoms, method) + gaussian_forces(atoms)


def gaussian(frames, route="#p b3lyp/6-31g(d) opt", state=(0, 1), method="RB3LYP"):
    steps = "".join(gaussian_step(atoms, method) for atoms in frames)
    return gaussian_head(route, state) + steps + gaussian_geometry(frames[-1]) + GAUSSIAN_END


def orca_head(text):
    echo = "".join(f"|{number:3}> {line}\n" for number, line in enumerate(text.splitlines(), start=1))
    return f"\n      * O   R   C   A *\n{RULE}INPUT FILE\n{echo}{RULE}"


def orca_energy(atoms):
    table = rows("  {s}{v}", atoms, atoms.positions)
    energy = f"FINAL SINGLE POINT ENERGY  {hartree(atoms)}\n"
    return f"CARTESIAN COORDINATES (ANGSTROEM)\n{RULE}{table}\n{energy}"


def orca_step(atoms):
    table = rows("{n:4}   {s}   :{v}", atoms, gradient(atoms))
    return f"{orca_energy(atoms)}CARTESIAN GRADIENT\n{RULE}{table}\n"


def orca(frames, text="! B3LYP def2-SVP Opt\n* xyz 0 1"):
    return orca_head(text) + "".join(map(orca_step, frames)) + orca_energy(frames[0]) + ORCA_END


def nwchem(frames):
    steps = (
        f" Total DFT energy = 0.0\n Total DFT energy = {hartree(atoms)}\n DFT ENERGY GRADIENTS\n"
        f" atom coordinates gradient\n"
        f"{rows('{n:4} {s}{v}', atoms, atoms.positions / Bohr, gradient(atoms))}{RULE}"
        for atoms in frames
    )
    banner = " Northwest Computational Chemistry Package (NWChem) 7.0\n NWChem Input Module\n"
    return f"{banner}{''.join(steps)} NWChem Input Module\n Total DFT energy = 1.0\n Total times  cpu: 1s\n"


def gamess(frames):
    steps = (
        f" COORDINATES OF ALL ATOMS ARE (ANGS)\n{rows(' {s} {z}.0{v}', atoms, atoms.positions)}"
        f" FINAL RHF ENERGY IS -1.0 AFTER 9 ITERATIONS\n NSERCH=  0   ENERGY= {hartree(atoms)}\n"
        f" GRADIENT (HARTREE/BOHR)\n{rows('{n:4} {s} {z}.0{v}', atoms, gradient(atoms))}"
        for atoms in frames
    )
    banner = " *  GAMESS VERSION = 30 SEP 2018  *\n $CONTRL OPTIONS\n SCFTYP=RHF  MPLEVL=   2\n"
    return f"{banner}{''.join(steps)} EXECUTION OF GAMESS TERMINATED NORMALLY\n"


def turbomole(frames):
    steps = (
        f" cycle = 1  SCF energy = {hartree(atoms)} |dE/dxyz| = 0.1\n"
        + rows("{v} {s}", atoms, atoms.positions / Bohr)
        + rows("{v}", atoms, gradient(atoms))
        for atoms in frames
    )
    return f"$grad\n{''.join(steps)}$end\n"


def engrad(frames):
    (atoms,) = frames
    column = "".join(f"{value:20.12f}\n" for value in gradient(atoms).ravel())
    return (
        f"#\n# Number of atoms\n#\n {len(atoms)}\n#\n# The current total energy in Eh\n#\n {hartree(atoms)}\n"
        f"#\n# The current gradient in Eh/bohr\n#\n{column}"
        f"#\n# The atomic numbers and current coordinates in Bohr\n#\n"
        f"{rows('{z:4}{v}', atoms, atoms.positions / Bohr)}"
    )


def fchk(frames):
    (atoms,) = frames
    n = len(atoms)
    return (
        f"Title\nForce     RB3LYP      6-31G(d)\nNumber of atoms    I    {n}\n"
        f"Charge   I   0\nMultiplicity   I   1\n"
        f"Atomic numbers   I   N=  {n}\n{rows(' {z}', atoms)}"
        f"Current cartesian coordinates   R   N=  {3 * n}\n{rows('{v}', atoms, atoms.positions / Bohr)}"
        f"Total Energy   R   {hartree(atoms)}\n"
        f"Cartesian Gradient   R   N=  {3 * n}\n{rows('{v}', atoms, gradient(atoms))}"
    )
