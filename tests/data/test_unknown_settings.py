"""Whatever changes the surface names the level or stops the job; and zeros on fixed atoms are no labels."""

import gzip
import re
import warnings
from functools import partial

import numpy as np
import pytest
from ase import Atoms, units
from ase.build import bulk, molecule
from ase.calculators.emt import EMT
from ase.calculators.nwchem import NWChem
from ase.constraints import FixAtoms

from ase_aff import AFFError, AFFWarning, QueueReference, label, learn, read_frames
from ase_aff.data.consistency import without_details
from ase_aff.data.fixed_atoms import fixed_atoms
from ase_aff.data.labels import Labels, labels_of
from ase_aff.domains.assembly import build_dataset
from ase_aff.readers.programs import steps
from examples.qchem_stand_in import job_text
from scripts.make_nwchem_outputs import OUTPUTS, WATER
from tests.data.samples import random_frames
from tests.data.stand_ins import ORCA_END, gamess, gaussian, orca, orca_head, orca_step, turbomole
from tests.support import data_file, energy_and_forces, labelled, xtb_calculator, xtb_frames

pytestmark = pytest.mark.filterwarnings("error::ase_aff.AFFWarning")

FRAMES = random_frames(2, "H2O")


def nwchem_text(name):
    return gzip.decompress((OUTPUTS / f"{name}.out.gz").read_bytes()).decode()


def nwchem_frame(name):
    (frame,) = read_frames(OUTPUTS / f"{name}.out.gz")
    return frame


@pytest.fixture
def read_text(tmp_path):
    def read(text):
        (tmp_path / "job.out").write_text(text)
        return read_frames(tmp_path / "job.out")

    return read


def with_cards(text):
    return gamess(FRAMES).replace(" $CONTRL", f" INPUT CARD> {text}\n $CONTRL")


LAYOUTS = {
    "Gaussian": lambda more: gaussian(FRAMES, f"#p b3lyp/6-31g(d) opt {more}"),
    "ORCA": lambda more: orca(FRAMES, f"! B3LYP def2-SVP Opt\n{more}"),
    "GAMESS": with_cards,
    "Q-Chem": lambda more: job_text(
        FRAMES, method="b3lyp", basis="sto-3g", **dict(re.findall(r"(\S+) (\S+)", more))
    ),
    "NWChem": lambda more: nwchem_text("b3lyp").replace(
        "Spin multiplicity:     1\n", f"Spin multiplicity: 1\n{more}\n"
    ),
}


@pytest.mark.parametrize(
    ("program", "harmless", "unknown", "name"),
    [
        ("Gaussian", "scf=(xqc,maxcycles=99) int=ultrafine nosymm pop=nbo", "guess=alter", "guess=alter"),
        ("Gaussian", "iop(6/7=3) geom=connectivity", "iop(8/10=90)", "8/10=90"),
        ("Gaussian", "freq=noraman temperature=300", "novelty", "novelty"),
        ("ORCA", "%scf maxiter 500\nshift shift 0.1 erroff 0 end\nend", "%scf fracocc true end", "fracocc"),
        ("ORCA", "* xyz 0 1\nO 0 0 0\n*", '* xyz 0 1\nO 0 0 0 newgto "def2-tzvp" end\n*', "def2-tzvp on O"),
        ("GAMESS", "$SCF DIRSCF=.T. $END", "$DFT LC=.T. MU=0.33 $END", "mu=0.33"),
        ("GAMESS", "$SYSTEM MWORDS=90 $END", "$COSGMS $END", "cosgms"),
        ("Q-Chem", "scf_convergence 9 mem_total 900", "hfk_lr_coef 500", "hfk_lr_coef 500"),
        ("NWChem", "Convergence on orbitals requested: 1D-9", "Novelty: on", "novelty on"),
    ],
)
def test_an_unknown_setting_names_the_level_and_a_harmless_one_does_not(
    program, harmless, unknown, name, read_text
):
    plain, same, other = (
        read_text(LAYOUTS[program](more))[0].info["theory"] for more in ("", harmless, unknown)
    )
    assert same == plain == without_details(other)
    assert name in other


def test_an_unknown_part_of_a_file_of_gradients_is_named(read_text):
    with pytest.warns(AFFWarning, match=r"\$periodic is not known"):
        read_text(turbomole(FRAMES).replace("$end", "$periodic 3\n$end"))


def test_each_surface_of_nwchem_has_its_own_level_and_state():
    states = dict.fromkeys(
        ["rhf", "b3lyp", "d3bj", "smd", "mp2", "frozen_core", "scs_mp2", "tddft", "triples"], (0, 1)
    )
    states |= {"triplet_uhf": (0, 3), "cation_rohf": (1, 2), "cation_print_low": (1, 2)}
    frames = {name: nwchem_frame(name) for name in states}
    assert {name: (one.info["charge"], one.info["multiplicity"]) for name, one in frames.items()} == states
    assert len({one.info["theory"] for one in frames.values()}) == len(frames)
    assert frames["b3lyp"].info["theory"] == "NWChem B3LYP/sto-3g"
    for frame in frames.values():
        np.testing.assert_allclose(frame.positions, WATER.positions, atol=1e-5)


