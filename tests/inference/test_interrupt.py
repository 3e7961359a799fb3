"""Ctrl-C, as a real signal that is sent once the sampler has got to a chosen point."""

import os
import signal
from contextlib import nullcontext

import numpy as np
import pytest
import xarray as xr

import envepi
import support
from envepi import ConvergenceWarning, EnvepiWarning, models
from envepi.core.diagnostics import judge_chains
from envepi.numerics.chains import keep_finished

pytestmark = pytest.mark.usefixtures("ctrl_c_raises")

ENDLESS = 1_000_000


@pytest.fixture(scope="module")
def model():
    return models.dlnm(support.panel(), "poisson ~ wind", support.PLAIN, expected="people")


def interrupting(when, tune=300):
    sent = []

    def callback(chains):
        if not sent and when([chain.finished_draws for chain in chains]):
            sent.append(True)
            os.kill(os.getpid(), signal.SIGINT)

    options = {"progress_callback": callback, "progress_rate": 10, "progressbar": False}
    return options | {"seed": 1, "tune": tune}


def test_chains_side_by_side_are_kept_and_saved(tmp_path):
    # Without an area effect the posterior is all but normal, so these draws always suffice.
    model = models.dlnm(support.panel(), "poisson ~ wind", support.PLAIN, spatial=None)
    options = interrupting(lambda done: min(done) > 2300)
    with pytest.warns(EnvepiWarning, match="interrupted: the fit has 2 of 2 chains"):
        fit = envepi.fit(model, draws=ENDLESS, chains=2, cores=2, **options)
    draws = fit.idata["posterior"]["temp.coef"]
    assert fit.interrupted
    assert fit.diagnostics.converged
    assert 2000 <= draws.sizes["draw"] < ENDLESS
    assert np.isfinite(draws).all()
    loaded = envepi.load(fit.save(tmp_path / "fit.nc"))
    assert loaded.interrupted
    assert "interrupted" in repr(loaded)
    xr.testing.assert_equal(loaded.idata, fit.idata)


def test_chains_not_started(model):
    options = interrupting(lambda done: max(done) > 400)
    with pytest.warns(ConvergenceWarning, match="interrupted: the fit has 1 of 4 chains"):
        fit = envepi.fit(model, draws=ENDLESS, cores=1, **options)
    assert fit.idata["posterior"].sizes["draw"] >= 100
    assert np.isfinite(fit.idata["posterior"]["intercept"]).all()


def test_warm_up_is_not_passed_off_as_draws(model):
    with pytest.raises(KeyboardInterrupt, match="no draws"):
        envepi.fit(model, cores=1, **interrupting(lambda done: max(done) > 20, tune=ENDLESS))


def test_fit_many_stops_and_keeps_the_draws(model, tmp_path):
    options = interrupting(lambda done: max(done) > 400) | {"draws": ENDLESS, "cores": 1}
    with pytest.raises(KeyboardInterrupt, match="draws of 'a' so far"):
        envepi.fit_many({"a": model, "b": model}, folder=tmp_path, workers=1, **options)
    (path,) = tmp_path.iterdir()
    with pytest.warns(ConvergenceWarning):
        assert envepi.load(path).interrupted


@pytest.mark.parametrize(
    ("lengths", "diverges", "shape", "converged"),
    [
        ([900, 1000, 950, 800], False, (4, 800), True),
        ([900, 1000, 950, 800], True, (4, 800), False),
        ([1000, 0, 1000, 1000], False, (3, 1000), False),
        ([1000, 1000, 30, 0], False, (2, 1000), False),
    ],
)
def test_unequal_chains_are_judged_on_what_is_left_out_too(lengths, diverges, shape, converged):
    x, dims = np.random.default_rng(0).normal(size=(4, 1000)), ("chain", "draw")
    x[np.arange(1000) >= np.array(lengths)[:, None]] = np.nan
    diverging = np.zeros(x.shape, dtype=bool)
    diverging[1, 990] = diverges
    groups = {
        "posterior": xr.Dataset({"x": (dims, x)}),
        "sample_stats": xr.Dataset({"logp": (dims, x), "diverging": (dims, diverging)}),
    }
    kept = keep_finished(xr.DataTree.from_dict(groups), np.array(lengths), 4, 2000)
    assert kept["posterior"]["x"].shape == shape
    assert np.isfinite(kept["posterior"]["x"]).all()
    assert kept.get("unfinished_posterior", kept["posterior"])["x"].count() == sum(lengths)
    with pytest.warns(EnvepiWarning, match="interrupted") if converged else nullcontext():
        assert judge_chains(kept, ["x"]).converged == converged
