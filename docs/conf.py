"""How `make docs` builds the site.

The pages are plain Markdown that reads well unbuilt, so what only Sphinx understands is added here:
the table of contents, and the references that come from the docstrings and the parsers.
"""

import io
import os
import re
import shutil
from contextlib import redirect_stdout, suppress
from pathlib import Path

import ase_aff
from ase_aff.cli import COMMANDS, build_parser

TOP = Path(__file__).resolve().parents[1]
LINK = re.compile(r"\[([^\]]+)\]\(([\w./-]+)\)")

project = html_title = "ase-aff"
release = ase_aff.__version__
# The source is the top folder, so that links to and from the README are the same built and unbuilt.
root_doc = "README"
include_patterns = ["README.md", "docs/*.md"]
exclude_patterns = [".*", "build"]

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx-mathjax-offline"]
myst_enable_extensions = ["dollarmath", "html_image"]
myst_heading_anchors = 4
highlight_language = "text"
default_role = "literal"
autodoc_default_options = {"members": True, "show-inheritance": True}
autodoc_inherit_docstrings = False  # ASE's are written for those who subclass it
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_use_ivar = True
toc_object_entries_show_parents = "hide"
html_theme = "furo"
html_show_copyright = False
html_copy_source = False

os.environ |= {"COLUMNS": "88", "NO_COLOR": "1"}  # for argparse


def contents() -> str:
    """Every page, in the order of the README's table, and then any that it lacks."""
    table = (TOP / "README.md").read_text("utf-8").partition("## Manual")[2]
    listed = [target for _, target in LINK.findall(table)]
    pages = sorted(f"docs/{page.name}" for page in (TOP / "docs").glob("*.md"))
    pages.sort(key=lambda page: listed.index(page) if page in listed else len(listed))
    return "\n".join(["```{toctree}", ":hidden:", *pages, "```"])


def python_reference() -> str:
    sections: dict[str, list[str]] = {"Functions": [], "Classes": [], "Errors and warnings": []}
    for name in ase_aff.__all__:
        value = getattr(ase_aff, name)
        if not isinstance(value, type):
            sections["Functions"].append(f".. autofunction:: {name}")
        elif issubclass(value, Exception):
            sections["Errors and warnings"].append(f".. autoexception:: {name}")
        else:
            sections["Classes"].append(f".. autoclass:: {name}")
    # Users meet this one only as `model.validation`.
    sections["Classes"].append(".. autoclass:: ase_aff.models.validation.Validation\n   :no-members:")
    return "\n".join(
        f"## {title}\n\n```{{eval-rst}}\n.. currentmodule:: ase_aff\n\n" + "\n\n".join(entries) + "\n```\n"
        for title, entries in sections.items()
    )


def command_reference() -> str:
    sections = []
    for name in COMMANDS:
        with redirect_stdout(io.StringIO()) as shown, suppress(SystemExit):
            build_parser(name).parse_args([name, "--help"])
        sections.append(f"## ase-aff {name}\n\n```text\n{shown.getvalue()}```\n")
    return "\n".join(sections)


GENERATED = {"README": contents, "docs/reference": python_reference, "docs/commands": command_reference}


def complete_page(app, name: str, source: list[str]) -> None:
    folder = (TOP / name).parent
    # A site has nothing to show for a link to a folder.
    source[0] = LINK.sub(lambda link: link[1] if (folder / link[2]).is_dir() else link[0], source[0])
    if name in GENERATED:
        source[0] += "\n" + GENERATED[name]()


def link_public_names(app, kind: str, name: str, value: object, options: object, lines: list[str]) -> None:
    public = re.compile(rf"(?<![`:])`({'|'.join(ase_aff.__all__)})`")
    lines[:] = [public.sub(r":py:obj:`~ase_aff.\1`", line) for line in lines]


def add_front_page(app, error: Exception | None) -> None:
    if error is None:
        shutil.copy(app.outdir / "README.html", app.outdir / "index.html")


def setup(app) -> None:
    app.connect("source-read", complete_page)
    app.connect("autodoc-process-docstring", link_public_names)
    app.connect("build-finished", add_front_page)
