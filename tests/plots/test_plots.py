import io
from functools import partial

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import envepi
from envepi import bases, effects, models, plots
from envepi.plots import style

SURFACES = [
    plots.exposure_response,
    plots.lag_response,
    plots.surface,
    partial(plots.surface, kind="3d"),
    plots.exceedance,
]


@pytest.fixture(autouse=True)
def _close():
    yield
    plt.close("all")


def words(ax):
    """All the text of the rendered figure."""
    ax.figure.savefig(io.BytesIO(), dpi=40)
    return " | ".join(text.get_text() for text in ax.figure.findobj(plt.Text))


def test_the_curve_and_band_are_the_summary(fit):
    at = [15, 18, 22, 26]
    table = envepi.summarize(effects.relative_risk(fit, at=at, reference=18))
    _, ax = plt.subplots()
    assert plots.exposure_response(fit, at=at, reference=18, ax=ax) is ax
    assert_allclose(ax.lines[0].get_ydata(), table["median"])
    band = ax.collections[0].get_paths()[0].vertices
    assert_allclose(np.unique(band[:, 1]), np.unique(table[["lower", "upper"]]))
    assert ax.get_yscale() == "log"
    assert "reference 18" in words(ax)
    assert "$" not in words(ax)


def test_lag_curves_and_exceedance(fit):
    rr = effects.relative_risk(fit, at=26, reference=18, cumulative=True)
    ax = plots.lag_response(fit, at=26, reference=18, cumulative=True)
    assert_allclose(ax.lines[0].get_ydata(), envepi.summarize(rr)["median"])
    assert ax.get_xlabel() == "Lag (days)"
    known = effects.exceedance(effects.relative_risk(fit, at=[16, 19], reference=18)).values
    ax = plots.exceedance(fit, at=[16, 18, 19], reference=18)
    assert_allclose(ax.lines[0].get_ydata(), [known[0], np.nan, known[1]])


def test_colours_are_centred_on_no_effect(fit):
    assert plots.surface(fit).collections[0].norm(1.0) == pytest.approx(0.5)


@pytest.mark.parametrize("plot", SURFACES)
def test_the_default_reference_is_shown(fit, city, plot):
    shown = words(plot(fit))
    assert f"{city.panel.frame['tmean'].median():.1f} (median)" in shown
    assert "NOT CONVERGED" not in shown


@pytest.mark.parametrize("plot", [*SURFACES, plots.area_map])
def test_unconverged_is_written_on_the_figure(unconverged, plot):
    with pytest.warns(envepi.ConvergenceWarning):
        assert "NOT CONVERGED" in words(plot(unconverged))


def test_differences_and_awkward_names(city):
    name = r"cost $\nonsense$"
    panel = city.panel.assign(**{name: city.panel.frame["tmean"]})
    basis = bases.CrossBasis(name, 2, lag_basis=bases.integer())
    model = models.dlnm(panel, "deaths ~ 1", basis, family="gaussian")
    fit = envepi.fit(model, seed=1, draws=200, progressbar=False)
    for plot in SURFACES:
        ax = plot(fit)
        assert "nonsense" in words(ax)
        assert "Relative risk" not in words(ax)
        assert ax.get_yscale() == "linear"


def test_maps_match_by_label(city):
    values = pd.Series([1.0, 0.0], index=["A07", "A02"])
    ax = plots.area_map(city.panel, values, cmap="gray")
    filled, shapes = ax.collections[0], city.panel.geography.shapes
    for area, shade in zip(("A02", "A07"), (0, 1), strict=True):
        point = shapes[area].representative_point().coords[0]
        (k,) = [k for k, path in enumerate(filled.get_paths()) if path.contains_point(point)]
        assert_allclose(filled.get_facecolors()[k][:3], shade)


def test_map_errors(fit, city):
    with pytest.raises(ValueError, match="no areas 'B'"):
        plots.area_map(fit, pd.Series({"B": 1.0}))
    with pytest.raises(TypeError, match="labelled"):
        plots.area_map(fit, np.ones(12))
    with pytest.raises(ValueError, match="dimension 'area'"):
        plots.area_map(fit, effects.relative_risk(fit))
    with pytest.raises(ValueError, match="shapes"):
        plots.area_map(envepi.Panel(city.panel.frame, time="date", area="area"), city.area_effect)


