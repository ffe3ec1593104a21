"""Labels are for the molecule's own charge and spin, and a folder holds those of one state."""

import json
from pathlib import Path

import ase.db
import ase.io
import pytest
from ase import Atoms
from ase.build import molecule
from ase.calculators.emt import EMT
from ase.calculators.mixing import LinearCombinationCalculator, SumCalculator
from ase.calculators.nwchem import NWChem
from ase.calculators.orca import ORCA, OrcaProfile
from tblite.ase import TBLite

from ase_aff import AFFError, XTBReference, label, read_frames
from ase_aff.cli import main
from ase_aff.errors import WrongMoleculeError
from ase_aff.geometry.electrons import ElectronicState, state_of
from ase_aff.references.base import state_for
from ase_aff.references.calculator_state import stating
from ase_aff.references.lookup import as_reference
from tests.learning.stand_ins import rattled
from tests.support import labelled


@pytest.fixture(autouse=True)
def in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def water(count=1, **info):
    frames = rattled(count)
    for frame in frames:
        frame.info |= info
    return frames


def xtb_energy(atoms, **state):
    return TBLite(verbosity=0, **state).get_potential_energy(Atoms(atoms.numbers, atoms.positions))


def xtb():
    return TBLite(verbosity=0)


def older_folder(description, frame, energy, theory=None):
    """A folder of `label` from before frames carried their state, with one label and the given words."""
    folder = Path("labelled.xyz.run")
    folder.mkdir()
    state = {"command": "label", "format": 1, "reference": description, "requested": 1}
    (folder / "run.json").write_text(json.dumps(state))
    keys = {"call": 1, "source": "file"} | ({"theory": theory} if theory else {})
    row = labelled(frame, energy, 0.1 * frame.positions)
    ase.db.connect(folder / "labels.db").write(row, key_value_pairs=keys, data=frame.info)


OLDER_XTB = f"{__name__}:xtb giving TBLite " + json.dumps(
    {"accuracy": 1.0, "charge": None, "method": "GFN2-xTB", "multiplicity": None}
)


@pytest.mark.parametrize("reference", ["xtb", xtb])
def test_a_triplet_is_labelled_as_one_and_says_so(reference):
    triplet = molecule("CH2_s3B1d")
    label(triplet, reference)
    (frame,) = read_frames("labelled.xyz")
    assert frame.get_potential_energy() == pytest.approx(xtb_energy(triplet, multiplicity=3), abs=1e-6)
    assert (frame.info["charge"], frame.info["multiplicity"]) == (0, 3)


@pytest.mark.parametrize(
    ("info", "reference"),
    [
        ({"total_charge": 1, "spin": 2}, "xtb"),
        ({"spin": 1}, XTBReference(charge=1)),
        ({"charge": 1}, lambda: SumCalculator([xtb()])),
        ({}, lambda: TBLite(charge=1, multiplicity=2, verbosity=0)),
    ],
)
def test_an_ion_is_labelled_as_one_whoever_states_it(info, reference):
    frames = [water()[0], water(2, **info)[1]]
    for frame in label(frames, reference).frames:
        assert frame.get_potential_energy() == pytest.approx(xtb_energy(frame, charge=1, multiplicity=2))
        assert state_of(frame) == ElectronicState(1, 1)


def test_a_flag_that_contradicts_the_geometry_is_refused_with_both_values():
    with pytest.raises(WrongMoleculeError, match="ch2.xyz is multiplicity 3.*--spin.* has multiplicity 1"):
        state_for(XTBReference(spin=0), molecule("CH2_s3B1d"), "ch2.xyz")


def test_an_odd_number_of_electrons_needs_a_stated_spin():
    with pytest.raises(WrongMoleculeError, match="9 electrons"):
        state_for(XTBReference(), water(charge=1)[0], "the ion")


@pytest.mark.parametrize(
    ("factory", "setting"),
    [
        (lambda: TBLite(charge=0), "charge=0"),
        (lambda: SumCalculator([EMT(), SumCalculator([TBLite(multiplicity=4)])]), "multiplicity=4"),
        (lambda: EMT(uhf=3), "uhf=3"),
        (lambda: NWChem(charge=1, dft={"mult": 4}, command="nwchem"), "mult=4"),
        (lambda: ORCA(profile=OrcaProfile("orca")), "charge=0, mult=1"),
    ],
)
def test_a_calculator_that_is_set_to_another_state_is_refused(factory, setting):
    with pytest.raises(WrongMoleculeError, match=f"charge 1, multiplicity 2.*{setting}"):
        as_reference(factory)._check(water(charge=1, multiplicity=2)[0])


