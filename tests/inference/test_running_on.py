"""Chains run for longer until their verdict passes, and that verdict allows for chance."""

from dataclasses import dataclass, field

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from scipy import signal

import envepi
import support
from envepi import core


def autoregression(rng, correlation, length, elements):
    """Four stationary chains of standard normals."""
    noise = rng.normal(size=(4, length + 500, elements)) * np.sqrt(1 - correlation**2)
    return signal.lfilter([1], [1, -correlation], noise, axis=1)[:, 500:]


def judged(draws):
    posterior = xr.Dataset({"x": (("chain", "draw", "element"), draws)})
    return core.judge_chains(xr.DataTree.from_dict({"posterior": posterior}), ["x"])


@pytest.fixture(scope="module")
def mixed():
    return autoregression(np.random.default_rng(0), 0.3, 500, 3000)


def test_one_large_rhat_among_thousands_is_no_failure(mixed):
    verdict = judged(mixed)
    assert verdict.figures["max_rhat"] > 1.01
    assert verdict.converged


@pytest.mark.parametrize("fault", ["frozen", "shifted", "narrow", "all a little"])
def test_a_stuck_chain_among_thousands_is_caught(mixed, fault):
    draws = mixed.copy()
    if fault == "frozen":
        draws[2, :, 1234] = 0.1
    elif fault == "shifted":
        draws[2, :, 1234] += 0.7
    elif fault == "narrow":
        draws[2, :, 1234] *= 0.5
    else:
        draws[2] += 0.3
    assert "The chains disagree about x" in judged(draws).problems[0]


def test_a_few_parameters_keep_the_usual_limit():
    draws = np.tile(np.random.default_rng(0).normal(size=(1, 500, 3)), (4, 2, 1))
    draws[0, :, 0] += 0.34
    verdict = judged(draws)
    assert 1.01 < verdict.figures["max_rhat"] < 1.0135
    assert "above 1.01)" in verdict.problems[0]


@dataclass(frozen=True)
class Reluctant:
    """Its chains lie apart unless they have at least ``needed`` draws."""

    needed: int
    asked: list = field(default_factory=list)
    methods = ("reluctant",)

    def refusal(self, model, method):
        return None

    def sample(self, model, method, *, draws, seed, progress):
        self.asked.append(draws)
        x = np.random.default_rng(seed).normal(size=(4, draws or 500))
        x[0] += 2 * (x.shape[1] < self.needed)
        idata = xr.DataTree.from_dict({"posterior": core.labelled(model, {"x": x})})
        return idata, core.judge_chains(idata, ["x"], method)


@pytest.mark.parametrize(
    ("needed", "draws", "asked", "converged"),
    [
        (0, None, [None], True),
        (2000, None, [None, 2000], True),
        (10**6, None, [None, 2000, 4000], False),
        (2000, 600, [600], False),
    ],
)
def test_a_sampler_runs_on_within_its_budget_unless_draws_are_given(
    needed, draws, asked, converged
):
    engine = Reluctant(needed)
    with pm.Model() as model:
        pm.Normal("x")
        core.add_engine(engine)
    with support.heard() as said:
        verdict = envepi.fit(model, draws=draws, seed=1, progressbar=False).diagnostics

    assert engine.asked == asked
    assert (verdict.converged, len(said)) == (converged, int(not converged))
    assert sum("had not mixed" in note for note in verdict.notes) == len(asked) - 1
