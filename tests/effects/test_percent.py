"""The percent change and its figures, from draws that are made up here."""

import tracemalloc

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr

import envepi
import support
from envepi import Geography, Panel, components, effects, models, plots
from envepi.core.slope import Piece, Slope
from envepi.core.spec import spec_of
from envepi.effects import percent

BY = [("time", "area"), ["area", "time"], "time", "area", None]


def made_up(panel, design=None, draws=30, family="poisson", problems=()):
    """A fit whose slope has a global, a time and an area part, and that slope at every draw."""
    times = pd.date_range(*panel.frame["date"].agg(["min", "max"]))
    coords = {"chain": [0, 1], "draw": range(draws), "time": times, "area": list(panel.areas)}
    coords["column"] = [0, 1]
    parts = {"global": (), "time": ("time",), "area": ("area",), "own": ("area", "column")}
    rng, posterior = np.random.default_rng(1), xr.Dataset(coords=coords)
    for name, own in parts.items():
        dims = ("chain", "draw", *own)
        posterior[f"slope.{name}"] = dims, rng.normal(0, 0.01, [len(coords[d]) for d in dims])
    pieces = [Piece(f"slope.{name}") for name in ("global", "time", "area")]
    slope = sum(posterior[piece.variable] for piece in pieces)
    if design is not None:
        pieces.append(Piece("slope.own", design))
        slope += np.einsum("cdak,tak->cdta", posterior["slope.own"], design)
    with pm.Model() as model:
        spec_of().data = components.observations(panel, **support.arguments(family))
        spec_of().slope = Slope("temp", times, panel.areas, tuple(pieces))
    idata = xr.DataTree.from_dict({"posterior": posterior})
    return envepi.Fit(model, idata, envepi.Diagnostics("nuts", problems, (), {}), 1), slope


def averaged(slope, by):
    return slope.mean([dim for dim in ("time", "area") if dim not in (by or ())])


@pytest.mark.parametrize("by", BY)
@pytest.mark.parametrize("holes", [False, True])
def test_the_slope_is_averaged_and_then_exponentiated(by, holes, monkeypatch):
    monkeypatch.setattr(percent, "_BLOCK", 1000)
    design = np.random.default_rng(0).normal(size=(12, 9, 2))
    if holes:
        design[3], design[5, 2, 0], design[:, 7] = np.nan, np.nan, np.nan
    fit, slope = made_up(support.panel(days=12), design)
    change = effects.percent_change(fit, per=25, by=by)
    xr.testing.assert_allclose(change, 100 * (np.exp(25 * averaged(slope, by)) - 1))
    table = envepi.summarize(change)
    flat = change.values.reshape(60, -1)
    np.testing.assert_allclose(table.iloc[:, :3].T, np.quantile(flat, [0.5, 0.025, 0.975], axis=0))
    positive = np.where(np.isnan(flat[0]), np.nan, (flat > 0).mean(axis=0))
    np.testing.assert_allclose(table["P(change > 0)"], positive)
    assert "P(change > 0)" not in envepi.summarize(change + 1)


def test_times_without_data_stay_out_of_averages_and_break_the_line():
    frame = support.frame(days=40)
    frame = frame[~frame["date"].between("2020-06-11", "2020-06-30")]
    fit, slope = made_up(support.panel(frame))
    seen = slope.sel(time=frame["date"].unique())
    for by in ("area", None):
        expected = 100 * np.expm1(10 * averaged(seen, by))
        xr.testing.assert_allclose(effects.percent_change(fit, by=by), expected)
    assert effects.percent_change(fit).sizes["time"] == 40
    heights = plots.percent_change(fit).lines[0].get_ydata()
    assert (len(heights), np.flatnonzero(np.isnan(heights)).tolist()) == (21, [10])
    plt.close()


def test_large_results_are_thinned_in_single_precision_and_never_copied(monkeypatch):
    fit, slope = made_up(support.panel(days=1000), draws=600)
    monkeypatch.setattr(percent, "_LARGEST_DOUBLE", 10**6)
    monkeypatch.setattr(percent, "_LARGEST_DEFAULT", 600 * 9000)
    tracemalloc.start()
    change = effects.percent_change(fit)
    table = envepi.summarize(change)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (change.dtype, change.attrs["thinned_from"]) == ("float32", 1200)
    assert peak < 1.6 * change.nbytes
    expected = 100 * np.expm1(10 * slope.isel(draw=slice(None, None, 2)))
    xr.testing.assert_allclose(change, expected, atol=1e-4)
    assert list(table) == ["median", "lower", "upper", "P(change > 0)"]
    assert effects.percent_change(fit, draws=6).draw.values.tolist() == [0, 200, 400]
    assert "thinned_from" not in effects.percent_change(fit, by="time").attrs


def test_bad_requests_are_refused():
    fit = made_up(support.panel(days=5))[0]
    for options in ({"by": "year"}, {"by": 3}, {"per": 0}, {"per": np.nan}, {"draws": 1}):
        with pytest.raises(ValueError, match=f"{next(iter(options))} must be"):
            effects.percent_change(fit, **options)
    with pytest.raises(ValueError, match="identity link"):
        effects.percent_change(made_up(support.panel(days=5), family="gaussian")[0])
    model = models.dlnm(support.panel(), "poisson ~ 1", support.PLAIN)
    with pytest.raises(ValueError, match=r"no slope.*relative_risk"):
        effects.percent_change(envepi.Fit(model, fit.idata, fit.diagnostics, 1))
    odds = made_up(support.panel(days=5), family="binomial")[0]
    assert effects.percent_change(odds).attrs["of"] == "odds"
    with pytest.raises(ValueError, match="another link"):
        plots.percent_change(fit, others={"odds": odds})


def test_the_time_course_shows_competitors_and_says_if_one_did_not_converge():
    fit, slope = made_up(support.panel(days=12))
    other = made_up(support.panel(days=8), problems=("Stuck.",))[0]
    with pytest.warns(envepi.ConvergenceWarning):
        ax = plots.percent_change(fit, others={"$other$": other}, per=5, label="ours")
    expected = (100 * np.expm1(5 * slope.mean("area"))).median(("chain", "draw"))
    np.testing.assert_allclose(ax.lines[0].get_ydata(), expected)
    assert len(ax.lines[1].get_ydata()) == 8
    assert [text.get_text() for text in ax.get_legend().texts] == ["ours", r"\$other\$"]
    assert "per 5 of temp" in ax.get_ylabel()
    assert "NOT CONVERGED" in ax.texts[0].get_text()
    plt.close()


def test_a_map_of_centres_has_a_dot_for_each_area():
    import geopandas as gpd

    labels = pd.Index(support.AREAS)
    centres = gpd.GeoSeries.from_xy(range(9), range(9), index=labels, crs=32632)
    geography = Geography(labels, support.adjacency().to_numpy(), centres)
    fit, slope = made_up(Panel(support.frame(5), time="date", area="area", geography=geography))
    dots = plots.percent_change_map(fit, limits=(-9, 9), cmap="viridis").collections[0]
    medians = (100 * np.expm1(10 * slope.mean("time"))).median(("chain", "draw")).values
    np.testing.assert_array_equal(dots.get_offsets()[:, 0], range(9))
    np.testing.assert_allclose(dots.get_facecolors(), plt.cm.viridis((medians + 9) / 18))
    plt.close()
