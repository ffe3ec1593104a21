"""The demo of a crystal: copper, learnt from one cell with ASE's EMT in the place of DFT."""

from ase import Atoms, units
from ase.build import bulk
from ase.calculators.calculator import Calculator
from ase.calculators.emt import EMT
from ase.eos import calculate_eos

from ase_aff.calculator import AFFCalculator
from ase_aff.dynamics.job import MDRun
from ase_aff.files import PathLike
from ase_aff.learning.learn import learn
from ase_aff.models.model import Model
from ase_aff.progress import Progress

LABELS = 20
TEMPERATURE_K = 900
TIMESTEP_FS = 5
TIME_PS = 3


def copper(repeats: int) -> Atoms:
    return bulk("Cu", a=3.6, cubic=True).repeat(repeats)


def learn_copper(directory: PathLike, progress: Progress) -> Model:
    result = learn(
        copper(2), EMT, directory=directory, labels=LABELS, temperature_K=TEMPERATURE_K, progress=progress
    )
    assert result.model
    return result.model


def equilibria(model: Model) -> list[tuple[float, float]]:
    """The lattice constant in Å and the bulk modulus in GPa, by the model and then by EMT."""

    def by(calculator: Calculator) -> tuple[float, float]:
        atoms = copper(1)
        atoms.calc = calculator
        volume, _, modulus = calculate_eos(atoms).fit()
        return volume ** (1 / 3), modulus / units.GPa

    return [by(AFFCalculator(model)), by(EMT())]


def larger_run(model: Model) -> MDRun:
    """An NPT run of eight times as many atoms, ready to start."""
    steps = round(1000 * TIME_PS / TIMESTEP_FS)
    settings = {"temperature_K": TEMPERATURE_K, "timestep_fs": TIMESTEP_FS, "total_steps": steps}
    return MDRun.new(model, copper(4), settings | {"ensemble": "npt"}, seed=0)