def test_parts_may_differ_in_state_if_the_geometry_states_none(tmp_path):
    def gap():
        return LinearCombinationCalculator([TBLite(charge=1, multiplicity=2, verbosity=0), xtb()], [1, -1])

    (atoms,) = water()
    expected = xtb_energy(atoms, charge=1, multiplicity=2) - xtb_energy(atoms)
    assert as_reference(gap)._calculate(atoms, tmp_path).energy == pytest.approx(expected)


def test_a_calculator_is_told_the_state_in_every_way_and_exactly():
    atoms = molecule("CH3CH2OH")
    atoms.set_initial_charges([-0.98] + [0] * 8)
    told = stating(atoms, ElectronicState(-1, 1))
    assert (told.get_initial_charges().sum(), told.get_initial_magnetic_moments().sum()) == (-1, 1)
    assert told.info == {"charge": -1, "multiplicity": 2, "spin": 2}


def test_frames_of_two_states_are_refused():
    with pytest.raises(WrongMoleculeError, match="differ in charge or spin"):
        label(water(charge=0) + water(charge=2), "xtb")


@pytest.mark.parametrize("reference", ["xtb", xtb])
def test_a_folder_does_not_answer_an_ion_with_the_neutral_label(reference):
    label(water(), reference)
    with pytest.raises(WrongMoleculeError, match="for charge 0, multiplicity 1, but.* charge 2"):
        label(water(charge=2), reference)


def test_a_bare_queue_passes_the_state_on_and_takes_no_other():
    ase.io.write("in.xyz", water())
    command = ["label", "in.xyz", "--reference", "queue", "--charge", "1", "--spin", "1"]
    assert main(command) == 0
    path = Path("labelled.xyz.run/queue/00001.xyz")
    assert len(path.read_text().splitlines()[2].split()) == 4
    atoms = ase.io.read(path)
    assert state_of(atoms) == ElectronicState(1, 1)
    for info in ({"charge": 0}, {}):
        assert not Path("labelled.xyz").exists()
        output = labelled(atoms, -1.0, 0.1 * atoms.positions)
        output.info = info
        ase.io.write(path.with_suffix(".out.xyz"), output)
        assert main(command) == 0
    assert state_of(read_frames("labelled.xyz")[0]) == ElectronicState(1, 1)


def test_an_older_folder_whose_ion_was_given_by_flags_resumes():
    theory = "GFN2-xTB, charge 1, multiplicity 2"
    older_folder(theory, water()[0], -1.0, theory)
    old, new = label(water(2), XTBReference(charge=1, spin=1)).frames
    assert old.get_potential_energy() == -1.0
    assert old.info["charge"] == new.info["charge"] == 1


def test_an_older_folder_that_took_a_triplet_for_a_singlet_goes_on_only_as_a_singlet():
    theory, frames = "GFN2-xTB, charge 0, multiplicity 1", rattled(2, "CH2_s3B1d")
    older_folder(theory, frames[0], -1.0, theory)
    with pytest.raises(WrongMoleculeError, match="multiplicity 3.*To go on as before"):
        label(frames, "xtb")
    for frame in frames:
        frame.set_initial_magnetic_moments(None)
    assert [state_of(frame) for frame in label(frames, "xtb").frames] == [ElectronicState(0, 0)] * 2


def test_an_older_folder_of_a_factory_resumes_with_the_state_that_its_calculator_saw():
    frames = rattled(2, "CH2_s3B1d")
    older_folder(OLDER_XTB, frames[0], -1.0)
    assert [frame.info["multiplicity"] for frame in label(frames, xtb).frames] == [3, 3]


def test_an_older_folder_whose_calculator_never_saw_the_charge_is_not_mixed():
    older_folder(OLDER_XTB, water(charge=2)[0], -1.0)
    with pytest.raises(WrongMoleculeError, match="computed for charge 0"):
        label(water(2, charge=2), xtb)


def test_an_older_description_still_tells_levels_apart():
    older_folder(OLDER_XTB.replace("GFN2", "GFN1"), water()[0], -1.0)
    with pytest.raises(AFFError, match="(?s)another level of theory.*GFN1"):
        label(water(2), xtb)
