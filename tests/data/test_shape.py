"""A start's shape is checked before a label is computed, and no real geometry is taken for a slip."""

import ase.io
import numpy as np
import pytest
from ase import Atoms
from ase.build import molecule
from ase.collections import g2, s22
from ase.units import Bohr

from ase_aff import AFFError, AFFWarning, QueueReference, learn
from ase_aff.readers.starts.shape import check_shapes
from tests.support import data_file

pytestmark = pytest.mark.filterwarnings("error::ase_aff.AFFWarning")


def scaled(name, factor):
    atoms = molecule(name)
    return Atoms(atoms.numbers, atoms.positions * factor)


def pinched_phosphorus():
    """PCl₃ with two chlorines at 50°, where each distance alone could be a bond's."""
    atoms = molecule("PF3")
    atoms = Atoms("PCl3", atoms.positions * 1.3)
    atoms.set_angle(1, 0, 2, 50)
    return atoms


def flat_allene():
    atoms = molecule("C3H4_D2d")
    atoms.set_dihedral(3, 1, 2, 5, 0, indices=[5, 6])
    return atoms


def tilted_square_methane():
    atoms = Atoms("CH4", [[0, 0, 0], [1.1, 0, 0], [-1.1, 0, 0], [0, 1.1, 0], [0, -1.1, 0]])
    atoms.rotate(40, [1, 2, 3])
    return atoms


@pytest.mark.parametrize(
    ("atoms", "message"),
    [
        (scaled("CO", 0.75), "too near"),
        (scaled("CH4", 0.75), "too near"),
        (pinched_phosphorus(), r"\(Cl\) is too near"),
        (scaled("H2O", 1 / Bohr), "bohr"),
    ],
)
def test_an_impossible_start_is_refused_before_anything_is_written(atoms, message, tmp_path):
    with pytest.raises(AFFError, match=message):
        learn(atoms, QueueReference(), directory=tmp_path / "run")
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize(
    ("atoms", "message"),
    [(flat_allene(), "allene"), (tilted_square_methane(), "one plane"), (molecule("C6H6")[:6], "hydrogens")],
)
def test_a_doubtful_start_is_warned_of(atoms, message, tmp_path):
    with pytest.warns(AFFWarning, match=message):
        assert learn(atoms, QueueReference(), directory=tmp_path).pending


def test_real_molecules_and_complexes_pass_even_when_shaken():
    rng = np.random.default_rng(0)
    for atoms in (*g2, *s22, Atoms("Ar3", 2.7 * np.eye(3))):
        check_shapes([atoms], [str(atoms.symbols)])
        atoms.positions += rng.normal(scale=0.02, size=(len(atoms), 3))
        check_shapes([atoms], [str(atoms.symbols)])


def test_the_ends_and_saddles_of_real_reactions_pass():
    for path in data_file("reactions/survey/05_cycbut.xyz").parent.glob("*.xyz"):
        frames = ase.io.read(path, ":")
        check_shapes(frames, [path.name] * len(frames))
