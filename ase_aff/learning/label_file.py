"""Labelling given frames with a reference, resumably."""

from concurrent.futures import Executor
from dataclasses import dataclass
from numbers import Real
from pathlib import Path

import numpy as np
from ase import Atoms

from ase_aff.data.assembly import Frames, gather_frames
from ase_aff.data.consistency import counted, defect_of, formula_of, require_one_formula
from ase_aff.data.writing import format_for, write_frames
from ase_aff.errors import AFFError
from ase_aff.files import PathLike, check_writable
from ase_aff.learning.folder import RunFolder, geometry_key, open_folder
from ase_aff.learning.geometries import isolated
from ase_aff.learning.labeller import Labeller
from ase_aff.learning.settings import require_positive
from ase_aff.progress import Progress, silent
from ase_aff.references.base import ReferenceLike, as_reference
from ase_aff.references.executors import DEFAULT_TIMEOUT_S

# Our own keys, and what described the frame's earlier labels or predictions.
_NOT_KEPT = {"origin", "theory", "job", "call", "round", "source", "touches_wall"}
_NOT_KEPT |= {"energy", "free_energy", "ref_energy", "energy_uncertainty"}


@dataclass(frozen=True)
class LabellingResult:
    """What `label` did."""

    frames: list[Atoms]  # the labelled frames, as in the output file
    n_failures: int  # given frames whose call failed; the next run tries them again
    pending: list[Path]  # inputs that a QueueReference waits for


def label(
    frames: Frames | Atoms,
    reference: ReferenceLike,
    *,
    output: PathLike = "labelled.xyz",
    overwrite: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
    executor: Executor | None = None,
    timeout_s: float = DEFAULT_TIMEOUT_S,
    progress: Progress | None = None,
) -> LabellingResult:
    """Compute energies and forces for frames, and write them to `output` for `train`.

    Each label is kept in the folder OUTPUT.run as it returns, so a repeated call computes only what is
    missing. `overwrite` allows replacing an `output` that no earlier call wrote. The other options
    are those of `learn`.
    """
    path = Path(output)
    format_for(path)
    require_positive(workers=workers, whole=True)
    require_positive(timeout_s=timeout_s)
    directory = path.with_name(f"{path.name}.run")
    check_writable(path, overwrite=overwrite or (directory / "run.json").exists())
    geometries = _geometries(frames)
    chosen = as_reference(reference)
    with (
        open_folder(directory, "label") as folder,
        Labeller(
            folder,
            chosen,
            workers=workers,
            scheduler=scheduler,
            executor=executor,
            timeout_s=timeout_s,
            progress=progress or silent,
        ) as labeller,
    ):
        if folder.labels and formula_of(folder.labels[0]) != formula_of(geometries[0]):
            raise AFFError(
                f"{path} has labels of {formula_of(folder.labels[0])}, and these frames are "
                f"{formula_of(geometries[0])}. Choose another output."
            )
        labeller.check(geometries[0])
        _request_missing(folder, geometries)
        earlier_failures = len(folder.state.failures)
        try:
            pending = labeller.answer(len(folder.outstanding()))
        finally:
            labelled = sorted(folder.labels, key=lambda frame: frame.info["call"])
            if labelled:
                write_frames(path, labelled)
        failures = folder.state.failures[earlier_failures:]
        if failures and not labelled and not pending:
            raise AFFError(f"No frame could be labelled. {failures[-1]['message']}")
        return LabellingResult(labelled, len(failures), pending)


def _geometries(source: Frames | Atoms) -> list[Atoms]:
    frames, origins = gather_frames(source)
    if not frames:
        raise AFFError("There are no frames to label.")
    require_one_formula(frames, origins)
    geometries = []
    for frame, origin in zip(frames, origins, strict=True):
        if defect := defect_of(frame, None, None):
            raise AFFError(f"Cannot label {origin}: {defect}. Remove that frame.")
        geometry = isolated(frame, origin)
        for key, value in frame.info.items():
            value = value.item() if isinstance(value, np.generic) else value
            kinds = Real if key in ("uncertainty", "threshold") else (Real, str)
            if isinstance(value, kinds) and value != "" and str(key).lower() not in _NOT_KEPT:
                geometry.info[key] = value
        geometry.info["source"] = "file"
        geometries.append(geometry)
    return geometries


def _request_missing(folder: RunFolder, geometries: list[Atoms]) -> None:
    wanted = {geometry_key(geometry): geometry for geometry in geometries}
    folder.state.pending = [request for request in folder.outstanding() if geometry_key(request) in wanted]
    done = wanted.keys() & set(map(geometry_key, folder.labels))
    known = done | set(map(geometry_key, folder.state.pending))
    folder.request(geometry for key, geometry in wanted.items() if key not in known)
    folder.log(f"{counted(len(wanted), 'distinct frame')}, of which {len(done)} already labelled.")
