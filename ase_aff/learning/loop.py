"""Active learning, as users call it."""

from concurrent.futures import Executor
from dataclasses import replace

from ase import Atoms

from ase_aff.data.assembly import Frames
from ase_aff.files import PathLike
from ase_aff.learning.driver import Driver, LearningResult
from ase_aff.learning.folder import open_folder
from ase_aff.learning.labeller import Labeller
from ase_aff.learning.settings import (
    DEFAULT_LABELS,
    DEFAULT_STABLE_TIME_PS,
    DEFAULT_TEMPERATURE_K,
    Settings,
    require_positive,
)
from ase_aff.learning.start import read_start
from ase_aff.progress import Progress, silent
from ase_aff.references.base import ReferenceLike, as_reference, theory_for
from ase_aff.references.executors import DEFAULT_TIMEOUT_S


def learn(
    start: Frames | Atoms,
    reference: ReferenceLike,
    *,
    directory: PathLike = "run",
    labels: int | None = None,
    temperature_K: float | None = None,
    threshold: float | None = None,
    stable_time_ps: float | None = None,
    target_error: float | None = None,
    batch_size: int | None = None,
    walkers: int = 4,
    timestep_fs: float = 1.0,
    seed: int = 0,
    check_labels: bool = True,
    workers: int | None = None,
    scheduler: str | None = None,
    executor: Executor | None = None,
    timeout_s: float = DEFAULT_TIMEOUT_S,
    progress: Progress | None = None,
) -> LearningResult:
    """Grow a model by labelling the geometries where it is least sure. A repeated call resumes.

    start: one geometry, or several frames, whose labels are then used; `Atoms` or files.
    reference: "xtb", "pyscf", a reference object, or a function that returns a new ASE calculator.
    directory: the run folder, which gets model.aff, labels.db, run.log and progress.png.
    labels: the most labels to get from the reference, in all. By default as before, or 100.
    temperature_K: of the walkers. By default as before, or 300.
    threshold: label only geometries with a force uncertainty above this, in eV/Å.
    stable_time_ps: stop when this much dynamics raises no flag. By default 20 if there is a threshold.
    target_error: stop when the mean force error on a new batch is at most this, in eV/Å.
    batch_size: labels between refits. By default it grows with the data.
    walkers, timestep_fs: the number of trajectories that explore, and their time step.
    check_labels: False skips training's search for wrong signs, units and outliers.
    workers: reference calls to run at once, in local processes unless one of the next two is given.
    scheduler: the address or scheduler file of a Dask cluster to run them on.
    executor: any `concurrent.futures` executor to run them on.
    timeout_s: the time limit of one call.
    """
    require_positive(workers=workers, whole=True)
    require_positive(timeout_s=timeout_s)
    settings = Settings(
        labels=DEFAULT_LABELS if labels is None else labels,
        temperature_K=DEFAULT_TEMPERATURE_K if temperature_K is None else temperature_K,
        threshold=threshold,
        stable_time_ps=DEFAULT_STABLE_TIME_PS if threshold and stable_time_ps is None else stable_time_ps,
        target_error=target_error,
        batch_size=batch_size,
        walkers=walkers,
        timestep_fs=timestep_fs,
        seed=seed,
        check_labels=check_labels,
    )
    beginning, chosen, progress = read_start(start), as_reference(reference), progress or silent
    with (
        open_folder(directory, "learn") as folder,
        Labeller(
            folder,
            chosen,
            workers=workers,
            scheduler=scheduler,
            executor=executor,
            timeout_s=timeout_s,
            progress=progress,
        ) as labeller,
    ):
        # Falling back to a default here would spend labels that nobody asked for.
        unstated = [
            name for name, value in (("labels", labels), ("temperature_K", temperature_K)) if not value
        ]
        earlier = folder.state.settings
        settings = replace(settings, **{name: earlier[name] for name in unstated if name in earlier})
        beginning.check_molecule(folder)
        labeller.check(beginning.geometries[0])
        beginning.join(folder, theory_for(chosen, beginning.geometries[0]))
        return Driver(folder, labeller, settings, progress, workers or 1).run()
