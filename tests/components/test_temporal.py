"""Priors over time, and over areas and time, against their dense forms."""

from functools import partial

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg, stats

import envepi
import support
from envepi import components
from envepi.core.walks import Walk

STEPS = np.array([0, 1, 2, 5, 6, 16])
SIGMA = 0.7


def panel(steps=STEPS):
    table = support.frame(days=steps[-1] + 1)
    return support.panel(table[(table["date"] - table["date"].min()).dt.days.isin(steps)])


def walk_covariance(steps):
    """A walk over every day, seen at some of them and centred there."""
    centre = np.eye(len(steps)) - 1 / len(steps)
    return centre @ np.minimum.outer(steps, steps) @ centre


def check(model, name, covariance, **fixed):
    """The density, the draws and the sampler's coordinates are all those of one normal."""
    normal = stats.multivariate_normal(cov=covariance, allow_singular=True, seed=1)
    shape = model[name].type.shape
    model = pm.do(model, fixed) if fixed else model
    variable, logp = model[name], support.natural_logp(model)
    for x in normal.rvs(2):
        assert logp({name: x.reshape(shape)}) == pytest.approx(normal.logpdf(x), abs=1e-6)
    if (rank := np.linalg.matrix_rank(covariance, 1e-9)) < len(covariance):
        assert logp({name: x.reshape(shape) + 0.1}) == -np.inf

    draws = pm.draw(variable, 1500, random_seed=1, mode="FAST_COMPILE").reshape(1500, -1)
    values, vectors = linalg.eigh(covariance)
    white = draws @ vectors[:, -rank:] / np.sqrt(values[-rank:])
    np.testing.assert_allclose(np.cov(white.T), np.eye(rank), atol=0.13)
    np.testing.assert_allclose(draws @ vectors[:, :-rank], 0, atol=1e-9)

    (value,) = model.value_vars
    outputs = [*model.replace_rvs_by_values([variable]), model.logp()]
    function = model.compile_fn(outputs, inputs=[value], point_fn=False, mode="FAST_COMPILE")
    units = np.eye(rank).reshape(rank, *value.type.shape)
    jacobian = np.array([function(z)[0].ravel() for z in units])
    x, transformed = function(units.sum(axis=0))
    volume = 0.5 * np.linalg.slogdet(jacobian @ jacobian.T)[1]
    assert transformed == pytest.approx(normal.logpdf(x.ravel()) + volume, abs=1e-6)


def test_a_walk_crosses_gaps_as_one_over_every_day_does():
    with pm.Model() as model:
        components.random_walk(panel(), priors={"temporal.sigma": SIGMA})
    check(model, "temporal.effect", SIGMA**2 * walk_covariance(STEPS))


def test_a_walk_of_second_order_is_its_curve_plus_a_line():
    with pm.Model() as model:
        priors = {"temporal.sigma": SIGMA, "temporal.trend": 3}
        effect = components.random_walk(panel(np.arange(7)), 2, priors=priors)
    second = np.diff(np.eye(7), 2, axis=0)
    check(model, "temporal.curve", SIGMA**2 * linalg.pinvh(second.T @ second))
    x = pm.draw(effect, random_seed=1, mode="FAST_COMPILE")
    np.testing.assert_allclose(np.polyfit(np.arange(-3, 4) / 6, x, 1), [3, 0], atol=1e-9)


def test_ar1_decays_by_the_calendar():
    data = components.observations(panel(), "poisson ~ 1")
    with pm.Model() as model:
        components.ar1(data, priors={"temporal.sigma": SIGMA, "temporal.rho": 0.8})
    check(model, "temporal.effect", SIGMA**2 * 0.8 ** np.abs(np.subtract.outer(STEPS, STEPS)))


