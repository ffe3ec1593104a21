import sys
from collections import Counter
from itertools import combinations

import ase.io
import numpy as np
import pytest

from ase_aff import AFFError, AFFWarning
from ase_aff.cli import main
from ase_aff.geometry.electrons import state_of
from ase_aff.molecule.bonds import bond_ratios, count_fragments, is_distorted
from ase_aff.molecule.thresholds import BONDED
from ase_aff.readers.starts.shape import check_shapes
from ase_aff.readers.starts.smiles import atoms_from_smiles

pytest.importorskip("rdkit")
pytestmark = pytest.mark.filterwarnings("error::ase_aff.AFFWarning")


@pytest.mark.parametrize(
    ("smiles", "formula", "state", "fragments"),
    [
        ("CC(=O)O", "C2H4O2", "charge 0", 1),
        ("CC(=O)[O-]", "C2H3O2", "charge -1", 1),
        ("[CH2]", "CH2", "charge 0, multiplicity 3", 1),
        ("O.[NH4+].CO", "CH10NO2", "charge 1", 3),
        ("C=C.C=CC=C", "C6H10", "charge 0", 2),
    ],
)
def test_a_smiles_gives_one_sound_geometry_with_its_state(smiles, formula, state, fragments):
    atoms = atoms_from_smiles(smiles)
    assert (atoms.get_chemical_formula(), str(state_of(atoms))) == (formula, state)
    assert not is_distorted(atoms.numbers, atoms.positions)
    assert count_fragments(bond_ratios(atoms.numbers, atoms.positions) < BONDED) == fragments
    assert atoms == atoms_from_smiles(smiles)


def angles_at(atoms, centre):
    around = np.flatnonzero(bond_ratios(atoms.numbers, atoms.positions)[centre] < BONDED)
    return Counter(round(atoms.get_angle(a, centre, b)) for a, b in combinations(around, 2))


@pytest.mark.parametrize(
    ("smiles", "angles"),
    [
        ("FS(F)(F)(F)(F)c1ccccc1", {90: 12, 180: 3}),
        ("F[P-](F)(F)(F)(F)F", {90: 12, 180: 3}),
        ("O->[Fe+2](<-O)(<-O)(<-O)(<-O)<-O", {90: 12, 180: 3}),
        ("C([Fe-4](C#N)(C#N)(C#N)(C#N)C#N)#N", {90: 12, 180: 3}),
        ("ClP(Cl)(Cl)(Cl)Cl", {90: 6, 120: 3, 180: 1}),
        ("FS(F)(F)F", {90: 4, 120: 1, 180: 1}),
        ("F[Xe](F)(F)F", {90: 4, 180: 2}),
        ("F[Xe]F", {180: 1}),
        ("Cl[Ti](Cl)(Cl)Cl", {109: 6}),
    ],
)
def test_a_metal_or_a_hypervalent_atom_has_its_polyhedron(smiles, angles):
    atoms = atoms_from_smiles(smiles)
    assert angles_at(atoms, 1) == angles
    check_shapes([atoms], [smiles])


@pytest.mark.parametrize(("tag", "angle"), [("SP1", 90), ("SP2", 180), ("SP3", 90)])
def test_cisplatin_is_not_transplatin(tag, angle):
    assert atoms_from_smiles(f"Cl[Pt@{tag}](Cl)([NH3])[NH3]").get_angle(0, 1, 2) == pytest.approx(angle)


@pytest.mark.parametrize(("tag", "hand"), [("OH1", -1), ("OH2", 1)])
def test_an_octahedron_has_the_hand_of_its_tag(tag, hand):
    """Seen from the first neighbour, the next four run anticlockwise for @OH1."""
    positions = atoms_from_smiles(f"F[Co@{tag}](Cl)(Br)(I)(O)S").positions
    assert np.sign(np.linalg.det(positions[[2, 3, 4]] - positions[0])) == hand


