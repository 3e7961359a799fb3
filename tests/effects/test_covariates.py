"""Risks of covariates and splines, against the draws and the model's own predictions.

The data are simulated.
"""

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import envepi
from envepi import bases, components, effects, models, plots
from support import converged

FORMULA = "y ~ pm10 + log(no2) + ns(no2, df=3) + I(no2 > 25) + C(grade) + holiday + wind * rain"


def simulated(rows=600):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(
        {
            "area": np.repeat(["a", "b"], rows // 2),
            "day": np.tile(np.arange(rows // 2), 2),
            "pm10": rng.uniform(5, 30, rows),
            "no2": rng.uniform(5, 40, rows),
            "grade": rng.choice([1, 2, 4], rows),
            "holiday": rng.random(rows) < 0.2,
            "wind": rng.normal(size=rows),
            "rain": rng.normal(size=rows),
            "heat": rng.uniform(0, 30, rows),
            "side": rng.choice(["east", "west"], rows),
        }
    )
    # The second row is the first with other values of two columns.
    same = ["pm10", "grade", "holiday", "wind", "rain", "heat", "side"]
    table.loc[[1, 2], same] = table.loc[[0, 0], same].set_axis([1, 2])
    table.loc[[0, 1, 2], ["no2", "heat"]] = [[10, 12], [33, 12], [10, 27]]
    return table


def composed(table, formula, by=None):
    panel = envepi.Panel(table, time="day", area="area")
    data = components.observations(panel, formula)
    with pm.Model() as model:
        eta = components.covariates(data) + components.smooth_term(data, "heat", by=by)
        components.likelihood(data, eta)
    return converged(model, "laplace", draws=300)


@pytest.fixture(scope="module")
def fit():
    table = simulated()
    eta = 0.02 * table["pm10"] + 0.2 * np.log(table["no2"]) + ((table["heat"] - 18) / 20) ** 2
    return composed(table.assign(y=np.random.default_rng(1).poisson(100 * np.exp(eta))), FORMULA)


def beta(fit, term):
    return fit.idata["posterior"][f"beta.{term}"].to_numpy()


def test_a_plain_covariate_is_its_coefficient(fit):
    risk = effects.relative_risk(fit, term="pm10", at=21, reference=11)
    np.testing.assert_allclose(risk, np.exp(10 * beta(fit, "pm10")))
    assert "P(RR > 1)" in envepi.summarize(risk)

    pm10 = fit.observations.panel.numeric("pm10")
    spread = np.ptp(np.percentile(pm10, [25, 75]))
    risk = effects.relative_risk(fit, term="pm10", percentiles=75, reference_percentile=25)
    np.testing.assert_allclose(risk, np.exp(spread * beta(fit, "pm10")))


@pytest.mark.parametrize(
    ("term", "row", "at", "reference"), [("no2", 1, 33, 10), ("heat", 2, 27, 12)]
)
def test_all_of_a_columns_terms_are_read_together(fit, term, row, at, reference):
    fitted = effects.predict(fit, [0, row]).to_numpy()
    # Values that no row has go another way than those that some row has.
    risk = effects.relative_risk(fit, term=term, at=[at, at + 1e-7], reference=reference)
    np.testing.assert_allclose(risk, np.repeat(fitted[..., 1:] / fitted[..., :1], 2, -1), rtol=1e-6)


def test_factors_are_read_at_their_levels(fit):
    risk = effects.relative_risk(fit, term="grade", reference=1)
    assert risk["exposure"].to_numpy().tolist() == [1, 2, 4]
    np.testing.assert_allclose(risk[..., 1:], np.exp(beta(fit, "C(grade)")))
    risk = effects.relative_risk(fit, term="holiday", at=1, reference=0)
    np.testing.assert_allclose(risk, np.exp(beta(fit, "holiday")))


def test_the_minimum_and_the_burden_follow(fit):
    assert effects.minimum_risk(fit, term="heat").median() == pytest.approx(18, abs=1)

    frame = fit.observations.panel.frame
    shares = 1 - np.exp(-beta(fit, "pm10") * (frame["pm10"].to_numpy() - 10).clip(0))
    burden = effects.attributable(fit, term="pm10", reference=10, between="heat", kind="number")
    np.testing.assert_allclose(burden, shares @ frame["y"].to_numpy())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"term": "wind"}, "enters the term wind:rain together with rain"),
        ({"term": "grade", "at": 3}, r"C\(grade\) has no value where grade is 3"),
        ({"term": "pm25"}, "no cross-basis or covariate 'pm25'.*'pm10'"),
        ({}, "no cross-basis, .* give term="),
    ],
)
def test_what_has_no_effect_of_its_own_is_refused(fit, options, message):
    with pytest.raises(ValueError, match=message):
        effects.relative_risk(fit, **options)


