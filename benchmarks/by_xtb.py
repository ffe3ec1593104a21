"""Conformers and rates by GFN2-xTB itself, with ASE and RDKit and none of the package's code."""

from itertools import product

import numpy as np
from ase import Atoms, units
from ase.neighborlist import build_neighbor_list
from ase.optimize import BFGS
from ase.vibrations import VibrationsData
from rdkit import Chem
from rdkit.Chem import AllChem, rdMolAlign, rdMolTransforms
from scipy.linalg import null_space
from scipy.sparse.csgraph import connected_components
from tblite.ase import TBLite

ROTATABLE = Chem.MolFromSmarts("[!D1&!$([CH3])]-&!@[!D1&!$([CH3])]")
SOFTEST = 100 * units.invcm
SAME_SHAPE = 0.06  # Å, the root mean square over the atoms that are not hydrogens on carbon


def with_xtb(atoms: Atoms) -> Atoms:
    """Neutral, and in the lowest spin state."""
    calculator = TBLite(verbosity=0, accuracy=0.01, multiplicity=1 + atoms.numbers.sum() % 2)
    return Atoms(atoms.numbers, atoms.positions, calculator=calculator)


def hessian_of(atoms: Atoms, step: float = 0.005) -> np.ndarray:
    probe, rows = with_xtb(atoms), []
    for move in step * np.eye(3 * len(atoms)).reshape(-1, len(atoms), 3):
        probe.positions = atoms.positions - move
        behind = probe.get_forces()
        probe.positions = atoms.positions + move
        rows.append((behind - probe.get_forces()).ravel() / (2 * step))
    return (np.array(rows) + np.transpose(rows)) / 2


def internal_motions(atoms: Atoms, masses: np.ndarray) -> np.ndarray:
    """An orthonormal basis (3N, V), in mass-weighted coordinates."""
    rigid = [np.cross(axis, atoms.positions) for axis in np.eye(3)] + [
        0 * atoms.positions + x for x in np.eye(3)
    ]
    return null_space([(np.sqrt(masses)[:, None] * motion).ravel() for motion in rigid], rcond=1e-3)


def quanta_of(atoms: Atoms, hessian: np.ndarray) -> np.ndarray:
    """In eV and rising, with an imaginary one negative."""
    roots, basis = np.repeat(np.sqrt(atoms.get_masses()), 3), internal_motions(atoms, atoms.get_masses())
    projector = roots[:, None] * (basis @ basis.T) / roots
    energies = VibrationsData.from_2d(atoms, projector @ hessian @ projector.T).get_energies()
    energies = energies[np.abs(energies).argsort()[-basis.shape[1] :]]
    return np.sort(energies.real - energies.imag)


def stationary(atoms: Atoms) -> tuple[Atoms, np.ndarray]:
    """The minimum or saddle that is very near, by Newton's method, and its Hessian."""
    atoms, basis = with_xtb(atoms), internal_motions(atoms, np.ones(len(atoms)))
    inverse = basis @ np.linalg.inv(basis.T @ hessian_of(atoms) @ basis) @ basis.T
    for _ in range(30):
        atoms.positions += (inverse @ atoms.get_forces().ravel()).reshape(-1, 3)
        if np.abs(atoms.get_forces()).max() < 2e-4:
            return atoms, hessian_of(atoms)
    raise RuntimeError("Newton's method found no stationary point.")


def relaxed(atoms: Atoms, fmax: float = 5e-4) -> Atoms:
    atoms = with_xtb(atoms)
    BFGS(atoms, logfile=None).run(fmax, steps=1000)
    return atoms


def molecules_of(atoms: Atoms) -> list[Atoms]:
    links = build_neighbor_list(atoms).get_connectivity_matrix()
    count, labels = connected_components(links, directed=False)
    return [atoms[labels == label] for label in range(count)]


def log_partition(atoms: Atoms, quanta: np.ndarray, temperature_K: float, softest: float = SOFTEST) -> float:
    """At 1 mol/L, from the bottom of its well."""
    kT, heat = units.kB * temperature_K, 2 * np.pi * units._k * temperature_K / units._hplanck**2
    moving = 1.5 * np.log(heat * atoms.get_masses().sum() * units._amu) - np.log(1000 * units._Nav)
    inertias = atoms.get_moments_of_inertia() * units._amu * 1e-20
    turning = np.log(np.pi * np.prod(4 * np.pi * heat * inertias.clip(1e-60))) / 2
    if len(quanta) == 3 * len(atoms) - 5:
        turning = np.log(4 * np.pi * heat * inertias.max())
    return moving + turning - np.log(2 * np.sinh(np.maximum(quanta[quanta > 0], softest) / (2 * kT))).sum()


