"""Positions for a molecule of RDKit's: distance geometry, and then a force field."""

from collections.abc import Iterator
from itertools import combinations
from typing import Any

import numpy as np
from ase.data import covalent_radii
from rdkit import Chem, DistanceGeometry
from rdkit.Chem import rdDistGeom, rdMolTransforms
from rdkit.Chem import rdForceFieldHelpers as fields
from scipy.linalg import orthogonal_procrustes

from ase_aff.molecule.bonds import bond_ratios, covalent_pairs
from ase_aff.molecule.thresholds import MULTIPLE_BOND
from ase_aff.readers.starts.cumulenes import Cumulene, cumulenes_in
from ase_aff.readers.starts.polyhedra import TAGGED_CORNERS, corners_around, has_its_tag, is_transition_metal

# Not the run's seed, so that a command repeated with any other options starts from the same geometry.
_SEED = 1
_ATOMS_TRIED = 400  # over all the conformers of a molecule, of which there are 10 at most
_PATIENCE_S = 60
_GAP = 2.5  # Å, between the molecules of a cluster
_GAP_IN_RADII = 3  # or more for large atoms, which would be bonded across it
_SLACK = 0.1  # Å, in the distances within a polyhedron
_CONTACT = 2.0  # Å: how near the atoms of two ligands may come before they are relaxed
_TWIST_STIFFNESS = 0.02  # kcal/mol per square degree, about that of a double bond

_Polyhedra = dict[int, dict[int, np.ndarray]]  # by centre and then neighbour, its offset (3,) in Å


def in_a_row(molecule: Any) -> np.ndarray:
    """The positions (N, 3) of its fragments, side by side."""
    members: list[tuple[int, ...]] = []
    parts = Chem.GetMolFrags(molecule, asMols=True, fragsMolAtomMapping=members)
    for metal in filter(is_transition_metal, molecule.GetAtoms()):
        if len(parts) > 2 and metal.GetDegree() < 4:
            raise ValueError(
                f"its molecules would lie in a row, and not around {metal.GetSymbol()}. Write the bonds to "
                "the metal, as in [NH3]->[Ag+]<-[NH3]"
            )
    positions = np.zeros((molecule.GetNumAtoms(), 3))
    numbers = np.array([atom.GetAtomicNum() for atom in molecule.GetAtoms()])
    largest = covalent_radii[numbers[covalent_pairs(numbers).diagonal()]].max(initial=0)  # of the non-metals
    edge, gap = 0.0, max(_GAP, _GAP_IN_RADII * largest)
    for part, indices in zip(parts, members, strict=True):
        own = _embedded(part)
        positions[list(indices)] = own = own - own[own[:, 0].argmin()] + edge
        edge = own[own[:, 0].argmax()] + [gap, 0, 0]
    return positions


def _embedded(molecule: Any) -> np.ndarray:
    """The positions (N, 3) of the lowest of a few conformers. Raises ValueError with the cause."""
    polyhedra, cumulenes = _polyhedra(molecule), cumulenes_in(molecule)
    model = _with_plain_centres(molecule, polyhedra)
    conformers = list(_conformers(molecule, model, polyhedra))
    if not conformers:
        raise ValueError("RDKit finds no geometry for it. Check its stereochemistry")
    if not polyhedra and fields.MMFFHasAllMoleculeParams(model):
        positions = _lowest(model, conformers, polyhedra, cumulenes, "MMFF")
        if _has_its_multiple_bonds(molecule, positions):
            return positions
    if fields.UFFHasAllMoleculeParams(model):
        return _lowest(model, conformers, polyhedra, cumulenes, "UFF")
    if cumulenes:
        raise ValueError("no force field covers it, and so none can twist its allene")
    return conformers[0]


def _polyhedra(molecule: Any) -> _Polyhedra:
    bounds = rdDistGeom.GetMoleculeBoundsMatrix(molecule, doTriangleSmoothing=False)
    lengths = (bounds + bounds.T) / 2
    return {
        atom.GetIdx(): {other: lengths[atom.GetIdx(), other] * corner for other, corner in corners.items()}
        for atom in molecule.GetAtoms()
        if (corners := corners_around(atom))
    }


def _with_plain_centres(molecule: Any, polyhedra: _Polyhedra) -> Any:
    """A copy with zinc at each polyhedron's centre. That is held still, and UFF then covers the rest."""
    model = Chem.Mol(molecule)
    for atom in map(model.GetAtomWithIdx, polyhedra):
        atom.SetAtomicNum(30)
        atom.SetHybridization(Chem.HybridizationType.SP3)
        if atom.GetChiralTag() in TAGGED_CORNERS:  # RDKit does follow a tetrahedral one
            atom.SetChiralTag(Chem.ChiralType.CHI_UNSPECIFIED)
    return model


