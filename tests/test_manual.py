"""The manual's code runs, its links lead somewhere, and it covers the whole public interface."""

import dataclasses
import inspect
import re
import shlex
from pathlib import Path

import ase.io
import numpy as np
import pytest

import ase_aff
from ase_aff import demo
from ase_aff.cli import COMMANDS, build_parser, main
from tests.support import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
MANUAL = "\n".join(page.read_text("utf-8") for page in PAGES)
CODE_BLOCK = re.compile(r"^```(\w*)\n(.*?)^```", re.M | re.S)


def follow(page, **names):
    """Run a page's Python and its ase-aff commands in order, and return the names that result."""
    for language, code in CODE_BLOCK.findall((ROOT / page).read_text("utf-8")):
        if language == "python":
            exec(compile(code, page, "exec"), names)
            continue
        for line in code.splitlines():
            if line.startswith("ase-aff "):
                assert main(shlex.split(line, comments=True)[1:]) == 0, line
    return names


def test_the_readme(tmp_path, monkeypatch):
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


def test_the_tutorial(tmp_path, monkeypatch):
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


def public_words(name):
    """A public name with its arguments, and the members that we give it with theirs."""
    value = getattr(ase_aff, name)
    words, callables = {name}, [value] if inspect.isfunction(value) else []
    if dataclasses.is_dataclass(value):
        words |= {field.name for field in dataclasses.fields(value)}
    for base in getattr(value, "__mro__", ()):
        if base.__module__.startswith("ase_aff"):
            for member, item in vars(base).items():
                if not any(hasattr(b, member) for b in value.__mro__ if b.__module__.startswith("ase.")):
                    words.add(member)
                    callables += [item] if inspect.isfunction(item) and member[0] != "_" else []
    words.update(*(inspect.signature(function).parameters for function in callables))
    return {word for word in words if word[0] != "_" and word != "self"}


@pytest.mark.parametrize("name", ase_aff.__all__)
def test_every_public_name_is_documented(name):
    assert f"`{name}" in (ROOT / "docs" / "reference.md").read_text("utf-8")
    code = " ".join(code for _, code in CODE_BLOCK.findall(MANUAL))
    code += " ".join(re.findall(r"`([^`]+)`", CODE_BLOCK.sub("", MANUAL)))
    assert not public_words(name) - set(re.findall(r"\w+", code))


@pytest.mark.parametrize("command", COMMANDS)
def test_every_flag_is_documented(command, capsys):
    with pytest.raises(SystemExit):
        build_parser(command).parse_args([command, "--help"])
    flags = set(re.findall(r"^  (?:-\w.*?, )?(--[\w-]+)", capsys.readouterr().out, re.M))
    assert "--threads" in flags
    assert not flags - set(re.findall(r"--[\w-]+", MANUAL))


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
