"""Which fits share their random numbers, and running again after divergences."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr

import envepi
import support
from envepi import bases, effects, models
from envepi.core.measures import generator

HEAT = bases.CrossBasis("temp", 1, exposure_basis=bases.threshold(knots=[20]))


def fitted(table, method="laplace", formula="deaths ~ 1", **options):
    model = models.dlnm(envepi.Panel(table, time="date"), formula, HEAT, **options)
    return support.converged(model, method)


def log_risk(fit):
    return np.log(effects.relative_risk(fit, at=25, reference=15)).to_numpy().ravel()


@pytest.mark.parametrize("method", ["laplace", "nuts"])
def test_a_contrast_of_two_periods_has_the_variance_of_both(method):
    table = support.towns()
    early = (table["date"] < "2012").to_numpy()
    first, second = (fitted(table, method, subset=rows) for rows in (early, ~early))
    one, other = log_risk(first)[:2000], log_risk(second)[:2000]
    assert np.var(one - other) == pytest.approx(one.var() + other.var(), rel=0.2)
    for seed in (None, 5):
        assert generator(first, seed).random() != generator(second, seed).random()


def test_matched_sets_whose_outcomes_are_fixed_by_design_are_told_apart():
    def study(seed):
        table = pd.DataFrame({"set": np.repeat(range(150), 4), "day": np.tile(range(4), 150)})
        table["temp"] = np.random.default_rng(seed).normal(20, 4, 600)
        panel = envepi.Panel(table.assign(case=1 * (table["day"] == 0)), time="day", area="set")
        options = {"design": "case_crossover", "strata": "set"}
        model = models.dlnm(panel, "case ~ 1", bases.CrossBasis("temp", 0), **options)
        return log_risk(support.converged(model))

    assert abs(np.corrcoef(study(1), study(2))[0, 1]) < 0.1


def test_shuffled_rows_and_other_names_give_the_same_draws():
    table = support.towns()
    shuffled = table.sample(frac=1, random_state=0).rename(columns={"deaths": "died"})
    np.testing.assert_array_equal(
        log_risk(fitted(table)), log_risk(fitted(shuffled, formula="died ~ 1"))
    )


def test_refits_of_one_outcome_share_their_random_numbers():
    table = support.towns()
    prior = {"intercept": envepi.priors.Prior("Normal", mu=0, sigma=5)}
    assert np.corrcoef(log_risk(fitted(table)), log_risk(fitted(table, priors=prior)))[0, 1] > 0.99


def test_a_saved_fit_keeps_its_stream(tmp_path):
    fit = fitted(support.towns(days=400))
    loaded = envepi.load(fit.save(tmp_path / "fit.nc"))
    assert generator(loaded, None).random() == generator(fit, None).random()
    # A fit from before the data had a part in the stream.
    del loaded.idata.attrs["data_key"]
    alone = np.random.default_rng(np.random.SeedSequence(1, spawn_key=(2**31 + 1,)))
    assert generator(loaded, None).random() == alone.random()
    assert generator(loaded, 7).random() == np.random.default_rng(7).random()


def test_the_sampler_starts_again_with_smaller_steps_after_divergences():
    model = models.lps_dlnm(
        support.panel(seed=1), "poisson ~ wind", support.SMOOTH, spatial=None, priors="original"
    )
    # At so low a target, the draws that diverge are several times too many.
    options = {"target_accept": 0.3, "max_step_size": 1.5, "draws": 1000, "chains": 2}
    fit = support.converged(model, "nuts", **options)
    assert any("started again with smaller steps" in note for note in fit.diagnostics.notes)
    assert fit.idata["sample_stats"]["mean_tree_accept"].mean() > 0.9
    assert fit.options["target_accept"] == 0.3


def test_it_gives_up_after_two_more_runs(monkeypatch):
    targets = []

    def diverging(engine, model, method, target_accept=None, **_):
        targets.append(target_accept)
        x = np.random.default_rng(0).normal(size=(4, 500))
        groups = {"posterior": {"x": x}, "sample_stats": {"diverging": x > 2}}
        idata = xr.DataTree.from_dict(
            {
                group: xr.Dataset({k: (("chain", "draw"), v) for k, v in values.items()})
                for group, values in groups.items()
            }
        )
        return idata, envepi.core.diagnostics.judge_chains(idata, ["x"])

    monkeypatch.setattr("envepi.inference.engines.GraphEngine.sample", diverging)
    with pm.Model() as model:
        pm.Normal("x")
    with pytest.warns(envepi.ConvergenceWarning, match="diverged"):
        envepi.fit(model, seed=1, progressbar=False)
    assert targets == [None, 0.98, 0.997]
