"""What commands show: progress and messages on standard error, tables on standard output."""

import logging
import sys
import time
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import zip_longest
from typing import Any

from ase_aff.progress import Progress, silent

BAR_FORMAT = "{desc:<26} {percentage:3.0f}%|{bar:24}| {n_fmt}/{total_fmt} [{elapsed}<{remaining}]"
_LINE_INTERVAL_S = 10


@contextmanager
def progress_bars(quiet: bool = False, *, keep: bool = True) -> Iterator[Progress]:
    """A `Progress` that draws one bar for each stage. Unless they are to be kept, finished bars vanish."""
    if quiet or not (keep or sys.stderr.isatty()):  # nothing vanishes from a log file
        yield silent if quiet else _occasional_lines()
        return
    from tqdm import tqdm

    bars: dict[str, tqdm] = {}
    redraw_seconds = 0.1 if sys.stderr.isatty() else 30  # a log file keeps every redraw

    def report(stage: str, done: int, total: int) -> None:
        if stage not in bars:
            bars[stage] = tqdm(
                desc=stage,
                total=total,
                leave=keep,
                bar_format=BAR_FORMAT,
                mininterval=redraw_seconds,
                maxinterval=60,
            )
        bar = bars[stage]
        bar.total = total
        bar.update(done - bar.n)
        if done >= total:
            bars.pop(stage).close()

    try:
        yield report
    finally:
        for bar in bars.values():
            bar.close()


def _occasional_lines() -> Progress:
    """A `Progress` that writes a line now and then, so that a long fit does not look like a hang."""
    written_at = time.monotonic()

    def report(stage: str, done: int, total: int) -> None:
        nonlocal written_at
        if time.monotonic() - written_at >= _LINE_INTERVAL_S:
            written_at = time.monotonic()
            print(f"{stage}: {done}/{total}", file=sys.stderr, flush=True)

    return report


def print_table(rows: Iterable[Sequence[object]], header: Sequence[str] | None = None) -> None:
    """Print rows in aligned columns."""
    lines = [[str(cell) for cell in row] for row in ([header, *rows] if header else rows)]
    widths = [max(map(len, column)) for column in zip_longest(*lines, fillvalue="")]
    for line in lines:
        print("  " + "  ".join(map(str.ljust, line, widths)).rstrip())


@contextmanager
def plain_messages(quiet: bool) -> Iterator[None]:
    """Show warnings without source lines, and the package's log unless it is to be quiet."""
    logger = logging.getLogger("ase_aff")
    handler = _LogHandler(logging.WARNING if quiet else logging.INFO)
    level = logger.level
    logger.setLevel(logging.INFO)
    logger.addHandler(handler)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)


class _LogHandler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        _write_above_bars(("Warning: " if record.levelno >= logging.WARNING else "") + record.getMessage())


def _show_warning(message: Warning | str, *source: Any, **more: Any) -> None:
    _write_above_bars(f"Warning: {message}")


def _write_above_bars(text: str) -> None:
    from tqdm import tqdm

    tqdm.write(text, file=sys.stderr)
