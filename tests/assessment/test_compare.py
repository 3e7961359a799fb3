from dataclasses import replace

import arviz as az
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import envepi
import support
from envepi import assessment, bases, effects, plots
from envepi.assessment._compare import _stacking

CRITERIA = ["loo", "waic", "dic", "dic_variance"]
pytestmark = pytest.mark.filterwarnings("ignore:.*too optimistic")


def lagged(lag):
    return bases.CrossBasis("temp", lag=lag, exposure_basis=bases.lin(), lag_basis=bases.integer())


def winners(fits):
    return {envepi.compare(fits, criterion).index[0] for criterion in CRITERIA}


def test_the_true_lag_wins(build, fitted):
    panel = support.panel(days=120, rate=20)
    candidates = {lag: build(panel=panel, crossbasis=lagged(lag)) for lag in (0, 1, 20)}
    with pytest.raises(ValueError, match=r"different rows.*a at 2020-06-01.*on_common_rows"):
        envepi.compare({lag: fitted(model) for lag, model in candidates.items()})
    common = assessment.on_common_rows(candidates)
    assert common[20] is candidates[20]
    fits = {lag: fitted(model, 2000) for lag, model in common.items()}
    assert {len(fit.observations.rows) for fit in fits.values()} == {900}
    assert winners(fits) == {1}


def test_the_true_family_wins(build, fitted):
    families = "poisson", "negative_binomial"
    fits = {name: fitted(build("negative_binomial", family=name)) for name in families}
    assert winners(fits) == {"negative_binomial"}


def test_the_true_spatial_structure_wins(build, fitted):
    side, days, rng = 12, 8, np.random.default_rng(0)
    names = [f"a{k:03}" for k in range(side**2)]
    x, y = np.divmod(np.arange(side**2), side)
    touching = np.abs(x[:, None] - x) + np.abs(y[:, None] - y) == 1
    table = support.frame(days=days, areas=names)
    field = np.repeat(0.6 * (np.sin(x / 2.5) + np.cos(y / 2.5)), days)
    table["poisson"] = rng.poisson(table["people"] / 60 * np.exp(field))
    geography = pd.DataFrame(touching.astype(int), names, names)
    panel = envepi.Panel(table, time="date", area="area", geography=geography)
    fits = {str(s): fitted(build(panel=panel, spatial=s), 1000) for s in (None, "iid", "icar")}
    assert winners(fits) == {"icar"}


@pytest.fixture(scope="module")
def fits(fit, build, fitted):
    changes = {"no wind": {"formula": "poisson ~ 1"}, "no areas": {"spatial": None}}
    return {"true": fit} | {name: fitted(build(**change)) for name, change in changes.items()}


def test_the_table_equals_arviz(fits):
    def elpd_data(score):
        terms = score.pointwise["elpd"].reset_index(drop=True).to_xarray()
        sizes = {"n_samples": 400, "n_data_points": len(terms), "good_k": None}
        numbers = {"elpd": score.elpd, "se": score.se, "p": score.p, "elpd_i": terms}
        return az.ELPDData(**numbers, **sizes, scale="log", warning=False)

    scores = {name: assessment.score(fit) for name, fit in fits.items()}
    ours = envepi.compare(fits)
    theirs = az.compare({name: elpd_data(s) for name, s in scores.items()}, round_to="none")
    assert list(ours.index) == list(theirs.index)
    for column in ("elpd", "se", "p", "elpd_diff"):
        np.testing.assert_allclose(ours[column], theirs[column])
    # ArviZ divides by n − 1 for se, but by n for dse.
    np.testing.assert_allclose(ours["dse"], theirs["dse"] * np.sqrt(522 / 521))
    np.testing.assert_allclose(ours["weight"], theirs["weight"], atol=2e-3)
    pd.testing.assert_frame_equal(envepi.compare(scores), ours)
    dic = envepi.compare(fits, "dic")
    np.testing.assert_allclose(dic["weight"], special.softmax(-dic["ic"].to_numpy() / 2))


@pytest.mark.parametrize("spread", [0.003, 1.0])
def test_stacking_reaches_its_optimum_on_many_rows(spread):
    terms = spread * np.random.default_rng(0).normal(size=(4, 150_000)) - 800
    weights, densities = _stacking(terms), np.exp(terms + 800)
    slopes = (densities / (weights @ densities)).sum(axis=1) - terms.shape[1]
    assert weights.sum() == pytest.approx(1)
    assert slopes.max() < 0.01


