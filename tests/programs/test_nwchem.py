"""The reader, and `label` through ASE's calculator, against NWChem itself. Run by `make test-programs`."""

import shutil
from functools import partial

import numpy as np
import pytest
from ase.calculators.mixing import SumCalculator
from ase.calculators.nwchem import NWChem
from ase.units import Bohr, Hartree

from ase_aff import AFFError, AFFWarning, label, read_frames
from ase_aff.data.labels import labels_of
from scripts.make_nwchem_outputs import JOBS, SERIAL_MPI, WATER, run_nwchem

pytestmark = [
    pytest.mark.skipif(not shutil.which("nwchem"), reason="NWChem is not on the PATH"),
    pytest.mark.filterwarnings("error::ase_aff.AFFWarning"),
]

STEP = 0.004 * np.array([[0.2, -0.3, 1], [0.5, 0.4, 0], [-0.1, 0.6, -0.4]])  # Å


@pytest.fixture(autouse=True)
def serial(monkeypatch):
    for name, value in SERIAL_MPI.items():
        monkeypatch.setenv(name, value)


@pytest.fixture
def frames_of(tmp_path):
    def run(directives, atoms=WATER):
        (tmp_path / "job.out").write_text(run_nwchem(directives, atoms))
        return read_frames(tmp_path / "job.out")

    return run


def either_side():
    behind, ahead = WATER.copy(), WATER.copy()
    behind.positions -= STEP
    ahead.positions += STEP
    return behind, ahead


def assert_forces_are_the_slope(behind, ahead):
    work = np.vdot(behind.get_forces() + ahead.get_forces(), STEP)
    assert behind.get_potential_energy() - ahead.get_potential_energy() == pytest.approx(work, rel=3e-3)


@pytest.mark.parametrize("name", ["triplet_uhf", "cation_rohf", "smd", "frozen_core", "scs_mp2", "tddft"])
def test_forces_are_the_slope_of_the_energy_that_is_read(name, frames_of):
    behind, ahead = (frames_of(JOBS[name], atoms)[0] for atoms in either_side())
    assert_forces_are_the_slope(behind, ahead)
    assert behind.info["theory"] == ahead.info["theory"]


def test_an_scs_mp2_dipole_is_the_slope_of_its_energy_in_a_field(frames_of):
    """Two far charges make the field. The reader refuses such jobs, so their energies are taken by hand."""
    energies = []
    for charge in (20, -20):
        output = run_nwchem(f"bq; 1 2 -97 {charge}; 1 2 103 {-charge}; end; mp2; scs; end; task mp2 energy")
        energies.append(float(output.split("Total SCS-MP2 energy")[1].split()[0]) * Hartree)
    field = 2 * 20 * Hartree * Bohr / 100**2
    dipole = labels_of(frames_of(JOBS["scs_mp2"])[0]).dipole
    assert dipole[2] == pytest.approx((energies[1] - energies[0]) / (2 * field), abs=3e-4)


@pytest.mark.parametrize(
    "directives",
    [
        "cosmo; dielec 10; end; driver; loose; end; task scf optimize",
        "qmd; nstep_nucl 2; end; dft; disp vdw 3; xc b3lyp; grid coarse; end; task dft qmd",
    ],
    ids=["optimisation", "dynamics"],
)
def test_the_steps_of_a_run_share_one_level_and_raise_no_warning(directives, frames_of):
    assert len(frames_of(directives)) >= 3


def test_a_hessian_from_differences_gives_only_its_complete_gradients(frames_of):
    with pytest.warns(AFFWarning, match="forces of 12 frames.*written as zero"):
        frames = frames_of("task scf hessian numerical")
    forces = [one.forces for one in map(labels_of, frames) if one.forces is not None]
    assert len(forces) == 6 and np.abs(np.sum(forces, axis=1)).max() < 1e-3


def test_a_failed_job_is_refused(frames_of):
    with pytest.raises(AFFError, match="stopped with the error"):
        frames_of("dft; iterations 2; end; task dft gradient")


@pytest.mark.parametrize(
    ("settings", "job"),
    [
        ({"xc": "b3lyp"}, "b3lyp"),
        ({"theory": "mp2", "mp2": {"scs": None}}, "scs_mp2"),
        ({"theory": "scf", "charge": 1, "scf": {"rohf": None, "nopen": 1}}, "cation_rohf"),
    ],
)
def test_labels_through_ase_are_those_of_the_method(settings, job, frames_of, tmp_path):
    factory = partial(NWChem, basis="sto-3g", command="nwchem PREFIX.nwi > PREFIX.nwo", **settings)
    behind, ahead = label(either_side(), factory, output=tmp_path / "labels.xyz").frames
    assert_forces_are_the_slope(behind, ahead)
    (direct,) = frames_of(JOBS[job], ahead)
    assert ahead.get_potential_energy() == pytest.approx(direct.get_potential_energy(), abs=1e-3)
    np.testing.assert_allclose(labels_of(ahead).dipole, labels_of(direct).dipole, atol=1e-3)


def wrapped_scs_mp2():
    command = "nwchem PREFIX.nwi > PREFIX.nwo"
    return SumCalculator([NWChem(basis="sto-3g", theory="mp2", mp2={"scs": None}, command=command)])


def test_a_wrapped_calculator_whose_energy_ase_misreads_gives_no_label(tmp_path):
    with pytest.raises(AFFError, match="ASE's NWChem gives .* but the energy of"):
        label([WATER, *either_side()], wrapped_scs_mp2, output=tmp_path / "labels.xyz")
