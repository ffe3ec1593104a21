import gzip
import json
import warnings

import ase.io
import numpy as np
import pytest
from ase import units

from ase_aff import AFFError, AFFWarning, load, read_frames
from ase_aff.data.labels import labels_of
from ase_aff.domains.assembly import build_dataset
from ase_aff.readers.programs.qchem.output import QChemParser
from examples.qchem_stand_in import (
    FAREWELL,
    RULE,
    energy_text,
    geometry_text,
    gradient_text,
    header_text,
    job_text,
    step_text,
)
from tests.data.samples import SAVED_FORMS, assert_same, random_frames
from tests.support import ROOT, data_file, energy_and_forces, labelled, run_python, xtb_frames

FRAMES = random_frames()
FIRST, SECOND = FRAMES[:2]
LEVEL = {"method": "b3lyp", "basis": "6-31g*"}
FORCE_UNIT = units.Hartree / units.Bohr


def read_output(path):
    return QChemParser(path).result()[0]


@pytest.fixture
def saved(tmp_path):
    def save(text, name="job.out"):
        path = tmp_path / name
        path.parent.mkdir(exist_ok=True)
        path.write_bytes(text if isinstance(text, bytes) else text.encode())
        return path

    return save


def solvent_total(atoms):
    rows = "".join(
        f"{index:4}{x:15.7f}{y:15.7f}{z:15.7f}\n"
        for index, (x, y, z) in enumerate(-atoms.get_forces() / FORCE_UNIT, start=1)
    )
    return f" -- total gradient after adding PCM contribution --\n{RULE}  Atom  X  Y  Z\n{RULE}{rows}{RULE}"


def solvent_job(frames):
    steps = [
        geometry_text(atoms) + energy_text(atoms) + gradient_text(frames[index - 1]) + solvent_total(atoms)
        for index, atoms in enumerate(frames)
    ]
    return header_text(**LEVEL, solvent_method="pcm") + "".join(steps) + FAREWELL


def hartree(atoms):
    return f"{atoms.get_potential_energy() / units.Hartree:.10f}"


def test_real_outputs_give_the_expected_frames_or_refusal():
    cases = json.loads(data_file("qchem/expected.json").read_text())
    del cases["_about"]
    assert len(cases) >= 27
    for name, case in cases.items():
        path = data_file(f"qchem/{name}")
        if name.startswith("sp_ccsd"):
            assert [energy_and_forces(atoms) for atoms in read_frames(path)] == [
                (-209.96507492 * units.Hartree, None)
            ]
            continue
        if "error" in case:
            with pytest.raises(AFFError, match="finite differences|ONIOM|NucForces is empty"):
                read_frames(path)
            continue
        frames = read_output(path)
        assert [atoms.get_chemical_symbols() for atoms in frames] == [case["symbols"]] * case["frames"], name
        found = {
            "energies_hartree": ([atoms.get_potential_energy() / units.Hartree for atoms in frames], 1e-8),
            "first_positions_angstrom": (frames[0].positions, 1e-6),
            "first_gradient_hartree_per_bohr": (-frames[0].get_forces() / FORCE_UNIT, 1e-7),
            "last_gradient_hartree_per_bohr": (-frames[-1].get_forces() / FORCE_UNIT, 1e-7),
        }
        for key, (values, tolerance) in found.items():
            np.testing.assert_allclose(values, case[key], rtol=0, atol=tolerance, err_msg=f"{name} {key}")
        theories, levels = [atoms.info["theory"] for atoms in frames], case.get("levels", [""] * len(frames))
        assert list(map(theories.index, theories)) == list(map(levels.index, levels)), name


def assert_cuts_give_prefixes(data, saved, n_cuts):
    path = saved(data)
    whole = read_output(path)
    lengths = set()
    for cut in np.random.default_rng(0).integers(len(data), size=n_cuts):
        try:
            frames = [a for a in read_output(saved(data[:cut])) if labels_of(a).forces is not None]
        except AFFError:
            frames = []
        assert_same(frames, whole[: len(frames)], atol=0)
        assert [a.info["theory"] for a in frames] == [a.info["theory"] for a in whole[: len(frames)]]
        lengths.add(len(frames))
    return lengths


@pytest.mark.parametrize("text", [job_text(FRAMES, **LEVEL), solvent_job(FRAMES)], ids=["gas", "solvent"])
def test_a_cut_output_gives_a_prefix_of_its_frames(text, saved):
    assert assert_cuts_give_prefixes(text.encode(), saved, 200) >= {0, 1, 2, 3}


