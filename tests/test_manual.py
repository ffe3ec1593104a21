"""The manual's code runs, its links lead somewhere, its quotations are real, and `help` is complete."""

import ast
import inspect
import re
import shlex
from pathlib import Path

import ase.io
import numpy as np
import pytest
from ase.build import bulk
from ase.calculators.calculator import BaseCalculator

import ase_aff
from ase_aff import demo
from ase_aff.cli import main
from ase_aff.models.validation import Validation
from tests.models.local.frames import alloys, with_emt
from tests.support import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
CODE_BLOCK = re.compile(r"^```(\w*)\n(.*?)^```", re.M | re.S)
SHAPE = re.compile(r"\([\w ]+,[\w, ]*\)")
UNIT = re.compile(r"eV|Å|km/mol|\bin (s|1/s|fs|ps|K|1/cm|degrees)\b|share|coverage|boolean|indices|no unit")


def follow(page, **names):
    """Run a page's Python and its ase-aff commands in order, and return the names that result."""
    for language, code in CODE_BLOCK.findall((ROOT / page).read_text("utf-8")):
        if language == "python":
            exec(compile(code, page, "exec"), names)
            continue
        for line in code.splitlines():
            if line.startswith("ase-aff "):
                words = shlex.split(line, comments=True)[1:]
                is_long = words[0] == "md" and "--steps" not in words
                assert main(words + ["--steps", "300"] * is_long) == 0, line
    return names


def test_the_readme(tmp_path, monkeypatch, quick_fits):
    monkeypatch.chdir(tmp_path)
    frames = demo.demo_frames()
    monkeypatch.setattr(demo, "demo_frames", lambda: frames[:6])
    monkeypatch.setattr(demo, "TIME_PS", 0.02)
    ase.io.write("run.traj", frames[:100:8])
    names = follow("README.md", atoms=frames[-1].copy())
    errors = names["forces"] - frames[-1].get_forces()
    assert np.abs(errors).mean() < 0.3 * np.abs(frames[-1].get_forces()).mean()
    assert np.mean(np.abs(errors) < 3 * names["sigma"]) > 0.8
    assert Path("md.png").exists()


def test_the_page_on_crystals(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    ase.io.write("aimd.xyz", [with_emt(atoms) for atoms in alloys(20, ["Cu"] * 8, rattle=0.12)])
    ase.io.write("big.xyz", bulk("Cu", cubic=True) * (3, 3, 3))
    names = follow("docs/periodic.md")
    assert names["lattice_constant"] == pytest.approx(3.59, abs=0.003)  # EMT's
    assert np.abs(names["stress"]).max() < 1e-4 and np.ptp(names["site_energies"]) < 1e-6
    assert np.ptp([atoms.get_volume() for atoms in ase.io.read("md.traj", ":")]) > 1


def test_the_tutorial(tmp_path, monkeypatch, quick_fits):
    monkeypatch.chdir(tmp_path)
    names = follow("docs/tutorial.md")
    assert len(names["frames"]) == 81
    assert np.abs(names["errors"]).mean() < 0.03
    assert len(names["frequencies"]) == 21 and names["frequencies"][-1] > 3300  # the O-H stretch
    assert ase_aff.load("better.aff").n_frames > 81
    assert ase_aff.load("run/model.aff").n_frames == 15
    hot_frames = ase.io.read("hot-labelled.xyz", ":")
    before, after = (ase_aff.load(name).predict(hot_frames) for name in ("ethanol.aff", "better.aff"))
    assert after.forces_uncertainty.max() < before.forces_uncertainty.max()


def fields_of(cls):
    """Each public attribute that is not a property or a method, with its annotation if it has one."""
    found = {}
    for base in cls.__mro__:
        if base.__module__.startswith("ase_aff"):
            found = (
                dict.fromkeys(re.findall(r"self\.([a-z]\w*)(?::[^=\n]+)? = ", inspect.getsource(base)), "")
                | found
            )
            found |= {name: str(kind) for name, kind in inspect.get_annotations(base).items()}
    return {name: kind for name, kind in found.items() if name[0] != "_"}


def described_in(cls):
    """What `help` says of each name under "Attributes:", in the class and its bases."""
    described = {}
    for base in reversed(cls.__mro__):
        section = inspect.cleandoc(base.__doc__ or "").partition("Attributes:\n")[2].partition("\n\n")[0]
        for names, text in re.findall(r"^    (\w[\w, ]*): (.*(?:\n     .*)*)", section, re.M):
            described |= dict.fromkeys(names.split(", "), " ".join(text.split()))
    return described


def gaps_in_help(cls):
    described, gaps = described_in(cls), []
    for name, kind in fields_of(cls).items():
        if name not in described:
            gaps.append(f"{name} is not under Attributes")
        elif "ndarray" in kind and not SHAPE.search(described[name]):
            gaps.append(f"{name} has no shape")
        elif re.search("ndarray|float", kind) and not UNIT.search(described[name]):
            gaps.append(f"{name} has no unit")
    members = {name: item for name, item in inspect.getmembers(cls) if name[0] != "_"}
    callables = {name: item for name, item in members.items() if isinstance(item, property) or callable(item)}
    return gaps + [f"{name} has no docstring" for name, item in callables.items() if not inspect.getdoc(item)]


def holds_results(value):
    """True of every public class but errors, references and the calculator, which ASE describes."""
    return (
        isinstance(value, type)
        and not issubclass(value, Exception | BaseCalculator)
        and not value.__name__.endswith("Reference")
    )


@pytest.mark.parametrize(
    "cls", [*filter(holds_results, (getattr(ase_aff, name) for name in ase_aff.__all__)), Validation]
)
def test_help_describes_every_field_with_its_shape_and_unit(cls):
    assert not gaps_in_help(cls)


def test_gaps_in_help_are_seen(monkeypatch):
    sound = ase_aff.Prediction.__doc__
    for old, new, gap in [
        ("energy: (n,)", "heat: (n,)", "energy is not under Attributes"),
        ("energy: (n,)", "energy: Values", "energy has no shape"),
        ("energy: (n,) in eV", "energy: (n,)", "energy has no unit"),
    ]:
        monkeypatch.setattr(ase_aff.Prediction, "__doc__", sound.replace(old, new))
        assert gap in gaps_in_help(ase_aff.Prediction)


def test_troubleshooting_quotes_real_messages():
    trees = (ast.parse(path.read_text("utf-8")) for path in (ROOT / "ase_aff").rglob("*.py"))
    texts = []
    for tree in trees:
        docstrings = {node.value for node in ast.walk(tree) if isinstance(node, ast.Expr)}
        texts += [str(n.value) for n in ast.walk(tree) if isinstance(n, ast.Constant) and n not in docstrings]
    source = "\n".join(texts)
    quoted = re.findall(r"^\| `([^`]+)` \|", (ROOT / "docs" / "troubleshooting.md").read_text("utf-8"), re.M)
    assert len(quoted) > 20
    assert not [quote for quote in quoted if not all(part.strip() in source for part in quote.split("…"))]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    text = CODE_BLOCK.sub("", page.read_text("utf-8"))
    for link in re.findall(r'(?:\]\(|src=")(?!http)([\w./#-]+)[)"]', text):
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        assert target.exists(), link
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8").lower(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", heading).replace(" ", "-") for heading in headings], link
