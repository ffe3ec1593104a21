"""The places of a metal's or a hypervalent atom's neighbours, which RDKit's force fields get wrong."""

from collections import Counter
from itertools import combinations, permutations
from typing import Any

import numpy as np
from rdkit import Chem

_X, _Y, _Z = np.eye(3)
_TRIANGLE = [_X, -_X / 2 + 0.75**0.5 * _Y, -_X / 2 - 0.75**0.5 * _Y]
# By the number of corners. Lone pairs take the last ones.
_CORNERS = {
    2: [_Z, -_Z],
    3: _TRIANGLE,
    4: [_Z, *(8**0.5 / 3 * corner - _Z / 3 for corner in _TRIANGLE)],
    5: [_Z, -_Z, *_TRIANGLE],
    6: [_X, -_X, _Y, -_Y, _Z, -_Z],
}
TAGGED_CORNERS = {
    Chem.ChiralType.CHI_SQUAREPLANAR: _CORNERS[6][:4],
    Chem.ChiralType.CHI_TRIGONALBIPYRAMIDAL: _CORNERS[5],
    Chem.ChiralType.CHI_OCTAHEDRAL: _CORNERS[6],
}
_TRANSITION_METALS = {*range(21, 31), *range(39, 49), *range(57, 81), *range(89, 113)}
_OFTEN_SQUARE = {27, 28, 29, 45, 46, 47, 77, 78, 79}  # groups 9 to 11
_CHELATE = 7  # atoms: a ring up to this size cannot span opposite corners


def is_transition_metal(atom: Any) -> bool:
    return atom.GetAtomicNum() in _TRANSITION_METALS


def corners_around(centre: Any) -> dict[int, np.ndarray]:
    """A unit vector (3,) towards each neighbour, by its index. Empty for an atom that RDKit builds well.

    Raises ValueError if the SMILES does not settle the shape.
    """
    if not (corners := _corners(centre)):
        return {}
    # The most electronegative first, as they prefer the axis of a bipyramid.
    neighbours = [atom.GetIdx() for atom in sorted(centre.GetNeighbors(), key=_apicophilicity, reverse=True)]
    chelated = _chelated(centre)
    if any(centre.GetOwningMol().GetBondBetweenAtoms(a, b) for a, b in combinations(neighbours, 2)):
        raise ValueError(f"the shape around {centre.GetSymbol()}, in a ring of three, is not known")
    widest = -0.4 if len(corners) > 4 else -0.9  # a cosine
    for order in permutations(corners, len(neighbours)):
        places = dict(zip(neighbours, order, strict=True))
        if all(places[a] @ places[b] > widest for a, b in chelated) and has_its_tag(centre, places):
            return places
    raise ValueError(f"the neighbours of {centre.GetSymbol()} cannot be arranged as it says")


def has_its_tag(centre: Any, places: dict[int, np.ndarray]) -> bool:
    """Whether neighbours at these offsets (3,), by index, lie as any @SP, @TB or @OH of the centre says."""
    if centre.GetChiralTag() not in TAGGED_CORNERS:
        return True
    offsets = [places[atom.GetIdx()] for atom in centre.GetNeighbors()]
    star = Chem.MolFromSmiles("[Pt]" + "(F)" * len(offsets))
    conformer = Chem.Conformer(len(offsets) + 1)
    conformer.SetPositions(np.array([np.zeros(3), *offsets]))
    star.AddConformer(conformer)
    Chem.AssignAtomChiralTagsFromStructure(star)
    return _tag(star.GetAtomWithIdx(0)) == _tag(centre)


def has_isomers(centre: Any) -> bool:
    """Whether it has no tag, though its neighbours could be cis or trans, or twist to either side."""
    if centre.GetChiralTag() in TAGGED_CORNERS or len(corners := _corners(centre)) < 4:
        return False
    ranks = Chem.CanonicalRankAtoms(centre.GetOwningMol(), breakTies=False)
    kinds = Counter(ranks[atom.GetIdx()] for atom in centre.GetNeighbors())
    has_trans = corners[0] @ corners[1] < -0.9
    return has_trans and (max(kinds.values()) < len(corners) - 1 or len(_chelated(centre)) > 1)


def _chelated(centre: Any) -> list[tuple[int, int]]:
    """The pairs of its neighbours that a small ring joins."""
    rings = Chem.GetSymmSSSR(Chem.Mol(centre.GetOwningMol()), True)  # with dative bonds
    small = [set(ring) for ring in rings if len(ring) <= _CHELATE and centre.GetIdx() in ring]
    pairs = combinations([atom.GetIdx() for atom in centre.GetNeighbors()], 2)
    return [pair for pair in pairs if any(ring.issuperset(pair) for ring in small)]


def _tag(atom: Any) -> tuple:
    return atom.GetChiralTag(), atom.GetPropsAsDict(includePrivate=True).get("_chiralPermutation")


def _corners(centre: Any) -> list[np.ndarray]:
    degree, element, symbol = centre.GetDegree(), centre.GetAtomicNum(), centre.GetSymbol()
    if degree < 2:
        return []
    if centre.GetChiralTag() in TAGGED_CORNERS:
        return TAGGED_CORNERS[centre.GetChiralTag()]
    count = degree
    if not is_transition_metal(centre):
        unshared = _outer_electrons(centre) - centre.GetFormalCharge() - centre.GetTotalValence()
        count += max(unshared // 2, 0)
        if count < 5 or element < 10:
            return []
    elif degree == 4 and element in _OFTEN_SQUARE and not centre.GetChiralTag():
        raise ValueError(
            f"it does not say whether {symbol} is square or tetrahedral, nor cis or trans. Mark a square as "
            "in cisplatin, Cl[Pt@SP1](Cl)([NH3])[NH3]"
        )
    if count not in _CORNERS:
        raise ValueError(f"the shape around {symbol}, with its {degree} neighbours, is not known")
    return _CORNERS[count][:degree]


def _apicophilicity(atom: Any) -> tuple:
    is_saturated = atom.GetDegree() == atom.GetTotalValence()
    return is_saturated, _outer_electrons(atom), -atom.GetAtomicNum()


def _outer_electrons(atom: Any) -> int:
    return Chem.GetPeriodicTable().GetNOuterElecs(atom.GetAtomicNum())
