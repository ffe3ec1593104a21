"""Labelling given frames with a reference, resumably."""

from concurrent.futures import Executor
from dataclasses import dataclass
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms

from ase_aff.data.consistency import KPOINTS, require_one_formula
from ase_aff.data.labels import defect_of, labels_of
from ase_aff.data.placeholders import PREDICTED_ENERGY, WEIGHT_KEY
from ase_aff.data.writing import format_for, write_frames
from ase_aff.domains.assembly import Frames, gather_frames
from ase_aff.domains.elements import check_geometry, check_neutral
from ase_aff.domains.one_molecule import isolated
from ase_aff.errors import AFFError, ReferenceFailedError
from ase_aff.files import PathLike, check_writable
from ase_aff.geometry.electrons import drop_guess, set_state, state_of
from ase_aff.geometry.geometries import copy_geometry, geometry_key
from ase_aff.labelling.folder import RunFolder, open_folder
from ase_aff.labelling.labeller import Labeller
from ase_aff.labelling.level import keeps_cells, state_of_run, state_to_label
from ase_aff.progress import Progress, silent
from ase_aff.references.base import ENERGY_ONLY, Reference, admit, wants_forces
from ase_aff.references.executors import DEFAULT_TIMEOUT_S, Execution
from ase_aff.references.kpoints import MESH
from ase_aff.references.lookup import ReferenceLike, as_reference
from ase_aff.wording import counted

# Our own keys, and what described the frame's earlier labels or predictions.
_NOT_KEPT = {"origin", "theory", "job", "call", "round", "source", "touches_wall", ENERGY_ONLY, KPOINTS, MESH}
_NOT_KEPT |= {"energy", "free_energy", "ref_energy", "energy_uncertainty", PREDICTED_ENERGY}
_OVERLAPPING = 0.4  # Å: about half of the shortest bond


@dataclass(frozen=True)
class LabellingResult:
    """What `label` did.

    Attributes:
        frames: The labelled frames, as in the output file.
        n_failures: The number of given frames whose call failed. The next run tries them again.
        pending: The inputs that a `QueueReference` waits for.
    """

    frames: list[Atoms]
    n_failures: int
    pending: list[Path]


def label(
    frames: Frames | Atoms,
    reference: ReferenceLike,
    *,
    output: PathLike = "labelled.xyz",
    overwrite: bool = False,
    energy_only: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
    executor: Executor | None = None,
    timeout_s: float = DEFAULT_TIMEOUT_S,
    progress: Progress | None = None,
) -> LabellingResult:
    """Compute energies, forces and any stress for frames, and write them to `output` for `train`.

    Each label is kept in the folder OUTPUT.run as it returns, so a repeated call computes only what is
    missing.

    Args:
        frames: Files, `Atoms`, or a list of them: geometries of one molecule in one charge and spin state;
            or crystals, liquids and slabs of any sizes, with any molecules beside them.
        reference: "xtb", "pyscf", "module:factory", a function that returns a new ASE calculator, or a
            reference object such as `XTBReference(...)`.
        output: The file to write, ending in .xyz, .extxyz or .traj.
        overwrite: Whether to replace an `output` that no earlier call wrote.
        energy_only: Ask for energies alone. They train beside frames with forces, or with a guide.
        workers: The number of calls at once. By default one, or on a cluster as many as it takes.
        scheduler: The address or scheduler file of a Dask cluster on which to run the calls.
        executor: A `concurrent.futures.Executor` on which to run them instead.
        timeout_s: The time limit of one call, in seconds.
        progress: Called with a stage's name, the steps done and their total.

    Returns:
        The labelled frames, in eV and Å, and what failed or still waits.
    """
    path = Path(output)
    format_for(path)
    execution = Execution(workers, scheduler, executor, timeout_s)
    directory = path.with_name(f"{path.name}.run")
    check_writable(path, overwrite=overwrite or (directory / "run.json").exists())
    chosen = as_reference(reference)
    geometries, has_cells = _geometries(frames, chosen)
    if energy_only:
        for geometry in geometries:
            geometry.info[ENERGY_ONLY] = True
    with (
        open_folder(directory, "label") as folder,
        Labeller(folder, chosen, execution, progress or silent) as labeller,
    ):
        if folder.labels and (theirs := _kind(folder.labels + folder.state.pending)) != (
            ours := _kind(geometries)
        ):
            raise AFFError(
                f"{path} has labels of {theirs}, and these frames are {ours}. Choose another output."
            )
        labeller.check(*geometries)
        if not has_cells:
            state = state_of_run(folder)
            geometries = [set_state(drop_guess(geometry), state) for geometry in geometries]
        _request_missing(folder, geometries)
        earlier_failures = len(folder.state.failures)
        try:
            pending = labeller.answer(len(folder.outstanding()))
        finally:
            labelled = _best_labels(folder)
            if labelled:
                write_frames(path, labelled)
        failures = folder.state.failures[earlier_failures:]
        if failures and not labelled and not pending:
            raise ReferenceFailedError(f"No frame could be labelled. {failures[-1]['message']}")
        return LabellingResult(labelled, len(failures), pending)


