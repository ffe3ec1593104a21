"""Stress is a label like the others, and a cell is part of a geometry."""

import ase.db
import ase.io
import numpy as np
import pytest
from ase import units
from ase.build import bulk, molecule
from ase.calculators.emt import EMT
from ase.stress import voigt_6_to_full_3x3_stress

from ase_aff import AFFError, read_frames
from ase_aff.cli import main
from ase_aff.data.container import stored_fields
from ase_aff.data.dataset import Dataset, Stack
from ase_aff.data.labels import Labels, labels_of
from ase_aff.geometry.electrons import ElectronicState
from ase_aff.geometry.geometries import geometry_key
from ase_aff.labelling.folder import open_folder
from ase_aff.labelling.labeller import Labeller
from ase_aff.progress import silent
from ase_aff.references.executors import Execution
from ase_aff.references.lookup import as_reference

STRESS = np.arange(1.0, 7) / 100


def sheared_copper(strain):
    atoms = bulk("Cu")
    atoms.cell = atoms.cell @ (np.eye(3) + strain * voigt_6_to_full_3x3_stress(STRESS))
    return atoms


@pytest.mark.parametrize("given", ["in.xyz", "in.traj", "in.db"])
@pytest.mark.parametrize("written", ["out.xyz", "out.traj"])
def test_stress_survives_reading_and_converting(given, written, tmp_path, capsys):
    ase.io.write(tmp_path / given, Labels(1.0, np.ones((1, 3)), stress=STRESS).attach(bulk("Cu")))
    assert not main(["convert", str(tmp_path / given), "-o", str(tmp_path / written)])
    assert "Stresses" in capsys.readouterr().out
    for frame in (read_frames(tmp_path / given)[0], ase.io.read(tmp_path / written)):
        np.testing.assert_allclose(frame.get_stress(), STRESS)


@pytest.mark.parametrize("stress", [STRESS, voigt_6_to_full_3x3_stress(STRESS).ravel()])
def test_stress_is_in_the_units_of_energy_and_length(stress, tmp_path):
    atoms = bulk("Cu")
    atoms.info |= {"REF_energy": 1.0, "REF_stress": stress}
    ase.io.write(tmp_path / "in.xyz", atoms)
    (frame,) = read_frames(tmp_path / "in.xyz", energy_unit="hartree", length_unit="bohr")
    np.testing.assert_allclose(frame.get_stress(), STRESS * units.Hartree / units.Bohr**3)


def copper_with(title, tmp_path, pbc="T T T"):
    """One atom in a cell of 8 Å³."""
    path = tmp_path / "in.xyz"
    path.write_text(f'1\nLattice="2 0 0 0 2 0 0 0 2" pbc="{pbc}" Energy=1.0 {title}\nCu 0 0 0\n')
    return path


def words(stress):
    return '"' + " ".join(map(str, np.ravel(stress))) + '"'


TENSOR = voigt_6_to_full_3x3_stress(STRESS)


@pytest.mark.parametrize(
    ("title", "options"),
    [
        (f"stress={words(STRESS)}", {}),
        (f"STRESS={words(TENSOR)}", {}),
        (f"stress={TENSOR.tolist()}", {}),
        (f"virial={words(-8 * TENSOR)}", {}),
        (f"Virial={words(-8 * STRESS)}", {"stress_unit": "GPa"}),
        (f"REF_virials={words(-8 * TENSOR)} stress={words(0 * TENSOR)}", {}),
        (f"stress={words(TENSOR / units.GPa)} virial={words(-8 * TENSOR)} stress_unit=GPa", {}),
        (f"stress={words(-10 * STRESS / units.GPa)}", {"stress_unit": "-kB"}),
        (f"stress={words(STRESS)}", {"stress_unit": "eV/Å³"}),
        (f"dft_virial={words(-8 * TENSOR)} stress={words(-TENSOR)}", {"stress_key": "DFT_virial"}),
        (f"virial={words(8 * TENSOR)} stress={words(TENSOR)}", {"stress_key": "stress"}),
    ],
)
def test_every_way_to_write_a_stress_gives_one_tensor(title, options, tmp_path):
    (frame,) = read_frames(copper_with(title, tmp_path), **options)
    np.testing.assert_allclose(labels_of(frame).stress, STRESS)
    assert set(frame.info) == {"origin"}


