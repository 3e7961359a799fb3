"""Reading structured terms from a formula."""

import re

import numpy as np
import pandas as pd
import pytest

from envepi.bases import Formula

COLUMNS = ["y", "x", "g", "t", "month", "s", "spatial", "ar1", "wind speed"]


def read(right):
    return Formula(f"y ~ {right}").structured_terms(COLUMNS)


@pytest.mark.parametrize(
    ("text", "function", "name", "arguments"),
    [
        ("iid(g)", "iid", "iid.g", {"group": "g"}),
        ("(1|g)", "iid", "iid.g", {"group": "g"}),
        ("iid(g, by=t, name='site')", "iid", "site", {"group": "g", "by": "t", "name": "site"}),
        ("rw1(month, cyclic=TRUE)", "rw1", "rw1.month", {"x": "month", "cyclic": True}),
        ("rw2(t, cyclic=12, by='g')", "rw2", "rw2.t", {"x": "t", "cyclic": 12, "by": "g"}),
        ("ar1(ar1, by=None)", "ar1", "ar1.ar1", {"x": "ar1"}),
        ("s(wind speed, df=6)", "s", "s.wind speed", {"x": "wind speed", "df": 6}),
        ("spatial()", "spatial", "spatial", {}),
        ("spatial(bym2, by=t)", "spatial", "spatial", {"kind": "bym2", "by": "t"}),
        ("spatial('iid', ar1=True)", "spatial", "spatial", {"kind": "iid", "ar1": True}),
        ("interaction(kind=4)", "interaction", "interaction", {"kind": "4"}),
    ],
)
def test_a_term_is_read_with_its_arguments(text, function, name, arguments):
    (term,) = read(f"x + {text}")
    assert (term.function, term.name, term.arguments) == (function, name, arguments)


def test_their_columns_are_variables_but_their_kinds_are_not():
    formula = Formula("y ~ rw1(month, by=g) + x + spatial(s) + ar1(t) - ar1(t)")
    assert formula.variables(COLUMNS) == ["month", "g", "x"]


def test_columns_named_like_the_functions_are_columns():
    frame = pd.DataFrame(np.random.default_rng(1).normal(size=(9, len(COLUMNS))), columns=COLUMNS)
    formula = Formula("y ~ s + spatial:ar1 + s(spatial) + (1 | g)")
    design = formula.design(frame, fixed_only=True)
    assert design.intercept
    assert list(design.terms) == ["s", "spatial:ar1"]
    np.testing.assert_array_equal(design.terms["s"].matrix[:, 0], frame["s"])


def test_a_design_never_drops_a_structured_term_unasked():
    frame = pd.DataFrame({"y": [1, 2, 3], "t": [0, 1, 2]})
    with pytest.raises(ValueError, match=r"rw1\(t\) cannot be used here"):
        Formula("y ~ rw1(t)").design(frame)
    assert not Formula("y ~ 0 + (1 | t)").design(frame, fixed_only=True).intercept


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("(x | g)", "only random intercepts"),
        ("(1 + x | g)", "only random intercepts"),
        ("(0 | g)", "only random intercepts"),
        ("(1 || g)", "A random intercept is (1 | g)"),
        ("x + 1 | g", "brackets of its own"),
        ("(1 | g/t)", "Write iid(g) + iid(t, by=g)"),
        ("(1 | g:t)", "Write iid(t, by=g)"),
        ("(1 | g/t/month)", "not the name of a column"),
        ("rw1(t):x", "cannot be multiplied"),
        ("x * (1 | g)", "cannot be multiplied"),
        ("(x + s(t))^2", "cannot be multiplied"),
        ("log(s(x))", "cannot go in a function"),
        ("s(log(x))", "log(x) is not the name of a column"),
        ("rw1(t, by=C(g))", "without C(...)"),
        ("rw1(t, by=t)", "another column"),
        ("rw1(mnth)", "Did you mean 'month'"),
        ("iid(g, by=pi)", "'pi' in the formula is not a column"),
        ("rw1()", "needs a column"),
        ("rw3(t)", "Did you mean 'rw"),
        ("s(x, k=5)", "size of the basis is df="),
        ("s(x, t)", "only its first argument"),
        ("s(x, df=4.5)", "whole number"),
        ("s(x, df=4, df=5)", "given twice"),
        ("ar1(t, cyclic=True)", "no cyclic= in ar1(x, by=, name=)"),
        ("rw1(t, cyclic='no')", "cyclic= is True, False or the period"),
        ("rw1(t, cyclic=1)", "cyclic= is True, False or the period"),
        ("spatial(ar1=t)", "ar1= is True or False"),
        ("spatial(None)", "its kind is a word"),
        ("interaction(g, t)", "C(a):C(b)"),
        ("iid(g, name='a/b')", "name= is text"),
        ("rw1(t) + rw1(t, by=g)", "both called 'rw1.t'"),
        ("iid(g) + (1 | g)", "both called 'iid.g'"),
        ("x + s(x)", "linear part of its own"),
        ("rw2(t) + t", "linear part of its own"),
        ("s(y)", "on both sides"),
    ],
)
def test_a_mistake_is_named(text, cause):
    with pytest.raises(ValueError, match=re.escape(cause)):
        Formula(f"y ~ {text}").variables(COLUMNS)
