"""What a run starts from: a geometry, or labels that exist already."""

from collections import Counter
from copy import deepcopy
from dataclasses import dataclass

import numpy as np
from ase import Atoms

from ase_aff.data.consistency import (
    levels_differ,
    one_state,
    require_one_formula,
    require_one_theory,
    theory_of,
    without_details,
)
from ase_aff.data.labels import labels_of
from ase_aff.data.placeholders import aligned_labels, may_be_prediction, real_labels
from ase_aff.data.selection import diverse_subset
from ase_aff.domains.assembly import MIN_FRAMES, Frames, gather_frames
from ase_aff.domains.elements import Elements, check_geometry, check_neutral
from ase_aff.domains.one_molecule import OneMolecule, isolated
from ase_aff.errors import AFFError, WrongMoleculeError
from ase_aff.geometry.electrons import drop_guess, set_state, state_of
from ase_aff.geometry.geometries import Geometries, batched, copy_geometry, geometry_key
from ase_aff.labelling.folder import RunFolder
from ase_aff.labelling.level import keeps_cells, state_of_run, state_to_label
from ase_aff.learning.explorers.targets import Targets
from ase_aff.readers.starts.shape import check_shapes
from ase_aff.references.base import Reference, admit, state_for
from ase_aff.wording import counted

