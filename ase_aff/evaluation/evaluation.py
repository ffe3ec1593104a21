"""Testing a model, and what can be done with the result."""

import json
import warnings
from dataclasses import asdict
from typing import Any

import numpy as np

from ase_aff.domains.assembly import Frames, gather_frames
from ase_aff.errors import AFFWarning
from ase_aff.evaluation import report, tables
from ase_aff.evaluation.comparison import Comparison, compare, labelled_for
from ase_aff.evaluation.curve import LearningCurve
from ase_aff.evaluation.overlap import find_overlap
from ase_aff.evaluation.scores import per_ev, scores_in
from ase_aff.evaluation.verdict import Verdict, judge
from ase_aff.files import PathLike, atomic_write
from ase_aff.models.model import Model, load, parts_of
from ase_aff.progress import Progress, silent


class Evaluation:
    """How a model did on test frames, which are indexed from 0 in the order given. `evaluate` makes it.

    Attributes:
        rating: "good", "caution" or "poor".
        verdict: The rating and its reasons in plain words, with errors in eV and eV/Å.
        forces: The `Scores` of all force components in eV/Å, or None if no frame has forces.
        energy: The `Scores` of the energies in eV, or in eV/atom for a local model; or None if no frame
            has one.
        stress: The `count`, `mae` and `rmse` of the stresses' components in eV/Å³, and the `mean_error` of
            their diagonal; or None if the model or the frames have none.
        dipole: The `count`, `mae` and `rmse` of the dipoles' components in e·Å, or None if the model or
            the frames have none.
        pe_sets: A dictionary from each PE set, a tuple of atom indices, to the `Scores` of its forces
            in eV/Å. It is empty if no frame has forces, or the model is local.
        elements: A dictionary from each element's symbol to the `Scores` of its forces in eV/Å.
        worst_frames: A tuple of frame indices, the worst first: the five of largest force RMSE, and
            then, of the frames without forces, the five of largest energy error.
        in_training_set: A tuple of the indices of frames that the model was trained on.
        near_copies: A tuple of the indices of frames that are far closer to a training frame than
            independent frames come by chance. They are sought only if all training frames have one formula.
    """

    def __init__(self, comparison: Comparison) -> None:
        self._comparison = comparison
        model = comparison.model
        self._overlap = find_overlap(model.domain, model.data.stacks, comparison.test.stacks)
        self._warnings = self._overlap.warnings(len(comparison.test))
        verdict = self._verdict("eV")
        self.rating = verdict.rating
        self.verdict = " ".join([verdict.headline, *verdict.reasons])
        self.forces = comparison.force_scores
        self.energy = comparison.energy_scores
        self.dipole = comparison.dipole_scores
        self.stress = comparison.stress_scores
        self.elements = dict(comparison.element_scores)
        self.pe_sets = dict(comparison.set_scores)
        self.worst_frames = tuple(comparison.worst())
        self.in_training_set = self._overlap.in_training_set
        self.near_copies = self._overlap.near_copies

    def __repr__(self) -> str:
        return f"<Evaluation: {self.verdict}>"

    def to_dict(self, *, unit: str = "eV") -> dict[str, Any]:
        """The attributes as plain data for JSON, in "meV", "eV" or "kcal/mol"; dipoles stay in e·Å.

        It also has the keys `unit`, `method`, `formula`, `n_training_frames`, `n_test_frames`,
        `warnings`, `energy_is_per_atom` and `config_types`, which has the scores of each kind of frame.
        What could not be measured is None.
        """
        comparison, scale, verdict = self._comparison, per_ev(unit), self._verdict(unit)
        model = comparison.model
        errors = {"force_rmse": comparison.frame_errors, "energy_error": comparison.energies.errors}
        return {
            "unit": unit,
            "method": model.method.name,
            "formula": model.domain.name,
            "n_training_frames": len(model.data),
            "n_test_frames": len(comparison.test),
            "rating": verdict.rating,
            "verdict": " ".join([verdict.headline, *verdict.reasons]),
            "warnings": list(self._warnings),
            "forces": scores_in(self.forces, unit),
            "energy": scores_in(self.energy, unit),
            "energy_is_per_atom": comparison.is_per_atom,
            "stress": scores_in(self.stress, unit),
            "dipole": asdict(self.dipole) if self.dipole else None,
            "pe_sets": [
                {"atoms": list(map(int, atoms)), "forces": scores_in(scores, unit)}
                for atoms, scores in self.pe_sets.items()
            ],
            "elements": {symbol: scores_in(scores, unit) for symbol, scores in self.elements.items()},
            "config_types": {
                kind: {
                    "n_frames": count,
                    "forces": scores_in(forces, unit),
                    "energy": scores_in(energy, unit),
                }
                for kind, (count, forces, energy) in comparison.kind_scores.items()
            },
            "worst_frames": [
                {"index": index, "origin": comparison.test.origins[index]}
                | {
                    name: None if np.isnan(each[index]) else float(each[index] * scale)
                    for name, each in errors.items()
                }
                for index in self.worst_frames
            ],
            "in_training_set": list(self.in_training_set),
            "near_copies": list(self.near_copies),
        }

    def write_json(self, path: PathLike, *, unit: str = "eV", curve: LearningCurve | None = None) -> None:
        """Write `to_dict` as JSON, with that of `curve` under the key `learning_curve`."""
        content = self.to_dict(unit=unit) | ({"learning_curve": curve.to_dict(unit=unit)} if curve else {})
        _write(path, json.dumps(content, indent=2) + "\n")

    def write_html(
        self,
        path: PathLike,
        *,
        unit: str = "meV",
        curve: LearningCurve | None = None,
        title: str | None = None,
    ) -> None:
        """Write the report as one page that needs no other file.

        Args:
            path: The file to write.
            unit: "meV", "eV" or "kcal/mol".
            curve: A learning curve to add.
            title: The page's heading. By default it names the molecule or the elements.
        """
        title = title or f"A force field for {self._comparison.model.domain.name}"
        _write(path, report.render(self._comparison, self._verdict(unit), self._warnings, title, unit, curve))

    def _verdict(self, unit: str) -> Verdict:
        return judge(self._comparison, self._overlap, unit)


def evaluate(model: Model | PathLike, frames: Frames, *, progress: Progress | None = None) -> Evaluation:
    """Test a model on labelled frames, and warn if some are training frames or near copies of them.

    Args:
        model: A model, or the path of a `.aff` file.
        frames: `Atoms` or files, with any of energy, forces and stress, in any atom order.
        progress: Called as `progress(stage, done, total)`.
    """
    parts = parts_of(model if isinstance(model, Model) else load(model))
    given = gather_frames(frames)[0]
    kinds = [str(atoms.info.get("config_type", "")) for atoms in given]
    evaluation = Evaluation(compare(parts, labelled_for(parts, given), progress or silent, kinds))
    for message in evaluation._warnings:
        warnings.warn(message, AFFWarning, stacklevel=2)
    return evaluation


def summarise(evaluation: Evaluation, unit: str) -> tuple[Verdict, str, list[tables.Table]]:
    """What a terminal shows: the verdict, a line on the model and the test, and the tables that have rows."""
    comparison = evaluation._comparison
    makers = (tables.overall_table, tables.atoms_table, tables.kinds_table, tables.worst_table)
    filled = [table for make in makers if (table := make(comparison, unit))]
    return evaluation._verdict(unit), report.describe(comparison), filled


def _write(path: PathLike, text: str) -> None:
    with atomic_write(path) as scratch:
        # A file's name need not be valid Unicode.
        scratch.write_text(text, encoding="utf-8", errors="backslashreplace")
