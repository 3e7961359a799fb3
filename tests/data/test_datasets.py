import numpy as np
import pandas as pd
import pytest
import shapely
from libpysal.graph import Graph

from envepi import datasets
from envepi.common.messages import DataWarning
from envepi.data import Panel, as_geography


def test_london(london):
    frame = london.frame
    assert (len(frame), len(london.areas), frame.borough.nunique()) == (180_872, 983, 33)
    assert frame.deaths.sum() == (frame.deaths_0_74 + frame.deaths_75plus).sum() == 23_068
    assert frame.notna().all().all()
    summary = frame.tmean.agg(["min", "median", "max", "mean", "std"]).tolist()
    assert summary == pytest.approx([8.552, 18.273, 27.176, 18.572079, 3.024720], abs=1e-6)
    assert frame.tmean[:2].tolist() == [11.632, 14.761]


def test_londons_neighbours_are_those_of_libpysal(london):
    other = as_geography(Graph.build_contiguity(london.geography.shapes, rook=False))
    assert london.geography.adjacency.nnz == 2 * 2_816
    assert (london.geography.adjacency != other.adjacency).nnz == 0


def test_londons_raw_deaths_can_be_completed(london, public_data):
    raw = pd.read_csv(public_data / "london" / "lndmsoadeath.csv")
    raw = raw.assign(date=pd.to_datetime(raw[["Year", "Month", "Day"]]), msoa=raw["MSOA Code"])
    panel = Panel(raw[["msoa", "date", "0-74", "75+"]], time="date", area="msoa")
    with pytest.warns(DataWarning, match="never both zero"):
        panel.warn_if_zeros_omitted("75+")
    with pytest.warns(DataWarning, match="2006-09-01 to 2013-05-31"):
        completed = panel.complete(["0-74", "75+"])
    assert completed.frame["75+"].equals(london.frame.deaths_75plus)


def test_chicago(chicago):
    frame = chicago.frame
    assert (len(frame), str(chicago.step), chicago.area) == (5_114, "1 day", None)
    assert frame.loc[0, ["date", "death", "cvd"]].tolist() == [pd.Timestamp("1987-01-01"), 130, 65]
    assert (frame.dow.astype(str) == frame.date.dt.day_name()).all()
    assert frame.pm10.isna()[1]


def test_apulia(public_data):
    monitors = datasets.apulia()
    assert (len(monitors.sites), len(monitors.times), str(monitors.step)) == (51, 365, "1 day")
    assert monitors.times[0] == pd.Timestamp("2022-01-01")
    readings = [np.isfinite(monitors.matrix(x, log=True)).sum() for x in ("no2", "pm10", "pm25")]
    assert readings == [15_962, 13_245, 7_915]


def test_londons_boroughs_add_up_its_areas(london):
    panel, monitors = datasets.london_boroughs(cells=12, seed=1)
    areas = london.frame.assign(size=london.geography.shapes.area.to_numpy()[london.area_index])
    sums = areas.assign(heat=areas["tmean"] * areas["size"]).groupby(["borough", "date"])
    sums = sums[["deaths_75plus", "heat", "size"]].sum()
    np.testing.assert_array_equal(panel.frame["deaths_75plus"], sums["deaths_75plus"])
    np.testing.assert_allclose(panel.frame["tmean"], sums["heat"] / sums["size"], atol=0.03)
    assert not panel.geography.components.any()
    heat = monitors.matrix("tmean", panel)
    assert heat.shape == (184, 12)
    assert np.abs(heat.mean(axis=1) - panel.frame.groupby("date")["tmean"].mean()).max() < 1
    city = monitors.shapes(panel).union_all()
    assert city.area == pytest.approx(1_573, rel=0.01)
    assert shapely.contains_xy(city, *monitors.coordinates.T).all()


def test_lombardy_is_in_the_order_of_its_files_and_of_its_truth(lombardy, public_data, reference):
    frame, truth = lombardy.frame, reference("lombardy_true_slope")
    assert list(frame) == ["area", "time", "deaths", "expected", "pm25", "pm25_trend"]
    assert (len(frame), lombardy.areas.tolist()) == (117 * 600, list(range(1, 118)))
    folder, geography = public_data / "lombardy", lombardy.geography
    np.testing.assert_array_equal(geography.centroids(), pd.read_csv(folder / "centroids.csv"))
    neighbours = pd.read_csv(folder / "Wcont.csv", header=None)
    np.testing.assert_array_equal(geography.adjacency.toarray(), neighbours)
    # Within a day, the areas' rates follow the true slope times their exposure.
    slope = truth["global"] + np.add.outer(truth["by_area"], truth["by_day"])
    effect = slope * frame.pm25.to_numpy().reshape(117, 600)
    rate = np.log((frame.deaths + 0.5) / frame.expected).to_numpy().reshape(117, 600)
    assert np.polyfit((effect - effect.mean(0)).ravel(), rate.ravel(), 1)[0] == pytest.approx(
        1, abs=0.15
    )


def test_barcelona(public_data):
    city = datasets.barcelona()
    assert city.labels.tolist() == [f"{k:02d}" for k in range(1, 74)]
    assert city.shapes.area.sum() == pytest.approx(102e6, rel=0.01)
    assert not city.components.any()


def test_london_ages(public_data):
    panel = datasets.london_ages()
    assert panel.groups.tolist() == ["0-64", "65-74", "75-84", "85+"]
    days = panel.frame.set_index(["date", "age"])["deaths"]
    assert days["1990-01-02"].tolist() == [50, 67, 87, 53]
    assert len(panel) == 4 * (panel.step_index.max() + 1)


def test_glasgow(glasgow):
    frame, geography = glasgow.frame, glasgow.geography
    assert list(frame) == ["IZ", "year", "observed", "expected", "pm10", "jsa", "price"]
    assert (len(frame), len(glasgow.areas), glasgow.step_index.max()) == (1_355, 271, 4)
    assert frame.loc[0, ["IZ", "year", "observed"]].tolist() == ["S02000260", 2007, 97]
    assert geography.shapes.crs.to_epsg() == 27700
    # R's sf gives these, by st_area and st_intersects.
    assert geography.shapes.area.sum() == pytest.approx(1_143_535_298)
    assert geography.adjacency.nnz == 1_424
    assert np.bincount(geography.components).tolist() == [134, 137]
