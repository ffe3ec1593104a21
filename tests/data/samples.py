"""Small labelled frames, and the forms in which people save text."""

import bz2
import gzip
import lzma
import re

import numpy as np
from ase.build import molecule

from tests.support import labelled


def random_frames(n=4, name="CH3CH2OH", seed=0):
    """Labels that follow no physics, for tests of reading alone."""
    rng = np.random.default_rng(seed)
    frames = []
    for _ in range(n):
        atoms = molecule(name)
        atoms.rattle(0.03, rng=rng)
        frames.append(labelled(atoms, -4200 + rng.normal(), rng.normal(size=(len(atoms), 3))))
    return frames


def assert_same(found, expected, atol=1e-5):
    assert len(found) == len(expected)
    for a, b in zip(found, expected, strict=True):
        assert list(a.numbers) == list(b.numbers)
        np.testing.assert_allclose(a.positions, b.positions, rtol=0, atol=atol)
        np.testing.assert_allclose(a.calc.results["energy"], b.calc.results["energy"], rtol=0, atol=atol)
        np.testing.assert_allclose(a.calc.results["forces"], b.calc.results["forces"], rtol=0, atol=atol)


def _fortran(text):
    return re.sub(r"-?\d+\.\d{6,}(?![\deE])", lambda found: f"{float(found[0]):.14E}".replace("E", "D"), text)


SAVED_FORMS = {
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.encode("utf-16"),
    "UTF-16 without a mark": lambda text: text.encode("utf-16-be"),
    "UTF-32": lambda text: text.encode("utf-32"),
    "CRLF": lambda text: text.replace("\n", "\r\n").encode(),
    "CR": lambda text: text.replace("\n", "\r").encode(),
    "blank lines": lambda text: f"\n{text}\n  \n\n".encode(),
    "no last line end": lambda text: text.rstrip().encode(),
    "tabs": lambda text: re.sub(" +", "\t", text).encode(),
    "upper case": lambda text: text.upper().encode(),
    "lower case": lambda text: text.lower().encode(),
    "Fortran exponents": lambda text: _fortran(text).encode(),
    "gzip": lambda text: gzip.compress(text.encode()),
    "bzip2 of UTF-16": lambda text: bz2.compress(text.encode("utf-16")),
    "xz": lambda text: lzma.compress(text.encode()),
}
