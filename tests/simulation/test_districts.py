"""The simulated districts, against the paper's equations and the authors' example."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from envepi import DataWarning, simulation


def grid(panel, column):
    return panel.numeric(column).reshape(len(panel.areas), -1)


def figures(panel):
    x, local = grid(panel, "pm25"), grid(panel, "pm25") - grid(panel, "pm25_trend")
    within = x - x.mean(axis=0) - x.mean(axis=1, keepdims=True)
    return {
        "deaths": grid(panel, "deaths").mean(),
        "mean": x.mean(),
        "spread": x.std(),
        "between areas": x.mean(axis=1).std(),
        "within": within.std(),
        "local": local.std(),
        "local and shared": local.mean(axis=0).std(),
    }


def test_a_replicate_on_lombardy_resembles_the_example(lombardy, reference):
    sizes = lombardy.frame.groupby("area")["expected"].first()
    made = simulation.districts(geography=lombardy.geography, expected=sizes, seed=1)
    same = ["area", "time", "expected"]
    assert list(made.panel.frame) == list(lombardy.frame)
    pd.testing.assert_frame_equal(made.panel.frame[same], lombardy.frame[same])
    assert figures(made.panel) == pytest.approx(figures(lombardy), rel=0.12)
    truth = reference("lombardy_true_slope")
    by_day = truth["global"] + np.array(truth["by_day"])
    np.testing.assert_allclose(made.slope.mean("area"), by_day, atol=1e-5)
    assert np.corrcoef(made.slope.mean("time"), truth["by_area"])[0, 1] > 0.95


@pytest.mark.parametrize(
    ("scenario", "exposure", "confounder", "options"),
    [
        ("S1", (0.2, 0.2), (0.98, 0.98), {}),
        ("S1", (0.2, 0.2), (0.98, 0.98), {"correlation": 0}),
        ("s2", (0.2, 0.98), (0.98, 0.2), {}),
        ("S3", (0.98, 0.2), (0.2, 0.98), {}),
    ],
)
def test_the_appendixs_process_has_its_innovations(scenario, exposure, confounder, options):
    made = simulation.districts(scenario, process="appendix", areas=8, days=6000, seed=2, **options)
    w, white = made.panel.geography.adjacency.toarray(), []
    for values, (space, time), variance in [
        (grid(made.panel, "pm25") / 1000, exposure, 4e-4),
        (made.confounder.values.T, confounder, 1e-3),
    ]:
        shocks = values[:, 1:] - time * values[:, :-1]
        # What is left of the mean is smooth, and the same in every area.
        t = np.linspace(-1, 1, shocks.shape[1])
        shocks -= np.polynomial.Chebyshev.fit(t, shocks.mean(axis=0), 10)(t)
        spectrum, vectors = np.linalg.eigh((np.diag(w.sum(axis=1)) - space * w) / variance)
        white.append(vectors * np.sqrt(spectrum) @ vectors.T @ shocks)
    correlation = options.get("correlation", 0.5)
    expected = np.kron([[1, correlation], [correlation, 1]], np.eye(8))
    np.testing.assert_allclose(np.cov(np.vstack(white)), expected, atol=0.06)


@pytest.mark.parametrize("study", [1, 2])
def test_the_counts_follow_the_stated_truth(study):
    made = simulation.districts(study=study, areas=12, days=300, expected=1e6, seed=3)
    x, trend, slope = grid(made.panel, "pm25"), grid(made.panel, "pm25_trend"), made.slope.values.T
    effect = slope * x if study == 1 else -0.08 + 0.02 * x - 8e-5 * x**2 + 5e-8 * x**3
    noise = np.log(grid(made.panel, "deaths") / 1e6) - 1.5 - effect - made.confounder.values.T
    assert (noise.mean(), noise.std()) == pytest.approx((0, 0.001**0.5), abs=0.0015)
    if study == 2:
        np.testing.assert_allclose(slope, 0.02 - 1.6e-4 * trend + 1.5e-7 * trend**2)


def test_the_true_percent_change_averages_the_slope_first():
    made = simulation.districts(areas=5, days=40, seed=1)
    assert made.percent_change().dims == ("time", "area")
    assert made.percent_change(by=None).item() == pytest.approx(100 * (np.exp(0.05) - 1))
    by_time = 100 * (np.exp(2 * made.slope.mean("area")) - 1)
    xr.testing.assert_allclose(made.percent_change(per=2, by="time"), by_time)
    again = simulation.districts(areas=5, days=40, seed=1)
    pd.testing.assert_frame_equal(made.panel.frame, again.panel.frame)


def test_a_graph_with_an_island_serves_and_sizes_go_by_label():
    sizes, edges = pd.Series([4.0, 3, 2, 1], list("dcba")), ["ab", "bc", "dd"]
    with pytest.warns(DataWarning, match="Laplacian"):
        made = simulation.districts(geography=map(tuple, edges), expected=sizes, days=20, seed=1)
    assert grid(made.panel, "expected")[:, 0].tolist() == [1, 2, 3, 4]
    assert np.isfinite(made.slope).all()


@pytest.mark.parametrize(
    "options",
    [{"scenario": "S4"}, {"study": 3}, {"process": "other"}, {"days": 2}, {"expected": -1.0}],
)
def test_bad_input_is_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        simulation.districts(areas=4, **options)
