"""The reader of pw.x's logs against pw.x itself. Run by `make test-programs`."""

import shutil

import numpy as np
import pytest
from ase.build import bulk
from ase.constraints import FixAtoms
from ase.stress import voigt_6_to_full_3x3_strain

from ase_aff import AFFError, read_frames
from scripts.make_periodic_outputs import ALUMINIUM, run_espresso

pytestmark = pytest.mark.skipif(not shutil.which("pw.x"), reason="pw.x is not on the PATH")


@pytest.fixture
def frames_of(tmp_path):
    def run(atoms=ALUMINIUM, **settings):
        (tmp_path / "job.out").write_text(run_espresso(atoms, **settings))
        return read_frames(tmp_path / "job.out")

    return run


def test_the_forces_are_the_slope_of_the_energy_also_on_a_fixed_atom(frames_of):
    step = 0.01 * np.array([[0.2, -0.3, 1], [0.5, 0.4, 0]])
    behind, ahead = ALUMINIUM.copy(), ALUMINIUM.copy()
    for atoms, sign in ((behind, -1), (ahead, 1)):
        atoms.positions += sign * step
        atoms.constraints = FixAtoms([0])
    (behind,), (ahead,) = frames_of(behind), frames_of(ahead)
    work = np.vdot(behind.get_forces() + ahead.get_forces(), step)
    assert behind.get_potential_energy() - ahead.get_potential_energy() == pytest.approx(work, rel=3e-3)


@pytest.mark.parametrize("component", range(6))
def test_each_component_of_the_stress_is_the_slope_of_the_energy(component, frames_of):
    """The cutoff is high, or the plane waves that a strain adds would move the energy."""
    sides = []
    for size in (-0.01, 0.01):
        atoms = ALUMINIUM.copy()
        atoms.set_cell(atoms.cell @ voigt_6_to_full_3x3_strain(size * np.eye(6)[component]), scale_atoms=True)
        sides += frames_of(atoms, ecutwfc=40)
    slope = (sides[1].get_potential_energy() - sides[0].get_potential_energy()) / 0.02 / ALUMINIUM.cell.volume
    assert np.mean([atoms.get_stress()[component] for atoms in sides]) == pytest.approx(slope, abs=6e-4)


@pytest.mark.filterwarnings("ignore:.*repeats its last geometry")
@pytest.mark.parametrize("calculation", ["relax", "md", "vc-relax"])
def test_a_step_of_a_run_has_the_labels_of_its_own_geometry(calculation, frames_of):
    step = frames_of(calculation=calculation, nstep=3, ecutwfc=30, verbosity="high", dt=100)[-1]
    assert np.abs(step.positions - ALUMINIUM.positions).max() > 0.002
    (alone,) = frames_of(step.copy(), ecutwfc=30)
    assert step.info["theory"] == alone.info["theory"]
    assert step.get_potential_energy() == pytest.approx(alone.get_potential_energy(), abs=3e-3)
    np.testing.assert_allclose(step.get_forces(), alone.get_forces(), atol=3e-3)
    np.testing.assert_allclose(step.get_stress(), alone.get_stress(), atol=3e-4)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"input_dft": "PBE"}, "functional PBE"),
        ({"vdw_corr": "dft-d3", "input_dft": "PBE"}, "dft-d3"),
        ({"smearing": "mv"}, "marzari"),
        ({"tot_charge": 1}, "net charge 1"),
        ({"nspin": 2, "starting_magnetization(1)": 0.1}, "spin"),
    ],
)
def test_the_level_names_each_setting(settings, words, frames_of):
    (atoms,) = frames_of(**settings)
    assert words in atoms.info["theory"] and atoms.info["kpoints"] == 8


@pytest.mark.parametrize("mesh", [(3, 3, 3), (4, 4, 4)])
def test_the_mesh_is_counted_before_symmetry(mesh, frames_of):
    assert frames_of(bulk("Al"), kpts=mesh)[0].info["kpoints"] == np.prod(mesh)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [({"electron_maxstep": 2}, "did not converge"), ({"tprnfor": False, "tstress": False}, "no forces")],
)
def test_a_job_with_no_label_is_refused(settings, cause, frames_of):
    with pytest.raises(AFFError, match=cause):
        frames_of(**settings)
