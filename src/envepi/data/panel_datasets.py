"""The public data sets, built from their published files."""

import numpy as np
import pandas as pd
from scipy import sparse

from envepi.data._geography import Geography
from envepi.data._grid import area_average
from envepi.data._panel import Panel
from envepi.data._sources import fetch, read_london_deaths, read_rda_table
from envepi.data.maps import as_geography


def london() -> Panel:
    """Daily deaths and temperature in 983 London areas, June to August of 2006 and 2013.

    Columns: ``msoa``, ``date``, ``tmean`` (°C, the mean of the day's minimum and maximum,
    averaged over the area), ``deaths``, ``deaths_0_74``, ``deaths_75plus``, ``borough`` and
    ``imd`` (the deprivation score, averaged over the area's LSOAs). The geography has shapes.

    Deaths are from the Office for National Statistics and temperature from the Met Office's
    HadUK-Grid, as assembled by Gasparrini (2022), github.com/gasparrini/CTS-smallarea. The
    first call downloads 6 MB, unless ``ENVEPI_DATA`` names a folder that holds the files.

    Returns
    -------
    A panel with a row for each area and day, and the map.
    """
    folder = fetch("london")
    geography = as_geography(folder / "lndmsoashp.zip", area="MSOA11CD")
    low, high = (
        area_average(folder / f"{name}.nc", geography).set_index(["MSOA11CD", "time"])[name]
        for name in ("lndtmingrid", "lndtmaxgrid")
    )
    # Rounded, so that the table does not depend on the last digits of the geometry library.
    tmean = ((low + high) / 2).round(3)
    frame = tmean.rename("tmean").rename_axis(["msoa", "date"]).reset_index()
    frame["date"] = frame["date"].dt.normalize()

    deaths = read_london_deaths(folder)
    ages = ["deaths_0_74", "deaths_75plus"]
    # The file leaves out days without deaths; the grids cover exactly the days of the study.
    rows = pd.MultiIndex.from_frame(frame[["msoa", "date"]])
    counts = deaths.set_index(["msoa", "date"])[ages].reindex(rows, fill_value=0).to_numpy()
    frame["deaths"] = counts.sum(axis=1)
    frame[ages] = counts

    frame["borough"] = frame["msoa"].map(deaths.groupby("msoa")["borough"].first())
    scores = pd.read_csv(folder / "lookup.csv").merge(pd.read_csv(folder / "lndlsoaimd.csv"))
    frame["imd"] = frame["msoa"].map(scores.groupby("MSOA11CD")["imdscore"].mean())
    labels = {"tmean": "Mean temperature (°C)"}
    return Panel(frame, time="date", area="msoa", geography=geography, labels=labels)


def london_ages() -> Panel:
    """Daily deaths by age, and temperature, in all London from 1990 to 2012.

    Columns: ``date``, ``age`` (``0-64``, ``65-74``, ``75-84`` or ``85+``), ``tmean`` (°C) and
    ``deaths``.

    As published with Vicedo-Cabrera, Sera and Gasparrini (2019). The first call downloads
    0.5 MB, unless ``ENVEPI_DATA`` names a folder that holds the file.

    Returns
    -------
    A panel with a row for each day and age, whose ``group`` is the age.
    """
    ages = {"all_0_64": "0-64", "all_65_74": "65-74", "all_75_84": "75-84", "all_85plus": "85+"}
    wide = pd.read_csv(fetch("london_ages") / "lndn_obs.csv").rename(columns=ages)
    wide["date"] = pd.to_datetime(wide["date"], format="%d/%m/%Y")
    frame = wide.melt(["date", "tmean"], list(ages.values()), "age", "deaths")
    labels = {"tmean": "Mean temperature (°C)"}
    return Panel(frame[["date", "age", "tmean", "deaths"]], time="date", group="age", labels=labels)