@pytest.mark.parametrize(
    ("title", "options", "cause"),
    [
        (f"virial={words(8 * TENSOR)} stress={words(TENSOR)}", {}, "different candidates.*--stress-key"),
        ('stress="1 2 3"', {}, "frame 0 of .* 6 or 9 numbers"),
        (f"stress={words(STRESS)}", {"stress_key": "other"}, "No frame has a stress named 'other'"),
        (f"stress={words(STRESS)}", {"stress_unit": "psi"}, "not a known unit of stress"),
        ("free_energy=-100.0", {}, "different candidates for the energy.*--energy-key"),
    ],
)
def test_labels_in_doubt_are_refused(title, options, cause, tmp_path):
    with pytest.raises(AFFError, match=cause):
        read_frames(copper_with(title, tmp_path), **options)


@pytest.mark.parametrize(
    ("title", "pbc"),
    [
        (f"stress={words(np.zeros(9))}", "T T T"),
        (f"virial={words(np.full(9, -1e6))}", "T T T"),
        (f"stress={words(STRESS)}", "F F F"),
    ],
)
def test_fillers_and_molecules_have_no_stress(title, pbc, tmp_path):
    (frame,) = read_frames(copper_with(title, tmp_path, pbc))
    assert labels_of(frame).results == {"energy": 1.0}


def test_the_free_energy_and_the_virial_are_taken_and_named(tmp_path, capsys):
    path = copper_with(f"free_energy=0.9 Virial={words(-8 * TENSOR)}", tmp_path)
    assert not main(["convert", str(path), "-o", str(tmp_path / "out.xyz")])
    said = capsys.readouterr().err
    assert "is the free energy" in said and "-Virial / volume" in said
    assert ase.io.read(tmp_path / "out.xyz").get_potential_energy() == 0.9
    assert read_frames(path, energy_key="energy")[0].get_potential_energy() == 1.0


def test_stress_comes_back_from_a_worker_and_is_stored(tmp_path):
    crystal, free = sheared_copper(1), molecule("H2")
    crystal.info["source"] = free.info["source"] = "file"
    with (
        open_folder(tmp_path, "label") as folder,
        Labeller(folder, as_reference(EMT), Execution(), silent) as labeller,
    ):
        folder.request([crystal, free])
        labeller.answer(2)
    with open_folder(tmp_path, "label") as folder:
        stresses = [labels_of(frame).stress for frame in folder.labels]
    np.testing.assert_allclose(stresses[0], EMT().get_stress(crystal))
    assert stresses[1] is None
    assert np.array_equal(read_frames(f"{tmp_path / 'labels.db'}@0")[0].get_stress(), stresses[0])


def test_only_a_periodic_cell_tells_geometries_apart():
    assert geometry_key(sheared_copper(0)) == geometry_key(bulk("Cu")) != geometry_key(sheared_copper(0.01))
    boxed = molecule("H2", cell=[9, 9, 9])
    assert geometry_key(boxed) == geometry_key(molecule("H2"))


def test_labels_are_stale_in_a_strained_cell_but_not_in_a_larger_box():
    crystal = Labels(1.0).attach(bulk("Cu"))
    crystal.cell = sheared_copper(1).cell
    with pytest.raises(AFFError, match="cell was changed"):
        labels_of(crystal)
    boxed = Labels(1.0).attach(molecule("H2", vacuum=5, pbc=True))
    boxed.center(vacuum=8)
    assert labels_of(boxed).energy == 1.0


def test_a_data_set_keeps_each_frame_s_atoms_cell_and_stress():
    crystals, state = [sheared_copper(strain) for strain in range(3)], ElectronicState()
    labels = [Labels(float(n), np.ones((1, 3)), stress=STRESS * n if n else None) for n in range(3)]
    cells, positions = np.array([one.cell for one in crystals]), np.zeros((3, 1, 3))
    copper = Stack.of(crystals[0].numbers, positions, labels, "abc", state, cells, crystals[0].pbc)
    free = molecule("H2")
    hydrogen = Stack.of(free.numbers, free.positions[None], [Labels(7.0, stress=STRESS)], "d", state)
    assert set(stored_fields(hydrogen)).isdisjoint({"cells", "pbc", "stresses"})

    data = Dataset(copper, hydrogen).take([2, 3, 0])
    assert data.origins == ("c", "a", "d") and list(data.energies) == [2, 0, 7]
    assert list(data.has_forces) == [True, True, False]
    assert data.frame(0) == crystals[2] and data.frame(2) == free
    assert np.array_equal(data.frame(0).get_stress(), 2 * STRESS) and labels_of(data.frame(1)).stress is None
    assert data.take([2]).only_stack().cells is None