_GEOMETRIES_KEPT = 30  # enough to show each conformer, and both ends of a proton's hop
_LABELLED_CELLS_KEPT = 8  # since each periodic start has a walker
_CRUSHED = 0.5  # Å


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
        order = self._order_in(targets)
        self._add_labels(folder, [_renumbered(frame, order) for frame in self.labels], theory)
        return targets

    def _add_labels(self, folder: RunFolder, in_order: list[Atoms], theory: str) -> None:
        known, new = set(map(geometry_key, folder.labels)), {}
        for frame, renumbered in zip(self.labels, in_order, strict=True):
            if geometry_key(frame) not in known and geometry_key(renumbered) not in known:
                new[geometry_key(renumbered)] = renumbered
        stated = {theory_of(frame) for frame in folder.labels[-1:]} | {theory}
        given = next(filter(None, map(theory_of, self.labels)), "")
        # Labels that the folder has already may have been named by a release that gave no details.
        names = given, given if new else without_details(given)
        others = [other for other in stated if other and all(levels_differ(other, name) for name in names)]
        if given and others:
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
        if (earlier := stored_targets(folder)).is_periodic:
            raise self._of_another_run(folder, earlier, self.geometries[0].get_chemical_formula())
        try:
            self._order_in(stored_targets(folder))
        except AFFError as error:
            theirs, ours = (one[0].get_chemical_formula() for one in (folder.state.start, self.geometries))
            raise self._of_another_run(
                folder, earlier, "an isomer of it" if theirs == ours else ours
            ) from error
        labelled = one_state(folder.labels, [f"a label in {folder.path}"] * len(folder.labels))
        if (state := state_of(self.geometries[0], guesses=False)).contradicts(labelled):
            raise WrongMoleculeError(
                f"The labels in {folder.path} have {labelled}, but {self.origins[0]} would be labelled with "
                f"{state}. Start from a geometry in the run's state, or choose another folder."
            )

    def _of_another_run(self, folder: RunFolder, earlier: Targets, ours: str) -> AFFError:
        theirs = (
            f"periodic {earlier.domain.name}" if earlier.is_periodic else earlier.start.get_chemical_formula()
        )
        return WrongMoleculeError(
            f"{folder.path} is a run on {theirs}, but {self.origins[0]} is {ours}. Choose another folder."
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


class PeriodicStart(Start):
    """Frames of any atoms, of which some are periodic. A later call may add starts to the run."""

    def join(self, folder: RunFolder, theory: str, wanted: Targets) -> Targets:
        self.check_molecule(folder)
        has_begun, given = folder.labels or folder.state.requested, set(map(geometry_key, self.labels))
        starts = {geometry_key(atoms): atoms for atoms in folder.state.start if has_begun}
        for atoms in self.geometries:
            if (key := geometry_key(atoms)) not in starts and not (has_begun and key in given):
                starts[key] = atoms
            elif key in starts and atoms.constraints:
                starts[key].constraints = deepcopy(atoms.constraints)
        drive = wanted.stored() if wanted else folder.state.drive
        if drive and len(starts) > 1:
            raise AFFError(
                f"A coordinate names the atoms of one start, but the run in {folder.path} would have "
                f"{len(starts)}. Drive one in a folder of its own, and give the other run's model.aff beside "
                "it to keep its labels."
            )
        folder.state.start, folder.state.drive = list(starts.values()), drive
        self._add_labels(folder, self.labels, theory)
        folder.save()
        return stored_targets(folder)

    def check_molecule(self, folder: RunFolder) -> None:
        """Another element may join only beside one of the run's starts, or the folder may be a mistake."""
        if not (folder.labels or folder.state.requested):
            return
        earlier, ours = stored_targets(folder), Targets(self.geometries).domain
        shares_start = set(map(geometry_key, earlier.starts)) & set(map(geometry_key, self.geometries))
        if not (earlier.is_periodic and (shares_start or earlier.domain.covers(ours))):
            raise self._of_another_run(folder, earlier, f"periodic {ours.name}")


def stored_targets(folder: RunFolder) -> Targets:
    return Targets(folder.state.start, **folder.state.drive)


def _renumbered(frame: Atoms, order: np.ndarray) -> Atoms:
    return labels_of(frame).in_order(order).attach(frame[order])


def read_start(source: Frames | Atoms, reference: Reference) -> Start:
    frames, origins = gather_frames(source)
    if not frames:
        raise AFFError("There is no frame to start from. Give a geometry, or labelled frames.")
    if keeps_cells(frames, reference):
        for frame, origin in zip(frames, origins, strict=True):
            admit(reference, frame, origin)
        return _periodic_start(frames, origins)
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


def _periodic_start(frames: list[Atoms], origins: list[str]) -> PeriodicStart:
    """Walkers start from the frames that have no label, or else from a few of those that have."""
    for frame, origin in zip(frames, origins, strict=True):
        check_geometry(frame, origin, _CRUSHED)
        check_neutral(frame, origin)
    # The labels of a file's one or two geometries are leftovers of whatever relaxed them.
    files = [origin.partition(" of ")[2] for origin in origins]
    sizes, labels = Counter(files), {}
    if among := [index for index, file in enumerate(files) if sizes[file] >= MIN_FRAMES]:
        data = [frames[index] for index in among], [origins[index] for index in among]
        for index, given in zip(among, real_labels(*data, "start from")[0], strict=True):
            if given.can_train and not may_be_prediction(frames[index]):
                labels[index] = given.attach(copy_geometry(frames[index]))
                labels[index].info["source"] = "given"
    require_one_theory([frames[index] for index in labels], [origins[index] for index in labels])
    starts = [frame for index, frame in enumerate(frames) if index not in labels]
    if not any(frame.pbc.any() for frame in starts):
        cells = [frames[index] for index in labels if frames[index].pbc.any() and len(frames[index]) > 1]
        starts += _diverse(cells, _LABELLED_CELLS_KEPT)
    if all(len(frame) == 1 for frame in starts):
        raise AFFError(
            f"The one atom of {origins[0]} moves with all of its images, and so feels no force to learn "
            "from. Repeat its cell, as atoms.repeat(3) does."
        )
    geometries = [copy_geometry(frame, motion=True) for frame in _diverse(starts, _GEOMETRIES_KEPT)]
    return PeriodicStart(geometries, list(labels.values()), origins)


def _diverse(frames: list[Atoms], count: int) -> list[Atoms]:
    if len(frames) <= count:
        return frames
    points = Elements(np.concatenate([one.numbers for one in frames]), frames[0]).fingerprints(
        batched(frames)
    )
    return [frames[index] for index in diverse_subset(points, count, np.random.default_rng(0))]
