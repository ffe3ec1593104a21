import re
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import ase.io
import numpy as np
import pytest
from ase import units
from ase.build import molecule
from ase.constraints import FixAtoms, FixBondLength

from ase_aff import train
from ase_aff.cli import main
from ase_aff.dynamics.history import History
from ase_aff.dynamics.thermal import start_dynamics
from tests.support import labelled, run_python

FORMATS = ["md.traj", "md.xyz"]


@pytest.fixture(autouse=True)
def folder(ethanol_model_file, tmp_path, monkeypatch, request):
    if request.function is not test_every_frame_has_its_uncertainty:  # drawing takes longer than these runs
        monkeypatch.setattr(History, "plot", lambda self, path, **_: Path(path).write_bytes(b"a picture"))
    monkeypatch.chdir(tmp_path)
    shutil.copy(ethanol_model_file, "model.aff")
    molecule("CH3CH2OH")[::-1].write("start.xyz")


def md(arguments):
    return main(["md", "model.aff", *arguments.split(), "--quiet"])


def steps_in(name):
    return [frame.info["step"] for frame in ase.io.read(name, ":")]


def contents():
    return {path: path.read_bytes() for path in Path().iterdir()}


@pytest.mark.parametrize("name", FORMATS)
def test_every_frame_has_its_uncertainty(name, ethanol_model):
    assert md(f"start.xyz -o {name} --steps 25") == 0
    assert steps_in(name) == [0, 10, 20, 25]
    last = ase.io.read(name)
    expected = ethanol_model.predict(last)
    sigmas = {**last.info, **last.arrays}["forces_uncertainty"]
    assert sigmas == pytest.approx(expected.forces_uncertainty[0], abs=1e-5)
    assert last.info["uncertainty"] == pytest.approx(sigmas.max(), abs=1e-7)
    assert last.info["energy_uncertainty"] == pytest.approx(expected.energy_uncertainty[0], abs=1e-5)
    assert last.get_forces() == pytest.approx(expected.forces[0], abs=1e-5)
    assert last.info["time_ps"] == 0.0125
    assert Path("md.png").read_bytes().startswith(b"\x89PNG")


def test_nvt_reaches_its_temperature():
    assert md("--temperature 200 --friction 50 --steps 1500 --timestep 1") == 0
    temperatures = [frame.get_temperature() for frame in ase.io.read("md.traj", "30:")]
    assert np.mean(temperatures) == pytest.approx(200, rel=0.15)


def test_nve_conserves_energy_and_neither_drifts_nor_spins(capsys):
    assert md("start.xyz --ensemble NVE --steps 400") == 0
    frames = ase.io.read("md.traj", ":")
    assert np.ptp([frame.get_total_energy() for frame in frames]) < 0.01
    assert np.abs(frames[-1].get_momenta().sum(axis=0)).max() < 1e-6
    assert np.abs(frames[-1].get_angular_momentum()).max() < 1e-6
    assert "Energy drift" in capsys.readouterr().out


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", ["CO2", "HCN", "N2"])
def test_a_linear_molecule_starts_at_a_sound_temperature(name):
    atoms = molecule(name)
    atoms.rotate(40, (1, 2, 3))
    start_dynamics(atoms, temperature_K=300, timestep_fs=1, rng=np.random.default_rng(0), ensemble="nve")
    assert 20 < atoms.get_temperature() < 1000
    assert np.abs(atoms.get_angular_momentum()).max() < 1e-6


def test_the_starts_velocities_and_constraints_are_kept(ethanol_frames):
    start = ethanol_frames[50].copy()
    start.set_constraint(FixAtoms([0]))
    start.set_momenta(start.get_momenta())
    start.write("moving.traj")
    assert md("moving.traj --steps 10") == md("moving.traj --steps 10 --temperature 100 -o cold.traj") == 0
    assert (ase.io.read("md.traj", 0).get_momenta() == start.get_momenta()).all()
    assert (ase.io.read("md.traj").positions[0] == start.positions[0]).all()
    assert ase.io.read("cold.traj", 0).get_temperature() < 200