@pytest.mark.parametrize("plot", SURFACES)
def test_a_varying_surface_is_pooled_unless_an_area_is_named(varying, plot):
    assert "pooled" in words(plot(varying))
    shown = words(plot(varying, area="A03", reference_percentile=30))
    assert "Area A03" in shown
    assert "(percentile 30)" in shown
    assert "minimum risk" in words(plot(varying, area="A03", reference="minimum"))


def test_maps_of_risk_and_exceedance(varying):
    rr = effects.relative_risk(varying, percentiles=99, reference_percentile=30)
    ax = plots.risk_map(varying, reference_percentile=30, limits=(0.25, 4), cmap="gray")
    shades = 0.5 + np.log(envepi.summarize(rr)["median"]) / np.log(16)
    assert_allclose(ax.collections[0].get_facecolors()[:, 0], shades, atol=0.005)
    assert "percentile 99\nvs each area's percentile 30" in words(ax)
    ax = plots.exceedance_map(varying, reference_percentile=30, threshold=1.5, cmap="gray")
    shades = (rr > 1.5).mean(("chain", "draw", "percentile"))
    assert_allclose(ax.collections[0].get_facecolors()[:, 0], shades, atol=0.005)
    with pytest.raises(ValueError, match="one exposure"):
        plots.risk_map(varying, at=[28, 30])


def test_curves_side_by_side(varying, independent):
    fits, areas = {"independent": independent, "spatial": varying}, ["A04", "A01"]
    for ax, area in zip(plots.area_curves(fits, areas, reference=25), areas, strict=True):
        curves = [line for line in ax.lines if len(line.get_xdata()) > 2]
        for line, fit in zip(curves, fits.values(), strict=True):
            rr = effects.relative_risk(fit, at=line.get_xdata(), reference=25, areas=area)
            assert_allclose(line.get_ydata(), envepi.summarize(rr)["median"])
        assert area in ax.get_title()
    assert plots.area_curves(fits, "A04", overlay=False).shape == (2, 1)


def test_a_temperatures_curve_is_blue_then_red_with_its_minimum_marked(fit, city):
    ax = plots.exposure_response(fit, reference=18.123456, percentile_axis=True)
    whole, hot = ax.lines[:2]
    assert (whole.get_color(), hot.get_color()) == (style.COLD, style.HEAT)
    assert hot.get_xdata()[[0, -1]].tolist() == [18.123456, whole.get_xdata()[-1]]
    assert "reference 18.1" in [text.get_text() for text in ax.texts]
    (dot,) = (own for own in ax.collections if own.get_gid() == "minimum")
    assert_allclose(dot.get_offsets()[0, 0], effects.minimum_risk(fit).median())

    (top,) = ax.child_axes
    ranks = [float(label.get_text()) for label in top.get_xticklabels()]
    assert {1, 50, 99} <= {*ranks}
    assert_allclose(top.get_xticks(), np.percentile(city.panel.frame["tmean"], ranks), atol=0.2)

    for options in ({"label": "one"}, {"color": "green"}, {"sides": False}):
        colours = {line.get_color() for line in plots.exposure_response(fit, **options).lines}
        assert style.HEAT not in colours


def test_many_areas_lay_themselves_out_in_rows(fit, city):
    axes = plots.area_curves(fit, reference=18)
    assert [ax.get_title() for ax in axes] == [*map(str, city.panel.areas)]
    rows, columns = axes[0].get_gridspec().get_geometry()
    assert 1 < rows <= columns < 2 * rows + 1
    assert len({ax.get_ylim() for ax in axes}) == 1
    assert "reference 18 dashed" in axes[0].figure.get_supxlabel()


def test_a_forest_of_draws_shows_their_summary(fit):
    draws = effects.relative_risk(fit, at=[12, 26], reference=18, pooled=False)
    ax = plots.forest(draws, prob=0.9)
    table = envepi.summarize(draws, prob=0.9).xs(26, level="exposure")
    assert [label.get_text() for label in ax.get_yticklabels()] == [*map(str, table.index)]
    assert_allclose(np.array(ax.collections[2].get_segments())[..., 0], table[["lower", "upper"]])
    assert (ax.get_xscale(), ax.get_xlabel()) == ("log", "Relative risk (90% CrI)")
    assert plots.forest(fit.idata["posterior"]["intercept"]).get_xscale() == "linear"
