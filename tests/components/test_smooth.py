"""The penalised spline, against a plainly written one and a known curve. Data are simulated."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy.interpolate import CubicSpline

import envepi
from envepi import components
from envepi.core.spec import spec_of
from support import converged


def table(rows=400, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.gamma(4, 5, rows)
    return pd.DataFrame(
        {
            "area": np.repeat(["a", "b"], rows // 2),
            "day": np.tile(np.arange(rows // 2), 2),
            "x": x,
            "y": np.sin(x / 6) + rng.normal(0, 0.3, rows),
            "count": rng.poisson(50 * np.exp(0.4 * np.sin(x / 6))),
        }
    )


def build(frame, outcome="y", priors="default", x="x", **options):
    panel = envepi.Panel(frame, time="day", area="area")
    family = "gaussian" if outcome == "y" else "poisson"
    data = components.observations(panel, f"{outcome} ~ 1", family=family)
    with pm.Model() as model:
        eta = components.covariates(data, priors=priors)
        eta += components.smooth_term(data, x, priors=priors, **options)
        components.likelihood(data, eta, priors=priors)
    return model


def departure(model):
    return spec_of(model).terms["s.x.curve"].design.matrix()


def test_the_prior_is_the_curvature_penalty_with_the_line_taken_out():
    frame = table()
    model = build(frame, df=7)
    knots = np.array(model.coords["s.x.knot"])
    splines = CubicSpline(knots, np.eye(8), bc_type="natural")
    fine = np.linspace(knots[0], knots[-1], 200_001)
    curvature = splines(fine, nu=2)
    lines = np.vander(frame["x"], 2)
    columns = splines(frame["x"])
    columns -= lines @ np.linalg.lstsq(lines, columns)[0]
    plain = columns @ np.linalg.pinv(curvature.T @ curvature, rtol=1e-10) @ columns.T

    ours = departure(model) @ departure(model).T
    np.testing.assert_allclose(ours, plain / plain.diagonal().mean(), atol=1e-3)


def test_the_prior_depends_on_neither_units_nor_df():
    frame = table()
    usual = departure(build(frame))
    rescaled = departure(build(frame.assign(x=1e4 * frame["x"] + 1e6)))
    np.testing.assert_allclose(rescaled, usual, atol=1e-7)
    finer = departure(build(frame, df=30))
    difference = np.linalg.norm(finer @ finer.T - usual @ usual.T)
    assert difference < 0.05 * np.linalg.norm(usual @ usual.T)


def test_a_known_curve_is_recovered():
    frame = table(2000)
    fit = converged(build(frame, "count", df=15), "laplace", draws=400)
    heights = fit.idata["posterior"]["s.x.effect"][0]
    curves = CubicSpline(heights["s.x.knot"], heights.T, bc_type="natural")(frame["x"])
    truth = 0.4 * np.sin(frame["x"].to_numpy() / 6)

    np.testing.assert_allclose(curves.mean(axis=0), 0, atol=1e-10)
    # Sixteen coefficients from 100,000 events would err by about 0.013 without any penalty.
    assert np.std(curves.mean(axis=1) - truth) < 0.025
    assert np.std(curves, axis=1).mean() < 0.015


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"x": lambda f: f["x"].mask(f["day"] == 3)}, {}, "'x' is missing for"),
        ({"x": lambda f: f["day"] % 2}, {}, "at least 3 distinct values"),
        ({}, {"df": 1}, "df"),
        ({}, {"x": "y"}, "is the outcome"),
        ({}, {"by": "x"}, "its own by="),
        ({}, {"by": "area", "priors": {"s.x.linear": 0.1}}, "must be a Normal with mean zero"),
    ],
)
def test_bad_input_is_refused(change, options, message):
    with pytest.raises(ValueError, match=message):
        build(table().assign(**change), **options)