@pytest.mark.parametrize("name", FORMATS)
@pytest.mark.parametrize("bytes_lost", [0, 3, 700])
def test_a_continued_run_is_the_uninterrupted_one(name, bytes_lost):
    settings = "start.xyz --temperature 450 --timestep 0.4 --interval 5 --seed 3"
    assert md(f"{settings} --steps 40 -o whole.traj") == md(f"{settings} --steps 20 -o {name}") == 0
    Path(name).write_bytes(Path(name).read_bytes()[: -bytes_lost or None])
    assert md(f"-o {name} --resume --steps 40") == 0
    assert steps_in(name) == list(range(0, 41, 5))
    continued, whole = ase.io.read(name), ase.io.read("whole.traj")
    assert continued.positions == pytest.approx(whole.positions, abs=1e-6)
    assert continued.get_momenta() == pytest.approx(whole.get_momenta(), abs=1e-5)
    assert continued.info["time_ps"] == 0.016


@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGKILL])
def test_a_killed_run_is_continued(how):
    command = [sys.executable, "-m", "ase_aff", "md", "model.aff", "--steps", "1000000", "--interval", "1"]
    with subprocess.Popen(
        command,
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # a background shell ignores it
    ) as process:
        while process.poll() is None and not (
            Path("md.traj").exists() and Path("md.traj").stat().st_size > 5e4
        ):
            time.sleep(0.02)
        process.send_signal(how)
        assert "Traceback" not in process.communicate()[1]
    total = steps_in("md.traj")[-1] + 5
    assert md(f"--resume --steps {total}") == 0
    assert steps_in("md.traj") == list(range(total + 1))


def test_ctrl_c_in_the_middle_of_a_frame_leaves_only_whole_frames(monkeypatch):
    write_atoms = ase.io.trajectory.write_atoms

    def interrupted(backend, atoms, **options):
        write_atoms(backend, atoms, **options)
        if atoms.info["step"] == 20:
            raise KeyboardInterrupt

    monkeypatch.setattr(ase.io.trajectory, "write_atoms", interrupted)
    assert md("start.xyz") == 130
    assert steps_in("md.traj") == [0, 10]


def test_resuming_starts_a_missing_run_and_leaves_a_finished_one(capsys):
    assert md("start.xyz --steps 10 --resume") == 0
    before = contents()
    assert md("start.xyz --steps 10 --resume") == 0
    assert "all 10 steps already" in capsys.readouterr().out
    assert contents() == before


def test_a_flagged_frame_is_saved_and_can_stop_the_run():
    assert md("start.xyz --threshold 1e-9 --stop") == 0
    assert steps_in("md.traj") == steps_in("md-flagged.xyz") == [0]
    assert md("start.xyz --steps 10 --threshold 100 --overwrite") == 0
    assert steps_in("md.traj") == [0, 10]
    assert not Path("md-flagged.xyz").exists()


def test_a_run_that_blows_up_names_the_time_step(capsys):
    assert md("start.xyz --timestep 10 --steps 500") == 1
    assert re.search("failed after step .* shorter time step", capsys.readouterr().err)
    assert steps_in("md-flagged.xyz")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("start.xyz", "--resume.*--overwrite"),
        ("start.xyz -o md.xyz", "md.png exists"),
        ("water.xyz --overwrite", "water.xyz: .* C2H6O.* H2O"),
        ("missing.xyz --overwrite", "missing.xyz"),
        ("start.xyz -o run.pdb", r"\.traj or \.xyz"),
        ("start.xyz -o nowhere/run.traj", "Cannot write"),
        ("-o start.xyz --resume", "did not write it"),
        ("-o notes.traj --resume", "not a trajectory"),
        ("-o other.traj --resume", "no run in other.traj"),
    ],
)
def test_a_refusal_changes_no_file(arguments, message, capsys):
    assert md("start.xyz --steps 1") == 0
    molecule("H2O").write("water.xyz")
    Path("notes.traj").write_text("not a trajectory")
    before = contents()
    assert md(arguments) == 1
    assert re.search(message, capsys.readouterr().err)
    assert contents() == before


