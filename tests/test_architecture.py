"""The rules of docs/architecture.md on what may import what."""

import ast
from functools import cache
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

import pytest

import envepi

ORDER = [
    "common",
    "numerics",
    "data",
    "datasets",
    "bases",
    "priors",
    "core",
    "components",
    "models",
    "storage",
    "inference",
    "effects",
    "assessment",
    "simulation",
    "plots",
    "report",
    "cli",
]
WITHOUT_PYMC = ["numerics", "data", "bases"]
ROOT = Path(envepi.__file__).parent


def module_name(path):
    parts = path.relative_to(ROOT.parent).with_suffix("").parts
    return ".".join(part for part in parts if part != "__init__")


FILES = {module_name(path): path for path in sorted(ROOT.rglob("*.py"))}


@cache
def imports(module):
    """The full name of everything that a module imports, wherever in it."""
    found = []
    for node in ast.walk(ast.parse(FILES[module].read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            found += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{module} has a relative import"
            found += [f"{node.module}.{alias.name}" for alias in node.names]
    return found


def package_of(name):
    """The package that one of envepi's names is in, or None."""
    top, second, *_ = f"{name}.".split(".")
    package = envepi._HOMES.get(second, second)
    return package if top == "envepi" and package in ORDER else None


def crossings():
    """Each module, with each name that it takes from another package."""
    for module in FILES:
        for name in imports(module):
            if package_of(name) not in (None, package_of(module)):
                yield module, name


def test_every_package_has_its_place():
    assert {package_of(module) for module in FILES if module.count(".") > 0} <= {*ORDER, None}
    assert [module for module in FILES if not package_of(module)] == ["envepi", "envepi.__main__"]


def test_a_package_imports_only_those_above_it():
    upward = [
        (module, name)
        for module, name in crossings()
        if package_of(module) and ORDER.index(package_of(name)) > ORDER.index(package_of(module))
    ]
    assert upward == []


def test_no_package_imports_private_names_of_another():
    assert [(module, name) for module, name in crossings() if "._" in name] == []


def test_data_bases_and_numerics_need_no_pymc():
    heavy = ("pymc", "pytensor", "envepi.common.attachment")
    light = [module for module in FILES if package_of(module) in WITHOUT_PYMC]
    assert [(m, name) for m in light for name in imports(m) if name.startswith(heavy)] == []


def test_no_model_is_known_to_another():
    folders = [f"envepi.models.{path.name}." for path in (ROOT / "models").glob("*_model")]
    assert len(folders) >= 3
    for folder in folders:
        others = tuple(other for other in folders if other != folder)
        own = [module for module in FILES if module.startswith(folder)]
        assert [name for module in own for name in imports(module) if name.startswith(others)] == []


def test_no_modules_import_each_other_in_a_circle():
    def source(name):
        return name if name in FILES else name.rpartition(".")[0]

    graph = {module: {source(name) for name in imports(module)} & FILES.keys() for module in FILES}
    # The top module imports the packages on first use, and only a type checker sees it do so.
    graph["envepi"] = set()
    try:
        TopologicalSorter(graph).prepare()
    except CycleError as error:
        pytest.fail(" imports ".join(reversed(error.args[1])))
