import shutil

import numpy as np
import pytest
from ase.build import molecule
from tblite.ase import TBLite

from ase_aff import AFFError, AFFWarning, QueueReference, learn, load, read_frames
from ase_aff.minima.torsions import conformer_torsions
from tests.learning.stand_ins import calls_started, rows_of, scripted
from tests.molecule.shapes import build
from tests.reactions import enol, formic_acid, hcn, with_xtb_labels


def charged(atoms, charge):
    atoms.info["charge"] = charge
    return atoms


def test_a_reaction_is_learnt_from_its_two_ends(hcn_run):
    log, sources = (hcn_run / "run.log").read_text(), [row.source for row in rows_of(hcn_run)]
    assert log.index("breaks H0–C1 and makes H0–N2") < log.index("Call 1 ")
    assert sources[:8] == ["seed"] * 8 and "saddle" in sources[25:] and len(sources) == 50
    assert "The reference confirms the saddle and both ends." in log
    path = with_xtb_labels(map(hcn, np.linspace(0, np.pi, 13)))
    errors = load(hcn_run / "model.aff").predict(path).energy - [
        frame.get_potential_energy() for frame in path
    ]
    assert np.abs(errors).max() < 0.03


def test_a_resumed_run_goes_on_driving_without_being_told(hcn_run, tmp_path):
    folder = shutil.copytree(hcn_run, tmp_path / "run")
    result = learn(hcn(np.pi)[::-1], "xtb", directory=folder, labels=60)
    angles = [frame.get_angle(0, 1, 2) for frame in read_frames(folder / "labels.db")[50:]]
    assert (
        not result.uncrossed
        and min(angles) < 30
        and max(angles) > 120
        and any(50 < one < 100 for one in angles)
    )


def test_a_budget_that_ends_before_the_labels_reach_across_says_so(tmp_path):
    with pytest.warns(AFFWarning, match="leave a gap between its ends"):
        result = learn(enol(0), "xtb", product=enol(1), labels=6, directory=tmp_path)
    assert result.uncrossed == ["O2–H3 − C0–H3"] and "barrier there is not known" in result.message
    assert sum(frame.get_distance(2, 3) > 2 for frame in read_frames(tmp_path / "labels.db")) == 3


def test_a_queue_is_seeded_at_each_end_and_at_a_saddle_guess(tmp_path):
    start, products = charged(hcn(0), 0), [hcn(np.pi / 2)[::-1], hcn(np.pi)]
    pending = learn(start, QueueReference(), product=products, directory=tmp_path).pending
    angles = np.array([read_frames(path)[0].get_angle(0, 1, 2) for path in pending])
    assert np.histogram(angles, [0, 30, 120, 180.1])[0].tolist() == [4, 4, 4]
    log = (tmp_path / "run.log").read_text()
    assert log.count("The reaction") == 1 and "guess at a saddle" in log
    assert learn(start, QueueReference(), directory=tmp_path).pending == pending


def test_conformers_reach_the_far_well(formic_acid_run):
    anti = formic_acid()
    anti.set_dihedral(2, 1, 0, 3, 180, indices=[3])
    frames = with_xtb_labels([formic_acid(), anti])
    errors = formic_acid_run.model.predict(frames).energy - [frame.get_potential_energy() for frame in frames]
    assert np.abs(errors).max() < 0.005 and not formic_acid_run.uncrossed


def test_a_users_distance_may_break_a_bond_of_a_radical_ion(tmp_path):
    start = charged(molecule("H2O"), 1)
    start.info["multiplicity"] = 2
    result = learn(start, "xtb", coordinates="distance 0 1 from 0.9 to 1.7", labels=37, directory=tmp_path)
    pulled = start.copy()
    pulled.set_distance(0, 1, 1.6, fix=0)
    true = TBLite(charge=1, multiplicity=2, verbosity=0).get_potential_energy(pulled.copy())
    assert not result.uncrossed and result.model.predict(pulled).energy[0] == pytest.approx(true, abs=0.02)


@pytest.mark.parametrize(
    ("name", "turns", "rotors", "puckers"),
    [
        ("CH3CONH2", 1, 1, 0),
        ("CH3CH2OH", 1, 1, 0),
        ("butadiene", 1, 0, 0),
        ("2-butyne", 0, 0, 0),
        ("C6H6", 0, 0, 0),
        ("cyclobutane", 0, 0, 4),
    ],
)
def test_the_torsions_are_the_single_bonds_that_turn_or_pucker(name, turns, rotors, puckers):
    atoms = build(name)
    kinds = [
        (one.is_full_turn, share == 1)
        for one, share in conformer_torsions(atoms.numbers, atoms.positions).items()
    ]
    assert [kinds.count(kind) for kind in ((True, True), (True, False), (False, False))] == [
        turns,
        rotors,
        puckers,
    ]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"product": molecule("H2O")}, "is H2O, but the start is CHN"),
        ({"product": charged(hcn(np.pi), 2)}, "has charge 2, but the start has charge 0"),
        ({"product": hcn(0)[::-1]}, "No bond is made or broken"),
        ({"coordinates": ["distance 0 3 from 1 to 2"]}, "no atom 3"),
        ({"coordinates": ["distance 0 1 from 1.5 to 1.5"]}, "empty"),
        ({"coordinates": ["angle 0 1 2"]}, "needs a range"),
        ({"conformers": True}, "no single bond that turns"),
    ],
)
def test_bad_input_is_refused_before_any_label(options, message, tmp_path):
    with pytest.raises(AFFError, match=message):
        learn(charged(hcn(0), 0), scripted(tmp_path), directory=tmp_path / "run", **options)
    assert not calls_started(tmp_path)
