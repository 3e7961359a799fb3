"""A package imports only those listed before it."""

import ast
from pathlib import Path

import pytest

import envepi

ORDER = [
    "common",
    "numerics",
    "data",
    "bases",
    "priors",
    "components",
    "models",
    "inference",
    "effects",
    "assessment",
    "simulation",
    "plots",
    "report",
    "cli",
]
ROOT = Path(envepi.__file__).parent


def imported(package):
    """Each module that a package's files import, wherever in them, with the file."""
    for path in sorted((ROOT / package).rglob("*.py")):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                yield from ((alias.name, path.name) for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                assert node.level == 0, f"{path.name} has a relative import"
                yield from ((f"{node.module}.{alias.name}", path.name) for alias in node.names)


def test_every_package_has_its_place():
    assert {path.parent.name for path in ROOT.glob("*/__init__.py")} <= set(ORDER)


@pytest.mark.parametrize("package", ORDER[:-1])
def test_imports_run_one_way(package):
    later = ORDER[ORDER.index(package) + 1 :]
    names = later + [name for name, home in envepi._HOMES.items() if home in later]
    barred = [f"envepi.{name}." for name in names]
    barred += ["pymc.", "pytensor."] if package in ("data", "bases") else []
    assert [found for found in imported(package) if f"{found[0]}.".startswith(tuple(barred))] == []
