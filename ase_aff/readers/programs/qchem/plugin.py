"""Q-Chem output as a format of `ase.io.read`. ASE imports this while it loads, so it must stay light."""

from collections.abc import Iterator
from typing import Any

from ase import Atoms
from ase.utils.plugins import ExternalIOFormat

FORMAT = ExternalIOFormat(
    desc="Q-Chem output, read by ase-aff", code="+S", module=__name__, magic_regex=rb".*?Welcome to Q-Chem"
)


def read_qchem_aff(filename: str, index: slice = slice(None), **options: Any) -> Iterator[Atoms]:
    """It takes the options of `read_frames`, since the errors advise them."""
    from ase_aff.readers.reading import read_frames

    bounds = ("" if bound is None else str(bound) for bound in (index.start, index.stop, index.step))
    yield from read_frames(f"{filename}@{':'.join(bounds)}", **options)
