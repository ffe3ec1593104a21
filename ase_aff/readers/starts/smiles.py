"""A geometry from a SMILES, by RDKit."""

import warnings
from typing import Any

from ase import Atoms

from ase_aff.errors import AFFError, AFFWarning
from ase_aff.geometry.electrons import ElectronicState, set_guess
from ase_aff.readers.elements import atoms_of
from ase_aff.readers.limits import MAX_ATOMS_IN_MOLECULE, check_atoms

ORIGIN = "the SMILES "  # how the origin of such a geometry begins


def atoms_from_smiles(smiles: str) -> Atoms:
    """A low conformer with all its hydrogens, its isotopes, its charge and, as a guess, the high spin."""
    try:
        from rdkit import Chem, rdBase
    except ImportError as error:
        raise AFFError(
            f"A SMILES needs RDKit, which cannot be imported ({error}). "
            "Install it with: pip install 'ase-aff[rdkit]'"
        ) from error
    from ase_aff.readers.starts.embedding import in_a_row

    origin = ORIGIN + smiles
    with rdBase.BlockLogs():
        try:
            molecule = _parsed(smiles, origin)
            positions = in_a_row(molecule)
        except (ValueError, RuntimeError) as error:  # the second is how RDKit's own checks fail
            raise AFFError(f"Cannot build {origin}: {str(error).strip()}. Or give a 3D file.") from None
        if _has_isomers(molecule):
            warnings.warn(
                f"The stereochemistry of {origin} is left open, so one isomer was chosen, and a model is for "
                "that one. Choose with @, / and \\.",
                AFFWarning,
                stacklevel=2,
            )
    nuclei = [
        (one.GetAtomicNum(), one.GetMass() if one.GetIsotope() else None) for one in molecule.GetAtoms()
    ]
    atoms = atoms_of(nuclei, positions - positions.mean(axis=0))
    atoms.info.update(origin=origin, charge=Chem.GetFormalCharge(molecule))
    # A SMILES does not say how spins are coupled, and for a metal RDKit counts only the electrons' parity.
    unpaired = sum(atom.GetNumRadicalElectrons() for atom in molecule.GetAtoms())
    return set_guess(atoms, ElectronicState(spin=unpaired or None))


def _parsed(smiles: str, origin: str) -> Any:
    """RDKit's molecule, with its hydrogens."""
    from rdkit import Chem

    from ase_aff.readers.starts.cumulenes import keep_marks

    # RDKit would take all after a space for a name.
    parsed = Chem.MolFromSmiles(smiles.strip(), sanitize=False) if len(smiles.split()) == 1 else None
    if parsed is None or any(atom.GetAtomicNum() == 0 for atom in parsed.GetAtoms()):
        raise AFFError(f"{smiles!r} is not the SMILES of a molecule. Write it like 'CC(=O)O', in quotes.")
    if (molecule := Chem.MolFromSmiles(smiles.strip())) is None:
        causes = [problem.Message().strip() for problem in Chem.DetectChemistryProblems(parsed)]
        raise ValueError(f"{next(iter(causes), 'RDKit rejects it')}. Correct it")
    keep_marks(parsed, molecule)
    molecule = Chem.AddHs(molecule)
    check_atoms(molecule.GetNumAtoms(), origin, MAX_ATOMS_IN_MOLECULE)
    return molecule


def _has_isomers(molecule: Any) -> bool:
    from rdkit import Chem

    from ase_aff.readers.starts.cumulenes import cumulenes_in
    from ase_aff.readers.starts.polyhedra import has_isomers

    return (
        any(cumulene.is_open for cumulene in cumulenes_in(molecule))
        or any(map(has_isomers, molecule.GetAtoms()))
        or any(
            one.specified == Chem.StereoSpecified.Unspecified
            and one.type in (Chem.StereoType.Atom_Tetrahedral, Chem.StereoType.Bond_Double)
            for one in Chem.FindPotentialStereo(molecule)
        )
    )
