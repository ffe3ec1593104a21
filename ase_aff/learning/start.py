"""What a run starts from: a geometry, or labels that exist already."""

from copy import deepcopy
from dataclasses import dataclass

import numpy as np
from ase import Atoms

from ase_aff.data.consistency import (
    level_key,
    one_state,
    require_one_formula,
    require_one_theory,
    theory_of,
    without_details,
)
from ase_aff.data.labels import labels_of
from ase_aff.data.placeholders import aligned_labels, may_be_prediction, real_labels
from ase_aff.data.selection import diverse_subset
from ase_aff.domains.assembly import Frames, gather_frames
from ase_aff.domains.one_molecule import OneMolecule, isolated
from ase_aff.errors import AFFError, WrongMoleculeError
from ase_aff.geometry.electrons import drop_guess, set_state, state_of
from ase_aff.geometry.geometries import Geometries, copy_geometry, geometry_key
from ase_aff.labelling.folder import RunFolder
from ase_aff.labelling.level import state_of_run, state_to_label
from ase_aff.learning.explorers.targets import Targets
from ase_aff.readers.starts.shape import check_shapes
from ase_aff.references.base import Reference, state_for
from ase_aff.wording import counted

_GEOMETRIES_KEPT = 30  # enough to show each conformer, and both ends of a proton's hop


@dataclass(frozen=True)
class Start:
    """Frames in one atom order: some to start walkers from, and those that came with labels."""

    geometries: list[Atoms]
    labels: list[Atoms]
    origins: list[str]  # of all the frames read

    def join(self, folder: RunFolder, theory: str, wanted: Targets) -> Targets:
        """Enter these in a new folder, or check them against an old one and add the labels that it lacks.

        Returns the run's targets: those `wanted`, or the folder's earlier ones if nothing is to be driven.
        """
        for atoms in (*self.geometries, *self.labels):  # the reference's check has settled any guess
            set_state(drop_guess(atoms), state_of(atoms).with_defaults(state_of_run(folder)))
        if not (folder.labels or folder.state.requested):
            folder.state.start = self.geometries
            folder.save()
        self.check_molecule(folder)
        self._update_start(folder, wanted)
        targets = stored_targets(folder)
        self._add_labels(folder, self._order_in(targets), theory)
        return targets

    def _add_labels(self, folder: RunFolder, order: np.ndarray, theory: str) -> None:
        known, new = set(map(geometry_key, folder.labels)), {}
        for frame in self.labels:
            renumbered = _renumbered(frame, order)
            if geometry_key(frame) not in known and geometry_key(renumbered) not in known:
                new[geometry_key(renumbered)] = renumbered
        stated = {theory_of(frame) for frame in folder.labels[-1:]} | {theory}
        given = next(filter(None, map(theory_of, self.labels)), "")
        # Labels that the folder has already may have been named by a release that gave no details.
        names = {"", level_key(given), level_key(given if new else without_details(given))}
        if given and (others := [other for other in stated if level_key(other) not in names]):
            raise AFFError(
                f"The starting labels are at the level {given}, but this run's are at {others[0]}. Use the "
                "same level, or start from one geometry (FILE@0). If only names differ, add --same-theory."
            )
        if new:
            folder.add_labels(new.values())
            folder.log(f"Took in {counted(len(new), 'existing label')}.")

    def check_molecule(self, folder: RunFolder) -> None:
        """Refuse a folder that has begun on another molecule, or on another state of this one."""
        if not (folder.labels or folder.state.requested):
            return
        try:
            self._order_in(stored_targets(folder))
        except AFFError as error:
            theirs = folder.state.start[0].get_chemical_formula()
            ours = self.geometries[0].get_chemical_formula()
            raise WrongMoleculeError(
                f"{folder.path} is a run on {theirs}, but {self.origins[0]} is "
                f"{'an isomer of it' if theirs == ours else ours}. Choose another folder."
            ) from error
        labelled = one_state(folder.labels, [f"a label in {folder.path}"] * len(folder.labels))
        if (state := state_of(self.geometries[0], guesses=False)).contradicts(labelled):
            raise WrongMoleculeError(
                f"The labels in {folder.path} have {labelled}, but {self.origins[0]} would be labelled with "
                f"{state}. Start from a geometry in the run's state, or choose another folder."
            )

    def _order_in(self, targets: Targets) -> np.ndarray:
        return targets.domain.matcher().positions(self.geometries[0])[1]

    def _update_start(self, folder: RunFolder, wanted: Targets) -> None:
        """The folder's geometries take this start's charge and spin, and any constraints or targets."""
        first, start = self.geometries[0], folder.state.start
        names_atoms = first.constraints or wanted
        if names_atoms and (self._order_in(stored_targets(folder)) != np.arange(len(first))).any():
            raise AFFError(
                f"{self.origins[0]} has constraints or is to be driven, but its atoms are in another order "
                f"than those of {folder.path}. Give them in the order of {folder.path / 'labels.db'}."
            )
        state = state_of(first).with_defaults(state_of_run(folder))
        for atoms in (*start, *folder.state.pending):
            set_state(atoms, state)
        if first.constraints:
            for atoms in start:
                atoms.constraints = deepcopy(first.constraints)
        if wanted:
            folder.state.drive = wanted.stored()
        folder.save()


def stored_targets(folder: RunFolder) -> Targets:
    return Targets(folder.state.start, **folder.state.drive)


def _renumbered(frame: Atoms, order: np.ndarray) -> Atoms:
    return labels_of(frame).in_order(order).attach(frame[order])


def read_start(source: Frames | Atoms, reference: Reference) -> Start:
    frames, origins = gather_frames(source)
    if not frames:
        raise AFFError("There is no frame to start from. Give a geometry, or labelled frames.")
    require_one_formula(frames, origins)
    _, positions, orders = OneMolecule.align(frames, origins)
    # The label of a lone geometry is a leftover of whatever relaxed it.
    if len(frames) == 1:
        state = state_for(reference, frames[0], origins[0])
    else:
        state = state_to_label(frames, origins, reference)
    first = isolated(set_state(frames[0].copy(), state), origins[0])

    labels = []
    if len(frames) > 1:
        require_one_theory(frames, origins)
        found = real_labels(frames, origins, "start from")[0]
        for index, given in enumerate(
            aligned_labels(found, frames, positions, orders, state_of(first).charge)
        ):
            if given.can_train and not may_be_prediction(frames[index]):
                labels.append(given.attach(copy_geometry(first, positions[index])))
                labels[-1].info["source"] = "given"
    first.constraints = deepcopy(frames[0].constraints)
    points = OneMolecule.fingerprints([Geometries(first.numbers, positions)])
    kept = sorted({0, *diverse_subset(points, _GEOMETRIES_KEPT, np.random.default_rng(0))})
    if not labels:
        check_shapes([frames[index] for index in kept], [origins[index] for index in kept])
    return Start([copy_geometry(first, positions[index], motion=True) for index in kept], labels, origins)
