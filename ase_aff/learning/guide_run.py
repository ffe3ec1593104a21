"""A run's guide. A cheap reference first learns the system by itself, as a run in the subfolder `guide`."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial

from ase import Atoms

from ase_aff.errors import AFFError, UnreadableInputError
from ase_aff.geometry.geometries import copy_geometry, geometry_key
from ase_aff.guides.fitting import frames_for_guide
from ase_aff.guides.sources import Guide, LocalGuide, ModelGuide, ReferenceGuide, refusing_guide
from ase_aff.labelling.folder import RunFolder, open_folder
from ase_aff.labelling.labeller import Labeller
from ase_aff.learning.explorers.targets import Targets
from ase_aff.learning.loop import Loop
from ase_aff.learning.run import Run
from ase_aff.learning.start import PeriodicStart, Start
from ase_aff.models.model import Model, load
from ase_aff.progress import Progress, for_part
from ase_aff.references.base import RunnableReference, state_for
from ase_aff.references.executors import Execution
from ase_aff.resources import thread_count

# Of the guide's frames. The rest come from dynamics near the reference's own, once those are known.
_EXPLORED_FRACTION = 0.5
# A local model of the guide is made once, beforehand, from this many labels for each of the reference's.
_LABELS_PER_LABEL, _FEWEST_LABELS = 3, 60


@contextmanager
def guide_of_run(guide: Model | RunnableReference | None, run: Run) -> Iterator[Guide | None]:
    """The guide, checked and ready to lead the walkers."""
    folder, start = run.folder, run.targets.start
    if guide is None:
        if folder.n_computed and (earlier := folder.state.settings.get("guide")):
            raise AFFError(
                f"{folder.path} has a guide, {earlier}. Give it again with --guide (guide= in Python). To go "
                f"on without it, start a run in another folder from {folder.path / 'labels.db'}."
            )
        yield None
        return
    if isinstance(guide, Model) and run.targets.is_periodic:
        yield LocalGuide(guide, run.targets.domain.numbers)
        return
    if isinstance(guide, Model):
        yield ModelGuide(guide, copy_geometry(start), run.targets.domain)
        return
    progress = for_part(run.progress, "the guide")
    with ExitStack() as stack:
        try:
            own = stack.enter_context(open_folder(folder.path / "guide", "learn", prefix="Guide: "))
        except UnreadableInputError as error:
            raise UnreadableInputError(
                f"{error} As it is the guide's, you may just remove {folder.path / 'guide'}."
            ) from error
        labeller = stack.enter_context(Labeller(own, guide, Execution(thread_count()), progress))
        if run.targets.is_periodic:
            with refusing_guide():
                model = _learn_local(own, labeller, run, progress)
            yield LocalGuide(model, run.targets.domain.numbers, own.state.reference)
            return
        with refusing_guide():
            state_for(guide, start, "the start")
            labeller.check(copy_geometry(start))
            _explore(own, labeller, run, progress)
        yield ReferenceGuide(
            own.state.reference, copy_geometry(start), partial(_calculate, own, labeller), own.labels
        )


def _learn_local(own: RunFolder, labeller: Labeller, main: Run, progress: Progress) -> Model:
    """The guide's model of the same starts, which is refitted only if the budget has grown."""
    starts = [atoms.copy() for atoms in main.targets.starts]
    labeller.check(*map(copy_geometry, starts))
    budget = max(_LABELS_PER_LABEL * main.settings.labels, _FEWEST_LABELS, own.n_computed)
    targets = PeriodicStart(starts, [], ["the start"]).join(own, "", main.targets)
    Loop(Run(own, targets, main.settings.for_guide(budget), progress), labeller).run()
    return load(own.model_path)


def _explore(own: RunFolder, labeller: Labeller, main: Run, progress: Progress) -> None:
    """Find the way with the guide's labels alone, unless that has been done for these targets and budget."""
    starts = [atoms.copy() for atoms in main.targets.starts]
    budget = round(_EXPLORED_FRACTION * frames_for_guide(len(starts[0]), main.settings.labels))
    if Targets(starts, **own.state.drive).describe() != main.targets.describe():
        budget += own.n_computed
    budget = max(budget, own.state.settings.get("labels", 0))
    own.state.settings["labels"] = budget
    targets = Start(starts, [], ["the start"]).join(own, "", main.targets)
    if own.n_computed < budget:
        Loop(Run(own, targets, main.settings.for_guide(budget), progress), labeller, drafts_only=True).run()


def _calculate(own: RunFolder, labeller: Labeller, frames: list[Atoms]) -> list[Atoms | str]:
    for frame in frames:
        frame.info["source"] = "generated"
    waiting = set(map(geometry_key, own.outstanding()))
    own.request(frame for frame in frames if geometry_key(frame) not in waiting)
    labeller.answer(len(own.outstanding()))
    answers = {geometry_key(one["geometry"]): one["message"] for one in own.state.failures}
    answers |= {geometry_key(frame): frame for frame in own.labels}
    return [answers[geometry_key(frame)] for frame in frames]