def _conformers(molecule: Any, model: Any, polyhedra: _Polyhedra) -> Iterator[np.ndarray]:
    settings: Any = rdDistGeom.ETKDGv3()
    settings.randomSeed, settings.useRandomCoords, settings.timeout = _SEED, True, _PATIENCE_S
    count = int(np.clip(_ATOMS_TRIED // model.GetNumAtoms(), 1, 10))
    if polyhedra:
        if not DistanceGeometry.DoTriangleSmoothing(bounds := _bounds(model, polyhedra)):
            return
        settings.SetBoundsMat(bounds)
        settings.useBasicKnowledge = False  # which rejects linear ligands; UFF has that knowledge too
        count = 10  # distances cannot tell a polyhedron from its mirror image
    rdDistGeom.EmbedMultipleConfs(model, count, settings)
    for conformer in model.GetConformers():
        positions, is_as_tagged = conformer.GetPositions(), True
        for centre, offsets in polyhedra.items():
            ideal, around = np.array(list(offsets.values())), list(offsets)
            turned = ideal @ orthogonal_procrustes(ideal, positions[around] - positions[centre])[0]
            positions[around] = positions[centre] + turned
            is_as_tagged &= has_its_tag(
                molecule.GetAtomWithIdx(centre), dict(zip(around, turned, strict=True))
            )
        if is_as_tagged:
            yield positions


def _bounds(model: Any, polyhedra: _Polyhedra) -> np.ndarray:
    """RDKit's limits (N, N) on distances, the upper above the diagonal, with those of the polyhedra."""
    bounds = rdDistGeom.GetMoleculeBoundsMatrix(model, doTriangleSmoothing=False)
    steps = Chem.GetDistanceMatrix(model)
    for centre in polyhedra:
        is_across = (steps[centre, :, None] + steps[centre] == steps) & (steps > 2)
        bounds[np.triu(is_across)], bounds[np.tril(is_across)] = bounds.max() + 100, _CONTACT
    for centre, offsets in polyhedra.items():
        for (a, here), (b, there) in combinations([(centre, np.zeros(3)), *offsets.items()], 2):
            if centre in (a, b) or steps[a, b] > 1:
                distance = np.linalg.norm(here - there)
                bounds[min(a, b), max(a, b)] = distance + _SLACK
                bounds[max(a, b), min(a, b)] = distance - _SLACK
    return bounds


def _lowest(
    model: Any, conformers: list[np.ndarray], polyhedra: _Polyhedra, cumulenes: list[Cumulene], name: str
) -> np.ndarray:
    held = set(polyhedra).union(*polyhedra.values())
    if len(held) == model.GetNumAtoms():
        return conformers[0]
    conformer, relaxed = model.GetConformer(), []
    for positions in conformers:
        conformer.SetPositions(positions)
        if name == "MMFF":
            field = fields.MMFFGetMoleculeForceField(model, fields.MMFFGetMoleculeProperties(model))
            hold = field.MMFFAddTorsionConstraint
        else:
            field = fields.UFFGetMoleculeForceField(model)
            hold = field.UFFAddTorsionConstraint
        for index in held:
            field.AddFixedPoint(index)
        for torsion, twists, _ in cumulenes:
            now = rdMolTransforms.GetDihedralDeg(conformer, *torsion)
            twist = max(twists, key=lambda one: np.cos(np.radians(one - now)))
            hold(*torsion, False, twist - 1, twist + 1, _TWIST_STIFFNESS)
        field.Initialize()
        field.Minimize(maxIts=2000)
        relaxed.append((field.CalcEnergy(), conformer.GetPositions()))
    return min(relaxed, key=lambda result: result[0])[1]


def _has_its_multiple_bonds(molecule: Any, positions: np.ndarray) -> bool:
    """Where MMFF lacks a length, as in N₂ and CO₂, it takes that of a single bond."""
    ratios = bond_ratios(np.array([atom.GetAtomicNum() for atom in molecule.GetAtoms()]), positions)
    return all(
        ratios[bond.GetBeginAtomIdx(), bond.GetEndAtomIdx()] < MULTIPLE_BOND
        for bond in molecule.GetBonds()
        if bond.GetBondTypeAsDouble() >= 2
    )
