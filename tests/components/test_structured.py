"""The formula's structured terms, against covariances written out from their definitions."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import linalg, stats

import envepi
import support
from envepi import components
from envepi.components.structured_axes import period_of, steps_along
from envepi.core.spec import spec_of

MAP = support.adjacency().to_numpy(float)
# The days that have rows: there is a gap of three steps.
STEPS = np.array([0, 1, 2, 5, 6])


def observed(strata=None, **columns):
    table = support.frame(days=7)
    table = table[(table["date"].dt.day - 1).isin(STEPS)]
    table["side"] = np.where(table["area"] < "e", "north", "south")
    table["dose"] = 2.5 * (np.arange(len(table)) % 4)
    panel = support.panel(table.assign(**columns))
    return components.observations(panel, "poisson ~ 1", strata=strata)


def walk(steps):
    """Brownian motion, less its mean."""
    centre = np.eye(len(steps)) - 1 / len(steps)
    return centre @ np.minimum.outer(steps, steps) @ centre


def ring(period, order):
    step = np.roll(np.eye(period), 1, axis=1) - np.eye(period)
    differences = np.linalg.matrix_power(step, order)
    return linalg.pinvh(differences.T @ differences)


def persistent(rho):
    """Sums of unit innovations, the first of them at the first step."""
    lags = np.subtract.outer(np.arange(7), np.arange(7))
    sums = np.tril(rho ** np.abs(lags))
    return (sums @ sums.T)[np.ix_(STEPS, STEPS)]


def part_of_ring(period, seen):
    centre = np.eye(len(seen)) - 1 / len(seen)
    return centre @ ring(period, 1)[np.ix_(seen, seen)] @ centre


SECOND = np.diff(np.eye(4), 2, axis=0)
LEROUX = support.textbook_covariances("leroux", MAP, tau=4)["effect"]
CAR = support.textbook_covariances("car", MAP, tau=4)["effect"]
BYM2 = support.textbook_covariances("bym2", MAP, tau=4)
PERSISTS = {"x.rho": 0.7, "x.rho_time": 0.6}
CASES = {
    "iid": ("iid", ["side"], {}, {}, {"effect": np.eye(2) / 4}),
    "iid by": ("iid", ["dose"], {"by": "side"}, {}, {"effect": np.eye(8) / 4}),
    "rw1 by": ("rw1", ["t"], {"by": "side"}, {}, {"effect": np.kron(walk(STEPS), np.eye(2)) / 4}),
    "cyclic rw1": ("rw1", ["dose"], {"cyclic": True}, {}, {"effect": ring(4, 1) / 4}),
    "longer cycle": (
        "rw1",
        ["dose"],
        {"cyclic": 15},
        {},
        {"effect": part_of_ring(6, range(4)) / 4},
    ),
    # The rows fall on Monday to Wednesday, Saturday and Sunday.
    "weekdays": ("rw1", ["dow"], {"cyclic": True}, {}, {"effect": part_of_ring(7, STEPS) / 4}),
    "cyclic rw2": ("rw2", ["dose"], {"cyclic": True}, {}, {"effect": ring(4, 2) / 4}),
    "rw2 by": (
        "rw2",
        ["dose"],
        {"by": "side"},
        {},
        {
            "curve": np.kron(linalg.pinvh(SECOND.T @ SECOND), np.eye(2)) / 4,
            "trend": 2.5**2 * np.eye(2),
        },
    ),
    "ar1 by": (
        "ar1",
        ["date"],
        {"by": "side"},
        {"x.rho": 0.6},
        {"effect": np.kron(0.6 ** np.abs(np.subtract.outer(STEPS, STEPS)), np.eye(2)) / 4},
    ),
    "leroux ar1": (
        "spatial",
        ["leroux"],
        {"ar1": True},
        PERSISTS,
        {"effect": np.kron(LEROUX, persistent(0.6))},
    ),
    "car ar1 by": (
        "spatial",
        ["car"],
        {"ar1": True, "by": "side"},
        PERSISTS,
        {"effect": np.kron(np.kron(CAR, persistent(0.6)), np.eye(2))},
    ),
    "bym2 by": (
        "spatial",
        ["bym2"],
        {"by": "side"},
        {"x.phi": 0.7},
        {layer: np.kron(covariance, np.eye(2)) for layer, covariance in BYM2.items()},
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_density_is_that_of_the_textbook_covariance(case):
    kind, arguments, options, fixed, covariances = CASES[case]
    with pm.Model() as model:
        component = getattr(components, f"{kind}_term")
        component(observed(), *arguments, name="x", priors={"x.sigma": 0.5} | fixed, **options)

    rng = np.random.default_rng(1)
    point, expected = {}, 0.0
    for layer, covariance in covariances.items():
        normal = stats.multivariate_normal(cov=covariance, allow_singular=True)
        values = covariance @ rng.normal(size=len(covariance))
        point[f"x.{layer}"] = values.reshape(spec_of(model).terms[f"x.{layer}"].levels)
        expected += normal.logpdf(values)
    assert support.natural_logp(model)(point) == pytest.approx(expected, abs=1e-6)


def test_prior_draws_have_the_textbook_covariance():
    with pm.Model() as model:
        priors = {"spatial.sigma": 0.5, "spatial.rho": 0.7, "spatial.rho_time": 0.6}
        components.spatial_term(observed(), "car", ar1=True, priors=priors)
    draws = pm.draw(model["spatial.effect"], 2000, random_seed=1, mode="FAST_COMPILE")
    white = linalg.solve(
        linalg.cholesky(np.kron(CAR, persistent(0.6))).T, draws.reshape(2000, -1).T
    )
    # Each entry has a standard error of 0.022, or 0.032 on the diagonal.
    np.testing.assert_allclose(np.cov(white), np.eye(45), atol=0.16)


def test_effects_are_labelled_by_their_columns_levels():
    data = observed(time=lambda table: np.arange(len(table)) % 3)
    with pm.Model() as model:
        components.rw2_term(data, "dose", by="side")
        components.iid_term(data, "time", by="area")
    assert model.named_vars_to_dims["rw2.dose.effect"] == ("dose", "side")
    assert model.coords["dose"] == (0, 2.5, 5, 7.5)
    assert model.coords["side"] == ("north", "south")
    assert model.named_vars_to_dims["iid.time.effect"] == ("time.level", "area")


@pytest.mark.parametrize(
    ("kind", "arguments", "options", "message"),
    [
        ("rw1", ["side"], {}, "needs levels in order"),
        ("ar1", ["area"], {}, "needs levels in order"),
        ("rw1", ["wind"], {}, r"regular grid.*s\(wind\)"),
        ("rw2", ["t"], {}, "gap after 2020-06-03"),
        ("rw1", ["dose"], {"cyclic": 7.5}, "at least the 10"),
        ("rw1", ["dose"], {"cyclic": 11}, "whole number of the steps"),
        ("iid", ["year"], {}, "at least 2 levels of 'year'"),
        ("iid", ["sied"], {}, "sied"),
        ("iid", ["patchy"], {}, "'patchy' is missing"),
        ("spatial", ["iid"], {"by": "area"}, "already runs over 'area'"),
        ("spatial", ["iid"], {"ar1": True, "by": "t"}, "already runs over 't'"),
    ],
)
def test_bad_columns_are_refused(kind, arguments, options, message):
    data = observed(patchy=lambda table: table["side"].where(table["wind"] > 2))
    with pm.Model(), pytest.raises(ValueError, match=message):
        getattr(components, f"{kind}_term")(data, *arguments, **options)


def test_a_term_that_strata_absorb_is_refused():
    with pm.Model(), pytest.raises(ValueError, match="constant within each stratum"):
        components.spatial_term(observed(strata="month"), by="year")


def test_two_terms_cannot_share_a_name():
    data = observed()
    with pm.Model():
        components.iid_term(data, "side")
        with pytest.raises(ValueError, match="another name="):
            components.iid_term(data, "side", by="dose")


def monthly(time="date", months=26):
    """One series that lacks April to June of its first year."""
    dates = pd.Series(pd.date_range("2010-01-01", periods=months, freq="MS")).drop([3, 4, 5])
    quarters = dates.dt.to_period("Q")
    table = pd.DataFrame(
        {
            time: dates,
            "y": np.random.default_rng(0).poisson(20, len(dates)),
            "quarter": quarters,
            "start": quarters.dt.start_time,
            "day": quarters.dt.start_time.dt.date,
            "written": 100 * dates.dt.year + dates.dt.month,
            "stamp": dates + pd.to_timedelta(np.arange(len(dates)) ** 2, "D"),
        }
    )
    table.loc[1, "stamp"] = table.loc[0, "stamp"] + pd.Timedelta(hours=1)
    return components.observations(envepi.Panel(table, time=time), "y ~ 1")


@pytest.mark.parametrize("column", ["quarter", "start", "day"])
def test_a_walk_along_dates_counts_the_calendars_steps(column):
    data = monthly()
    assert steps_along(data, column)[0].tolist() == [0, 2, 3, 4, 5, 6, 7, 8]
    with pm.Model() as model:
        components.rw1_term(data, column)
    assert len(model.coords[column]) == 8


@pytest.mark.parametrize(
    ("column", "message"), [("written", "a year followed by a month"), ("stamp", "regular grid")]
)
def test_dates_that_would_leave_false_gaps_are_refused(column, message):
    with pm.Model(), pytest.raises(ValueError, match=message):
        components.rw1_term(monthly(), column)


def test_several_years_are_not_taken_for_one_cycle():
    assert period_of(monthly(), "month", True) == 12
    assert period_of(monthly("month", months=10), "month", True) == 12
    assert period_of(monthly("month"), "month", 26) == 26
    counted = observed(month=lambda table: np.arange(len(table)) % 24)
    for data, column in [(monthly("month"), "month"), (monthly(), "t"), (counted, "month")]:
        with pytest.raises(ValueError, match="more than one cycle"):
            period_of(data, column, True)


def test_numbers_held_as_categories_are_walked_in_their_own_order():
    data = observed(kind=lambda table: pd.Categorical(table["dose"], [5, 0, 7.5, 2.5]))
    with pm.Model() as model:
        components.rw1_term(data, "kind")
    assert model.coords["kind"] == (0, 2.5, 5, 7.5)


def test_a_walk_along_ordered_areas_keeps_those_without_rows():
    ages = pd.Categorical(["young", "adult", "old"], ["young", "adult", "old"], ordered=True)
    panel = envepi.Panel(pd.DataFrame({"age": ages, "y": [3, 5, 9]}), time=None, area="age")
    data = components.observations(panel, "y ~ 1", subset=np.array([True, False, True]))
    assert steps_along(data, "age")[0].tolist() == [0, 1, 2]