def _geometries(source: Frames | Atoms, reference: Reference) -> tuple[list[Atoms], bool]:
    """What to ask for, and whether the frames keep their cells."""
    frames, origins = gather_frames(source)
    if not frames:
        raise AFFError("There are no frames to label.")
    for frame, origin in zip(frames, origins, strict=True):
        if defect := defect_of(frame):
            raise AFFError(f"Cannot label {origin}: {defect}. Remove that frame.")
    if has_cells := keeps_cells(frames, reference):
        geometries = [_in_its_cell(*pair, reference) for pair in zip(frames, origins, strict=True)]
    else:
        require_one_formula(frames, origins)
        state = state_to_label(frames, origins, reference)
        geometries = [
            isolated(set_state(frame.copy(), state), origin)
            for frame, origin in zip(frames, origins, strict=True)
        ]
    for geometry, frame in zip(geometries, frames, strict=True):
        geometry.info |= _lasting_info(frame) | {"source": "file"}
        if not has_cells:
            set_state(geometry, state)
    return geometries, has_cells


def _in_its_cell(frame: Atoms, origin: str, reference: Reference) -> Atoms:
    check_geometry(frame, origin, _OVERLAPPING)
    check_neutral(frame, origin)
    admit(reference, frame, origin)
    return copy_geometry(frame)


def _lasting_info(frame: Atoms) -> dict[str, Any]:
    """The numbers and words that stay true of a frame with new labels."""
    kept = {}
    for key, value in frame.info.items():
        value = value.item() if isinstance(value, np.generic) else value
        kinds = Real if key in ("uncertainty", "threshold") else (Real, str)
        is_stale = str(key).lower() in _NOT_KEPT or (
            WEIGHT_KEY.fullmatch(str(key).lower()) and np.array_equal(value, 0)
        )
        if isinstance(value, kinds) and value != "" and not is_stale:
            kept[key] = value
    return kept


def _kind(frames: list[Atoms]) -> str:
    """What the frames of one output must have in common."""
    if (
        any(frame.pbc.any() for frame in frames)
        or len({frame.get_chemical_formula() for frame in frames}) > 1
    ):
        return "periodic systems"
    return frames[0].get_chemical_formula()


def _best_labels(folder: RunFolder) -> list[Atoms]:
    """One for each geometry, in the order asked for. A later call has added forces to an energy."""
    in_order = sorted(folder.labels, key=lambda frame: frame.info["call"])
    return list({geometry_key(frame): frame for frame in in_order}.values())


def _request_missing(folder: RunFolder, geometries: list[Atoms]) -> None:
    wanted = {geometry_key(geometry): geometry for geometry in geometries}
    needs_forces = wants_forces(geometries[0])
    folder.withdraw(
        request
        for request in folder.outstanding()
        if geometry_key(request) not in wanted or wants_forces(request) < needs_forces
    )
    folder.state.pending = folder.outstanding()
    for request in folder.state.pending:
        given = wanted[geometry_key(request)]
        if request.pbc.any():
            request.set_array("initial_magmoms", given.arrays.get("initial_magmoms"))
        else:
            set_state(request, state_of(given))
    enough = [frame for frame in folder.labels if labels_of(frame).forces is not None or not needs_forces]
    done = wanted.keys() & set(map(geometry_key, enough))
    known = done | set(map(geometry_key, folder.state.pending))
    folder.request(geometry for key, geometry in wanted.items() if key not in known)
    folder.log(f"{counted(len(wanted), 'distinct frame')}, of which {len(done)} already labelled.")
