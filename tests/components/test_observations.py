import numpy as np
import pytest

import support
from envepi import DataWarning, components
from support import PLAIN


def observe(table, formula="poisson ~ wind", **options):
    return components.observations(support.panel(table), formula, PLAIN, **options)


def test_every_row_left_out_is_counted_once_with_its_reason():
    table = support.frame(days=30).astype({"poisson": float, "people": float})
    table.loc[10, "temp"] = table.loc[40, "wind"] = table.loc[50, "poisson"] = np.nan
    table.loc[70, "people"] = np.nan
    table.loc[80, ["people", "poisson"]] = 0
    data = observe(table.drop(index=100), expected="people")
    assert data.dropped == {
        "lack the earlier rows for lags 0 to 2 of temp": 9 * 2 + 2,
        "have temp missing within lags 0 to 2": 3,
        "have wind missing": 1,
        "have people missing": 1,
        "have people of zero": 1,
        "have no poisson": 1,
    }
    assert data.observed.sum() + sum(data.dropped.values()) == 269
    assert {50, 51, 52} <= set(data.rows)
    assert data.rows[~data.observed].tolist() == [50]
    np.testing.assert_array_equal(data.offset, np.log(data.panel.frame["people"][data.rows]))
    assert "242 of 269 rows" in str(data)


def test_rows_outside_a_subset_still_serve_as_history():
    table = support.frame(days=10)
    data = observe(table, subset=(table["date"].dt.day >= 6).to_numpy())
    assert len(data.rows) == 9 * 5


def test_losing_many_rows_to_gaps_is_said_aloud():
    table = support.frame(days=30)
    table.loc[::5, "wind"] = np.nan
    with pytest.warns(DataWarning, match="have wind missing"):
        observe(table)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"poisson": 3.4}, {}, "must hold counts"),
        ({"people": 0, "poisson": 1}, {"expected": "people"}, "zero beside a positive"),
        ({"people": -4.6}, {"expected": "people"}, "not its logarithm"),
        ({"poisson": 0}, {}, "nothing to model"),
        ({"temp": np.nan}, {}, "No row can be used.*temp missing"),
        ({"poisson": 2}, {"family": "binomial"}, "no trials= column"),
        (
            {"poisson": 2, "people": 1},
            {"family": "binomial", "trials": "people"},
            "exceeds 'people'",
        ),
        ({}, {"family": "gaussian", "expected": "people"}, "Gaussian model has no use"),
        ({}, {"trials": "people"}, "family='binomial'"),
        ({}, {"family": "quasibinomial"}, "one of poisson, quasi_poisson"),
        ({}, {"subset": [1, 2]}, "True or False"),
    ],
)
def test_bad_input_names_its_cause(change, options, message):
    with pytest.raises(ValueError, match=message):
        observe(support.frame(days=10).assign(**change), **options)


def test_fewer_rows_than_the_lag():
    with pytest.raises(ValueError, match=r"lack the earlier rows.*Shorten the lag"):
        observe(support.frame(days=2))


def test_a_bare_table_is_pointed_to_panel():
    with pytest.raises(TypeError, match=r"envepi\.Panel"):
        components.observations(support.frame(days=5), "poisson ~ 1")