@pytest.mark.parametrize("steps", [np.arange(5), STEPS], ids=["daily", "gaps"])
@pytest.mark.parametrize("kind", ["T1", "T2", "T3", "T4", "T5"])
def test_an_interaction_is_the_dense_constrained_form(kind, steps):
    w, areas, times = support.adjacency().to_numpy(), len(support.AREAS), len(steps)
    sigma = np.linspace(0.3, 1.1, areas) if kind == "T5" else np.full(areas, SIGMA)
    # The island counts as independent; everything else is D − W.
    icar = np.diag(np.maximum(w.sum(axis=1), 1)) - w
    differences = np.diff(np.eye(times), axis=0)
    walk = differences.T @ np.diag(1 / np.diff(steps)) @ differences
    space = (icar if kind in ("T3", "T4") else np.eye(areas)) / sigma**2
    precision = np.kron(space, np.eye(times) if kind in ("T1", "T3") else walk)
    data = components.observations(panel(steps), "poisson ~ 1")
    with pm.Model() as model:
        priors = {} if kind == "T5" else {"interaction.sigma": SIGMA}
        components.interaction(data, kind, priors=priors)
    fixed = {"interaction.sigma": sigma} if kind == "T5" else {}
    check(model, "interaction.effect", linalg.pinvh(precision), **fixed)


@settings(max_examples=30, derandomize=True, deadline=None)
@given(st.lists(st.integers(1, 40), min_size=2, max_size=12), st.booleans())
def test_a_walks_spectrum_and_spread_are_those_of_its_matrix(gaps, second):
    steps = np.arange(len(gaps) + 1) if second else np.cumsum([0, *gaps])
    walk = Walk.over(steps, 1 + second)
    (vectors, (values,)), matrix = walk.spectrum, walk.matrices[0].toarray()
    np.testing.assert_allclose(vectors * values @ vectors.T, matrix, atol=1e-9)
    assert walk.spread**2 == pytest.approx(np.trace(linalg.pinvh(matrix)) / len(steps))


def test_rows_find_their_times():
    table = support.frame(days=42)
    table.loc[table["date"] < "2020-06-03", "wind"] = np.nan
    data = components.observations(support.panel(table.drop(index=[5, 30])), "poisson ~ wind")
    assert (data.times[0], len(data.times)) == (pd.Timestamp("2020-06-03"), 40)
    assert list(data.times[data.time_index]) == list(data.panel.frame["date"][data.rows])


@pytest.mark.parametrize(
    "effect", [components.random_walk, partial(components.random_walk, order=2), components.ar1]
)
def test_laplace_fits_an_effect_over_time_and_refuses_it_on_other_rows(effect):
    table = support.frame(days=12)
    truth = 0.5 * np.sin(np.arange(12) / 2)
    table["poisson"] = np.random.default_rng(1).poisson(200 * np.exp(np.tile(truth, 9)))
    data = components.observations(support.panel(table), "poisson ~ 1")

    def model(index):
        with pm.Model() as model:
            components.likelihood(data, components.covariates(data) + effect(data)[index])
        return model

    draws = support.converged(model(data.time_index), "laplace").idata["posterior"]
    found = draws["temporal.effect"].mean(("chain", "draw"))
    # A day's log rate has a standard error of about 0.025.
    np.testing.assert_allclose(found - found.mean(), truth - truth.mean(), atol=0.1)
    with pytest.raises(ValueError, match=r"temporal\.(effect|curve).*method='nuts'"):
        envepi.fit(model(data.time_index[::-1]), "laplace")


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: components.random_walk(panel(), 2), "2 gap.*2020-06-03 to 2020-06-06"),
        (lambda: components.random_walk(panel(), 3), "1 or 2"),
        (lambda: components.ar1(panel(np.arange(2))), "at least 3 times"),
        (lambda: components.interaction(panel(), "T6"), "T1, T2"),
        (
            lambda: components.interaction(envepi.Panel(support.frame(), time="date", area="area")),
            "needs a map",
        ),
    ],
)
def test_bad_requests_are_refused(build, message):
    with pm.Model(), pytest.raises(ValueError, match=message):
        build()