@pytest.mark.parametrize(
    ("name", "hartrees", "dipole"),
    [
        ("rhf", -74.961862, -0.650679),
        ("mp2", -74.999535, -0.622527),
        ("scs_mp2", -75.005246, -0.617629),
        ("tddft", -74.929410, None),
        ("triples", -75.014999, None),
    ],
)
def test_nwchem_s_energy_and_dipole_are_the_method_s_own(name, hartrees, dipole):
    frame = nwchem_frame(name)
    assert frame.get_potential_energy() / units.Hartree == pytest.approx(hartrees, abs=2e-6)
    found = labels_of(frame).dipole
    assert found is None if dipole is None else found[2] / units.Bohr == pytest.approx(dipole, abs=1e-5)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (nwchem_text("point_charge"), "external charges"),
        (nwchem_text("other_root"), "another root"),
        (nwchem_text("mcscf"), "mcscf module is not read"),
        (nwchem_text("rhf").replace("=    -74.96", "=    -74.97"), "not the sum of the terms"),
    ],
    ids=["charges", "root", "module", "hidden term"],
)
def test_what_nwchem_s_reader_does_not_understand_is_refused(text, cause, read_text):
    with pytest.raises(AFFError, match=cause):
        read_text(text)


def test_a_named_functional_with_other_weights_is_another_level(read_text):
    (frame,) = read_text(nwchem_text("b3lyp").replace("Exchange  0.200", "Exchange  0.150"))
    assert "0.15" in frame.info["theory"]


def test_external_charges_outlast_their_task(read_text):
    first, second = nwchem_text("point_charge"), nwchem_text("rhf")
    with pytest.raises(AFFError, match="job 2 lost 1 frame because an external field"):
        read_text(first[: first.rindex("NWChem Input")] + second[second.index("NWChem Input") :])


def test_nwchem_s_tags_are_read_as_it_reads_them(read_text):
    text = nwchem_text("rhf").replace(" 1 O  ", " 1 oxyg").replace(" 2 H  ", " 2 Hw ")
    assert str(read_text(text)[0].symbols) == "OH2"


def test_jobs_that_print_no_functional_are_not_merged_in_silence(tmp_path):
    for name in "ab":
        (tmp_path / f"{name}.out").write_text(nwchem_text("cation_print_low"))
    with pytest.warns(AFFWarning, match="a.out.*b.out.*functional not printed"):
        read_frames(tmp_path)


def test_ordinary_outputs_have_no_unknown_setting():
    paths = [*data_file("programs/more").glob("*.gz"), *data_file("qchem").glob("force*.out")]
    for path in paths:
        with warnings.catch_warnings(action="ignore"):
            if "maheshkumar" not in path.name:  # periodic
                theory = read_frames(path)[0].info["theory"]
                assert theory == without_details(theory), path


def test_orca_s_dipole_after_the_atoms_have_moved_is_not_kept(read_text):
    step = orca_step(FRAMES[0])
    scf = f"Total Energy : {step.split('ENERGY')[1].split()[0]} Eh\nFINAL"
    start = orca_head("! B3LYP Opt") + step.replace("FINAL", scf)
    dipole = "DIPOLE MOMENT\nX Y Z\nTotal Dipole Moment : 0.1 0.2 0.3\n" + ORCA_END
    assert labels_of(read_text(start + dipole)[0]).dipole is not None
    assert labels_of(read_text(start + "ORCA GEOMETRY RELAXATION STEP\n" + dipole)[0]).dipole is None


def label_by_replay(name, theory, tmp_path):
    """Through ASE's calculator, whose command copies a real output in place of running NWChem."""
    (tmp_path / "replay.txt").write_text(nwchem_text(name))
    factory = partial(
        NWChem, theory=theory, basis="sto-3g", command=f"cat {tmp_path}/replay.txt > PREFIX.nwo"
    )
    return label([WATER], factory, output=tmp_path / "out.xyz").frames[0]


def test_a_calculator_whose_log_shows_a_fault_gives_no_label(tmp_path):
    with pytest.raises(AFFError, match="another root"):
        label_by_replay("other_root", "tddft", tmp_path)


@pytest.mark.parametrize(("name", "theory"), [("scs_mp2", "mp2"), ("tddft", "tddft"), ("b3lyp", "dft")])
def test_a_calculator_s_energy_and_dipole_are_those_of_its_log(name, theory, tmp_path):
    frame, expected = label_by_replay(name, theory, tmp_path), nwchem_frame(name)
    assert frame.get_potential_energy() == pytest.approx(expected.get_potential_energy(), abs=1e-6)
    assert labels_of(frame).dipole == (
        None if name == "tddft" else pytest.approx(labels_of(expected).dipole, abs=1e-6)
    )