@pytest.mark.parametrize(("mark", "hand"), [("@", -1), ("@AL1", -1), ("@@", 1), ("@AL2", 1)])
@pytest.mark.parametrize(
    ("smiles", "ends"), [("NC(Br)=[C{}]=C(O)C", [0, 2, 5, 6]), ("FC=[C{}]=CCl", [0, 5, 6, 4])]
)
def test_an_allene_is_twisted_to_its_hand(smiles, ends, mark, hand):
    """As at a tetrahedral atom, the last three run anticlockwise for @."""
    atoms = atoms_from_smiles(smiles.format(mark))
    first, *others = atoms.positions[ends]
    assert np.sign(np.linalg.det(others - first)) == hand
    far_end = 4 if smiles[0] == "N" else 3
    assert atoms.get_dihedral(0, 1, far_end, ends[2]) % 180 == pytest.approx(90, abs=5)


@pytest.mark.parametrize("smiles", ["CC=C=CC", "CC=C=C=CC", "FS(F)(F)(F)(Cl)Cl"])
def test_a_choice_among_isomers_is_warned_of(smiles):
    with pytest.warns(AFFWarning, match="stereochemistry"):
        atoms_from_smiles(smiles)


@pytest.mark.parametrize(
    ("smiles", "length"), [("N#N", 1.10), ("O=C=O", 1.16), ("[N]=O", 1.15), ("S=C=S", 1.55)]
)
def test_a_multiple_bond_is_not_as_long_as_a_single_one(smiles, length):
    assert atoms_from_smiles(smiles).get_distance(0, 1) == pytest.approx(length, abs=0.1)


def test_a_metal_s_spin_is_the_user_s_but_its_charge_is_the_smiles_s(tmp_path, capsys):
    command = ["learn", "--smiles", "[Fe+3].O", "--reference", "queue", "-d", str(tmp_path), "--spin", "5"]
    assert main([*command, "--charge", "1"]) == 1 and "charge 3" in capsys.readouterr().err
    assert main(command) == 0
    assert ase.io.read(min(tmp_path.rglob("*.xyz"))).info == {"charge": 3, "multiplicity": 6}


def test_isotopes_and_handedness_are_kept():
    assert sorted(atoms_from_smiles("[2H]O").get_masses())[1] == pytest.approx(2.014, abs=1e-3)
    for smiles in ("F[C{}H](Cl)Br", "F[Ti{}](Cl)(Br)I"):
        left, right = (atoms_from_smiles(smiles.format(mark)).positions for mark in ("@", "@@"))
        assert np.linalg.det(left[[0, 2, 3]] - left[1]) * np.linalg.det(right[[0, 2, 3]] - right[1]) < 0
    with pytest.warns(AFFWarning, match="stereochemistry"):
        atoms_from_smiles("FC(Cl)Br")


@pytest.mark.parametrize(
    ("smiles", "message"),
    [
        ("C(", "not the SMILES"),
        ("CC O", "not the"),
        ("", "not the"),
        ("C*", "not the"),
        ("FF(F)F", "valence"),
        ("Cl[Pt](Cl)([NH3])[NH3]", "square or tetrahedral"),
        ("N.N.Cl[Pt]Cl", "bonds to the metal"),
        ("Cl[Pt@SP1]1(Cl)<-NCCN->1", "cannot be arranged"),  # the chelate would have to reach across
        ("F[Re](F)(F)(F)(F)(F)F", "7 neighbours"),
        ("[H]C(F)=[C@]=CF", "hydrogens implicit"),
    ],
)
def test_a_bad_smiles_is_refused_and_rdkit_prints_nothing(smiles, message, capfd):
    with pytest.raises(AFFError, match=message):
        atoms_from_smiles(smiles)
    assert capfd.readouterr() == ("", "")


def test_without_rdkit_the_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "rdkit", None)
    with pytest.raises(AFFError, match=r"ase-aff\[rdkit\]"):
        atoms_from_smiles("O")


def test_learn_starts_and_resumes_from_a_smiles(tmp_path):
    command = ["learn", "--smiles", "[2H][O-]", "--reference", "queue", "-d", str(tmp_path / "run")]
    queued = []
    for _ in range(2):
        assert main(command) == 0
        queued.append({path: path.read_text() for path in tmp_path.rglob("*.xyz")})
    assert queued[0] == queued[1]
    assert ase.io.read(min(queued[0])).info["charge"] == -1