def test_unlike_things_are_refused(fit, panel, build, fitted):
    changed = panel.assign(poisson=panel.numeric("poisson") + (np.arange(len(panel)) == 65))
    unlike = {
        "different outcomes": build("negative_binomial"),
        "different data.*b at 2020-06-06": build(panel=changed),
        "a density": build(family="gaussian", expected=None),
        "'other' has a conditional likelihood": build(design="case_crossover"),
    }
    for reason, model in unlike.items():
        with pytest.raises(ValueError, match=reason):
            envepi.compare({"first": fit, "other": replace(fit, model=model)})
    strata = {name: build(design="case_crossover", strata=name) for name in ("month", "dow")}
    with pytest.raises(ValueError, match="different strata"):
        envepi.compare({name: replace(fit, model=model) for name, model in strata.items()})
    with pytest.raises(ValueError, match="Different criteria"):
        envepi.compare({name: assessment.score(fit, name) for name in ("loo", "dic")})
    with pytest.raises(TypeError, match="by name"):
        envepi.compare([fit, fit])


@pytest.mark.parametrize("design", ["time_series", "case_crossover"])
def test_rows_are_matched_by_label(build, fitted, design):
    table = support.frame()
    table["area"] = pd.Categorical(table["area"], support.AREAS[::-1], ordered=True)
    candidates = {
        "one": build(design=design),
        "two": build(design=design, panel=support.panel(table)),
    }
    result = envepi.compare({name: fitted(m, 2000) for name, m in candidates.items()}, "dic")
    assert result["dse"].max() < 0.3


def test_unconverged_is_said_aloud(fit, unconverged):
    with pytest.warns(envepi.ConvergenceWarning):
        table = envepi.compare({"good": fit, "bad": unconverged})
    assert table.loc["bad", "warning"].startswith("NOT CONVERGED")
    assert table.loc["good", "warning"] == ""
    assert any("NOT CONVERGED" in text.get_text() for text in plots.comparison(table).texts)


def test_the_plot_shows_the_table(fits):
    table = envepi.compare(fits)
    ax = plots.comparison(table)
    assert [label.get_text() for label in ax.get_yticklabels()] == list(table.index)
    np.testing.assert_allclose(ax.collections[-1].get_offsets()[:, 0], table["elpd_diff"])
    ends = np.array(ax.collections[0].get_segments())[:, 1, 0]
    np.testing.assert_allclose(ends, table["elpd_diff"] + 2 * table["dse"])


@pytest.mark.filterwarnings("ignore::envepi.ExtrapolationWarning")
@pytest.mark.parametrize("by", ["time", "area"])
def test_cross_validation_equals_refits_by_hand(panel, build, fitted, quick, by):
    score = assessment.cross_validate(build(), by=by, folds=3, **quick | {"draws": 4000})
    table = score.pointwise
    assert (table.groupby(level=by)["fold"].nunique() == 1).all()
    assert by == "area" or table.loc["a", "fold"].is_monotonic_increasing
    held, y = table[table["fold"] == 2], panel.numeric("poisson")
    hide = panel.frame.set_index(["area", "date"]).index.isin(held.index)
    refit = fitted(build(panel=panel.assign(poisson=np.where(hide, np.nan, y))), 4000)
    expected = np.log(stats.poisson.pmf(y[hide], effects.predict(refit).values[0]).mean(axis=0))
    np.testing.assert_allclose(held["elpd"], expected, atol=0.15)
    assert held["elpd"].sum() == pytest.approx(expected.sum(), abs=1.5)


def test_cross_validations_can_be_compared(build, quick):
    candidates = {
        "true": build(design="case_crossover"),
        "no wind": build(design="case_crossover", formula="poisson ~ 1"),
    }
    scores = assessment.cross_validate(candidates, by="area", folds=3, **quick)
    table = envepi.compare(scores)
    assert list(table.index) == ["true", "no wind"]
    assert table.attrs["units"] == "126 strata"
    gaps = (scores["true"].pointwise - scores["no wind"].pointwise)["elpd"].groupby("area").sum()
    assert table["dse"].iloc[1] == pytest.approx(3 * gaps.std())
    scores["other"] = assessment.cross_validate(candidates["true"], folds=2, **quick)
    with pytest.raises(ValueError, match="different folds"):
        envepi.compare(scores)


def test_folds_that_cannot_work_are_refused(build, quick):
    monthly = build(formula="poisson ~ C(month)")
    with pytest.raises(ValueError, match=r"time fold \d of 2.*blocks="):
        assessment.cross_validate(monthly, folds=2, **quick)
    folds = assessment.cross_validate(monthly, folds=2, blocks=6, **quick).pointwise.loc[
        "a", "fold"
    ]
    assert np.count_nonzero(np.diff(folds)) == 5
    with pytest.raises(ValueError, match="from 2 to 9"):
        assessment.cross_validate(monthly, by="area", folds=10)
    with pytest.raises(ValueError, match="different rows"):
        assessment.cross_validate({"short": monthly, "long": build(crossbasis=lagged(5))})
