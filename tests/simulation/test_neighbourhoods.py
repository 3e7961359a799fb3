import numpy as np
import pytest
from numpy.testing import assert_allclose

import support
from envepi import bases, datasets, simulation


@pytest.fixture(scope="module")
def town():
    return simulation.neighbourhoods(seed=1)


def test_it_is_the_size_of_the_paper(town):
    frame = town.panel.frame.dropna()
    deaths = frame.groupby("area")["deaths"].sum()
    assert (len(deaths), frame["date"].nunique()) == (73, 1220)
    assert deaths.sum() == pytest.approx(40_000, abs=600)
    assert 8 < deaths.min() < 30
    assert 1300 < deaths.max() < 1550


def test_the_risk_follows_the_map_and_deprivation(town):
    heat = town.log_rr(percentiles=99, reference_percentile=30).values[:, 0]
    assert_allclose(np.exp([heat.min(), heat.max()]), [1.1, 2])
    one, other = town.panel.geography.adjacency.nonzero()
    assert np.corrcoef(heat[one], heat[other])[0, 1] > 0.5
    assert np.corrcoef(heat, town.panel.frame.groupby("area")["deprivation"].first())[0, 1] > 0.2


def test_the_stated_truth_made_the_counts(town):
    """What the truth leaves of the mean is a level for the area times a series shared by all."""
    rest = []
    for area in town.panel.areas[:3]:
        rows = (town.panel.frame["area"] == area).to_numpy()
        by_lag = town.log_rr(town.panel.frame["tmax"][rows][:40], 25, "all").sel(area=area).values
        eta = [sum(by_lag[t - lag, lag] for lag in range(9)) for t in range(8, 40)]
        rest.append(np.diff(np.log(town.expected[rows][8:40]) - eta))
    assert_allclose(rest[1:], [rest[0]] * 2, atol=1e-10)


def test_the_papers_bases_can_follow_the_truth(town):
    heat = bases.CrossBasis(
        "tmax",
        8,
        exposure_basis=bases.ns(percentiles=[50, 90]),
        lag_basis=bases.ns(knots=bases.log_knots(8, 2)),
    )
    history, tmax = town.panel.history("tmax", range(9)), town.panel.numeric("tmax")
    truth = town.log_rr(percentiles=99).values[:, 0]
    for k, surface in enumerate(town.surfaces.values()):
        rows = town.panel.area_index == k
        basis, x = heat.fit(tmax[rows]), history[rows & ~np.isnan(town.expected)]
        design = np.column_stack([np.ones(len(x)), basis.matrix(x)])
        coef = np.linalg.lstsq(design, surface(x, range(9)).sum(axis=1))[0][1:]
        ends = basis.matrix(np.percentile(tmax[rows], [[99] * 9, [30] * 9])) @ coef
        assert ends[0] - ends[1] == pytest.approx(truth[k], abs=0.01)


def test_a_graph_serves_as_the_map_and_the_seed_repeats():
    one, other = (
        simulation.neighbourhoods(seed=2, geography=support.adjacency(), summers=1) for _ in "12"
    )
    assert one.panel.frame.equals(other.panel.frame)
    truth = one.log_rr(percentiles=[30, 99], lag=[0, 1])
    assert truth.dims == ("area", "percentile", "lag")
    assert truth["exposure"].dims == ("area", "percentile")
    assert truth["area"].values.tolist() == support.AREAS


def test_on_barcelona(public_data):
    town = simulation.neighbourhoods(seed=1, geography=datasets.barcelona(), summers=1)
    assert town.panel.areas[-1] == "73"
    assert np.nansum(town.expected) == pytest.approx(40_000)


@pytest.mark.parametrize(
    "options", [{"areas": 1}, {"deaths": 0}, {"areas": 9, "geography": support.adjacency()}]
)
def test_bad_arguments(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        simulation.neighbourhoods(**options)
