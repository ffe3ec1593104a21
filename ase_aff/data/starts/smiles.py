"""A geometry from a SMILES, by RDKit."""

import warnings
from typing import Any

import numpy as np
from ase import Atoms

from ase_aff.data.elements import atoms_of
from ase_aff.data.limits import check_atoms
from ase_aff.errors import AFFError, AFFWarning

# Not the run's seed, so that a command repeated with any other options starts from the same geometry.
_SEED = 1
_ATOMS_TRIED = 400  # over all the conformers of a molecule, of which there are 10 at most
_PATIENCE_S = 60
_GAP = 2.5  # Å, between the molecules of a cluster


def atoms_from_smiles(smiles: str) -> Atoms:
    """A low conformer with all its hydrogens, its isotopes, its charge and, for radicals, the high spin."""
    try:
        from rdkit import Chem, rdBase
    except ImportError as error:
        raise AFFError(
            f"A SMILES needs RDKit, which cannot be imported ({error}). "
            "Install it with: pip install 'ase-aff[rdkit]'"
        ) from error
    origin = f"the SMILES {smiles}"
    with rdBase.BlockLogs():
        # RDKit would take all after a space for a name.
        parsed = Chem.MolFromSmiles(smiles.strip(), sanitize=False) if len(smiles.split()) == 1 else None
        if parsed is None or any(atom.GetAtomicNum() == 0 for atom in parsed.GetAtoms()):
            raise AFFError(f"{smiles!r} is not the SMILES of a molecule. Write it like 'CC(=O)O', in quotes.")
        if problems := Chem.DetectChemistryProblems(parsed):
            raise AFFError(f"Cannot use {origin}: {problems[0].Message().strip()}. Correct it.")
        molecule = Chem.AddHs(Chem.MolFromSmiles(smiles.strip()))
        check_atoms(molecule.GetNumAtoms(), origin)
        positions = np.zeros((molecule.GetNumAtoms(), 3))
        members: list[tuple[int, ...]] = []
        edge = 0.0
        for index, part in enumerate(Chem.GetMolFrags(molecule, asMols=True, fragsMolAtomMapping=members)):
            own = _embedded(part, origin)
            positions[list(members[index])] = own = own - own[own[:, 0].argmin()] + edge
            edge = own[own[:, 0].argmax()] + [_GAP, 0, 0]
        if any(
            one.specified == Chem.StereoSpecified.Unspecified for one in Chem.FindPotentialStereo(molecule)
        ):
            warnings.warn(
                f"The stereochemistry of {origin} is left open, so one isomer was chosen, and a model is for "
                "that one. Choose with @, / and \\.",
                AFFWarning,
                stacklevel=2,
            )
    atoms = atoms_of(
        [
            (atom.GetAtomicNum(), atom.GetMass() if atom.GetIsotope() else None)
            for atom in molecule.GetAtoms()
        ],
        positions - positions.mean(axis=0),
    )
    atoms.info.update(origin=origin, charge=Chem.GetFormalCharge(molecule))
    if unpaired := sum(atom.GetNumRadicalElectrons() for atom in molecule.GetAtoms()):
        atoms.info["multiplicity"] = unpaired + 1
    return atoms


def _embedded(molecule: Any, origin: str) -> np.ndarray:
    """The positions of the lowest of a few conformers, relaxed by a force field if one covers them."""
    from rdkit.Chem import rdDistGeom
    from rdkit.Chem import rdForceFieldHelpers as fields

    settings: Any = rdDistGeom.ETKDGv3()
    settings.randomSeed, settings.useRandomCoords, settings.timeout = _SEED, True, _PATIENCE_S
    count = int(np.clip(_ATOMS_TRIED // molecule.GetNumAtoms(), 1, 10))
    rdDistGeom.EmbedMultipleConfs(molecule, count, settings)
    if not molecule.GetNumConformers():
        raise AFFError(f"RDKit finds no geometry for {origin}. Check its stereochemistry, or give a file.")
    results = [(0, 0.0)]
    if fields.MMFFHasAllMoleculeParams(molecule):
        results = fields.MMFFOptimizeMoleculeConfs(molecule, maxIters=2000)
    elif fields.UFFHasAllMoleculeParams(molecule):
        results = fields.UFFOptimizeMoleculeConfs(molecule, maxIters=2000)
    return molecule.GetConformers()[int(np.argmin([energy for _, energy in results]))].GetPositions()
