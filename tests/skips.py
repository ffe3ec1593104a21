"""With ASE_AFF_NO_SKIPS set, as in CI, a skipped test or module fails."""

import os

import pytest

from scripts import data_sets


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    return _without_skip((yield))


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report():
    return _without_skip((yield))


def _without_skip(report):
    if report.skipped and os.environ.get("ASE_AFF_NO_SKIPS") and not hasattr(report, "wasxfail"):
        reason = report.longrepr[2]
        # `make data` cannot supply every file, so only a collection from elsewhere must be complete.
        has_all_data = data_sets.DATA.is_dir() and data_sets.TOP / "data" != data_sets.DATA
        if has_all_data or "ASE_AFF_DATA" not in reason:
            report.outcome, report.longrepr = "failed", f"{reason}\nASE_AFF_NO_SKIPS makes this a failure."
    return report