@pytest.mark.parametrize("suffix", ["xyz", "traj"])
def test_constraints_survive_resuming_converting_and_a_new_start(ethanol_model_file, suffix, tmp_path):
    start, run, model = molecule("CH3CH2OH"), str(tmp_path / f"run.{suffix}"), str(ethanol_model_file)
    start.set_constraint([FixBondLength(2, 3), FixAtoms([0])])
    ase.io.write(tmp_path / "start.traj", start)
    assert main(["md", model, str(tmp_path / "start.traj"), "--steps", "20", "-o", run]) == 0
    assert main(["md", model, "--resume", "--steps", "50", "-o", run]) == 0
    assert main(["convert", run, "-o", str(tmp_path / "copy.xyz")]) == 0
    assert main(["md", model, str(tmp_path / "copy.xyz"), "--steps", "30", "-o", f"{run}2.xyz"]) == 0
    for frame in [*ase.io.read(run, ":"), *ase.io.read(f"{run}2.xyz", ":")]:
        assert frame.get_distance(2, 3) == pytest.approx(start.get_distance(2, 3), abs=1e-6)
        np.testing.assert_allclose(frame.positions[0], start.positions[0], atol=1e-7)


@pytest.mark.parametrize(("name", "modes"), [("N2", 1), ("CO2", 4), ("H2O", 3), ("CH3CH2OH", 21)])
def test_new_nve_velocities_give_the_vibrations_the_temperature(name, modes):
    atoms = molecule(name)
    start_dynamics(atoms, temperature_K=300, timestep_fs=0.5, rng=np.random.default_rng(0), ensemble="nve")
    assert atoms.get_kinetic_energy() == pytest.approx(modes * units.kB * 300 / 2)
    np.testing.assert_allclose([atoms.get_momenta().sum(axis=0), atoms.get_angular_momentum()], 0, atol=1e-10)


@pytest.mark.parametrize("name", FORMATS)
def test_resuming_with_a_model_of_another_level_says_so(name, ethanol_frames, quick_fits, capsys):
    def resumed_with(count, theory="", shift=0.0):
        frames = [
            labelled(one, one.get_potential_energy() + shift, one.get_forces())
            for one in ethanol_frames[:count]
        ]
        for frame in frames:
            frame.info["theory"] = theory
        train(frames).save("model.aff")
        assert md(f"-o {name} --resume --steps {steps_in(name)[-1] + 10}") == 0
        return capsys.readouterr().err

    assert md(f"start.xyz -o {name} --steps 10") == 0
    assert resumed_with(12, 'PBE/6-31G(d,p), "tight"') == ""
    assert 'was of PBE/6-31G(d,p), "tight", and this one is of B3LYP' in resumed_with(12, "B3LYP")
    assert re.search(f"{name} seems .* another level.* energy differs by 3 eV", resumed_with(12, shift=3))


@pytest.mark.parametrize("name", FORMATS)
def test_a_full_disk_names_the_trajectory_and_can_be_resumed_from(name):
    full = f"""
import resource, signal, sys
from ase_aff.cli import main
signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
resource.setrlimit(resource.RLIMIT_FSIZE, (10_000, 10_000))
sys.exit(main("md model.aff start.xyz -o {name} --steps 20 --interval 1 --threshold 9 -q".split()))
"""
    ended = run_python("-B", "-c", full, cwd=Path.cwd())
    assert ended.returncode == 1 and f"Cannot write {name}" in ended.stderr
    assert md(f"-o {name} --resume") == 0
    assert steps_in(name) == list(range(21))
