"""What a run starts from: a geometry, or labels that exist already."""

from dataclasses import dataclass

import numpy as np
from ase import Atoms

from ase_aff.data.assembly import Frames, gather_frames
from ase_aff.data.consistency import counted, defect_of, formula_of, level_key, require_one_theory, theory_of
from ase_aff.data.labels import attach_labels, labels_of
from ase_aff.data.placeholders import may_be_prediction
from ase_aff.data.selection import diverse_subset
from ase_aff.errors import AFFError
from ase_aff.learning.folder import RunFolder, geometry_key
from ase_aff.learning.geometries import Integrity, isolated
from ase_aff.molecule.matching import Matcher, align_frames

_GEOMETRIES_KEPT = 30  # enough to show each conformer, and both ends of a proton's hop


@dataclass(frozen=True)
class Start:
    """Frames in one atom order: some to start walkers from, and those that came with forces."""

    geometries: list[Atoms]
    labels: list[Atoms]
    origin: str

    def join(self, folder: RunFolder, theory: str) -> None:
        """Enter these in a new folder, or check them against an old one and add the labels that it lacks."""
        if not (folder.labels or folder.state.requested):
            folder.state.start = self.geometries
            folder.save()
        self.check_molecule(folder)
        stated = {theory_of(frame) for frame in folder.labels[-1:]} | {theory}
        given = next(filter(None, map(theory_of, self.labels)), "")
        if given and (
            others := [other for other in stated if other and level_key(other) != level_key(given)]
        ):
            raise AFFError(
                f"The starting labels are at the level {given}, but this run's are at {others[0]}. Use the "
                "same level, or start from one geometry (FILE@0). If only names differ, add --same-theory."
            )
        known = set(map(geometry_key, folder.labels))
        new = {key: frame for frame in self.labels if (key := geometry_key(frame)) not in known}
        if new:
            folder.add_labels(new.values())
            folder.log(f"Took in {counted(len(new), 'existing label')}.")

    def check_molecule(self, folder: RunFolder) -> None:
        if not (folder.labels or folder.state.requested):
            return
        try:
            Matcher(Integrity(folder.state.start).molecule).positions(self.geometries[0])
        except AFFError as error:
            theirs, ours = formula_of(folder.state.start[0]), formula_of(self.geometries[0])
            raise AFFError(
                f"{folder.path} is a run on {theirs}, but {self.origin} is "
                f"{'an isomer of it' if theirs == ours else ours}. Choose another folder."
            ) from error


def read_start(source: Frames | Atoms) -> Start:
    frames, origins = gather_frames(source)
    if not frames:
        raise AFFError("There is no frame to start from. Give a geometry, or labelled frames.")
    _, positions, orders = align_frames(frames, origins)
    first = isolated(frames[0], origins[0])

    def at(index: int) -> Atoms:
        atoms = first.copy()
        atoms.positions = positions[index]
        return atoms

    labels = []
    # The label of a lone geometry is a leftover of whatever relaxed it.
    if len(frames) > 1:
        require_one_theory(frames, origins)
        for index, (frame, origin) in enumerate(zip(frames, origins, strict=True)):
            energy, forces = labels_of(frame, origin=origin)
            if defect := defect_of(frame, energy, forces):
                raise AFFError(f"Cannot start from {origin}: {defect}. Remove that frame.")
            if forces is not None and not may_be_prediction(frame):
                labels.append(attach_labels(at(index), energy, forces[orders[index]]))
                labels[-1].info |= {"source": "given", "theory": theory_of(frame)}
    kept = {0, *diverse_subset(positions, _GEOMETRIES_KEPT, np.random.default_rng(0))}
    return Start([at(index) for index in sorted(kept)], labels, origins[0])
