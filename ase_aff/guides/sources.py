"""The kinds of guide: a model that exists, and a cheap reference of which one is made."""

import os
import tempfile
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from ase import Atoms

from ase_aff.data.dataset import Dataset, Stack
from ase_aff.data.labels import Labels, defect_of, labels_of
from ase_aff.domains.base import Domain
from ase_aff.domains.elements import symbols_of
from ase_aff.errors import AFFError, AFFWarning, ReferenceFailedError, WrongMoleculeError
from ase_aff.files import PathLike
from ase_aff.geometry.electrons import ElectronicState
from ase_aff.geometry.geometries import copy_geometry, geometry_key
from ase_aff.models.methods import Method
from ase_aff.models.model import Model, as_model, load, parts_of
from ase_aff.models.parts import ModelParts
from ase_aff.models.system import System
from ase_aff.progress import Progress
from ase_aff.references.base import RunnableReference, check, state_for
from ase_aff.references.executors import Execution, Workers
from ase_aff.references.lookup import ReferenceLike, as_reference
from ase_aff.resources import thread_count
from ase_aff.wording import counted

GuideLike = ReferenceLike | Model | PathLike
# Gives each geometry with its labels, or else why its call failed.
Calculate = Callable[[list[Atoms]], Sequence[Atoms | str]]


class ModelGuide:
    """A user's model, for a molecule numbered like `atoms`. It must cover any domain that is `wanted`.

    Attributes:
        model: Its parts.
        order: (N,) the index in `atoms` of each of the model's atoms.
    """

    def __init__(self, model: Model, atoms: Atoms, wanted: Domain | None = None) -> None:
        self.model = parts_of(model)
        self.name = _name_of(model)
        with refusing_guide():
            if self.model.domain.keeps_cell:
                raise WrongMoleculeError(
                    "A local model can guide only another. Give a model of the molecule."
                )
            self.order = self.model.domain.matcher().positions(atoms)[1]
        self._system = System(as_model(self.model.without_walls()), atoms, self.order)
        if wanted and not self.domain(self.model.data.state).covers(wanted):
            raise WrongMoleculeError(
                "Cannot use the guide: its model never saw the bonds change that change here. Learn the "
                "reaction at the guide's level first, or give a method such as xtb as the guide."
            )

    def domain(self, state: ElectronicState) -> Domain:
        """The model's, numbered like `atoms`, and with this charge and spin."""
        return self.model.domain.renumbered(self.order.argsort(), state)

    @property
    def positions(self) -> np.ndarray:
        """(n, N, 3) of the frames that it has learnt from."""
        return self.model.geometries[:, self.order.argsort()]

    def matched(self, data: Stack) -> Stack:
        """The frames, with like atoms exchanged in any that the model would number otherwise."""
        frames = [data.frame(index)[self.order] for index in range(len(data))]
        for frame, origin in zip(frames, data.origins, strict=True):
            frame.info["origin"] = origin
        with refusing_guide():
            orders = self.model.domain.match(frames)[1]
        return data.renumbered(self.order[orders][:, self.order.argsort()])

    def labels_at(self, data: Stack) -> Stack:
        """The frames with the model's predictions for labels."""
        prediction = self._system.predict(data.positions)
        return replace(data, forces=prediction.forces, energies=prediction.energy)


class LocalGuide:
    """A local model as the guide of another, which is for these atomic numbers."""

    def __init__(self, model: Model | RunnableReference, numbers: np.ndarray, name: str = "") -> None:
        with refusing_guide():
            if not (isinstance(model, Model) and parts_of(model).domain.keeps_cell):
                raise AFFError(
                    "A local model's guide must be a local model. Make one of a cheap method with "
                    "`ase-aff learn`, and give its model.aff."
                )
            if len(unknown := np.setdiff1d(numbers, parts_of(model).domain.numbers)):
                raise WrongMoleculeError(
                    f"It is a model of {model.formula}, with no {symbols_of(unknown)}. Give one that has all."
                )
        self.model, self.name = parts_of(model).without_walls(), name or _name_of(model)

    def removed_from(self, data: Stack) -> Stack:
        """The frames with their labels less its predictions."""
        found = self.model.predict(data, False)
        stresses = None if data.stresses is None else data.stresses - found.stress
        return replace(
            data, energies=data.energies - found.energy, forces=data.forces - found.forces, stresses=stresses
        )