@pytest.mark.parametrize(
    ("settings", "is_kept"),
    [
        ({"xc": "b3lyp", "basis": "cc-pvdz", "label": "cis", "contrl": {"mplevl": 0}}, True),
        ({"theory": "mp2"}, False),
        ({"contrl": {"mplevl": 2}}, False),
        ({"method": "b3lyp", "td": "root=1"}, False),
    ],
)
def test_a_stored_dipole_of_a_calculator_beyond_the_scf_is_not_kept(settings, is_kept, tmp_path):
    frame = Labels(-1.0, None, np.ones(3)).attach(WATER.copy())
    frame.calc.parameters.update(settings)
    assert (labels_of(frame).dipole is not None) == is_kept


def held(frames, mask):
    return [labelled(one, one.get_potential_energy(), one.get_forces() * mask) for one in frames]


@pytest.mark.parametrize("where", [np.s_[0], np.s_[[0, 1]], np.s_[1, 2]], ids=["one", "two", "along z"])
def test_zeros_on_fixed_atoms_are_no_labels_in_files_or_in_memory(where, tmp_path):
    mask = np.ones((9, 3))
    mask[where] = 0
    frames = xtb_frames("ethanol", 60)[:8]
    frames = held(frames[:4], mask) + frames[4:]
    with pytest.warns(AFFWarning, match="4 frames are placeholders.*written as zero"):
        data = build_dataset(frames).only_stack()
    assert np.isnan(data.forces).all(axis=(1, 2)).tolist() == [True] * 4 + [False] * 4
    assert np.isfinite(data.energies).all()


def test_nwchem_s_inactive_atom_costs_the_frame_its_forces():
    with pytest.warns(AFFWarning, match="force on atom 0 is written as zero"):
        assert energy_and_forces(nwchem_frame("fixed_atom")) == (
            nwchem_frame("rhf").get_potential_energy(),
            None,
        )


def test_fixed_atoms_are_seen_though_their_forces_cancel_or_the_others_are_relaxed():
    ethane = molecule("C2H6")
    forces = xtb_calculator().get_forces(ethane) * (ethane.numbers == 1)[:, None]
    assert fixed_atoms([ethane], [10 * forces])
    relaxed = forces * 1e-4
    assert not fixed_atoms([ethane], [relaxed])
    assert len(fixed_atoms([ethane, ethane], [10 * forces, relaxed])) == 2
    ethane.constraints = FixAtoms([0, 1])
    assert fixed_atoms([ethane], [relaxed])


@pytest.mark.parametrize("name", ["CH4", "CO2", "C6H6", "BF3", "H2O", "allene"])
def test_zeros_that_symmetry_or_distance_makes_are_labels(name):
    atoms = molecule("C3H4_D2d" if name == "allene" else name)
    atoms.positions *= 1.05
    forces = xtb_calculator().get_forces(atoms).round(5)
    assert not fixed_atoms([atoms], [forces])
    assert not fixed_atoms([atoms + Atoms("He", [[9, 8, 7]])], [np.vstack([forces, np.zeros(3)])])


def test_zeros_that_a_cell_s_symmetry_makes_are_labels():
    crystal = bulk("Cu", cubic=True).repeat(2)
    del crystal[0]
    forces = EMT().get_forces(crystal).round(6)
    assert not forces.any(axis=1).all() and not fixed_atoms([crystal], [forces])


@pytest.mark.parametrize(("later", "is_taken"), [("novelty", True), ("", False), ("other", False)])
def test_a_run_whose_labels_have_a_shorter_name_goes_on_at_its_own_level(
    later, is_taken, tmp_path, monkeypatch
):
    def go_on():
        geometries = [Atoms(one.numbers, one.positions) for one in FRAMES]
        with warnings.catch_warnings(action="ignore"):
            return label(geometries, QueueReference(), output=tmp_path / "out.xyz")

    for frame, more in zip(FRAMES, ("novelty", later), strict=True):
        with monkeypatch.context() as earlier_release:
            earlier_release.setattr(steps, "with_details", lambda name, details: name)
            go_on()
        waiting = min(tmp_path.rglob("queue/*.xyz"))
        waiting.with_suffix(".log").write_text(gaussian([frame], f"# b3lyp/6-31g(d) force {more}"))
    assert len(go_on().frames) == 1 + is_taken


def test_a_run_that_started_from_an_output_resumes_though_its_name_has_grown(tmp_path, monkeypatch):
    start = tmp_path / "start.log"
    start.write_text(gaussian(xtb_frames("ethanol", 60)[:2], "# b3lyp/6-31g(d) force novelty"))
    with monkeypatch.context() as earlier_release:
        earlier_release.setattr(steps, "with_details", lambda name, details: name)
        learn(start, QueueReference(), directory=tmp_path / "run")
    inputs = sorted(tmp_path.glob("run/queue/*"))
    learn(start, QueueReference(), directory=tmp_path / "run")
    assert inputs and sorted(tmp_path.glob("run/queue/*")) == inputs
    start.write_text(start.read_text().replace("RB3LYP", "RM062X"))
    with pytest.raises(AFFError, match="starting labels are at the level"):
        learn(start, QueueReference(), directory=tmp_path / "run")
