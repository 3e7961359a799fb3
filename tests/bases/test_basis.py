"""Properties that every basis has, and the errors for data that cannot carry one."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from envepi import bases
from envepi.common.messages import ExtrapolationWarning

X = np.random.default_rng(1).integers(0, 30, 400).astype(float)
SPLINES = [
    bases.ns(4),
    bases.bs(percentiles=[10, 75, 90], degree=2),
    bases.ps(9),
    bases.cr(5),
    bases.cc(5),
]
ALL = [
    *SPLINES,
    bases.poly(3),
    bases.lin(),
    bases.strata(3),
    bases.threshold(),
    bases.integer(),
]
every_basis = pytest.mark.parametrize("basis", ALL, ids=repr)


@every_basis
def test_missing_values_are_ignored_and_give_missing_rows(basis):
    fitted = basis.fit(pd.Series([None, *X], dtype="Float64"))
    assert fitted == basis.fit(X)
    columns = fitted([np.nan, X[0]])
    assert np.isnan(columns[0]).all()
    np.testing.assert_allclose(columns[1], fitted(X)[0])
    assert fitted([]).shape == (0, fitted.size)


@every_basis
def test_knots_stay_frozen(basis):
    fitted = basis.fit(X)
    assert (basis.fitted, fitted.fitted) == (False, True)
    assert fitted.fit(2 * X) is fitted
    with pytest.raises(ValueError, match="not been fitted"):
        basis(X)


@every_basis
def test_json_round_trip(basis):
    for original in (basis, basis.fit(X)):
        copy = bases.Basis.from_dict(json.loads(json.dumps(original.to_dict())))
        assert len({original, copy}) == 1


@every_basis
def test_only_a_basis_with_an_intercept_spans_the_constant(basis):
    for intercept in (False, True):
        columns = replace(basis, intercept=intercept).fit(X)(X)
        rank = np.linalg.matrix_rank(np.column_stack([np.ones(X.size), columns]))
        assert rank == columns.shape[1] + (not intercept)
        assert basis.df in (None, columns.shape[1])


@every_basis
def test_columns_share_no_memory_with_the_input(basis):
    assert not np.shares_memory(basis.fit(X)(X), X)


@pytest.mark.parametrize("basis", SPLINES, ids=repr)
@given(power=st.floats(-6, 6), shift=st.floats(-300, 300))
def test_splines_and_penalties_are_free_of_units(basis, power, shift):
    converted = 10**power * (X + shift)
    original, other = basis.fit(X), basis.fit(converted)
    np.testing.assert_allclose(other(converted), original(X), atol=1e-9)
    if original.penalty is not None:
        np.testing.assert_allclose(other.penalty, original.penalty, atol=1e-8)


@pytest.mark.parametrize("basis", [bases.ps(7), bases.cr(7)], ids=repr)
def test_only_straight_lines_escape_the_penalty(basis):
    fitted = replace(basis, intercept=True).fit(X)
    line = np.linalg.lstsq(fitted(X), 3 - 2 * X)[0]
    np.testing.assert_allclose(fitted.penalty @ line, 0, atol=1e-8)
    assert np.linalg.matrix_rank(fitted.penalty) == 5


@pytest.mark.parametrize("basis", [bases.ns(4), bases.cr(4)], ids=repr)
def test_natural_splines_are_linear_outside(basis):
    for outside in (np.arange(-5.0, 1), np.arange(29.0, 35)):
        np.testing.assert_allclose(np.diff(basis.fit(X)(outside), 2, axis=0), 0, atol=1e-12)


@given(st.floats(-50, 50))
def test_cyclic_spline_repeats(x):
    basis = bases.cc(5, boundary=(0, 30)).fit(X)
    np.testing.assert_allclose(basis(x), basis(x + 30), atol=1e-10)


def test_p_spline_warns_outside_its_range_and_a_wider_boundary_cures_it():
    with pytest.warns(ExtrapolationWarning, match="-0.029 to 29.029.*fade to zero"):
        bases.ps().fit(X)([31])
    wide = bases.ps(intercept=True, boundary=(0, 40)).fit(X)
    np.testing.assert_allclose(wide([31, 40]).sum(axis=1), 1)


def test_b_spline_warns_of_data_beyond_its_boundary():
    with pytest.warns(ExtrapolationWarning, match="pass the boundary"):
        bases.bs(4, boundary=(5, 25)).fit(X)


def test_boundary_supplies_the_end_knots_of_cr():
    assert bases.cr(knots=[10, 20], boundary=(0, 30)).fit(X).knots == (0, 10, 20, 30)


def test_a_break_belongs_to_the_stratum_above():
    columns = bases.strata(knots=[10, 20]).fit(X)([9, 10, 20])
    np.testing.assert_array_equal(columns, [[0, 0], [1, 0], [0, 1]])


def test_integer_basis_refuses_unseen_values():
    with pytest.raises(ValueError, match=r"not at 1\.5, 40"):
        bases.integer().fit(X)([1, 1.5, 40])


def test_printing():
    assert repr(bases.ns(knots=np.array([20, 5]))) == "ns(knots=[5, 20])"
    assert repr(bases.lin().fit(X)) == "lin(intercept=False) fitted on [0, 29]"


@pytest.mark.parametrize(
    ("basis", "x", "message"),
    [
        (bases.lin(), [4, 4, np.nan], "constant, all 4"),
        (bases.ps(), [np.nan], "missing"),
        (bases.ns(2), [1, 2, np.inf], "infinite"),
        (bases.ns(2), X.reshape(20, 20), "one-dimensional"),
        (bases.ns(4), [0, *[1] * 20, 2], "tied at 1"),
        (bases.ns(2), [*[0] * 20, 1, 2], "tied with an end"),
        (bases.ns(knots=[10, 290]), X, "290 lie outside the boundary, 0 to 29"),
        (bases.ns(2, boundary=(273, 300)), X, "misses the values"),
        (bases.bs(2), X, "df must be at least 3"),
        (bases.ps(boundary=(5, 40)), X, "pass the boundary"),
        (bases.cr(knots=[5, 10]), X, "at least 3 knots"),
        (bases.cc(knots=[5, 10, 15, 20]), X, "ends of the cycle"),
        (bases.poly(4), [1, 2, 3], "only 3 distinct"),
        (bases.threshold(29), X, "no value is above the threshold 29"),
        (bases.threshold([-3, 20]), X, "no value is below the threshold -3"),
        (bases.strata(knots=[10.2, 10.8]), X, r"\[10.2, 10.8\) are empty"),
        (bases.integer(), [1, 2.5], "whole numbers"),
    ],
)
def test_data_that_cannot_carry_the_basis(basis, x, message):
    with pytest.raises(ValueError, match=message):
        basis.fit(x)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: bases.ns(3, knots=[1]), "only one of df and knots"),
        (lambda: bases.ns(2.5), "whole number"),
        (lambda: bases.ns(knots=[3, 3]), "tied at 3"),
        (lambda: bases.ns(percentiles=[0.1, 0.75, 0.9]), "0 to 100"),
        (lambda: bases.bs(boundary=(1, 2, 3)), "pair"),
        (lambda: bases.threshold(3, side="h"), "above"),
        (lambda: bases.log_knots(0, 2), "single lag"),
    ],
)
def test_options_that_make_no_sense(make, message):
    with pytest.raises(ValueError, match=message):
        make()
