"""The checks of frames of any atoms and cells, which have no bond graph to go by."""

from collections.abc import Iterator

import numpy as np

from ase_aff.data.checks.balance import check_balance
from ase_aff.data.checks.elements.conventions import check_conventions
from ase_aff.data.checks.elements.levels import check_binding, check_volume_scans
from ase_aff.data.checks.elements.outliers import check_outliers
from ase_aff.data.checks.elements.pair_fit import Sample
from ase_aff.data.checks.finding import SOME_FRAMES, Finding, by_file
from ase_aff.data.checks.lengths import check_packing
from ase_aff.data.dataset import Dataset
from ase_aff.data.fixed_atoms import is_pulled


def findings(data: Dataset) -> Iterator[Finding]:
    """In an order in which each check can trust what the earlier ones let pass."""
    yield from check_packing(data)
    yield from check_binding(data)
    are_zero = not any(np.nan_to_num(stack.forces).any() for stack in data.stacks)
    if are_zero and any(is_pulled(data.frame(int(one))).any() for one in np.flatnonzero(data.has_forces)):
        yield Finding(True, "Every force is zero. Check that forces were calculated, and --forces-key.")
    yield from check_balance(*data.stacks)
    sample = Sample.of(data)
    yield from _check_files(sample)
    doubts = list(check_conventions(sample))
    yield from doubts or check_outliers(sample)
    yield from check_volume_scans(data)


def _check_files(sample: Sample) -> Iterator[Finding]:
    """Judge each file alone, since one in another convention would only blur the whole."""
    files = {name: rows for name, rows in by_file(sample.origins).items() if len(rows) >= SOME_FRAMES}
    if len(files) > 1:
        found = [list(check_conventions(sample.take(rows), f" of {name}")) for name, rows in files.items()]
        for finding in (one for own in found for one in own if one.certain and not all(found)):
            yield finding.of_one_file()