@pytest.mark.parametrize(
    "name", ["opt_smd_libopt3_5.4", "opt_fragments_4.3", "multi_tddft_4.3", "multi_adc_mp2_4.3"]
)
def test_cut_real_outputs_give_prefixes(name, saved):
    assert len(assert_cuts_give_prefixes(data_file(f"qchem/{name}.out").read_bytes(), saved, 30)) > 2


def test_a_cut_archive_keeps_its_complete_frames(saved):
    frames = random_frames(60)
    data = gzip.compress(job_text(frames, **LEVEL).encode())
    with pytest.warns(AFFWarning, match="cut off"):
        found = read_frames(saved(data[: len(data) // 2]))
    assert len(found) > 15
    assert_same(found, frames[: len(found)])


def test_a_restart_appended_to_a_cut_run_pairs_nothing_across_them(saved):
    first, second = job_text(FRAMES[:2], **LEVEL), job_text(FRAMES[2:], **LEVEL)
    for cut in np.random.default_rng(1).integers(len(first), size=100):
        *early, a, b = read_output(saved(first[:cut] + second))
        assert_same([*early, a, b], FRAMES[: len(early)] + FRAMES[2:])


@pytest.mark.parametrize("form", SAVED_FORMS)
def test_saved_forms_read_alike(form, saved):
    text = solvent_job(FRAMES)
    frames = read_frames(saved(SAVED_FORMS[form](text), "résultat final.txt"))
    assert_same(frames, FRAMES)
    assert frames[0].info["theory"] == "B3LYP/6-31g*, PCM"


@pytest.mark.parametrize(
    ("rem", "energy_line", "title"),
    [
        ({"method": "mp2"}, "MP2         total energy = {} au", "Full Analytical Gradient of MP2 Energy"),
        ({"method": "rimp2"}, "RIMP2         total energy = {} au", "Full Analytical Gradient of MP2 Energy"),
        ({"method": "ccsd"}, "CCSD total energy = {}", "Full Analytical Gradient: (in a.u.)"),
        (
            {"method": "eom-ccsd", "cc_state_to_opt": "[1,2]"},
            "Energy read as {}",
            "Full Analytical Gradient:",
        ),
        (
            {"method": "pbe0", "cis_state_deriv": 2},
            "RPA 2 State Energy is {}",
            "Gradient of the state energy",
        ),
    ],
)
def test_a_gradient_gets_its_own_energy_and_never_the_scf_one(rem, energy_line, title, saved):
    start = header_text(**rem) + geometry_text(FIRST) + energy_text(SECOND) + gradient_text(SECOND)
    own_energy, own_gradient = energy_line.format(hartree(FIRST)) + "\n", gradient_text(FIRST, title)
    assert_same(read_frames(saved(start + own_energy + own_gradient + FAREWELL)), [FIRST])
    with pytest.raises(AFFError, match="energy that belongs to the gradient"):
        read_frames(saved(start + own_gradient + FAREWELL))
    with pytest.raises(AFFError, match="only the SCF gradient"):
        read_frames(saved(start + FAREWELL))


def single_point(atoms, lines="", **rem):
    start = header_text(**{"jobtype": "sp", **rem}) + geometry_text(atoms)
    return start + energy_text(SECOND if lines else atoms) + lines.format(hartree(atoms)) + FAREWELL


@pytest.mark.filterwarnings("ignore:.*double hybrids has not been checked")
@pytest.mark.parametrize(
    ("method", "lines"),
    [
        ("b3lyp", ""),
        ("mp2", " Total  MP2   correlation energy = -0.5 au\n MP2         total energy = {} au\n"),
        ("ri-mp2", " RI-MP2 TOTAL ENERGY\t\t= {} au\n"),
        ("mp3", " MP2 energy = -1.0\n MP3 energy = {}\n"),
        ("mp4sdq", "EMP2 = -1.0\nEMP4SDQ = {}\n"),
        ("ccsd", " MP2 energy = -1.0\n CCSD total energy = {}\n"),
        ("ccsd(t)", " CCSD total energy = -1.0\n CCSD(T) total energy = {}\n"),
        ("xygjos", " Total XYGJ-OS energy = {} au\n"),
        ("dsd-pbep86", " RIMP2 total energy = {} au\n"),
    ],
)
def test_a_single_point_has_the_energy_of_its_method_and_no_forces(method, lines, saved):
    text = single_point(FIRST, lines, method=method, basis="cc-pvtz")
    (atoms,) = read_frames(saved(text), skip_bad=True)
    assert energy_and_forces(atoms) == (pytest.approx(FIRST.get_potential_energy(), abs=1e-7), None)
    assert atoms.info["theory"] == f"{method.upper().replace('-', '')}/cc-pvtz"
    with pytest.raises(AFFError, match="was cut off"):
        read_frames(saved(text.removesuffix(FAREWELL)))
    if lines:
        with pytest.raises(AFFError, match="no total energy is printed for"):
            read_frames(saved(text.replace(hartree(FIRST), "").replace("=  au", "").replace("= \n", "\n")))


@pytest.mark.parametrize("ending", ["", FAREWELL])
def test_a_force_job_without_its_gradient_is_no_single_point(ending, saved):
    text = single_point(FIRST, jobtype="force", **LEVEL).removesuffix(FAREWELL) + ending
    with pytest.raises(AFFError, match="no nuclear gradient" if ending else "cut off"):
        read_frames(saved(text))


def test_single_points_beside_forces_are_kept_if_they_add_to_that_level(saved):
    text = job_text([FIRST], **LEVEL) + single_point(FIRST, **LEVEL) + single_point(SECOND, **LEVEL)
    with pytest.warns(AFFWarning, match="job 4, with energies alone at PBE, was left out"):
        frames = read_frames(saved(text + single_point(FIRST, method="pbe")))
    assert [(atoms.info["job"], labels_of(atoms).forces is None) for atoms in frames] == [
        (1, False),
        (3, True),
    ]


FIELD = " Applying Cartesian multipole field\n Component Value\n --- ---\n (1,0,0) 1.9E-03\n"


@pytest.mark.parametrize(
    ("step", "cause"),
    [
        (geometry_text(SECOND) + FIELD + energy_text(SECOND) + gradient_text(SECOND), "electric field"),
        (energy_text(SECOND) + gradient_text(SECOND), "no geometry"),
        (geometry_text(SECOND) + gradient_text(SECOND), "energy that belongs"),
        (step_text(labelled(SECOND, np.nan, SECOND.get_forces())), "NaN"),
        (step_text(SECOND).replace("criterion met", "failure"), "did not converge"),
        (step_text(SECOND).replace("      O ", "      GH"), "ghost"),
        (step_text(labelled(SECOND, 0, 1e9 * SECOND.get_forces())).replace("5", "*"), "unreadable"),
    ],
    ids=lambda value: value[:20],
)
def test_a_bad_step_costs_one_frame_and_is_reported(step, cause, saved):
    text = header_text(**LEVEL) + step_text(FIRST) + step + step_text(FRAMES[2]) + FAREWELL
    with pytest.warns(AFFWarning, match=f"gave 2 frames.*lost 1 frame.*{cause}"):
        assert_same(read_frames(saved(text)), [FIRST, FRAMES[2]])


def test_values_that_touch_are_split(saved):
    huge = labelled(FIRST, 1.0, np.full((9, 3), -2800.1617645 * FORCE_UNIT) * [1, -0.1, 1])
    assert "12800.1617645" in step_text(huge)
    assert_same(read_frames(saved(job_text([huge], **LEVEL))), [huge])


@pytest.mark.parametrize(
    "change",
    [{"method": "pbe"}, {"basis": "sto-3g"}, {"charge": 2}, {"multiplicity": 3}, {"dft_d": "d3_bj"}],
    ids=str,
)
def test_levels_are_kept_apart_within_and_across_files(change, saved):
    one, other = job_text(FRAMES[:3], **LEVEL), job_text(FRAMES[3:], **{**LEVEL, **change})
    both, apart = saved(one + other), [saved(one, "a.out"), saved(other, "b.out")]
    for paths in (both, apart):
        with pytest.raises(AFFError, match=r"(?s): 3 frames.*1 frame.*--job"):
            build_dataset(paths)
        assert_same(read_frames(paths, theory="b3lyp/6-31G*"), FRAMES[:3])
        if change.keys() & {"charge", "multiplicity"}:
            with pytest.raises(AFFError, match="differ in charge or spin"):
                build_dataset(read_frames(paths, same_theory=True))
        else:
            assert len({atoms.info["theory"] for atoms in read_frames(paths, same_theory=True)}) == 1
    assert_same(read_frames(both, job=2), FRAMES[3:])
    with pytest.raises(AFFError, match="(?s)no frames in job 3.*job 1: B3LYP"):
        read_frames(both, job=[1, 3])


def test_one_level_spelled_in_two_ways_is_merged(saved):
    other = job_text(
        FRAMES[2:], exchange="B3LYP ! a comment", basis="= 6-31G(d)", mem_total=900, dft_d="false"
    )
    assert_same(read_frames(saved(job_text(FRAMES[:2], **LEVEL) + other)), FRAMES)


def test_a_folder_or_pattern_of_jobs_survives_a_crashed_one(saved, tmp_path):
    for number, atoms in zip((1, 2, 10, 11), FRAMES, strict=True):
        saved(job_text([atoms], **LEVEL), f"jobs/job{number}.out")
        saved("$molecule\n0 1\n$end\n", f"jobs/job{number}.in")
    fatal = " Q-Chem fatal error occurred in module x:\n\n SCF failed to converge\n"
    crashed = saved(header_text(**LEVEL) + geometry_text(FIRST) + fatal, "jobs/job3.out")
    for paths in (tmp_path, tmp_path / "jobs" / "*", tmp_path / "**" / "*.out"):
        with pytest.warns(AFFWarning, match="Skipped 1 file.*job3.out.*SCF failed to converge"):
            assert_same(read_frames(paths), FRAMES)
    with pytest.raises(AFFError, match="SCF failed to converge.*--skip-bad"):
        read_frames([tmp_path / "jobs" / "job1.out", crashed])
    with pytest.raises(AFFError, match="job1.in: it has no atoms"):
        read_frames(tmp_path / "jobs" / "job1.in")


def test_ase_reads_qchem_output_by_its_content(saved):
    path = saved(solvent_job(FRAMES), "anything.log")
    assert_same(ase.io.read(path, ":"), FRAMES)
    assert_same([ase.io.read(path)], FRAMES[-1:])
    assert_same(ase.io.read(saved(job_text([FIRST], **LEVEL) + solvent_job(FRAMES)), ":", job=2), FRAMES)


def write_scratch(folder, force_factor=1.0, n_energies=8):
    """Real dynamics in the scratch folder's layout, with positions and velocities one row ahead."""
    frames = xtb_frames("water", 9, interval_fs=1)
    columns = {
        "NucCarts": [atoms.positions for atoms in frames],
        "NucVeloc": [atoms.get_velocities() * units.AUT / units.Bohr for atoms in frames],
        "NucForces": [force_factor * atoms.get_forces() / FORCE_UNIT for atoms in frames[:8]],
        "TandV": [[atoms.get_potential_energy() / units.Hartree, 0] for atoms in frames[:n_energies]],
    }
    for name, rows in columns.items():
        table = [[time, *np.ravel(row)] for time, row in enumerate(rows)]
        np.savetxt(folder / name, table, header="Time/fs (angstroms)")
    ase.io.write(folder / "View.xyz", frames, format="xyz", comment="0.000")
    return frames[:8]


@pytest.mark.parametrize("sign", [1, -1])
def test_the_scratch_folder_s_sign_comes_from_its_velocities(sign, tmp_path):
    frames = write_scratch(tmp_path, sign)
    with warnings.catch_warnings(record=True, action="always") as caught:
        assert_same(read_frames(tmp_path), frames)
    assert ["gradients" in str(warning.message) for warning in caught] == [True] * (sign < 0)


def test_a_scratch_table_needs_no_last_line_end_but_a_cut_number_is_not_read(tmp_path):
    frames = write_scratch(tmp_path)
    text = (tmp_path / "NucForces").read_text()
    (tmp_path / "NucForces").write_text(text.rstrip())
    assert_same(read_frames(tmp_path), frames)
    (tmp_path / "NucForces").write_text(text[:-5])
    with pytest.warns(AFFWarning, match="Skipped 1 bad frame.*NucForces has 7 rows"):
        assert_same(read_frames(tmp_path, skip_bad=True), frames[:7])


def test_a_scratch_folder_that_does_not_add_up_is_refused(tmp_path):
    write_scratch(tmp_path, force_factor=27.2)
    with pytest.raises(AFFError, match="does not match the changes in NucVeloc"):
        read_frames(tmp_path)
    write_scratch(tmp_path, n_energies=5)
    with pytest.raises(AFFError, match="NucCarts has 9 rows, TandV has 5 rows"):
        read_frames(tmp_path)


def test_the_example_trains_and_records_the_level_of_theory(tmp_path):
    done = run_python(ROOT / "examples" / "train_from_qchem.py", cwd=tmp_path)
    assert done.returncode == 0 and not done.stderr, done.stderr
    model = load(tmp_path / "from_qchem.aff")
    assert (model.theory, model.n_frames) == ("GFN2XTB", 40)
    assert model.validation.force_mae < 0.03
