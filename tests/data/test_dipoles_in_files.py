"""Dipoles from every kind of file: in e·Å, in the frame's axes, and of the method whose forces are read."""

import ase.io
import numpy as np
import pytest
from ase import Atoms, units

from ase_aff import AFFError, read_frames
from ase_aff.cli import main
from ase_aff.data.labels import Labels, labels_of
from ase_aff.references.axes import label_in_our_axes
from tests.support import data_file, xtb_calculator

pytestmark = pytest.mark.filterwarnings("ignore::ase_aff.AFFWarning")


def read_xyz(tmp_path, keys, **options):
    path = tmp_path / "frame.xyz"
    path.write_text(f"2\nProperties=species:S:1:pos:R:3 energy=-1.5 {keys}\nH 0 0 0\nF 0 0 1.2\n")
    return read_frames(path, **options)[0]


@pytest.mark.parametrize(
    ("keys", "options", "unit"),
    [
        ('dipole="1 2 3"', {}, 1),
        ('REF_dipole="1 2 3" dipole_unit=Debye', {}, units.Debye),
        ('dipole="1 2 3" units="eV, Ang, Debye"', {}, units.Debye),
        ('mu="1 2 3" dipole="7 7 7"', {"dipole_key": "mu", "dipole_unit": "a.u."}, units.Bohr),
        ('dipole_moment="1 2 3"', {"length_unit": "bohr"}, units.Bohr),
    ],
)
def test_keys_and_units(tmp_path, keys, options, unit):
    frame = read_xyz(tmp_path, keys, **options)
    np.testing.assert_allclose(frame.get_dipole_moment(), unit * np.array([1, 2, 3]))
    assert not {"mu", "dipole", "REF_dipole", "dipole_unit"} & set(frame.info)


@pytest.mark.parametrize("keys", ["dipole=1.8", 'dipole="1 2 3" REF_dipole="3 2 1"', 'dipole="nan 0 0"'])
def test_what_is_not_one_vector_costs_a_frame_only_its_dipole(tmp_path, keys):
    frame = read_xyz(tmp_path, keys)
    assert labels_of(frame).dipole is None and frame.get_potential_energy() == -1.5


def test_a_named_key_must_be_there(tmp_path):
    with pytest.raises(AFFError, match="No frame has a dipole named 'mu'"):
        read_xyz(tmp_path, 'dipole="1 2 3"', dipole_key="mu")


@pytest.mark.parametrize("suffix", ["xyz", "traj"])
def test_convert_keeps_them(tmp_path, suffix):
    arrays = {"Z": [1, 9], "R": [[[0, 0, 0], [0, 0, 1.0]]], "E": [-2.0], "D": [[0.0, 0.1, -0.4]]}
    np.savez(tmp_path / "set.npz", **arrays)
    assert main(["convert", str(tmp_path / "set.npz"), "-o", str(tmp_path / f"out.{suffix}")]) == 0
    np.testing.assert_allclose(ase.io.read(tmp_path / f"out.{suffix}").get_dipole_moment(), arrays["D"][0])


def test_an_ion_s_dipole_follows_it_when_it_is_moved_or_turned_back():
    ion = Atoms("OHH", [[1, 2, 3], [1, 2, 4], [2, 2, 3]], info={"charge": 1})
    charges = np.array([-0.2, 0.7, 0.5])
    Labels(0.0, np.ones((3, 3)), charges @ ion.positions).attach(ion)
    ion.center(about=0)
    np.testing.assert_allclose(labels_of(ion).dipole, charges @ ion.positions, atol=1e-12)
    sent = ion.copy()
    sent.rotate(70, [1, 2, 0], center=(4, 0, 0))
    np.testing.assert_allclose(label_in_our_axes(sent, [ion]).dipole, charges @ sent.positions)


@pytest.mark.parametrize(
    "name",
    [
        "qchem/force_bohr_5.2.out",
        "qchem/opt_fragments_4.3.out",
        "qchem/opt_pcm_libopt3_6.1.1.out.gz",
        "programs/gaussian/water_cation_nbo_opt.out",
        "programs/gaussian/waterfreq.gaussianfchk",
        "programs/more/Gaussian09_irc_point.log.gz",
        "programs/orca/water.grad.out",
        "programs/orca/orca.spout",
    ],
)
def test_real_outputs_agree_with_xtb_in_unit_axes_and_origin(name):
    frame = read_frames(data_file(name))[-1]
    settings = {"charge": frame.info.get("charge", 0), "multiplicity": frame.info.get("multiplicity", 1)}
    rough = xtb_calculator(**settings).get_dipole_moment(Atoms(frame.numbers, frame.positions))
    assert np.linalg.norm(labels_of(frame).dipole - rough) < 0.25 * np.linalg.norm(rough)


@pytest.mark.parametrize(
    ("name", "length"),
    [
        ("qchem/force_ccsd_4.3.out", np.linalg.norm([0.5085624, 0.5440874, 0.2575745])),
        ("programs/orca/MP2-gradient.out", np.linalg.norm([0.11654, 0.13328, 0.80779])),
        ("programs/more/Gaussian16_mp2_avdz_freq_tight.log.gz", 0.663709),
        ("programs/orca/water.numgrad.out", None),
        ("qchem/sp_ccsd_smd_no_gradient_5.3.out", None),
    ],
)
def test_a_correlated_job_gives_its_own_dipole_or_none(name, length):
    frame = read_frames(data_file(name))[0]
    dipole = labels_of(frame).dipole
    if frame.info.get("charge"):  # Gaussian's is about the centre of the nuclear charges
        dipole = dipole - frame.info["charge"] * frame.numbers @ frame.positions / frame.numbers.sum()
    assert (
        dipole is None
        if length is None
        else np.linalg.norm(dipole) == pytest.approx(length * units.Bohr, abs=1e-4)
    )


def test_each_excited_state_has_its_own_and_a_step_without_one_has_none():
    path = data_file("qchem/multi_tddft_4.3.out")
    found = [labels_of(read_frames(path, job=job)[0]).dipole[1] / units.Bohr for job in (3, 4, 5)]
    np.testing.assert_allclose(found, [-0.0002110, 0.0001732, 0.0000166], atol=1e-9)
    for name, have in (("qchem/aimd_water_dimer_4.2.out", [0]), ("programs/gamess/dvb_gopt_a.out", [0, 6])):
        frames = read_frames(data_file(name))
        assert [index for index, frame in enumerate(frames) if labels_of(frame).dipole is not None] == have


def test_orca_s_origin_is_undone_for_an_ion(tmp_path):
    text = data_file("programs/orca/water.grad.out").read_text()
    (neutral,) = read_frames(data_file("programs/orca/water.grad.out"))
    lines = [line.replace(" 0", " 2") if "Total Charge  " in line else line for line in text.splitlines()]
    (tmp_path / "ion.out").write_text("\n".join(lines) + "\n")
    (ion,) = read_frames(tmp_path / "ion.out")
    np.testing.assert_allclose(
        labels_of(ion).dipole - labels_of(neutral).dipole, 2 * ion.get_center_of_mass(), atol=1e-3
    )
