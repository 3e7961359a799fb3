"""The public data sets that have monitors."""

import numpy as np
import pandas as pd

from envepi.data._grid import area_average
from envepi.data._monitors import Monitors
from envepi.data._panel import Panel
from envepi.data._sources import fetch, read_london_deaths, read_rda_table

_APULIA = {
    "AirQualityStation": "site",
    "time": "date",
    "Longitude": "lon",
    "Latitude": "lat",
    "AQ_mean_NO2": "no2",
    "AQ_mean_PM10": "pm10",
    "AQ_mean_PM2.5": "pm25",
    "Altitude": "altitude",
    "AirQualityStationType": "site_type",
    "AirQualityStationArea": "setting",
    "CL_t2m": "temp",
    "CL_rh": "rhum",
    "CL_windspeed": "wind_speed",
    "CL_winddir": "wind_direction",
    "CL_tp": "precipitation",
    "CL_ssr": "solar_radiation",
    "CL_blh": "boundary_layer",
    "CL_lai_hv": "leaf_area_high",
    "CL_lai_lv": "leaf_area_low",
}


def apulia() -> Monitors:
    """Daily air pollution and weather at 51 stations in Apulia, Italy, in 2022.

    Columns: ``site``, ``date``, ``lon``, ``lat``; the daily means ``no2``, ``pm10`` and ``pm25``
    (µg/m³), not all measured everywhere; each station's ``altitude``, ``site_type`` and
    ``setting``; and, without gaps, ``temp`` (°C), ``rhum`` (%), ``wind_speed``,
    ``wind_direction`` (four classes), ``precipitation``, ``solar_radiation``, ``boundary_layer``
    (its height), ``leaf_area_high`` and ``leaf_area_low`` (of high and low vegetation).

    From GRINS AQCLIM (doi:10.5281/zenodo.15699805), as distributed with the R package STDGLM,
    github.com/czaccard/STDGLM. The first call downloads 0.5 MB, unless ``ENVEPI_DATA`` names a
    folder that holds the file.

    Returns
    -------
    The stations' readings, by site and day.
    """
    frame = read_rda_table(fetch("apulia") / "ApuliaAQ.rda")
    frame = frame[list(_APULIA)].rename(columns=_APULIA)
    frame["date"] = pd.to_datetime(frame["date"], unit="D")
    frame = frame.astype(dict.fromkeys(["site", "site_type", "setting"], "str"))
    frame = frame.mask(frame.isna())  # the NA of R is a NaN that makes NumPy warn
    return Monitors(frame, time="date", site="site", coords=("lon", "lat"), crs=4326)


def london_boroughs(cells: int = 30, seed: int | None = 0) -> tuple[Panel, Monitors]:
    """London's 33 boroughs, and a sample of its 1 km temperature grid to stand for monitors.

    The panel has ``borough``, ``date``, ``deaths``, ``deaths_0_74``, ``deaths_75plus`` and a
    map. Its ``tmin``, ``tmax`` and ``tmean`` (°C) are averaged over each borough from the whole
    grid: the truth that a model of the monitors should recover. The monitors have ``site``,
    ``date``, ``easting``, ``northing``, ``tmin``, ``tmax`` and ``tmean``. Both cover June to
    August of 2006 and 2013. The sources and the download are those of `london`.

    Parameters
    ----------
    cells
        How many grid cells to draw, from those whose centre is in London.
    seed
        Decides which cells are drawn.

    Returns
    -------
    The panel of boroughs, and the monitors.
    """
    import geopandas
    import shapely
    import xarray as xr

    folder = fetch("london")
    deaths = read_london_deaths(folder)
    areas = geopandas.read_file(folder / "lndmsoashp.zip")
    areas["borough"] = areas["MSOA11CD"].map(deaths.groupby("msoa")["borough"].first())
    boroughs = areas.dissolve("borough").geometry

    fields = {}
    for name in ("tmin", "tmax"):
        with xr.open_dataset(folder / f"lnd{name}grid.nc", decode_coords="all") as opened:
            fields[name] = opened[f"lnd{name}grid"].load().astype(float)
    grid = xr.Dataset(fields).rename(time="date")
    grid["date"] = grid.get_index("date").normalize()

    def rounded(table: pd.DataFrame) -> pd.DataFrame:
        # So that the table does not depend on the last digits of the geometry library.
        return table[list(fields)].assign(tmean=(table["tmin"] + table["tmax"]) / 2).round(3)

    whole = grid.to_dataarray().notnull().all(["variable", "date"]).to_series()
    centres = whole[whole].reset_index()[["easting", "northing"]]
    inside = shapely.contains_xy(boroughs.union_all(), centres["easting"], centres["northing"])
    centres = centres[inside].sort_values(["easting", "northing"])
    if not isinstance(cells, int | np.integer) or not 1 <= cells <= len(centres):
        raise ValueError(f"cells must be a whole number from 1 to {len(centres):,}, not {cells!r}.")
    drawn = centres.iloc[np.random.default_rng(seed).permutation(len(centres))[:cells]]
    labels = [f"E{x // 1000:.0f}N{y // 1000:.0f}" for x, y in drawn.to_numpy()]
    drawn = drawn.set_axis(pd.Index(labels, name="site"))
    readings = grid.sel({axis: xr.DataArray(drawn[axis]) for axis in drawn}).to_dataframe()
    monitors = Monitors(
        pd.concat([readings[list(drawn)], rounded(readings)], axis=1).reset_index(),
        time="date",
        site="site",
        coords=("easting", "northing"),
        crs=boroughs.crs,
    )

    keys = ["borough", "date"]
    ages = ["deaths_0_74", "deaths_75plus"]
    means = [area_average(grid, boroughs, variable=name).set_index(keys) for name in fields]
    frame = rounded(pd.concat(means, axis=1))
    # The file leaves out days without deaths; the grids cover exactly the days of the study.
    counts = deaths.groupby(keys)[ages].sum().reindex(frame.index, fill_value=0)
    frame = pd.concat([counts.sum(axis=1).rename("deaths"), counts, frame], axis=1)
    return Panel(frame.reset_index(), time="date", area="borough", geography=boroughs), monitors
