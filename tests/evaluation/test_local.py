"""Scoring a model of elements: a pair potential, on its own labels with known errors added."""

import json
from dataclasses import replace

import numpy as np
import pytest
from ase.calculators.emt import EMT
from ase.cluster import Icosahedron
from ase.io import write
from ase.units import GPa

import ase_aff
from ase_aff import AFFWarning
from ase_aff.cli import main
from ase_aff.data.labels import Labels, labels_of
from tests.lennard_jones import crystals, labelled, model_of

pytestmark = pytest.mark.usefixtures("lennard_jones_method")


@pytest.fixture(scope="module")
def model():
    return model_of()


@pytest.fixture(scope="module")
def frames():
    """The labels are lower by 2 meV an atom and 3 GPa, and by 0.01 eV/Å on nickel; in frame 4 by more."""
    cluster = Icosahedron("Cu", 2)
    cluster.rattle(0.05)
    made = [*crystals(12, seed=1), labelled(cluster)]
    for index, atoms in enumerate(made):
        true = labels_of(atoms)
        forces = true.forces - (0.05 if index == 4 else 0.01) * (atoms.symbols == "Ni")[:, None]
        stress = None if true.stress is None else true.stress - 3 * GPa * np.repeat([1, 0], 3)
        Labels(true.energy - 0.002 * len(atoms), forces, stress=stress).attach(atoms)
        atoms.info["config_type"] = "bulk" if atoms.pbc.any() else "cluster"
    return made


def test_energies_are_scored_per_atom_and_forces_by_element(model, frames):
    result = ase_aff.evaluate(model, frames)
    assert (result.energy.count, result.energy.mae) == (13, pytest.approx(0.002))
    assert result.forces.count == 3 * sum(map(len, frames))
    assert result.elements["Cu"].mae == pytest.approx(0, abs=1e-9)
    assert result.elements["Ni"].mae == pytest.approx((11 * 0.01 + 0.05) / 12)
    assert (result.stress.count, result.stress.mae) == (72, pytest.approx(1.5 * GPa))
    assert result.pe_sets == {} and result.worst_frames[0] == 4
    assert "constant +3 GPa" in result.verdict and "0.002 eV/atom" in result.verdict


def test_a_reordered_supercell_of_a_training_frame_is_seen(model, frames):
    repeat = labelled(crystals(2)[1].repeat((1, 2, 1))[::-1], EMT())
    with pytest.warns(AFFWarning, match="1 of 14 test frames are in the training set"):
        assert ase_aff.evaluate(model, [*frames, repeat]).in_training_set == (13,)


def test_frames_with_a_stress_alone_are_scored(model, frames, tmp_path):
    alone = [replace(labels_of(one), energy=None, forces=None).attach(one.copy()) for one in frames[:12]]
    result = ase_aff.evaluate(model, alone)
    assert (result.forces, result.energy, result.stress.count) == (None, None, 72)
    result.write_html(tmp_path / "report.html")
    assert "Stress, GPa" in (tmp_path / "report.html").read_text()


def test_the_command_shows_and_writes_it_all(model, frames, tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    model.save("model.aff")
    write("test.xyz", frames)
    options = ["-o", "report.html", "--json", "scores.json", "--learning-curve", "3", "6"]
    assert main(["evaluate", "model.aff", "test.xyz", *options]) == 0
    for text in (capsys.readouterr().out, (tmp_path / "report.html").read_text()):
        assert all(part in text for part in ("Energy, meV/atom", "Stress, GPa", "Element, meV/Å", "cluster"))
        assert "PE set" not in text
    scores = json.loads((tmp_path / "scores.json").read_text())
    assert scores["energy_is_per_atom"] and scores["config_types"]["bulk"]["n_frames"] == 12
    assert scores["learning_curve"]["energy"][0]["mae"] == pytest.approx(0.002, abs=1e-6)
