"""The code cites docs/methods.md by equation number, so the two must change together."""

import re

from tests.support import ROOT


def test_the_equations_are_numbered_in_order_and_are_those_that_the_code_cites():
    page = (ROOT / "docs" / "methods.md").read_text("utf-8")
    numbers = [int(number) for number in re.findall(r"\\qquad \((\d+)\)\n\$\$", page)]
    assert numbers == list(range(1, page.count("$$") // 2 + 1))
    models = ROOT / "ase_aff" / "models"
    modules = [
        *(models / "conservative").glob("[!_]*.py"),
        models / "sum.py",
        *(models / "dipoles").glob("*.py"),
        ROOT / "ase_aff" / "spectra" / "dynamics.py",
    ]
    source = "".join(path.read_text("utf-8") for path in modules)
    assert {int(number) for number in re.findall(r"\b[Ee]q\. (\d+)", source)} == set(numbers)
