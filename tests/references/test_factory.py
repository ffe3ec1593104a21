"""A user's calculator works in a folder of its own, and is known by what it was set to."""

import os
import sys
from pathlib import Path

import numpy as np
import pytest
from ase.build import molecule
from ase.calculators.calculator import Calculator, FileIOCalculator
from ase.calculators.dftd3 import DFTD3
from ase.calculators.emt import EMT
from ase.calculators.lj import LennardJones
from ase.calculators.mixing import LinearCombinationCalculator, SumCalculator

from ase_aff import label
from ase_aff.references.lookup import as_reference
from tests.learning.stand_ins import rattled

SPRINGS = """
import sys
from sibling import SIGN
stiffness = float(open(sys.argv[1]).read())
print(*(SIGN * stiffness * float(word) for word in open("job.in").read().split()))
"""


class Program(FileIOCalculator):
    """Springs to the origin, computed by another process."""

    implemented_properties = ["energy", "forces"]

    def write_input(self, atoms, properties=None, system_changes=None):
        super().write_input(atoms, properties, system_changes)
        np.savetxt(Path(self.directory, "job.in"), atoms.positions)

    def read_results(self):
        self.results = {"energy": 0.0, "forces": np.loadtxt(Path(self.directory, "job.out")).reshape(-1, 3)}


class Untidy(Calculator):
    """Reads one file that a parameter names and one that its code names, and writes where it stands."""

    implemented_properties = ["energy", "forces"]

    def calculate(self, atoms=None, properties=None, system_changes=None):
        stiffness = np.loadtxt(self.parameters["table"]) * np.loadtxt("scale.txt")
        np.savetxt("job.out", -stiffness * atoms.positions)
        self.results = {"energy": 0.0, "forces": np.loadtxt("job.out")}


@pytest.fixture
def home(tmp_path, monkeypatch):
    home = tmp_path / "project" / "here"
    (home / "bin").mkdir(parents=True)
    files = {"bin/springs.py": SPRINGS, "bin/sibling.py": "SIGN = -1", "../k.txt": "2", "scale.txt": "3"}
    for name, text in (files | {"job.out": "an old result"}).items():
        (home / name).write_text(text)
    monkeypatch.chdir(home)
    return home


def program(**options):
    return Program(command=f"{sys.executable} -B bin/springs.py ../k.txt > job.out", **options)


def wrapped():
    return LinearCombinationCalculator(
        [program(), Untidy(table=Path("../k.txt"))], [1, float(Path("scale.txt").read_text())]
    )


def test_each_call_of_a_wrapper_has_its_own_folder_and_finds_the_users_files(home):
    before = {path.name for path in home.iterdir()}
    frames = label(rattled(4), wrapped, workers=2).frames
    assert len(frames) == 4
    for frame in frames:
        np.testing.assert_allclose(frame.get_forces(), -(2 + 3 * 2 * 3) * frame.positions)
    assert {path.name for path in home.iterdir()} - before == {"labelled.xyz", "labelled.xyz.run"}
    assert (home / "job.out").read_text() == "an old result"
    kept = [path.name for path in home.glob("*.run/calls/*-*/**/*") if path.is_file()]
    assert sorted(kept) == ["job.in"] * 4 + ["job.out"] * 4


def test_wrapped_calculators_that_were_kept_apart_stay_apart(home, tmp_path):
    shared, folder = tmp_path / "shared", tmp_path / "call"
    folder.mkdir()
    reference = as_reference(lambda: SumCalculator([program(directory=shared), program(directory="b")]))
    os.chdir(tmp_path)  # as a cluster's worker would be elsewhere
    atoms = molecule("H2O")
    np.testing.assert_allclose(reference._calculate(atoms, folder).forces, -4 * atoms.positions)
    assert len(list(folder.rglob("job.out"))) == 2
    assert not shared.exists() and not (home / "b").exists()


def described(calculator):
    return as_reference(lambda: calculator)._check(molecule("H2O"))


def test_both_halves_of_dftd3_move_into_the_folder(home, tmp_path):
    calculator = DFTD3(dft=program(), command="false")
    with pytest.raises(RuntimeError, match="returned an error"):
        as_reference(lambda: calculator)._calculate(molecule("H2O"), tmp_path / "call")
    for half in (calculator.dft, calculator.dftd3):
        assert Path(half.directory).is_relative_to(tmp_path / "call")
    assert not list(home.glob("ase_dftd3*"))


@pytest.mark.parametrize(
    "make",
    [
        lambda value: SumCalculator([EMT(), SumCalculator([LennardJones(sigma=value)])]),
        lambda value: LinearCombinationCalculator([EMT(), EMT()], [1, value]),
        lambda value: DFTD3(dft=LennardJones(sigma=value)),
        lambda value: DFTD3(dft=EMT(), cutoff=30 * value),
        lambda value: EMT(basis=Path(f"{value}.gbs")),
    ],
)
def test_a_description_tells_apart_what_is_wrapped_or_named_by_a_path(make):
    assert described(make(2)) == described(make(2)) != described(make(3))


def test_a_new_default_does_not_change_a_description(monkeypatch):
    before = described(SumCalculator([EMT(asap_cutoff=False)]))
    monkeypatch.setattr(EMT, "default_parameters", EMT.default_parameters | {"novelty": (1, 2)})
    assert described(SumCalculator([EMT()])) == before != described(SumCalculator([EMT(novelty=3)]))
