"""Answering a run folder's requests, and committing each label the moment it returns."""

import logging
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from ase import Atoms

from ase_aff.data.fixed_atoms import fixed_atoms
from ase_aff.data.labels import Labels, defect_of
from ase_aff.errors import AFFError, ReferenceFailedError
from ase_aff.geometry.electrons import without_state
from ase_aff.labelling.folder import RunFolder
from ase_aff.labelling.level import LevelOfLabels, adopt_level
from ase_aff.models.prediction import Prediction
from ase_aff.progress import Progress
from ase_aff.references.base import ENERGY_ONLY, Outcome, Question, Reference, admit, needs_cell, prepare
from ase_aff.references.executors import Execution, Workers
from ase_aff.references.hand_queue import QueueReference, Waiting, collect, write_input
from ase_aff.references.kpoints import MESH
from ase_aff.references.worker import saved_outcome
from ase_aff.wording import counted

FAILURES_IN_A_ROW = 3
# In eV, by which a label may miss its prediction. A local model's walkers may break a few bonds unawares,
# and that label is the one that it needs most.
_MARGIN, _MARGIN_IN_A_CELL = 5.0, 30.0


class Labeller(ExitStack):
    """A context in which a checked reference answers requests."""

    def __init__(
        self, folder: RunFolder, reference: Reference, execution: Execution, progress: Progress
    ) -> None:
        super().__init__()
        self._folder = folder
        self._reference = reference
        self._progress = progress
        self._failures_in_a_row = 0
        self._fatal = ""
        self._has_cells = any(frame.pbc.any() for frame in folder.labels)
        self._level = LevelOfLabels(folder)
        self._workers = None
        if not isinstance(reference, QueueReference):
            self._workers = self.enter_context(Workers(reference, execution, folder.log))

    def check(self, *geometries: Atoms) -> None:
        """Make sure that the reference can label each, where it will run, and is the folder's own."""
        folder = self._folder

        def has_answers() -> bool:
            return any(map(self._has_answer, folder.outstanding()))

        for atoms in geometries:
            admit(self._reference, atoms)
        self._has_cells |= needs_cell(self._reference) or any(atoms.pbc.any() for atoms in geometries)
        for atoms in {(np.sort(one.numbers).tobytes(), *one.pbc): one for one in geometries[::-1]}.values():
            adopt_level(folder, partial(self._ask, atoms), has_answers, self._has_cells)
        folder.log(f"Reference: {folder.state.reference}")

    def _ask(self, atoms: Atoms, question: Question) -> Outcome:
        if self._workers is None:
            return question(self._reference, atoms)
        outcome = self._workers.ask(question, atoms)
        if "error" in outcome:
            raise ReferenceFailedError(f"The reference does not work. {outcome['error']}")
        return outcome

    def answer(self, most: int) -> list[Path]:
        """Get up to `most` labels for outstanding requests. Returns the inputs that await the user."""
        folder, waiting = self._folder, []
        # The starts come first, so that the cells strained from each share its k-points.
        starts = [start.copy() for start in folder.state.start]
        prepare(self._reference, starts + folder.outstanding(), folder.labels)
        if isinstance(self._reference, QueueReference):
            waiting = self._collect(self._reference, most)
        elif self._workers is not None:
            self._run(self._workers, most)
        self._put_away_answered()
        if self._fatal:
            raise ReferenceFailedError(
                f"{FAILURES_IN_A_ROW} reference calls in a row failed. The last one: {self._fatal}\n"
                "Every label so far is saved. Put the cause right, and repeat the command."
            )
        return waiting

    def _run(self, workers: Workers, most: int) -> None:
        requests = [(request, self._stem("calls", request)) for request in self._folder.outstanding()]
        total, gained = min(most, len(requests)), 0
        if total <= 0 or self._fatal:
            return

        def wanted() -> int:
            return 0 if self._fatal else most - gained

        self._progress("Labelling", 0, total)
        for request, answer in workers.dispatch(requests, wanted):
            if isinstance(answer, str):
                self._fail(request, answer)
            else:
                gained += self._commit(request, answer)
            if gained < total:
                self._progress("Labelling", gained, total)
        self._progress("Labelling", total, total)

    def _collect(self, queue: QueueReference, most: int) -> list[Path]:
        (self._folder.path / "queue").mkdir(exist_ok=True)
        waiting: list[Path] = []
        gained = 0
        for request in self._folder.outstanding():
            if gained + len(waiting) >= most:
                break
            stem = self._stem("queue", request)
            if stem.with_suffix(".skip").exists():  # which says nothing against the reference
                self._record_failure(request, f"Given up, as {stem.name}.skip asks.")
                continue
            try:
                answer = collect(request, stem)
            except AFFError as error:
                self._fail(request, str(error))
                continue
            if isinstance(answer, Waiting):
                waiting.append(write_input(queue, request, stem))
                if answer.trouble:
                    self._folder.log(
                        f"Still waiting for call {request.info['call']}. {answer.trouble} "
                        f"To give it up, create {stem}.skip",
                        logging.WARNING,
                    )
            else:
                gained += self._commit(request, answer)
        return waiting

    def _put_away_answered(self) -> None:
        """Leave in the queue only what is still to be run."""
        outstanding = {request.info["call"] for request in self._folder.outstanding()}
        for path in list(self._folder.path.glob("queue/*")):
            name = path.name.partition(".")[0]
            if name.isdecimal() and int(name) not in outstanding:
                (self._folder.path / "calls" / name).mkdir(parents=True, exist_ok=True)
                path.replace(self._folder.path / "calls" / name / path.name)

    def _commit(self, request: Atoms, label: Labels) -> bool:
        if self._has_cells:
            label = replace(label, theory=without_state(label.theory))
        if objection := self._objection(request, label):
            self._fail(request, objection, label)
            return False
        frame = label.attach(request.copy())
        for key in ("expected_energy_range", ENERGY_ONLY):
            frame.info.pop(key, None)
        if label.theory and not self._has_cells:
            frame.info["theory"] = self._level.name or label.theory
        self._folder.add_labels([frame])
        self._failures_in_a_row = 0
        self._folder.log(f"Call {_why(request)}: energy {label.energy:.6f} eV", logging.DEBUG)
        return True

    def _objection(self, request: Atoms, label: Labels) -> str:
        if label.forces is not None and label.forces.shape != request.positions.shape:
            return f"It gave forces of shape {label.forces.shape} for {counted(len(request), 'atom')}."
        if defect := defect_of(request, label):
            return f"The result is unusable: {defect}."
        if causes := fixed_atoms([request], [label.forces]):
            return f"The result is unusable: {causes[0]}. Take the constraint out of the calculation."
        if objection := self._level.objection_to(label.theory, self._has_cells):
            return objection
        low, high = request.info.get("expected_energy_range", (-np.inf, np.inf))
        if not low <= label.energy <= high:
            return (
                f"Its energy, {label.energy:.2f} eV, is far from the {(low + high) / 2:.2f} eV that the "
                "other labels imply: it is of another level of theory or electronic state."
            )
        return ""

    def _fail(self, request: Atoms, message: str, label: Labels | None = None) -> None:
        """Record a failure that counts against the reference."""
        self._record_failure(request, message, label)
        self._failures_in_a_row += 1
        if self._failures_in_a_row >= FAILURES_IN_A_ROW:
            self._fatal = message

    def _record_failure(self, request: Atoms, message: str, label: Labels | None = None) -> None:
        record = {"call": request.info["call"], "message": message, "geometry": request}
        if label is not None:
            record |= {name: value for name, value in vars(label).items() if name != "stress"}
        self._folder.state.failures.append(record)
        self._folder.save()
        self._folder.log(f"Call {_why(request)} failed and is skipped. {message}", logging.WARNING)

    def _has_answer(self, request: Atoms) -> bool:
        """Whether a result of the earlier reference lies in the folder, not yet committed."""
        if saved_outcome(self._stem("calls", request)):
            return True
        stem = self._stem("queue", request)
        try:
            return not stem.with_suffix(".skip").exists() and isinstance(collect(request, stem), Labels)
        except AFFError:
            return False

    def _stem(self, subfolder: str, request: Atoms) -> Path:
        path = self._folder.path / subfolder / f"{request.info['call']:05d}"
        return path.resolve() if subfolder == "calls" else path  # a worker has another working folder


def expect_energies(requests: list[Atoms], expected: Prediction, is_periodic: bool = False) -> None:
    """Have labels refused that are far from these. No model errs as much as another level shifts them."""
    assert expected.energy_uncertainty is not None
    for atoms, energy, sigma in zip(requests, expected.energy, expected.energy_uncertainty, strict=True):
        margin = max(_MARGIN_IN_A_CELL if is_periodic else _MARGIN, 0.5 * len(atoms), 10 * sigma)
        atoms.info["expected_energy_range"] = [energy - margin, energy + margin]


def _why(request: Atoms) -> str:
    """A call's number, and what led to it."""
    info = request.info
    figures = [f"{key} {info[key]:.4g} eV/Å" for key in ("uncertainty", "threshold") if key in info]
    figures += [f"{info[MESH]} k-points"] if MESH in info else []
    return f"{info['call']} ({', '.join([info['source'], *figures])})"