class Shapes:
    """The geometries of a SMILES, whose atoms are in RDKit's order."""

    def __init__(self, smiles: str) -> None:
        self.molecule = Chem.AddHs(Chem.MolFromSmiles(smiles))
        self.numbers = [atom.GetAtomicNum() for atom in self.molecule.GetAtoms()]

    def starts(self) -> list[Atoms]:
        """Each ring shape that RDKit embeds, with each torsion on a grid; thinned to 112."""
        molecule, rng = Chem.Mol(self.molecule), np.random.default_rng(0)
        chains = []
        for j, k in molecule.GetSubstructMatches(ROTATABLE):
            i, last = (
                min(
                    one.GetIdx()
                    for one in molecule.GetAtomWithIdx(atom).GetNeighbors()
                    if one.GetIdx() != other
                )
                for atom, other in ((j, k), (k, j))
            )
            chains.append((i, j, k, last))
        options = {"useExpTorsionAnglePrefs": False, "randomSeed": 1}
        AllChem.EmbedMultipleConfs(molecule, 12 if molecule.GetRingInfo().NumRings() else 1, **options)
        starts = []
        for shape in molecule.GetConformers():
            for angles in product(range(0, 360, 60), repeat=len(chains)):
                if angles > tuple(-angle % 360 for angle in angles):
                    continue  # the mirror image of another
                for chain, angle in zip(chains, angles, strict=True):
                    rdMolTransforms.SetDihedralDeg(shape, *chain, angle + rng.normal(0, 8))
                starts.append(Atoms(self.numbers, shape.GetPositions()))
        return [starts[index] for index in rng.permutation(len(starts))[:112]]

    def distance(self, one: Atoms, other: Atoms) -> float:
        """The least root mean square distance, over numberings and mirror images."""
        ours = self._skeleton(one.positions)
        return min(rdMolAlign.GetBestRMS(self._skeleton(sign * other.positions), ours) for sign in (1, -1))

    def copies(self, atoms: Atoms) -> float:
        """The number of mirror images over the symmetry number."""
        ours, mirrored = (self._skeleton(sign * atoms.positions) for sign in (1, -1))
        maps = [list(enumerate(match)) for match in ours.GetSubstructMatches(ours, uniquify=False)]
        proper, improper = (
            sum(rdMolAlign.GetAlignmentTransform(one, ours, atomMap=pairs)[0] < SAME_SHAPE for pairs in maps)
            for one in (ours, mirrored)
        )
        return (1 if improper else 2) / proper

    def minima(self) -> list[Atoms]:
        """The lowest first. Each one's `info` has its energy and quanta."""
        found: list[Atoms] = []
        for start in self.starts():
            if not (
                self._is_new(atoms := relaxed(start, 0.01), found)
                and self._is_new(atoms := relaxed(atoms), found)
            ):
                continue
            if (quanta := quanta_of(atoms, hessian_of(atoms)))[0] > 0:
                info = {"xtb_energy": atoms.get_potential_energy(), "quanta": quanta}
                found.append(Atoms(atoms.numbers, atoms.positions, info=info))
        return sorted(found, key=lambda one: one.info["xtb_energy"])

    def _is_new(self, atoms: Atoms, found: list[Atoms]) -> bool:
        """A start with a clash may exchange two atoms, and so hide a known minimum in another numbering."""
        has_bonds = (atoms.get_all_distances()[Chem.GetAdjacencyMatrix(self.molecule) > 0] < 1.7).all()
        return has_bonds and all(self.distance(atoms, other) > SAME_SHAPE for other in found)

    def _skeleton(self, positions: np.ndarray) -> Chem.Mol:
        molecule, shape = Chem.RWMol(self.molecule), Chem.Conformer(len(positions))
        shape.SetPositions(positions.copy())
        molecule.AddConformer(shape)
        for hydrogen, _ in sorted(molecule.GetSubstructMatches(Chem.MolFromSmarts("[#1][#6]")), reverse=True):
            molecule.RemoveAtom(hydrogen)
        return molecule.GetMol()
