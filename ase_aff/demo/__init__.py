"""The demo: aspirin frames labelled by GFN2-xTB, a model of them, and a short run.

scripts/make_demo_data.py in the repository makes the frames.
"""

from importlib import resources

from ase import Atoms

from ase_aff.dynamics.job import MDRun
from ase_aff.errors import AFFError
from ase_aff.files import PathLike
from ase_aff.geometry.electrons import ElectronicState, set_state
from ase_aff.models.model import Model, load, parts_of
from ase_aff.readers.reading import read_frames

SOURCE = "the demo's frames"
TEMPERATURE_K = 300
TIMESTEP_FS = 0.5
TIME_PS = 4


def demo_frames() -> list[Atoms]:
    with resources.as_file(resources.files(__name__) / "aspirin_xtb.xyz.gz") as path:
        frames = read_frames(path)
    for index, atoms in enumerate(frames):
        atoms.info["origin"] = f"frame {index} of {SOURCE}"
        set_state(atoms, ElectronicState(charge=0, spin=0))
    return frames


def is_demo_model(path: PathLike) -> bool:
    """Whether an earlier demo wrote this file, so that replacing it loses nothing."""
    try:
        return all(origin.endswith(SOURCE) for origin in parts_of(load(path)).data.origins)
    except AFFError:
        return False


def demo_run(model: Model, start: Atoms) -> MDRun:
    """A Langevin run that is ready to start."""
    steps = round(1000 * TIME_PS / TIMESTEP_FS)
    settings = {"temperature_K": TEMPERATURE_K, "timestep_fs": TIMESTEP_FS, "total_steps": steps}
    return MDRun.new(model, start, settings, seed=0)
