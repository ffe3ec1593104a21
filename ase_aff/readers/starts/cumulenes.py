"""The twist between the ends of an allene or another cumulene, of which RDKit knows nothing."""

from typing import Any, NamedTuple

from rdkit import Chem

_MARK = "cumulene_twist"


class Cumulene(NamedTuple):
    torsion: tuple[int, int, int, int]  # the two ends, between the substituent of each that is written first
    twists: tuple[float, ...]  # in degrees: those that the SMILES allows
    is_open: bool  # whether those are different isomers


def keep_marks(parsed: Any, molecule: Any) -> None:
    """Copy each allene's @ or @@ from the SMILES as it was parsed, as RDKit's cleaning drops it."""
    marks = [atom for atom in parsed.GetAtoms() if _is_inner(atom) and atom.GetChiralTag()]
    if marks and parsed.GetNumAtoms() != molecule.GetNumAtoms():
        raise ValueError("the hand of an allene cannot be read beside [H]. Leave the hydrogens implicit")
    for atom in marks:
        is_clockwise = atom.GetChiralTag() == Chem.ChiralType.CHI_TETRAHEDRAL_CW or (
            atom.GetPropsAsDict(includePrivate=True).get("_chiralPermutation") == 2
        )
        molecule.GetAtomWithIdx(atom.GetIdx()).SetIntProp(_MARK, -90 if is_clockwise else 90)


def cumulenes_in(molecule: Any) -> list[Cumulene]:
    """Of a molecule with all its hydrogens. Raises ValueError for a hand that cannot be read."""
    ranks = list(Chem.CanonicalRankAtoms(molecule, breakTies=False))
    found = []
    for first in molecule.GetAtoms():
        for second in filter(_is_inner, [] if _is_inner(first) else first.GetNeighbors()):
            chain = [first, second]
            while _is_inner(chain[-1]):
                chain.append(_others(chain[-1], chain[-2])[0])
            last = chain[-1]
            ends = [_others(first, second), _others(last, chain[-2])]
            if first.GetIdx() >= last.GetIdx() or not all(0 < len(end) < 3 for end in ends):
                continue
            marked = tuple(atom.GetIntProp(_MARK) for atom in chain if atom.HasProp(_MARK))
            if marked and (first.IsInRing() or last.IsInRing() or len(ends[0] + ends[1]) < 4):
                raise ValueError("the hand of an allene is read only between two carbons outside rings")
            is_chiral = all(len({ranks[atom.GetIdx()] for atom in end}) == 2 for end in ends)
            a, b, c, d = (atom.GetIdx() for atom in (ends[0][0], first, last, ends[1][0]))
            twists = (marked or (90, -90)) if len(chain) % 2 else (0, 180)
            found.append(Cumulene((a, b, c, d), twists, is_chiral and len(twists) > 1))
    return found


def _is_inner(atom: Any) -> bool:
    kinds = [bond.GetBondType() for bond in atom.GetBonds()]
    return atom.GetAtomicNum() == 6 and kinds == [Chem.BondType.DOUBLE] * 2


def _others(atom: Any, known: Any) -> list[Any]:
    """Its other neighbours in the order of the SMILES, in which a hydrogen follows its own atom."""
    return sorted(
        (other for other in atom.GetNeighbors() if other.GetIdx() != known.GetIdx()),
        key=lambda other: (atom if _is_implicit(other) else other).GetIdx(),
    )


def _is_implicit(atom: Any) -> bool:
    return atom.GetAtomicNum() == 1 and not atom.GetIsotope()
