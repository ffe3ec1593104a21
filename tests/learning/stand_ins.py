"""References that misbehave on cue and keep a diary, for runs in this process or in others."""

import os
import signal
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import psutil
from ase.calculators.calculator import CalculationFailed, Calculator
from ase.calculators.mixing import SumCalculator
from tblite.ase import TBLite

ROOT = Path(__file__).parents[2]  # as in tests.support, which takes a second of every worker's time to import

# Like a quantum-chemistry program, it takes a moment to clear its scratch file when told to end.
PROGRAM = """
import os, signal, sys, time
def tidy(*_):
    time.sleep(0.2)
    os.remove(sys.argv[1])
    sys.exit()
signal.signal(signal.SIGTERM, tidy if sys.argv[2] == "tidy" else signal.SIG_IGN)
open(sys.argv[1], "w").close()
time.sleep(600)
"""


class Scripted(Calculator):
    """xTB, except that the nth call does what the nth word of the file `script` in `home` says."""

    implemented_properties = ["energy", "forces"]

    def __init__(self, home):
        super().__init__()
        self.home = Path(home)

    def calculate(self, atoms=None, properties=None, system_changes=None):
        super().calculate(atoms)
        number = next(number for number in range(10_000) if self._claim(number))
        script = (self.home / "script").read_text().split() if (self.home / "script").exists() else []
        action = script[number] if number < len(script) else "work"
        if action == "fail":
            raise CalculationFailed("the SCF went astray")
        if action == "crash":
            os.kill(os.getpid(), signal.SIGKILL)
        if action in ("tidy", "stubborn"):
            subprocess.run([sys.executable, "-S", "-c", PROGRAM, self.home / "scratch", action], check=False)
        time.sleep({"hang": 600, "slow": 0.7}.get(action, 0))
        xtb = TBLite(verbosity=0)
        self.results = {
            "energy": xtb.get_potential_energy(atoms) + (100 if action == "shift" else 0),
            "forces": xtb.get_forces(atoms) * (np.nan if action == "nan" else 1),
        }
        with (self.home / "finished").open("a") as diary:
            diary.write(f"{self.results['energy']}\n")

    def _claim(self, number):
        try:
            with (self.home / f"started-{number}").open("x") as mark:
                mark.write(str(os.getpid()))
        except FileExistsError:
            return False
        return True


class Springs(Calculator):
    """A weak spring between every two atoms: a difference between levels as smooth as real ones are."""

    implemented_properties = ["energy", "forces"]

    def calculate(self, atoms=None, properties=None, system_changes=None):
        super().calculate(atoms)
        vectors = atoms.positions - atoms.positions[:, None]
        lengths = np.linalg.norm(vectors, axis=2) + np.eye(len(atoms))
        pulls = ((lengths - 1) / lengths)[:, :, None] * vectors
        self.results = {
            "energy": 0.05 * np.square(lengths - 1).sum() - 100,
            "forces": 0.2 * pulls.sum(axis=1),
        }


def higher_level(**state):
    return SumCalculator([TBLite(verbosity=0, **state), Springs()])


def scripted(home, script=""):
    (home / "script").write_text(script)
    return lambda: Scripted(home)


def here():
    """The factory for commands that run in a test's own folder."""
    return Scripted(Path.cwd())


def calls_started(home):
    return len(list(home.glob("started-*")))


def energies_paid_for(home):
    return sorted(map(float, (home / "finished").read_text().split())) if (home / "finished").exists() else []


def rows_of(folder):
    import ase.db

    return list(ase.db.connect(folder / "labels.db", use_lock_file=False).select())


def rattled(count, name="H2O"):
    from ase.build import molecule

    frames = [molecule(name) for _ in range(count)]
    for seed, frame in enumerate(frames):
        frame.rattle(0.03, seed=seed)
    return frames


def process_of_call(home, number):
    """The process that is making a call, once it has begun."""
    mark = home / f"started-{number}"
    wait_until(lambda: mark.exists() and mark.read_text())
    return psutil.Process(int(mark.read_text()))


def is_gone(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def wait_until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.005)


@contextmanager
def running(*arguments, cwd):
    """The command as a process of its own, which does not outlive the block."""
    process = subprocess.Popen(
        [sys.executable, "-m", "ase_aff", *arguments],
        cwd=cwd,
        env=os.environ | {"PYTHONPATH": str(ROOT)},
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        encoding="utf-8",
        # A test runner started in the background ignores Ctrl-C, and its children would too.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    with process:
        try:
            yield process
        finally:
            process.kill()