def _name_of(model: Model) -> str:
    return f"a model of {model.theory}" if model.theory else "a model"


class ReferenceGuide:
    """A cheap reference, with the labels that it has given for geometries numbered like `atoms`."""

    def __init__(self, name: str, atoms: Atoms, calculate: Calculate, known: Sequence[Atoms] = ()) -> None:
        self.name, self._atoms, self._calculate = name, atoms, calculate
        self._frames = {geometry_key(frame): frame for frame in known}
        self._failures: dict[bytes, str] = {}
        self._n_reported = 0

    @property
    def positions(self) -> np.ndarray:
        """(n, N, 3) of the frames labelled so far."""
        return np.array([frame.positions for frame in self._frames.values()]).reshape(-1, len(self._atoms), 3)

    def label(self, positions: np.ndarray) -> list[bytes]:
        """Get the labels that are missing at positions (n, N, 3), and return a key for each frame."""
        frames = [copy_geometry(self._atoms, one) for one in positions]
        keys = [geometry_key(frame) for frame in frames]
        tried = self._frames.keys() | self._failures.keys()
        missing = {key: frame for key, frame in zip(keys, frames, strict=True) if key not in tried}
        for key, answer in zip(missing, self._calculate(list(missing.values())), strict=True):
            if isinstance(answer, str):
                self._failures[key] = answer
            else:
                self._frames[key] = answer
        return keys

    def labels_at(self, data: Stack) -> Stack:
        """The frames with the guide's labels, which are NaN where its call failed."""
        keys = self.label(data.positions)
        if 2 * len(failed := [key for key in keys if key in self._failures]) >= len(keys):
            raise ReferenceFailedError(
                f"The guide failed on {len(failed)} of the {len(keys)} frames. The last failure: "
                f"{self._failures[failed[-1]]} Choose another guide, or leave it out."
            )
        return self._dataset(keys, data)

    def everything(self, training: Stack) -> Stack:
        """All its labels, beginning with those at the training frames."""
        first = self.label(training.positions)
        at_training = set(first)
        return self._dataset([*first, *(key for key in self._frames if key not in at_training)], training)

    def report_failures(self) -> None:
        if len(self._failures) > self._n_reported:
            self._n_reported = len(self._failures)
            warnings.warn(
                f"{counted(len(self._failures), 'call')} of the guide failed, of "
                f"{len(self._frames) + len(self._failures)}. Those frames are skipped, your own too. "
                "The last failure: " + [*self._failures.values()][-1],
                AFFWarning,
                stacklevel=5,
            )

    def _dataset(self, keys: list[bytes], training: Stack) -> Stack:
        positions = np.resize(training.positions, (len(keys), *training.positions.shape[1:]))
        labels = [Labels()] * len(keys)
        for index, key in enumerate(keys):
            if frame := self._frames.get(key):
                positions[index], labels[index] = frame.positions, labels_of(frame)
        origins = [f"frame {index} of the guide" for index in range(len(keys))]
        data = Stack.of(training.numbers, positions, labels, origins, training.state)
        # Model files have this array even for a guide that gives no dipoles.
        dipoles = np.full((len(keys), 3), np.nan) if data.dipoles is None else data.dipoles
        return replace(data, theory=self.name, dipoles=dipoles)


Guide = ModelGuide | LocalGuide | ReferenceGuide