def chicago() -> Panel:
    """Daily deaths, weather and air pollution in Chicago, 1987 to 2000.

    Columns: ``date``, ``time`` (from 1), ``year``, ``month``, ``doy``, ``dow`` (Sunday first, as
    in R), ``death``, ``cvd``, ``resp``, ``temp`` (°C), ``dptp``, ``rhum``, ``pm10`` and ``o3``.

    From the National Morbidity, Mortality and Air Pollution Study (NMMAPS), as distributed with
    the R package dlnm. The first call downloads 0.1 MB, unless ``ENVEPI_DATA`` names a folder
    that holds the file.

    Returns
    -------
    A panel of one series, with a row for each day.
    """
    frame = read_rda_table(fetch("chicago") / "chicagoNMMAPS.rda")
    frame["date"] = pd.to_datetime(frame["date"], unit="D")
    whole = ["time", "year", "month", "doy", "death", "cvd", "resp"]
    labels = {"temp": "Mean temperature (°C)", "death": "deaths"}
    return Panel(frame.astype(dict.fromkeys(whole, "int64")), time="date", labels=labels)


def glasgow() -> Panel:
    """Yearly respiratory admissions and PM10 in 271 zones of Greater Glasgow, 2007 to 2011.

    Columns: ``IZ`` (the intermediate zone), ``year``, ``observed`` (admissions), ``expected``
    (by indirect standardisation), ``pm10`` (µg/m³), ``jsa`` (the percentage of people of working
    age on Jobseeker's Allowance) and ``price`` (of property, in £100,000). The geography has
    shapes, in two components that the river Clyde divides.

    From the Scottish Government, as assembled by Lee for the R package CARBayesdata. The first
    call downloads 0.3 MB, unless ``ENVEPI_DATA`` names a folder that holds the files.

    Returns
    -------
    A panel with a row for each zone and year, and the map.
    """
    folder = fetch("glasgow")
    frame = read_rda_table(folder / "pollutionhealthdata.rda")
    frame = frame.astype({"IZ": "str", "year": "int64", "observed": "int64"})
    return Panel(frame, time="year", area="IZ", geography=folder / "GGHB.IZ.rda")


def barcelona() -> Geography:
    """The map of Barcelona's 73 neighbourhoods, labelled by their codes ``"01"`` to ``"73"``.

    From Quijal-Zamorano et al. (2024), github.com/marcosqz/sbdlnm_smallarea_casestudy. Their
    deaths are confidential: ``simulation.neighbourhoods(geography=barcelona())`` simulates some.
    The first call downloads the shapefile, unless ``ENVEPI_DATA`` names a folder that holds it.

    Returns
    -------
    The neighbour graph, with the polygons.
    """
    import geopandas as gpd

    shapes = gpd.read_file(fetch("barcelona") / "shapefile_bcn.shp", columns=["CBarri"])
    return as_geography(shapes, area="CBarri")


def lombardy() -> Panel:
    """Simulated daily deaths and PM2.5 in the 117 health districts of Lombardy and Piedmont.

    Columns: ``area`` (1 to 117, in the files' order), ``time`` (600 days), ``deaths``,
    ``expected``, ``pm25`` and ``pm25_trend``, which is ``bases.exposure_trend`` with 60 functions
    of space and 30 of time. **Deaths and exposure are simulated**, with a confounder that is left
    out here; only the map and the expected counts are real. The files have no dates, so the days
    are counted from 1 January 2018. The geography has the districts' centres, not their outlines.

    The example of Zaccardi et al., github.com/czaccard/SDGLMC. The first call downloads 3 MB,
    unless ``ENVEPI_DATA`` names a folder that holds the files.

    Returns
    -------
    A panel with a row for each district and day, and the map.
    """
    import geopandas as gpd
    import rdata

    folder = fetch("lombardy")
    example = rdata.read_rda(folder / "example_dataset.RData")
    labels = pd.Index(np.arange(1, 118), name="area")
    # The columns are headed lon and lat, but hold metres in UTM zone 32N.
    centres = gpd.GeoSeries.from_xy(
        *pd.read_csv(folder / "centroids.csv").to_numpy().T, index=labels, crs=32632
    )
    neighbours = sparse.csr_array(np.loadtxt(folder / "Wcont.csv", delimiter=","))
    rows = pd.MultiIndex.from_product([labels, pd.date_range("2018-01-01", periods=600)])
    frame = rows.to_frame(index=False, name=["area", "time"]).assign(
        deaths=np.ravel(example["Y"]).astype("int64"),
        expected=np.exp(np.loadtxt(folder / "offset.csv", delimiter=",")).ravel(),
        pm25=np.ravel(example["X"]),
        pm25_trend=np.ravel(example["Xmean"]),
    )
    return Panel(frame, time="time", area="area", geography=Geography(labels, neighbours, centres))
