"""Text in the layouts of VASP, which cannot be run here, for frames with energy, forces and stress."""

import numpy as np
from ase import units
from ase.stress import voigt_6_to_full_3x3_stress

SETTINGS = {"ENCUT": 400.0, "NELM": 5, "ISMEAR": 1, "SIGMA": 0.2, "PSTRESS": 10.0}


def _rows(values, form="{}"):
    return "".join(form.format("".join(f"{x:16.8f}" for x in row)) + "\n" for row in values)


def _pressure(atoms):
    return -10 * atoms.get_stress() / units.GPa


def _species(atoms, suffix):
    """Each one's element, count and POTCAR."""
    counts = atoms.symbols.formula.count()
    return [(name, count, f"PAW_PBE {name}{suffix} 06Sep2000") for name, count in counts.items()]


def outcar(frames, kinds=None, title="", suffix="", **settings):
    """Each of `kinds` is "dft", "ml", "failed" or "quiet"."""
    species = _species(frames[0], suffix)
    text = " vasp.6.3.0 20Jan22 complex\n" + 2 * "".join(f" POTCAR:  {name}\n" for *_, name in species)
    text += f" POSCAR: {title}\n   ions per type = {' '.join(str(count) for _, count, _ in species)}\n"
    text += "".join(f"   {tag} = {value}\n" for tag, value in (SETTINGS | settings).items())
    for atoms, kind in zip(frames, kinds or ["dft"] * len(frames), strict=True):
        ml, energy = "ML " * (kind == "ml"), atoms.get_potential_energy()
        if not ml:
            text += (
                f"----- Iteration 1({5 if kind == 'failed' else 4:4}) -----\n  free energy TOTEN = 1.0 eV\n"
            )
        if kind != "quiet":
            pressure = _pressure(atoms)[[0, 1, 2, 5, 3, 4]]
            text += _rows([pressure], "  in kB {}") + _rows([pressure + 3], "  Total+kin. {}")
            text += " direct lattice vectors  reciprocal lattice vectors\n"
            text += _rows(np.hstack([atoms.cell, atoms.cell.reciprocal()]))
            text += f" POSITION  TOTAL-FORCE (eV/Angst) {ml and '(ML)'}\n -----\n"
            text += _rows(np.hstack([atoms.positions, atoms.get_forces()])) + " -----\n"
        text += f"  {ml}FREE ENERGIE OF THE ION-ELECTRON SYSTEM (eV)\n  -----\n"
        text += f"  free  energy {ml} TOTEN  = {energy:.8f} eV\n"
        text += f"  energy  without entropy= {energy + 0.2:.8f}  energy(sigma->0) = {energy + 0.1:.8f}\n"
    return text + " General timing and accounting informations for this job:\n"


def vasprun(frames, kinds=None):
    text = '<?xml version="1.0"?>\n<modeling>\n'
    text += "".join(f' <i name="{tag}"> {value}</i>\n' for tag, value in SETTINGS.items())
    for name, count, title in _species(frames[0], ""):
        text += f" <rc><c> {count}</c><c>{name}</c><c> 1.0</c><c> 1.0</c><c> {title} </c></rc>\n"
    for atoms, kind in zip(frames, kinds or ["dft"] * len(frames), strict=True):
        energy = atoms.get_potential_energy()
        if kind != "ml":
            iteration = f' <scstep>\n <i name="e_fr_energy"> {energy:.8f} </i>\n </scstep>\n'
            text += " <calculation>\n" + iteration * (5 if kind == "failed" else 4)
        arrays = {"basis": atoms.cell, "positions": atoms.get_scaled_positions(wrap=False)}
        if kind != "quiet":
            arrays |= {"forces": atoms.get_forces(), "stress": voigt_6_to_full_3x3_stress(_pressure(atoms))}
        for name, values in arrays.items():
            text += f' <varray name="{name}" >\n{_rows(values, " <v>{} </v>")} </varray>\n'
        text += f' <i name="e_fr_energy"> {energy + units.GPa * atoms.cell.volume:.8f} </i>\n'
    return text + "</modeling>\n"


def ml_ab(frames):
    text = f" 1.0 Version\n*****\n The number of configurations\n-----\n {len(frames)}\n"
    for number, atoms in enumerate(frames, 1):
        pressure = _pressure(atoms)
        sections = {
            "Atom types and atom numbers": "".join(f" {name} {n}\n" for name, n, _ in _species(atoms, "")),
            "Primitive lattice vectors (ang.)": _rows(atoms.cell),
            "Atomic positions (ang.)": _rows(atoms.positions),
            "Total energy (eV)": _rows([[atoms.get_potential_energy()]]),
            "Forces (eV ang.^-1)": _rows(atoms.get_forces()),
            "XX YY ZZ": _rows([pressure[:3]]) + "-----\n XY YZ ZX\n-----\n" + _rows([pressure[[5, 3, 4]]]),
        }
        text += f"*****\n Configuration num. {number}\n"
        text += "".join(f"=====\n {name}\n-----\n{rows}" for name, rows in sections.items())
    return text
