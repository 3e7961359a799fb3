"""Every call that a release accepted is still accepted."""

import inspect
import json
from importlib import import_module
from pathlib import Path

import pytest

RELEASED = {
    f"{path.stem}: {name}": (name, entry)
    for path in sorted((Path(__file__).parent / "reference").glob("api_*.json"))
    for name, entry in json.loads(path.read_text()).items()
}


def broken_calls(function, released):
    """How a signature fails the released calls. ``*`` is keyword-only, and ``=`` a default."""
    now = inspect.signature(function).parameters
    names = [text.strip("*=") for text in released]
    positional = [name for name, p in now.items() if p.kind is p.POSITIONAL_OR_KEYWORD]
    for place, (name, text) in enumerate(zip(names, released, strict=True)):
        if name not in now:
            yield f"{name} is gone"
        elif not text.startswith("*") and positional[place : place + 1] != [name]:
            yield f"{name} has moved"
        elif text.endswith("=") and now[name].default is inspect.Parameter.empty:
            yield f"{name} has lost its default"
    for name, p in now.items():
        collects = p.kind in (p.VAR_POSITIONAL, p.VAR_KEYWORD)
        # A result's private fields are filled by the function that makes it.
        if name not in names and p.default is p.empty and not collects and name[0] != "_":
            yield f"{name} is new and required"


def test_the_released_names_are_exported_and_take_the_released_calls():
    found = {}
    for key, (name, entry) in RELEASED.items():
        home, _, attribute = name.rpartition(".")
        package = import_module(home)
        value = getattr(package, attribute)
        faults = [] if attribute in package.__all__ else ["it is not in __all__"]
        if "parameters" in entry:
            faults += broken_calls(value, entry["parameters"])
        faults += [f"{m} is gone" for m in entry.get("members", ()) if not hasattr(value, m)]
        if faults:
            found[key] = faults
    assert len(RELEASED) > 100
    assert found == {}


@pytest.mark.parametrize(
    ("function", "fault"),
    [
        (lambda a, b=1, *, c=1, d=1: None, None),
        (lambda a, b=1, c=1, **more: None, None),
        (lambda a, b=1: None, "c is gone"),
        (lambda a, d=1, b=1, *, c=1: None, "b has moved"),
        (lambda a, *, b=1, c=1: None, "b has moved"),
        (lambda a, b, *, c=1: None, "b has lost its default"),
        (lambda a, b=1, *, c=1, d: None, "d is new and required"),
    ],
)
def test_each_kind_of_break_is_seen(function, fault):
    assert list(broken_calls(function, ["a", "b=", "*c="])) == ([fault] if fault else [])
