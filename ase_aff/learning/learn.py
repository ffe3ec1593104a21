"""Active learning, as users call it."""

from collections.abc import Iterable, Sequence
from concurrent.futures import Executor
from dataclasses import replace

from ase import Atoms

from ase_aff.domains.assembly import MIN_FRAMES, Frames
from ase_aff.errors import AFFError
from ase_aff.files import PathLike
from ase_aff.geometry.cells import why_no_pressure
from ase_aff.geometry.geometries import copy_geometry
from ase_aff.guides.fitting import frames_for_guide
from ase_aff.guides.sources import GuideLike, as_guide, guided_models
from ase_aff.labelling.folder import open_folder
from ase_aff.labelling.labeller import Labeller
from ase_aff.learning.explorers.targets import Targets
from ase_aff.learning.guide_run import guide_of_run
from ase_aff.learning.loop import LearningResult, Loop
from ase_aff.learning.run import Run
from ase_aff.learning.settings import (
    DEFAULT_LABELS,
    DEFAULT_STABLE_TIME_PS,
    DEFAULT_TEMPERATURE_K,
    Settings,
)
from ase_aff.learning.start import read_start
from ase_aff.models.job import notice_before
from ase_aff.paths.ends import Ends, read_ends
from ase_aff.progress import Progress, silent
from ase_aff.references.base import RunnableReference, theory_for
from ase_aff.references.executors import DEFAULT_TIMEOUT_S, Execution
from ase_aff.references.lookup import ReferenceLike, as_reference
from ase_aff.sampling.sphere import Sphere
from ase_aff.training import frames_to_fit

_FEWEST_ATOMS = 8


def learn(
    start: Frames | Atoms,
    reference: ReferenceLike,
    *,
    product: Frames | Atoms | None = None,
    product_smiles: str | Sequence[str] | None = None,
    saddle: Frames | Atoms | None = None,
    keep_order: bool = False,
    coordinates: str | Iterable[str] | None = None,
    conformers: bool = False,
    guide: GuideLike | None = None,
    confine: bool | float | None = None,
    directory: PathLike = "run",
    labels: int | None = None,
    temperature_K: float | None = None,
    pressure_GPa: float | None = None,
    threshold: float | None = None,
    stable_time_ps: float | None = None,
    target_error: float | None = None,
    batch_size: int | None = None,
    walkers: int = 4,
    timestep_fs: float | None = None,
    seed: int = 0,
    check_labels: bool = True,
    max_frames: int | None = None,
    memory_limit_gb: float | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    executor: Executor | None = None,
    timeout_s: float = DEFAULT_TIMEOUT_S,
    progress: Progress | None = None,
) -> LearningResult:
    """Grow a model by labelling the geometries where it is least sure. A repeated call resumes.

    Args:
        start: One geometry, or several frames, whose labels are then used; `Atoms` or files. The first
            frame's constraints hold the walkers. Crystals, liquids and slabs give a local model; there may
            be several, of any sizes, each with its own constraints.
        reference: "xtb", "pyscf", a reference object, or a function that returns a new ASE calculator.
        product: Learn the reaction from the start to this, or to each of several; `Atoms` or files, in any
            atom order. A warning says if one is renumbered. The last labels confirm the ends and the saddle.
        product_smiles: A product, or several, for RDKit to build.
        saddle: A guess at the saddle, or several, in any atom order. It settles the mechanism.
        keep_order: Take each product's own numbering for the mechanism, whatever bonds that changes.
        coordinates: Learn along these, each written like "dihedral 0 1 2 3", "angle 0 1 2 from 90 to 150"
            or "distance 2 7 from 1.0 to 2.5", with atoms counted from 0.
        conformers: Learn about every single bond that turns or puckers. With no product, coordinates
            or conformers, a resumed run drives what it did before.
        guide: A cheap method or a model, as for `train`. It finds the way, and the reference need only
            teach the difference. A method's labels are outside the budget, in the run's subfolder `guide`.
        confine: Hold the walkers in a soft sphere of this radius in Å, which enters no label. True chooses
            the radius, and False leaves them free. By default as before; or True for several molecules,
            unless there are `coordinates`.
        directory: The run folder, which gets model.aff, labels.db, run.log and progress.png.
        labels: The most labels to get from the reference, in all. By default as before, or 100.
        temperature_K: That of the walkers. By default as before, or 300.
        pressure_GPa: That of walkers in a cell with no vacuum and no constraints, which change its volume and
            shape. By default as before, or 0.
        threshold: Label only geometries with a force uncertainty above this, in eV/Å.
        stable_time_ps: Stop when this much dynamics raises no flag. By default 20 if there is a threshold.
        target_error: Stop when the mean force error on a new batch is at most this, in eV/Å.
        batch_size: Labels between refits. By default it grows with the data.
        walkers: The number of trajectories that explore. A driven run has one for each label of a batch.
        timestep_fs: Their time step. By default 1, or up to 5 in a periodic system of heavy atoms.
        seed: Fixes the first displacements, the walkers and the fits.
        check_labels: False skips training's search for wrong signs, units and outliers.
        max_frames: Fit a diverse subset of this many labels. By default all that the run computed are fitted.
        memory_limit_gb: The memory that a fit may plan for; by default, 80% of what is free.
        workers: Reference calls to run at once, in local processes unless one of the next two is given.
        scheduler: The address or scheduler file of a Dask cluster to run them on.
        executor: Any `concurrent.futures` executor to run them on.
        timeout_s: The time limit of one call.
        progress: Called as `progress(stage, done, total)`.
    """
    execution = Execution(workers, scheduler, executor, timeout_s)
    settings = Settings(
        labels=DEFAULT_LABELS if labels is None else labels,
        temperature_K=DEFAULT_TEMPERATURE_K if temperature_K is None else temperature_K,
        threshold=threshold,
        stable_time_ps=DEFAULT_STABLE_TIME_PS if threshold and stable_time_ps is None else stable_time_ps,
        target_error=target_error,
        batch_size=batch_size,
        walkers=walkers,
        timestep_fs=1.0 if timestep_fs is None else timestep_fs,
        seed=seed,
        check_labels=check_labels,
        max_frames=max_frames,
        memory_limit_gb=memory_limit_gb,
        pressure_GPa=pressure_GPa,
    )
    chosen, progress = as_reference(reference), progress or silent
    guiding = None if guide is None else as_guide(guide)
    beginning = read_start(start, chosen)
    first = beginning.geometries[0]
    if (given := Targets(beginning.geometries)).is_periodic:
        asked: dict[str, object] = {
            "--product": product,
            "--product-smiles": product_smiles,
            "--saddle": saddle,
        }
        asked["--conformers"] = conformers or None
        for flag, value in asked.items():
            if value is not None:
                given.domain.require_molecule(flag)
        if confine:
            Sphere.around(first.positions, confine, periodic=True)
        ends = Ends(first.positions, [], [], [] if beginning.labels else _too_small(given))
    else:
        ends = read_ends(
            first,
            product,
            smiles=product_smiles,
            saddle=saddle,
            keep_order=keep_order,
            origin=beginning.origins[0],
        )
        first.positions = ends.start
    wanted = Targets.read(first, ends, coordinates, conformers)
    if pressure_GPa is not None and (wanted or all(map(why_no_pressure, given.starts))):
        fault = "are to be driven along a coordinate" if wanted else why_no_pressure(first)
        raise AFFError(
            f"No cell will change: the atoms of {beginning.origins[0]} {fault}. Leave out --pressure."
        )
    with open_folder(directory, "learn") as folder, Labeller(folder, chosen, execution, progress) as labeller:
        # Falling back to a default here would spend labels that nobody asked for.
        earlier = folder.state.settings
        settings = replace(
            settings,
            labels=labels or earlier.get("labels", DEFAULT_LABELS),
            temperature_K=temperature_K or earlier.get("temperature_K", DEFAULT_TEMPERATURE_K),
        )
        beginning.check_molecule(folder)
        labeller.check(*map(copy_geometry, given.starts))
        targets = beginning.join(folder, theory_for(chosen, first), wanted)
        settings = replace(settings, confine=_radius(confine, earlier.get("confine"), targets))
        if targets.is_periodic:
            pressure = earlier.get("pressure_GPa", 0.0) if pressure_GPa is None else pressure_GPa
            settings = replace(settings, pressure_GPa=pressure, timestep_fs=timestep_fs or targets.pace)
        run = Run(folder, targets, settings, progress, workers or 1)
        for notice in ends.notices:
            run.warn(notice, stacklevel=2)
        _check_budget(run, is_guided=isinstance(guiding, RunnableReference))
        if notice := notice_before(targets.domain, run.method):
            run.warn(notice, stacklevel=2)
        with guide_of_run(guiding, run) as opened:
            if opened:
                run = replace(run, guide=opened, settings=replace(settings, guide=opened.name))
            elif beginning.labels:
                # A model's guide is frozen, and would know nothing of where the walkers go.
                for file, _ in guided_models(beginning.origins):
                    run.warn(
                        f"{file} has a guide, which this run does not take over, so its model may be worse "
                        "than that one. Name the guide's method with --guide (guide= in Python).",
                        stacklevel=2,
                    )
            loop = Loop(run, labeller)
            return loop.conclude(*loop.run())


