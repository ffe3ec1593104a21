"""Imports run one way, even inside functions, and no part touches the private names of another."""

import ast
from graphlib import TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

import pytest

import ase_aff
from ase_aff.models.methods import METHODS
from tests.support import ROOT

# A part may import from itself, from its own line and from the lines above.
LAYERS = [
    ["__init__", "errors", "arguments", "progress", "files", "resources", "wording"],
    ["geometry"],
    ["molecule"],
    ["data"],
    ["readers"],
    ["domains"],
    ["models"],
    ["references"],
    ["labelling"],
    ["sampling"],
    ["guides"],
    ["training"],
    ["calculator"],
    ["monitor"],
    ["dynamics", "ipi"],
    ["paths"],
    ["minima"],
    ["spectra"],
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
    assert wrong_way(source, "ase_aff.readers.reading") == ["training"]


# All else serves any domain, and so knows nothing of bonds or atom order.
MOLECULAR = (
    "molecule/",
    "domains/",
    "data/checks/",
    "readers/",
    "paths/",
    "minima/",
    *(f"models/{name}/" for name in ("conservative", "atomized", "dipoles")),
    *(f"learning/explorers/{name}.py" for name in ("targets", "conformers")),
)


def imported_modules(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def knows_of_bonds(tree):
    imports = any(name.startswith("ase_aff.molecule") for name in imported_modules(tree))
    return imports or any(getattr(node, "attr", "") == "molecule" for node in ast.walk(tree))


def knows_of_a_method(tree):
    packages = tuple(f"ase_aff.models.{name}" for name in METHODS)
    imports = any(name.startswith(packages) for name in imported_modules(tree))
    return imports or any(isinstance(node, ast.Constant) and node.value in METHODS for node in ast.walk(tree))


def files_where(is_true, except_for):
    package = ROOT / "ase_aff"
    paths = {path.relative_to(package).as_posix(): path for path in package.rglob("*.py")}
    names = [name for name in paths if not name.startswith(except_for)]
    return [name for name in names if is_true(ast.parse(paths[name].read_text("utf-8")))]


def test_shared_code_knows_nothing_of_bonds_or_atom_order():
    assert not files_where(knows_of_bonds, except_for=MOLECULAR)


def test_only_the_models_know_a_method_by_name():
    assert not files_where(knows_of_a_method, except_for=("models/", "__init__.py"))


@pytest.mark.parametrize(
    ("check", "source"),
    [
        (knows_of_bonds, "from ase_aff.molecule.bonds import radius_sums"),
        (knows_of_bonds, "domain.molecule.firm"),
        (knows_of_a_method, "from ase_aff.models import conservative"),
        (knows_of_a_method, "model.method == 'atomized'"),
    ],
)
def test_each_way_of_knowing_too_much_is_seen(check, source):
    assert check(ast.parse(source))


def test_the_models_import_each_other_in_no_circle():
    paths = (ROOT / "ase_aff" / "models").rglob("*.py")
    trees = {
        ".".join(path.relative_to(ROOT).with_suffix("").parts): ast.parse(path.read_text("utf-8"))
        for path in paths
    }
    graph = {
        module: {name.rpartition(".")[0] for name in imported_modules(tree)} for module, tree in trees.items()
    }
    TopologicalSorter(graph).prepare()


def is_private(name):
    return name.startswith("_") and not name.endswith("__")


def private_names_defined(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            yield node.name
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            yield node.id
        elif isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store) and is_on_self(node):
            yield node.attr


def is_on_self(attribute):
    return isinstance(attribute.value, ast.Name) and attribute.value.id in ("self", "cls")


def trespasses(sources):
    """The private names that each part, given as its modules' texts, takes from another."""
    trees = {part: [ast.parse(text) for text in texts] for part, texts in sources.items()}
    owned = {part: {name for tree in trees[part] for name in private_names_defined(tree)} for part in trees}
    for part, node in ((name, node) for name in trees for tree in trees[name] for node in ast.walk(tree)):
        if isinstance(node, ast.ImportFrom) and (node.module or "").split(".")[:2] != ["ase_aff", part]:
            yield from ((part, alias.name) for alias in node.names if is_private(alias.name))
        elif isinstance(node, ast.Attribute) and is_private(node.attr) and not is_on_self(node):
            # A name that no part defines is a library's. A model's stay its own, whoever else has the like.
            is_foreign = node.attr not in owned[part] and any(node.attr in names for names in owned.values())
            if is_foreign or (node.attr == "_parts" and part != "models"):
                yield part, node.attr


def test_no_part_touches_the_private_names_of_another():
    sources = {}
    for path in (ROOT / "ase_aff").rglob("*.py"):
        part = Path(path.relative_to(ROOT).parts[1]).stem
        sources.setdefault(part, []).append(path.read_text("utf-8"))
    assert not list(trespasses(sources))


@pytest.mark.parametrize(
    ("source", "name"),
    [
        ("model._parts.data", "_parts"),
        ("self._parts = self.model._parts", "_parts"),
        ("reference._check(atoms)", "_check"),
        ("from ase_aff.references.base import _check", "_check"),
    ],
)
def test_each_kind_of_trespass_is_seen(source, name):
    assert list(trespasses({"references": ["def _check(): ..."], "monitor": [source]})) == [("monitor", name)]
