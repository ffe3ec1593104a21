"""The lines of an output, and the numbers in them."""

import re
from collections.abc import Iterable, Iterator

import numpy as np

from ase_aff.readers.text import is_cut_short, number


class Lines(Iterator[str]):
    """The lines that are not blank, stripped and in lower case, with one line of undo."""

    def __init__(self, stream: Iterable[str]) -> None:
        self._stream = iter(stream)
        self._undone = False
        self.last = ""  # in its own case
        self.raw = ""  # with its margins too

    def __next__(self) -> str:
        if self._undone:
            self._undone = False
            return self.last.lower()
        try:
            for line in self._stream:
                if (stripped := line.strip()) and (line[-1] == "\n" or self._looks_whole(stripped)):
                    self.last, self.raw = stripped, line
                    return stripped.lower()
        except EOFError:  # a compressed file that was cut off
            self._stream = iter(())
        self.last = ""
        raise StopIteration

    def _looks_whole(self, line: str) -> bool:
        """A line without its end may have lost the last digits of a number."""
        if re.fullmatch(r"(?i)\D*|[a-z].*(s|\s\d\d+\.)", line):  # last words, ending in seconds or the year
            return True
        shapes = [[len(word.partition(".")[2]) for word in row.split()] for row in (line, self.last)]
        return shapes[0] == shapes[1] and shapes[0][-1] > 0

    def undo(self) -> None:
        """Give the last line again: what ends a broken table may begin the next job."""
        self._undone = bool(self.last)


def rows_matching(lines: Lines, row: str, heading: str = r"-+$") -> list[tuple[str, ...]]:
    """The groups of each row of a table, which starts after any lines of its heading."""
    rows: list[tuple[str, ...]] = []
    for line in lines:
        if found := re.fullmatch(row, line):
            rows.append(found.groups())
        elif rows or not re.match(heading, line):
            lines.undo()
            break
    if not rows:
        raise ValueError("a table has no rows")
    return rows


def vector_in(lines: Lines, row: str, unit: float, heading: str = r"-+$") -> np.ndarray | None:
    """The three numbers that a table's rows capture, times `unit`; or None, which spoils no frame."""
    try:
        return unit * np.reshape(
            [number(text) for groups in rows_matching(lines, row, heading) for text in groups], 3
        )
    except ValueError:
        return None


def vectors_in(texts: Iterable[str], count: int = 3) -> np.ndarray:
    """So many numbers from each row of a table."""
    rows = list(texts)
    values = np.array([numbers_in(text, count) for text in rows])
    # A restart that is appended to a cut run can complete the line of a cut number.
    *others, last = " ".join(rows[-2:]).split()
    if is_cut_short(last, others):
        raise ValueError("a number is cut off")
    return values


def numbers_in(text: str, count: int) -> list[float]:
    """Raises ValueError unless the text is just so many numbers."""
    fields = text.split()
    if len(fields) != count:
        # Large values fill their columns and touch. All have as many decimals as the last.
        value = rf"-?\d+\.\d{{{len(text.rpartition('.')[2])}}}"
        fields = re.findall(value, text)
        if len(fields) != count or "".join(fields) != "".join(text.split()):
            raise ValueError("a row is incomplete")
    return [number(field) for field in fields]
