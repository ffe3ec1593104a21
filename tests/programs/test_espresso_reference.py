"""Quantum ESPRESSO as a reference, by name and through the queue. Run by `make test-programs`."""

import shutil
import subprocess

import numpy as np
import pytest
from ase.build import bulk, molecule
from ase.calculators.espresso import Espresso, EspressoProfile

from ase_aff import AFFError, EspressoReference, QueueReference, label, read_frames
from scripts.make_nwchem_outputs import SERIAL_MPI

pytestmark = [
    pytest.mark.skipif(not shutil.which("pw.x"), reason="pw.x is not on the PATH"),
    pytest.mark.filterwarnings("error::ase_aff.AFFWarning"),
]

POTENTIALS = "/usr/share/espresso/pseudo"
TEMPLATE = f"""\
&control pseudo_dir = '{POTENTIALS}' /
&system ecutwfc = 16, occupations = 'smearing', degauss = 0.05 /
&electrons conv_thr = 1e-10 /
ATOMIC_SPECIES
Si 28.086 Si.pz-vbc.UPF
Al 26.982 Al.pz-vbc.UPF
H 1.008 H.pz-vbc.UPF
K_POINTS automatic
2 2 2 0 0 0
"""


@pytest.fixture(autouse=True)
def template(tmp_path, monkeypatch):
    for name, value in SERIAL_MPI.items():
        monkeypatch.setenv(name, value)
    monkeypatch.chdir(tmp_path)
    (tmp_path / "pw.in").write_text(TEMPLATE)
    return tmp_path / "pw.in"


def alloy():
    atoms = bulk("AlSi", "zincblende", 5.6)
    atoms.set_cell(atoms.cell @ [[1, 0.03, 0.01], [0, 0.98, -0.05], [0, 0, 1.02]], scale_atoms=True)
    atoms.positions[1] += [0.1, 0.2, -0.15] + 2 * atoms.cell[0]
    return atoms


def test_labels_agree_with_ases_calculator_and_the_forces_are_their_slope():
    def factory():
        settings = {
            "ecutwfc": 16,
            "occupations": "smearing",
            "degauss": 0.05,
            "conv_thr": 1e-10,
            "nosym": True,
        }
        return Espresso(
            profile=EspressoProfile("pw.x", POTENTIALS),
            pseudopotentials={"Si": "Si.pz-vbc.UPF", "Al": "Al.pz-vbc.UPF"},
            kpts=(2, 2, 2),
            input_data=settings | {"tprnfor": True, "tstress": True},
        )

    frames, step = [alloy(), alloy()], np.array([0.004, -0.006, 0.008])
    frames[1].positions[0] += step
    here, there = label(frames, EspressoReference("pw.in")).frames
    (theirs,) = label(frames[0], factory, output="theirs.xyz").frames
    assert here.get_potential_energy() == pytest.approx(theirs.get_potential_energy(), abs=1e-4)
    np.testing.assert_allclose(here.get_forces(), theirs.get_forces(), atol=1e-3)
    np.testing.assert_allclose(here.get_stress(), theirs.get_stress(), atol=1e-5)
    work = (here.get_forces()[0] + there.get_forces()[0]) @ step / 2
    assert here.get_potential_energy() - there.get_potential_energy() == pytest.approx(work, rel=0.01)


def test_a_supercell_is_on_the_same_surface_after_resuming(template):
    label(alloy(), EspressoReference("pw.in"))
    hydrogen = molecule("H2", vacuum=3.5, pbc=True)
    label([hydrogen, alloy() * (2, 1, 1), bulk("Si")], EspressoReference("pw.in"))
    frames = read_frames("labelled.xyz")
    assert [frame.info["kpoint_mesh"] for frame in frames] == ["2x2x2", "1x1x1", "1x2x2", "2x2x2"]
    assert frames[2].get_potential_energy() == pytest.approx(2 * frames[0].get_potential_energy(), abs=5e-3)
    template.write_text(TEMPLATE.replace("2 2 2", "3 3 3"))
    with pytest.raises(AFFError, match="another level of theory"):
        label(alloy(), EspressoReference("pw.in"))


def test_the_queues_inputs_run_and_its_outputs_are_read():
    (path,) = label(alloy(), QueueReference("pw.in")).pending
    with path.with_suffix(".out").open("w") as output:
        subprocess.run(["pw.x", "-in", path.name], cwd=path.parent, stdout=output, check=True)
    (queued,) = label(alloy(), QueueReference("pw.in")).frames
    (direct,) = label(alloy(), EspressoReference("pw.in"), output="direct.xyz").frames
    np.testing.assert_allclose(queued.get_forces(), direct.get_forces(), atol=1e-4)
    np.testing.assert_allclose(queued.get_stress(), direct.get_stress(), atol=1e-6)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("conv_thr", "electron_maxstep = 2, conv_thr", "converge"),
        ("conv_thr", "electron_maxstep = 2, scf_must_converge = .false., conv_thr", "converge"),
        ("ecutwfc", "no_such_setting = 1, ecutwfc", "no_such_setting"),
    ],
)
def test_a_failed_job_gives_no_label_and_says_why(old, new, message, template):
    template.write_text(TEMPLATE.replace(old, new))
    with pytest.raises(AFFError, match=message):
        label(alloy(), EspressoReference("pw.in"))
