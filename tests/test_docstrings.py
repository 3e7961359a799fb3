"""Every public function explains its parameters and its result, and every example runs."""

import doctest
import inspect
import re
from importlib import import_module
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import envepi

PACKAGES = [
    "envepi",
    "envepi.datasets",
    *sorted(
        f"envepi.{path.parent.name}" for path in Path(envepi.__file__).parent.glob("*/__init__.py")
    ),
]


def public_methods(cls):
    """Those that envepi defines, inherited ones too, by name."""
    for name, member in inspect.getmembers(cls):
        function = getattr(member, "__func__", member)
        ours = inspect.isfunction(function) and function.__module__.startswith("envepi.")
        if ours and not name.startswith("_"):
            yield name, function


def public_objects():
    """Each public function, class and method, under the first name that it is found by."""
    names = {}
    for package in map(import_module, PACKAGES):
        for name in getattr(package, "__all__", ()):
            item = getattr(package, name)
            if inspect.isfunction(item) or inspect.isclass(item):
                names.setdefault(item, f"{package.__name__}.{name}")
            if inspect.isclass(item):
                for method, function in public_methods(item):
                    names.setdefault(function, f"{names[item]}.{method}")
    return {name: item for item, name in names.items()}


def sections(item):
    """The text under each heading of a NumPy-style docstring."""
    _, *parts = re.split(r"(?m)^([A-Z][\w ]+)\n-{3,}\n", inspect.cleandoc(item.__doc__ or ""))
    return dict(zip(parts[::2], parts[1::2], strict=True))


def explained_parameters(item):
    """The names under Parameters that have a sentence beneath them."""
    lines = re.findall(r"(?m)^(\S.*)\n {4}\S", sections(item).get("Parameters", ""))
    return sorted(name.lstrip("*") for line in lines for name in line.split(", "))


def parameters(item):
    return sorted(inspect.signature(item).parameters.keys() - {"self", "cls"})


PUBLIC = public_objects()
FUNCTIONS = [name for name in PUBLIC if inspect.isfunction(PUBLIC[name])]
WITH_EXAMPLES = [name for name, item in PUBLIC.items() if "Examples" in sections(item)]


def test_everything_public_has_a_docstring():
    assert [name for name in PUBLIC if not PUBLIC[name].__doc__] == []


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_function_explains_its_parameters_and_result(name):
    function = PUBLIC[name]
    assert explained_parameters(function) == parameters(function)

    returns_nothing = inspect.signature(function).return_annotation in (None, "None")
    assert bool(sections(function).get("Returns", "").strip()) != returns_nothing


def test_a_class_that_explains_its_parameters_explains_them_all():
    classes = [PUBLIC[name] for name in PUBLIC if inspect.isclass(PUBLIC[name])]
    for cls in classes:
        if "Parameters" in sections(cls):
            assert explained_parameters(cls) == parameters(cls), cls


def test_what_users_call_most_has_examples():
    assert len(WITH_EXAMPLES) >= 25


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", WITH_EXAMPLES)
def test_an_example_runs_as_shown(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = sections(PUBLIC[name])["Examples"]
    example = doctest.DocTestParser().get_doctest(text, {}, name, None, None)
    differences = []
    result = doctest.DocTestRunner(verbose=False).run(example, out=differences.append)
    plt.close("all")

    assert result.attempted > 0
    assert result.failed == 0, "".join(differences)
    assert list(tmp_path.iterdir()) == []
