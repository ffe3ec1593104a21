"""Profiles in a cell, with a pair potential behind the model, against ASE's own tools."""

import numpy as np
import pytest
from ase.build import add_adsorbate, bulk, fcc100
from ase.constraints import FixAtoms, FixCartesian, FixedPlane
from ase.optimize import BFGS
from ase.vibrations import Vibrations

from ase_aff import AFFError, TooLargeError, learn, profile
from ase_aff.cli import main
from ase_aff.models.system import System
from ase_aff.paths import liquids, umbrella
from tests import lennard_jones

pytestmark = pytest.mark.filterwarnings("error::ase_aff.AFFWarning")

# The adatom goes over a bridge into the next hollow, towards an atom beyond the cell's edge.
HOP = "distance 16 32 from 4.5 to 2.4"


@pytest.fixture(scope="module")
def model():
    return lennard_jones.model_of()


def slab(site="hollow"):
    atoms = fcc100("Cu", (4, 4, 2), a=3.6, vacuum=6)
    add_adsorbate(atoms, "Ni", 1.8, "hollow", offset=(2, 0))
    atoms.positions[-1, 0] += atoms.cell[0, 0] / 8 * (site == "bridge")
    atoms.constraints = [FixAtoms(range(16))]
    atoms.calc = lennard_jones.calculator()
    del atoms.info["adsorbate_info"]
    return atoms


def relaxed(atoms):
    BFGS(atoms, logfile=None).run(fmax=1e-4)
    return atoms


def test_a_hop_across_the_cells_edge_has_the_barrier_and_frequency_that_ase_finds(model, tmp_path):
    well, top = relaxed(slab()), slab("bridge")
    top.constraints.append(FixedPlane(32, [1, 0, 0]))  # a mirror plane
    relaxed(top).constraints.pop()
    modes = Vibrations(top, range(16, 33), name=str(tmp_path / "vib"), delta=1e-3)
    modes.run()
    found = profile(model, slab(), coordinate=HOP, threshold=0.5)
    assert found.is_known
    assert found.barrier == pytest.approx(top.get_potential_energy() - well.get_potential_energy(), abs=2e-3)
    assert found.reaction_energy == pytest.approx(0, abs=1e-4)
    assert found.imaginary_frequency == pytest.approx(modes.get_frequencies()[0].imag, rel=0.01)
    for frame in found.path:
        np.testing.assert_array_equal(frame.positions[:16], well.positions[:16])
        np.testing.assert_array_equal(frame.cell, well.cell)


def test_a_vacancy_hops_in_a_crystal_with_no_fixed_atom(model):
    crystal = (bulk("Cu", a=3.6) * 4)[1:]
    beyond = int(np.linalg.norm(crystal.positions - 3 * crystal.positions[0], axis=1).argmin())
    found = profile(model, crystal, coordinate=f"distance 0 {beyond} from 4.9 to 2.5", threshold=0.5)
    assert found.is_known and found.barrier > 0.3
    assert found.reaction_energy == pytest.approx(0, abs=1e-3)


def test_what_a_cell_rules_out_is_refused(model):
    held = slab()
    held.constraints.append(FixCartesian(20))
    for start, options, message in [
        (slab(), {"coordinate": "distance 16 32 from 2.4 to 5.2"}, "beyond 5.09 Å, half the width"),
        (slab(), {"coordinate": "distance 0 1 from 2.4 to 3"}, "all fixed"),
        (slab(), {"product": slab("bridge")}, "--product needs the bonds of one molecule"),
        (held, {"coordinate": HOP}, "FixCartesian"),
    ]:
        with pytest.raises(AFFError, match=message):
            profile(model, start, **options)
    with pytest.raises(TooLargeError, match="512 free atoms"):
        profile(model, bulk("Cu") * 8, coordinate="distance 0 1 from 2.4 to 3")


def test_a_hot_crystal_is_no_liquid_nor_is_an_atom_that_roams_a_fixed_slab(model):
    rigid = slab()
    rigid.constraints = [FixAtoms(range(32))]
    assert not liquids.is_liquid(System.matched(model, rigid), 5000, np.random.default_rng(0))
    assert not liquids.is_liquid(System.matched(model, slab()), 1500, np.random.default_rng(0))


@pytest.mark.filterwarnings("ignore::ase_aff.AFFWarning")
def test_a_fluid_gets_the_free_energy_alone(model, lennard_jones_method, tmp_path, monkeypatch, capsys):
    """That of two atoms in a cell is their energy, less what the room at their distance gives."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(umbrella, "_WINDOWS", 10)
    pair = bulk("Cu", "bcc", a=12, cubic=True)
    pair.positions[1] = [7, 2, 2]
    pair.write("pair.traj")
    model.save("model.aff")
    options = ["--temperature", "1000", "--time", "5", "--threshold", "5"]
    assert (
        main(["profile", "model.aff", "pair.traj", "--coordinate", "distance 0 1 from 2.3 to 4.5", *options])
        == 0
    )
    said = capsys.readouterr().out
    assert "a liquid has no saddle" in said and "zero-point" not in said
    distances, free = np.loadtxt("profile/free_energy.csv", delimiter=",", skiprows=1, usecols=(0, 1)).T
    sixth = (lennard_jones.SIGMA / distances) ** 6
    exact = 4 * lennard_jones.EPSILON * (sixth**2 - sixth) - 2 * 0.08617 * np.log(distances)
    assert np.nanstd(free - exact) < 0.25 * np.std(exact)


def test_learning_along_a_coordinate_labels_the_saddle(lennard_jones_method, tmp_path, monkeypatch):
    monkeypatch.setattr("ase_aff.learning.run.LOCAL_METHOD", lennard_jones.METHOD)
    result = learn(slab(), lennard_jones.calculator, coordinates=HOP, labels=8, directory=tmp_path)
    (found,) = result.profiles
    assert found.confirmed == ("reactant", "saddle", "product")
    assert "The reference confirms the saddle and both ends" in result.message