def _check_budget(run: Run, is_guided: bool) -> None:
    """Refuse, before any call of the reference, a run whose last fit would be refused."""
    settings, domain = run.settings, run.targets.domain
    n_labels, memory = len(run.folder.labels) + run.remaining, settings.memory_limit_gb
    if n_labels < MIN_FRAMES:
        raise AFFError(f"A model needs at least {MIN_FRAMES} labels. Raise --labels.")
    if not run.remaining:
        return
    n_fitted = frames_to_fit(
        domain, n_labels, settings.max_frames, memory, method=run.method, at_least=settings.labels
    )
    if is_guided and not run.targets.is_periodic:
        n_guide_frames = frames_for_guide(domain.n_atoms, n_fitted)
        frames_to_fit(domain, n_guide_frames, None, memory, at_least=n_fitted)


def _too_small(given: Targets) -> list[str]:
    """A notice, if no periodic start is large enough to teach what a larger cell does."""
    if (largest := given.domain.largest_frame) >= _FEWEST_ATOMS:
        return []
    return [
        f"In a cell of {largest} atoms, most neighbours are images that move as one. The model will learn "
        "little of phonons or of larger cells. Start from a repeated cell, such as atoms.repeat(2)."
    ]


def _radius(confine: bool | float | None, earlier: float | None, targets: Targets) -> float | None:
    """That of the walkers' sphere; 0 if the user wants none, and None if none is needed."""
    if confine is None:
        if earlier is not None:
            return earlier
        # A driven distance may be meant to pull molecules apart.
        if targets.coordinates or not targets.domain.is_cluster:
            return None
        confine = True
    return Sphere.around(targets.positions, confine).radius if confine else 0.0
