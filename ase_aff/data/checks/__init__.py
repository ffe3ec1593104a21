"""Diagnosing wrong labels before a model is fitted."""

import warnings
from collections.abc import Iterator

import numpy as np

from ase_aff.data.checks import elements
from ase_aff.data.checks.balance import check_balance
from ase_aff.data.checks.energies import EnergyFit, check_energies, check_lone_energies
from ase_aff.data.checks.finding import GROUP, Finding
from ase_aff.data.checks.forces import check_force_outliers, check_force_scale, check_sources
from ase_aff.data.checks.lengths import check_lengths
from ase_aff.data.checks.rough_fit import rough_fit
from ase_aff.data.checks.stiffness import Stiffness
from ase_aff.data.dataset import Dataset, Stack
from ase_aff.errors import AFFError, AFFWarning


def check_labels(data: Stack | Dataset) -> None:
    """Raise for labels that are certainly wrong, and warn of doubtful ones.

    A stack is of one molecule, whose bonds say much. A data set is of any frames.
    """
    for finding in _findings(data) if isinstance(data, Stack) else elements.findings(data):
        if finding.certain:
            raise AFFError(
                f"{finding.message} If the labels are right after all, train with --no-label-checks "
                "(check_labels=False)."
            )
        warnings.warn(finding.message, AFFWarning, stacklevel=3)


def _findings(data: Stack) -> Iterator[Finding]:
    """In an order in which each check can trust what the earlier ones let pass."""
    yield from check_lengths([data.numbers] * len(data), data.positions, data.origins)
    yield from check_lone_energies(data)
    if data.has_forces.sum() < GROUP:
        return
    data = data.take(np.flatnonzero(data.has_forces))
    if not data.forces.any():
        yield Finding(True, "Every force is zero. Check that forces were calculated, and --forces-key.")
        return
    yield from check_balance(data)
    yield from check_sources(data)
    stiffness = Stiffness.of(data)
    rough = rough_fit(data, force_scale=abs(stiffness.ratio) if stiffness.clear else 1.0)
    fit = EnergyFit.of(data, rough)
    scale_findings = list(check_force_scale(data, stiffness, fit))
    yield from scale_findings
    yield from check_force_outliers(data, rough)
    if fit is not None and not scale_findings:
        yield from check_energies(data, rough, fit)