def as_guide(guide: GuideLike) -> Model | RunnableReference:
    """The model or the reference that a user's guide stands for."""
    with refusing_guide():
        if (
            isinstance(guide, os.PathLike)
            or isinstance(guide, str)
            and (guide.endswith(".aff") or Path(guide).is_file())
        ):
            guide = load(guide)
        if isinstance(guide, Model):
            if not guide.conserves_energy:
                raise AFFError(
                    f"The {guide.method} method does not conserve energy. Give a conservative model."
                )
            return guide
        if guide in ("qchem", "queue") or not isinstance(reference := as_reference(guide), RunnableReference):
            raise AFFError("It must run by itself: give xtb, a .aff model, or MODULE:FACTORY.")
        return reference


def guided_models(origins: Iterable[str]) -> Iterator[tuple[str, ModelParts]]:
    """Each file among the frames' origins that is a guided model, with its guide."""
    for file in filter(os.path.isfile, dict.fromkeys(one.partition(" of ")[2] for one in origins)):
        try:
            guide = parts_of(load(file)).guide
        except AFFError:  # it is no model
            continue
        if guide:
            yield file, guide


def inherited_guide(data: Dataset, method: Method) -> Model | None:
    """The guide of the first guided model from whose file frames were read, if it can serve them all."""
    for file, parts in guided_models(data.origins):
        guide = as_model(parts)
        try:
            if not method.takes_guide:
                raise AFFError(f"The {method.name} method takes no guide.")
            if method.keeps_cell:
                LocalGuide(guide, _numbers_in(data))
            else:
                ModelGuide(guide, copy_geometry(data.frame(0))).matched(data.only_stack())
        except AFFError as error:
            warnings.warn(
                f"The guide of {file} is left out, so the new model may be worse than that one. {error} "
                "Give another with --guide (guide= in Python).",
                AFFWarning,
                stacklevel=3,
            )
        else:
            return guide
    return None


def _numbers_in(data: Dataset) -> np.ndarray:
    return np.concatenate([stack.numbers for stack in data.stacks])


@contextmanager
def open_guide(
    guide: Model | RunnableReference | None, data: Dataset, method: Method, progress: Progress
) -> Iterator[Guide | None]:
    """The guide for these frames. A reference runs in local processes, and keeps no files."""
    if method.keeps_cell:
        yield None if guide is None else LocalGuide(guide, _numbers_in(data))
        return
    atoms = copy_geometry(data.frame(0))
    if not isinstance(guide, RunnableReference):
        yield None if guide is None else ModelGuide(guide, atoms)
        return
    with tempfile.TemporaryDirectory() as folder, Workers(guide, Execution(thread_count())) as workers:
        with refusing_guide():
            state_for(guide, atoms, "the frames")
            if "error" in (checked := workers.ask(check, atoms)):
                raise ReferenceFailedError(checked["error"])
        yield ReferenceGuide(
            checked["description"], atoms, partial(_calculate, workers, Path(folder), progress)
        )


def _calculate(workers: Workers, folder: Path, progress: Progress, frames: list[Atoms]) -> list[Atoms | str]:
    stems = Path(tempfile.mkdtemp(dir=folder))
    answers: dict[bytes, Atoms | str] = {}
    for frame, answer in workers.dispatch((frame, stems / str(index)) for index, frame in enumerate(frames)):
        if isinstance(answer, str):  # without its pointer to files that will be gone
            answers[geometry_key(frame)] = answer.partition(f" (see {folder}")[0]
        else:
            answers[geometry_key(frame)] = defect_of(frame, answer) or answer.attach(frame)
        progress("Labelling with the guide", len(answers), len(frames))
    return [answers[geometry_key(frame)] for frame in frames]


@contextmanager
def refusing_guide() -> Iterator[None]:
    """Say of any refusal inside the block that it is about the guide."""
    try:
        yield
    except AFFError as error:
        raise type(error)(f"Cannot use the guide. {error}") from None
