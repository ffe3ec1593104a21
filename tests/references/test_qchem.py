import shlex
import sys
from pathlib import Path

import ase.io
import numpy as np
import psutil
import pytest
from ase.build import molecule

from ase_aff import AFFError, QChemReference, QueueReference, label, learn, read_frames
from ase_aff.cli import main
from ase_aff.references.axes import label_in_our_axes
from ase_aff.references.qchem import Template
from tests.learning.stand_ins import is_gone, rattled, rows_of, wait_until
from tests.references import fake_qchem
from tests.support import ROOT, data_file, labelled, xtb_calculator

COMMAND = [sys.executable, fake_qchem.__file__]
REM = "$rem\n  JOBTYPE = opt\n  METHOD b3lyp  ! as in the paper\n  BASIS 6-31g*\n$end\n"


@pytest.fixture
def template(tmp_path, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(ROOT))  # the stand-in imports from examples/, which is not installed
    path = tmp_path / "my rem; $HOME.in"
    path.write_text(REM)
    return path


def assert_has_xtb_labels(frame):
    xtb = xtb_calculator()
    np.testing.assert_allclose(frame.get_forces(), xtb.get_forces(frame), atol=1e-3)
    assert frame.get_potential_energy() == pytest.approx(xtb.get_potential_energy(frame), abs=1e-5)


def test_forces_are_turned_back_to_the_geometry_that_was_sent(template, tmp_path):
    sent = rattled(2, "CH3CH2OH")
    ase.io.write(tmp_path / "in.xyz", sent)
    output = tmp_path / "a folder; $(no shell).xyz"
    options = ["--template", str(template), "--qchem-command", shlex.join(COMMAND), "-o", str(output)]
    assert main(["label", str(tmp_path / "in.xyz"), "--reference", "qchem", *options]) == 0
    for frame, original in zip(read_frames(output), sent, strict=True):
        np.testing.assert_allclose(frame.positions, original.positions, atol=1e-7)
        assert_has_xtb_labels(frame)
        assert frame.info["theory"] == "B3LYP/6-31g*"
    (printed,) = read_frames(next(tmp_path.glob("*.run/calls/00002-*/job.out")))
    assert np.abs(printed.get_forces() - frame.get_forces()).max() > 0.1


def test_a_real_output_is_turned_back():
    frames = read_frames(data_file("qchem/force_pcm_6.0.out"))
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0]
    sent = frames[0].copy()
    sent.positions = sent.positions @ turn + 5
    np.testing.assert_allclose(
        label_in_our_axes(sent, frames).forces, frames[0].get_forces() @ turn, atol=1e-8
    )


def test_the_input_keeps_all_of_the_template_but_geometry_and_job_type(template):
    text = "$molecule\n-1 2\nHe 0 0 0\n$end\n" + REM + "$solvent\ndielectric 78\n$end\n"
    template.write_text(text, encoding="utf-16", newline="\r\n")
    written = Template(template, None, None).input_for(molecule("H2O"))
    assert written.startswith("$molecule\n-1 2\nO ")
    assert "He" not in written and "opt" not in written
    for kept in ("JOBTYPE force", "METHOD b3lyp", "$solvent\ndielectric 78\n$end"):
        assert kept in written


def test_memory_and_spelling_are_not_part_of_the_level_of_theory(template):
    def describe(text):
        template.write_text(text)
        return Template(template, None, None).describe(molecule("H2O"))

    assert describe(REM) == describe("$REM\nbasis = 6-31G*\nmem_total 8000\nmethod B3LYP\n$END")
    assert describe(REM) != describe(REM.replace("6-31g*", "cc-pvdz"))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("method hf", r"one \$rem"),
        (REM + "$pcm\ntheory cpcm\n", r"close with \$end"),
        (REM + "@@@\n" + REM, "several jobs"),
        ("$molecule\nread\n$end\n" + REM, "charge and multiplicity"),
        ("$molecule\n1 2\n$end\n" + REM, "one place only"),
        (REM + "$external_charges\n5 0 0 -0.8\n$end\n", "external charges act"),
        (REM.replace("$end", "QM_MM_INTERFACE = Janus\n$end"), "QM/MM"),
        (REM.replace("$end", "IDERIV 0\n$end"), "finite differences"),
    ],
)
def test_a_bad_template_is_refused(template, text, message):
    template.write_text(text)
    with pytest.raises(AFFError, match=message):
        QChemReference(template, charge=0)


