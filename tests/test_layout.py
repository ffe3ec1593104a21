"""Imports run one way, even inside functions."""

import ast
from importlib.util import resolve_name

import pytest

import ase_aff
from tests.support import ROOT

# A part may import from itself, from its own line and from the lines above.
LAYERS = [
    ["__init__", "errors", "progress", "files", "resources"],
    ["molecule"],
    ["data"],
    ["models"],
    ["references"],
    ["training"],
    ["calculator"],
    ["monitor"],
    ["dynamics", "ipi"],
    ["evaluation"],
    ["learning"],
    ["demo"],
    ["cli", "__main__"],
]
RANK = {part: rank for rank, parts in enumerate(LAYERS) for part in parts}


def imported_parts(source, package):
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            names = [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            names = [f"{module}.{alias.name}" for alias in node.names]
        else:
            continue
        for top, *rest in (name.split(".") for name in names):
            if top == "ase_aff" and rest and rest[0] != "__version__":
                yield ase_aff._PUBLIC.get(rest[0], rest[0]).split(".")[0]


def wrong_way(source, module):
    package, own_part = module.rpartition(".")[0], module.split(".")[1]
    return [part for part in imported_parts(source, package) if RANK[part] > RANK[own_part]]


def test_no_module_imports_from_a_later_layer():
    offences = {}
    for path in (ROOT / "ase_aff").rglob("*.py"):
        module = ".".join(path.relative_to(ROOT).with_suffix("").parts)
        if module != "ase_aff.__init__" and (parts := wrong_way(path.read_text("utf-8"), module)):
            offences[module] = parts
    assert not offences


@pytest.mark.parametrize(
    "source",
    [
        "import ase_aff.training",
        "from ase_aff import train",
        "from .. import training",
        "def later():\n    from ase_aff.training import train",
    ],
)
def test_each_spelling_of_a_wrong_import_is_seen(source):
    assert wrong_way(source, "ase_aff.data.reading") == ["training"]
