"""Attributable risk against a loop over days."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import envepi
import support
from envepi import effects, models

DRAW, DAY = 11, pd.Timedelta(days=1)
pytestmark = pytest.mark.filterwarnings("ignore::envepi.ExtrapolationWarning")


def loop(fit, reference, perspective="backward", between=(-np.inf, np.inf), shift=0.0):
    """One draw of each day's attributable deaths, and of the deaths they are a part of."""
    surface, found = fit._surfaces["tmax"], []
    for k, (area, table) in enumerate(fit.observations.panel.frame.groupby("area")):
        coef = fit.idata.posterior["tmax.area_coef"].values[0, DRAW, k]
        basis, centre = surface.area_bases[k], reference[area]
        low, high = (centre, np.inf) if between == "heat" else between
        x, y = table["tmax"].to_numpy(), table["deaths"].to_numpy()
        old, new = (
            (basis(values) - basis([centre])) @ coef @ surface.crossbasis.lag_matrix.T
            for values in (x, x + shift)
        )
        place = {date: t for t, date in enumerate(table["date"])}
        for date, t in place.items():
            if perspective == "backward":
                sources, deaths = [place.get(date - lag * DAY) for lag in range(4)], y[t]
            else:
                later = [place.get(date + lag * DAY) for lag in range(4)]
                sources, deaths = [t] * 4, np.nan if None in later else y[later].mean()
            if None in sources or np.isnan(deaths):
                continue
            deaths *= np.exp(sum(new[s, lag] - old[s, lag] for lag, s in enumerate(sources)))
            eta = sum(new[s, lag] for lag, s in enumerate(sources) if low <= x[s] + shift <= high)
            found.append((area, date.year, deaths * (1 - np.exp(-eta)), deaths))
    return pd.DataFrame(found, columns=["area", "year", "due", "deaths"])


@pytest.mark.parametrize("perspective", ["backward", "forward"])
@pytest.mark.parametrize(("between", "shift"), [("heat", None), ((24, 30), 2), ("heat", 2)])
def test_it_equals_a_loop(varying, perspective, between, shift):
    least = effects.minimum_risk(varying)[0, DRAW].to_series()
    days = loop(varying, least, perspective, between, shift or 0.0)
    sums = days.groupby(["area", "year"]).sum()
    asked = {"perspective": perspective, "between": between, "exposure": shift}

    def burden(**options):
        return effects.attributable(varying, reference="minimum", **asked, **options)[0, DRAW]

    numbers = burden(kind="number", by=["area", "year"], scale_up=False)
    assert_allclose(numbers.to_series(), sums["due"])
    assert_allclose(burden(by=["area", "year"]).to_series(), sums["due"] / sums["deaths"])
    assert_allclose(burden(), days["due"].sum() / days["deaths"].sum())


@pytest.mark.parametrize("perspective", ["backward", "forward"])
def test_numbers_add_up_to_the_fraction_of_all_deaths(fit, city, perspective):
    def burden(**options):
        return effects.attributable(fit, reference=18, perspective=perspective, **options)

    total, frame = burden(kind="number"), city.panel.frame
    assert_allclose(total, burden() * frame["deaths"].sum())
    for by in ("area", "month", frame["tmean"] > 22, (frame["tmean"] > 22).to_numpy()):
        parts = burden(kind="number", by=by)
        assert_allclose(parts.sum(parts.dims[2]), total)
    assert_allclose(burden(kind="number", exposure=0), total)


def test_other_ways_to_say_the_same(fit, city):
    def burden(**options):
        return effects.attributable(fit, **{"reference": 18} | options)

    each = pd.Series(18.0, city.panel.areas)
    assert_allclose(burden(between="cold"), burden(between=(None, 18)))
    assert_allclose(burden(between="heat"), burden(between=(each, np.inf)))
    assert_allclose(burden(reference=each), burden())
    assert_allclose(burden(exposure=1), burden(exposure=city.panel.frame["tmean"] + 1))
    assert_allclose(burden(exposure="tmean"), burden())
    assert_allclose(
        burden(reference=None, reference_percentile=50),
        burden(reference=city.panel.frame["tmean"].median()),
    )


def test_a_subset_covers_only_its_rows():
    panel = support.panel()
    july = (panel.variables["month"] == 7).to_numpy()
    model = models.dlnm(panel, "poisson ~ 1", support.PLAIN, spatial=None, subset=july)
    fit = envepi.fit(model, seed=1, draws=200, progressbar=False)
    number, fraction = (
        effects.attributable(fit, reference=15, kind=k) for k in ("number", "fraction")
    )
    assert_allclose(number, fraction * panel.frame["poisson"][july].sum())


def test_warnings(varying, unconverged):
    with pytest.warns(envepi.ExtrapolationWarning, match="in area A01") as caught:
        warmer = effects.attributable(varying, reference=25, exposure=2)
    assert len(caught) == 1
    assert envepi.summarize(warmer).attrs["scenario"] == "shifted by +2"
    for make in (effects.minimum_risk, lambda f: effects.attributable(f, reference=18)):
        with pytest.warns(envepi.ConvergenceWarning):
            assert not make(unconverged).attrs["converged"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"reference": None}, "reference="),
        ({"perspective": "back"}, "'backward'"),
        ({"kind": "an"}, "'number'"),
        ({"between": (25, 20)}, "lower end first"),
        ({"between": "hot"}, "'heat'"),
        ({"by": "borough"}, "borough"),
        ({"by": np.ones(3)}, "each of"),
        ({"by": ["year", "year"]}, "two dimensions"),
        ({"by": np.full(12 * 366, np.nan)}, "missing for A01"),
        ({"exposure": np.full(12 * 366, np.nan)}, "missing for A01"),
    ],
)
def test_bad_arguments(fit, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        effects.attributable(fit, **{"reference": 18} | options)
