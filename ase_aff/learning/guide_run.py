"""A run's guide. A cheap reference first learns the molecule by itself, as a run in the subfolder `guide`."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial

from ase import Atoms

from ase_aff.errors import AFFError, UnreadableInputError
from ase_aff.geometry.geometries import copy_geometry, geometry_key
from ase_aff.guides.fitting import frames_for_guide
from ase_aff.guides.sources import Guide, ModelGuide, ReferenceGuide, refusing_guide
from ase_aff.labelling.folder import RunFolder, open_folder
from ase_aff.labelling.labeller import Labeller
from ase_aff.learning.explorers.targets import Drive
from ase_aff.learning.loop import Driver
from ase_aff.learning.settings import Settings
from ase_aff.learning.start import Start
from ase_aff.models.base import Model
from ase_aff.progress import Progress
from ase_aff.references.base import RunnableReference, state_for
from ase_aff.resources import thread_count

# Of the guide's frames. The rest come from dynamics near the paid ones, once those are known.
_EXPLORED_SHARE = 0.5


@contextmanager
def guide_of_run(
    guide: Model | RunnableReference | None, folder: RunFolder, settings: Settings, progress: Progress
) -> Iterator[Guide | None]:
    """The guide, checked and ready to lead the walkers."""
    start = folder.state.start
    drive = Drive(start[0], **folder.state.drive)
    if guide is None:
        if folder.n_paid and (earlier := folder.state.settings.get("guide")):
            raise AFFError(
                f"{folder.path} has a guide, {earlier}. Give it again with --guide (guide= in Python). To go "
                f"on without it, start a run in another folder from {folder.path / 'labels.db'}."
            )
        yield None
    elif isinstance(guide, Model):
        yield ModelGuide(guide, copy_geometry(start[0]), drive.integrity(start).molecule.states)
    else:

        def own_progress(stage: str, done: int, total: int) -> None:
            progress(f"{stage} (the guide)", done, total)

        with ExitStack() as stack:
            try:
                own = stack.enter_context(open_folder(folder.path / "guide", "learn", prefix="Guide: "))
            except UnreadableInputError as error:
                raise UnreadableInputError(
                    f"{error} As it is the guide's, you may just remove {folder.path / 'guide'}."
                ) from error
            labeller = stack.enter_context(
                Labeller(own, guide, workers=thread_count(), progress=own_progress)
            )
            with refusing_guide():
                state_for(guide, start[0], "the start")
                labeller.check(copy_geometry(start[0]))
                _explore(own, labeller, [atoms.copy() for atoms in start], drive, settings, own_progress)
            yield ReferenceGuide(
                own.state.reference, copy_geometry(start[0]), partial(_calculate, own, labeller), own.labels
            )


def _explore(
    own: RunFolder, labeller: Labeller, start: list[Atoms], drive: Drive, paid: Settings, progress: Progress
) -> None:
    """Find the way with the guide's labels alone, unless that has been done for this drive and budget."""
    budget = round(_EXPLORED_SHARE * frames_for_guide(len(start[0]), paid.labels))
    if Drive(start[0], **own.state.drive).describe() != drive.describe():
        budget += own.n_paid
    budget = own.state.settings["labels"] = max(budget, own.state.settings.get("labels", 0))
    Start(start, [], "the start").join(own, "", drive)
    if own.n_paid < budget:
        Driver(own, labeller, paid.for_guide(budget), progress, is_scout=True).run()


def _calculate(own: RunFolder, labeller: Labeller, frames: list[Atoms]) -> list[Atoms | str]:
    for frame in frames:
        frame.info["source"] = "generated"
    waiting = set(map(geometry_key, own.outstanding()))
    own.request(frame for frame in frames if geometry_key(frame) not in waiting)
    labeller.answer(len(own.outstanding()))
    answers = {geometry_key(one["geometry"]): one["message"] for one in own.state.failures}
    answers |= {geometry_key(frame): frame for frame in own.labels}
    return [answers[geometry_key(frame)] for frame in frames]
