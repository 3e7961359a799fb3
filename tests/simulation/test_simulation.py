import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

import envepi
from envepi import simulation


def test_published_surfaces_equal_their_formulas():
    assert simulation.plane.log_rr(7).item() == pytest.approx(41 * 0.002 * 5)
    g = np.poly1d([-0.0006265, 0.0153671, -0.0982663, 0.1406585, 0.2118881])
    assert simulation.temp(9, 2) == pytest.approx(0.1 * (g(9) - g(5)) / np.e)
    assert simulation.temp(1, 6) == pytest.approx(1.2 * (g(1) - g(5)) * norm.pdf(6, 8, 5))
    h = norm.pdf([1, 5, 8], 1.5, 2) + 1.5 * norm.pdf([1, 5, 8], 7.5, 1)
    weights = [15 * norm.pdf(20, 8, 10), 1, 5 * (norm.pdf(20, 4, 6) + norm.pdf(20, 25, 4))]
    assert_allclose(simulation.complex([1, 5, 8], 20), 0.1 * (h - h[1]) * weights)
    with pytest.raises(ValueError, match="standardize"):
        simulation.temp(25, 0)


def test_heat_is_j_shaped():
    assert_allclose(simulation.heat.log_rr([8, 18, 28]), [0.15, 0, 0.4])
    assert simulation.heat.log_rr(28, 8, "all").sum() == pytest.approx(0.25)
    assert simulation.heat.log_rr(28, lag=8).item() == 0


def test_the_seed_repeats_a_city():
    a, b, c = (simulation.city(seed=s, areas=5, summers=1).panel.frame for s in (1, 1, 2))
    assert a.equals(b)
    assert not a.equals(c)


@pytest.mark.parametrize("areas", [1, 2, 3, 120])
def test_the_map_is_one_piece(areas):
    geography = simulation.city(seed=areas, areas=areas, summers=1, days=10).panel.geography
    shapes = geography.shapes
    assert (len(geography), geography.components.max()) == (areas, 0)
    assert shapes.crs.is_projected
    assert shapes.area.sum() == pytest.approx(shapes.union_all().area)


@pytest.mark.parametrize("surface", ["heat", "complex"])
def test_deaths_follow_the_stated_model(surface):
    city = simulation.city(seed=1, areas=6, summers=2, deaths_per_day=20, surface=surface)
    frame = city.panel.frame
    lagged = frame.groupby(["area", frame["date"].dt.year])[city.exposure]
    eta = sum(city.surface(lagged.shift(lag), lag) for lag in city.surface.lags)
    eta += (
        city.area_effect[frame["area"]].values + city.weekday_effect[frame["date"].dt.day_of_week]
    )
    mean = (20 * frame["population"] / frame["population"].mean() * np.exp(eta)).dropna()
    assert_allclose(city.expected[mean.index], mean)
    residual = (frame["deaths"] - city.expected) / np.sqrt(city.expected)
    assert_allclose([residual.mean(), residual.std()], [0, 1], atol=0.08)


def test_counts_lag_by_the_calendar():
    frame = pd.DataFrame({"day": [0, 1, 2, 4, 5], "x": [1.0, 2, 3, 4, 5]})
    surface = simulation.TrueSurface(lambda x, lag: 0.1 * x * lag, 1, 0)
    panel = simulation.counts(envepi.Panel(frame, time="day"), "x", surface, baseline=1e9, seed=1)
    known = 1e9 * np.exp([np.nan, 0.1, 0.2, np.nan, 0.4])
    assert_allclose(panel.frame["deaths"], known, rtol=1e-3)


def test_leroux_has_its_covariance():
    geography = simulation.city(seed=1, areas=5, summers=1, days=5).panel.geography
    rng, w = np.random.default_rng(1), geography.adjacency.toarray()
    draws = [simulation.leroux(geography, variance=2, rho=0.6, seed=rng) for _ in range(4000)]
    known = 2 * np.linalg.inv(0.6 * (np.diag(w.sum(1)) - w) + 0.4 * np.eye(5))
    assert_allclose(np.cov(np.transpose(draws)), known, atol=0.12)
