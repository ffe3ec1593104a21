import sys

import ase.io
import numpy as np
import pytest

from ase_aff import AFFError, AFFWarning
from ase_aff.cli import main
from ase_aff.data.starts.smiles import atoms_from_smiles
from ase_aff.molecule.bonds import BONDED_STRETCH, count_fragments, is_distorted, stretches
from ase_aff.molecule.electrons import state_of

pytest.importorskip("rdkit")
pytestmark = pytest.mark.filterwarnings("error::ase_aff.AFFWarning")


@pytest.mark.parametrize(
    ("smiles", "formula", "state", "fragments"),
    [
        ("CC(=O)O", "C2H4O2", "charge 0", 1),
        ("CC(=O)[O-]", "C2H3O2", "charge -1", 1),
        ("[CH2]", "CH2", "charge 0, multiplicity 3", 1),
        ("O.[NH4+].CO", "CH10NO2", "charge 1", 3),
    ],
)
def test_a_smiles_gives_one_sound_geometry_with_its_state(smiles, formula, state, fragments):
    atoms = atoms_from_smiles(smiles)
    assert (atoms.get_chemical_formula(), str(state_of(atoms))) == (formula, state)
    assert not is_distorted(atoms.numbers, atoms.positions)
    assert count_fragments(stretches(atoms.numbers, atoms.positions) < BONDED_STRETCH) == fragments
    assert atoms == atoms_from_smiles(smiles)


def test_isotopes_and_handedness_are_kept():
    assert sorted(atoms_from_smiles("[2H]O").get_masses())[1] == pytest.approx(2.014, abs=1e-3)
    left, right = (atoms_from_smiles(f"F[C{mark}H](Cl)Br").positions for mark in ("@", "@@"))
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