def test_extrapolation_warns_and_an_undefined_value_is_refused(fit):
    with pytest.warns(envepi.ExtrapolationWarning, match="fitted on heat"):
        effects.relative_risk(fit, term="heat", at=35)
    with pytest.warns(envepi.ExtrapolationWarning), pytest.raises(ValueError, match="no2 is 0"):
        effects.relative_risk(fit, term="no2", reference=0)


def test_a_fit_loaded_without_its_model_gives_the_same(fit, tmp_path):
    loaded = envepi.load(fit.save(tmp_path / "fit.nc"))
    for term in ("no2", "heat"):
        assert effects.relative_risk(loaded, term=term).equals(
            effects.relative_risk(fit, term=term)
        )


def test_beside_a_cross_basis_the_default_is_still_the_cross_basis(fit):
    lagged = bases.CrossBasis("heat", lag=1, exposure_basis=bases.lin(), name="lagged")
    with pytest.warns(envepi.DataWarning, match="as well as in a cross-basis"):
        model = models.dlnm(fit.observations.panel, "y ~ pm10 + I(heat^2)", lagged, spatial=None)
    both = converged(model, "laplace", draws=100)
    assert effects.relative_risk(both).attrs["term"] == "lagged"
    risk = effects.relative_risk(both, term="pm10", at=11, reference=10)
    np.testing.assert_allclose(risk, np.exp(beta(both, "pm10")))
    with pytest.raises(ValueError, match="also acts through the cross-basis 'lagged'"):
        effects.relative_risk(both, term="heat")


@pytest.mark.parametrize(("by", "second"), [("area", "b"), ("side", "west")])
def test_each_level_has_its_own_curve(by, second):
    table = simulated(2000)
    table = table[(table["side"] == "west") | (table["heat"] < 27)]
    least = np.where(table[by] == second, 20, 10)
    rate = 200 * np.exp(((table["heat"] - least) / 20) ** 2)
    fit = composed(table.assign(y=np.random.default_rng(2).poisson(rate)), f"y ~ C({by})", by)

    risk = effects.relative_risk(fit, term="heat", at=[5, 25], reference=15)
    assert risk.dims == ("chain", "draw", by, "exposure")
    assert "P(RR > 1)" in envepi.summarize(risk)
    truth = np.exp([[0, 0.5], [0.5, 0]])
    np.testing.assert_allclose(risk.median(("chain", "draw")), truth, rtol=0.04)

    minimum = effects.minimum_risk(fit, term="heat")
    np.testing.assert_allclose(minimum.median(("chain", "draw")), [10, 20], atol=1.5)
    assert effects.relative_risk(fit, term="heat", at=[5, 15], reference=minimum).min() > 1 - 1e-6
    if by == "side":
        east, west = plots.exposure_response(fit, term="heat").lines[:2]
        assert [east.get_label(), west.get_label()] == ["side east", "side west"]
        assert np.isnan(east.get_ydata()[east.get_xdata() > 27]).all()
        assert np.isfinite(west.get_ydata()[10:-10]).all()
        with pytest.warns(envepi.ExtrapolationWarning, match="side east do not reach heat of 29"):
            effects.relative_risk(fit, term="heat", at=29)
        with pytest.raises(ValueError, match="a curve for each level of side"):
            effects.attributable(fit, term="heat", reference=15)


def test_a_walk_along_the_panels_own_time_is_read_with_its_trend():
    table = simulated(20)
    table["y"] = np.random.default_rng(3).poisson(100 * np.exp(0.1 * table["day"]))
    fit = converged(
        models.glmm(envepi.Panel(table, time="day", area="area"), "y ~ day + rw1(day)"), "laplace"
    )
    rates = effects.predict(fit, rows=[2, 7]).to_numpy()
    risk = effects.relative_risk(fit, term="day", at=7, reference=2)
    np.testing.assert_allclose(risk[..., 0], rates[..., 1] / rates[..., 0])


def test_a_prediction_beyond_a_splines_data_warns():
    table = simulated(200)
    table["y"] = np.random.default_rng(4).poisson(20, len(table)).astype(float)
    table.loc[[5, 6], ["heat", "y"]] = [[15, np.nan], [36, np.nan]]
    fit = composed(table, "y ~ 1")
    effects.predict(fit, rows=[5])
    with pytest.warns(
        envepi.ExtrapolationWarning, match=r"s\(heat\) was fitted from .* a at 6 rest"
    ):
        effects.predict(fit)