def test_the_input_has_the_geometrys_state_unless_the_template_contradicts_it(template):
    triplet = molecule("CH2_s3B1d")
    assert Template(template, None, None).input_for(triplet).startswith("$molecule\n0 3\n")
    template.write_text("$molecule\n0 1\n$end\n" + REM)
    with pytest.raises(AFFError, match="multiplicity 3.*template.*multiplicity 1"):
        Template(template, None, None).describe(triplet)


def test_a_queued_output_of_another_state_is_not_taken(template, tmp_path):
    def again():
        return label(molecule("CH2_s3B1d"), QueueReference(template), output=tmp_path / "out.xyz")

    (path,) = again().pending
    path.write_text(path.read_text().replace("0 3\n", "0 1\n"))
    fake_qchem.run_job(path, path.with_suffix(".out"))
    assert again().pending == [path]
    assert "output is for charge 0, multiplicity 1" in (tmp_path / "out.xyz.run" / "run.log").read_text()
    fake_qchem.run_job(path, path.with_suffix(".out"))
    assert again().frames[0].info["multiplicity"] == 3


def test_a_missing_program_is_found_before_any_job(template):
    with pytest.raises(AFFError, match="--qchem-command"):
        QChemReference(template, command="no-such-qchem")._check(molecule("H2O"))


def test_failures_stop_the_run_with_the_programs_own_words(template, tmp_path):
    template.write_text(REM.replace("$end", "MAX_SCF_CYCLES 1\n$end"))
    with pytest.raises(AFFError, match="(?is)3 reference calls in a row.*SCF failed to converge"):
        label(rattled(5), QChemReference(template, command=COMMAND), output=tmp_path / "out.xyz")


def test_the_time_limit_ends_the_program_itself(template, tmp_path):
    reference = QChemReference(template, command=[*COMMAND, "--hang", str(tmp_path / "pid")])
    with pytest.raises(AFFError, match="time limit of 3 s"):
        label(rattled(1), reference, output=tmp_path / "out.xyz", timeout_s=3)
    pid = int((tmp_path / "pid").read_text())
    wait_until(lambda: not psutil.pid_exists(pid) or is_gone(psutil.Process(pid)), 10)


def test_a_queue_driven_by_hand_takes_a_run_to_its_end(template, tmp_path):
    def again():
        return learn(molecule("H2O"), QueueReference(template), directory=tmp_path / "run", labels=8)

    def run_jobs(inputs):
        for path in inputs:
            fake_qchem.run_job(path, path.with_suffix(".out"))

    first = again()
    assert (first.reason, first.model, len(first.pending)) == ("pending", None, 5)
    done, failed, unfinished, misnamed, abandoned = first.pending
    failed.write_text(failed.read_text().replace("$rem\n", "$rem\nmax_scf_cycles 1\n"))
    run_jobs([done, failed, unfinished])
    whole = unfinished.with_suffix(".out").read_text()
    unfinished.with_suffix(".out").write_text(whole[: whole.index("Gradient") + 90])
    fake_qchem.run_job(done, misnamed.with_suffix(".out"))
    abandoned.with_suffix(".skip").touch()

    result = again()
    assert (result.n_labels, result.n_failures, result.pending) == (1, 2, [unfinished, misnamed])
    assert sorted((tmp_path / "run" / "queue").glob("*.in")) == result.pending
    for _ in range(2):
        run_jobs(result.pending)
        result = again()
    assert (result.reason, result.n_labels, result.model.n_frames) == ("budget", 8, 8)
    for row in rows_of(tmp_path / "run"):
        assert_has_xtb_labels(row.toatoms())


def test_a_queue_of_plain_geometries_serves_any_program(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    ase.io.write("in.xyz", rattled(2))
    command = ["label", "in.xyz", "--reference", "queue"]
    assert main(command) == 0
    inputs = [Path(word) for word in capsys.readouterr().out.split() if word.endswith(".xyz")]
    assert len(inputs) == 2
    for path in inputs:
        atoms, xtb = ase.io.read(path), xtb_calculator()
        atoms.rotate(70, "x")
        frame = labelled(atoms, xtb.get_potential_energy(atoms), xtb.get_forces(atoms))
        ase.io.write(path.with_suffix(".out.xyz"), frame)
    assert main(command) == 0
    frames = read_frames("labelled.xyz")
    assert len(frames) == 2
    for frame in frames:
        assert_has_xtb_labels(frame)
