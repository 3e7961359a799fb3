"""Measurements at points."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from envepi.common.display import from_repr
from envepi.common.messages import DataWarning, first_few, warn
from envepi.data import _positions
from envepi.data._alignment import steps_of
from envepi.data._limits import check_size
from envepi.data._panel import Panel
from envepi.data._rows import Wording
from envepi.data.maps import as_geography
from envepi.data.plane import Plane
from envepi.data.times import Step, show

if TYPE_CHECKING:
    from geopandas import GeoSeries


class _Readings(Panel):
    """The monitors' table: a panel whose areas are sites."""

    _wording = Wording(
        "site",
        "Drop or average the repeats. If each row holds one pollutant, pivot the table so that "
        "each has a column.",
    )


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Monitors:
    """A checked, immutable table of readings, with at most one row for each site and time.

    Each pollutant is a column. A site need not measure all of them, and a gap is a missing
    value or an absent row.

    Parameters
    ----------
    time
        The column of dates, ISO text or whole numbers.
    site
        The column of site ids.
    coords
        The two columns of coordinates, east first; or the name of a GeoDataFrame's column of
        points. One row of a site is enough to place it.
    crs
        Their coordinate system, as an EPSG code (4326 for longitude and latitude) or anything
        else that pyproj reads; or "m" or "km" for a plain plane. Points bring their own.
    frame
        The long table, in any row order. It is copied.
    step
        The time step, such as ``"1 day"``. By default it is inferred.

    Attributes
    ----------
    time, site, coords
        The names of those columns.
    crs
        The system of the table's coordinates: a ``pyproj.CRS``, "m" or "km".
    coordinates
        An array of east and north for each of `sites`, in kilometres, on a plane that keeps
        their distances. Degrees, and projections that distort by over 1%, are projected afresh.
    notes
        What was inferred or converted, in plain sentences.

    Examples
    --------
    >>> import pandas as pd
    >>> from envepi import Monitors
    >>> frame = pd.DataFrame(
    ...     {
    ...         "station": ["harbour", "harbour", "park"],
    ...         "date": ["2022-01-10", "2022-01-11", "2022-01-11"],
    ...         "lon": [16.87, 16.87, 16.80],
    ...         "lat": [41.13, 41.13, 41.09],
    ...         "pm10": [31.0, 44.0, 26.0],
    ...     }
    ... )
    >>> monitors = Monitors(frame, time="date", site="station", coords=("lon", "lat"), crs=4326)
    >>> monitors.matrix("pm10")
    array([[31., nan],
           [44., 26.]])
    """

    time: str
    site: str
    coords: str | tuple[str, str]
    crs: Any
    coordinates: np.ndarray
    notes: tuple[str, ...]
    _readings: Panel
    _plane: Plane

    def __init__(
        self,
        frame: pd.DataFrame,
        *,
        time: str,
        site: str,
        coords: str | Sequence[str],
        crs: Any = None,
        step: Step | str | int | None = None,
    ) -> None:
        if site is None:
            raise ValueError("site= must name the table's column of site ids.")
        if time is None:
            raise ValueError("time= must name the table's column of times.")
        coords = _positions.as_coords(coords)
        readings = _Readings(frame, time=time, area=site, step=step)
        points, crs = _positions.read_points(readings.frame, coords, crs, readings.describe_rows)
        coordinates, crs, plane, notes = _positions.place_sites(
            points, readings.area_index, readings.areas, crs
        )
        coordinates.flags.writeable = False
        vars(self).update(
            time=time,
            site=site,
            coords=coords,
            crs=crs,
            coordinates=coordinates,
            notes=(*readings.notes, *notes),
            _readings=readings,
            _plane=plane,
        )

    @property
    def frame(self) -> pd.DataFrame:
        """The table, sorted by site and time. Changing it does not change the monitors."""
        return self._readings.frame

    @property
    def variables(self) -> pd.DataFrame:
        """`frame`, with ``dow``, ``doy``, ``month``, ``year`` and ``t`` unless it has them."""
        return self._readings.variables

    @property
    def sites(self) -> pd.Index:
        """The sites' ids: sorted, or in an ordered Categorical's order."""
        return self._readings.areas

    @cached_property
    def times(self) -> pd.Index:
        """The times that have a row, sorted. They need not be consecutive: see `steps`."""
        return pd.Index(self.frame[self.time].unique(), name=self.time).sort_values()

    @property
    def step(self) -> Step:
        """The time from one reading to the next."""
        return self._readings.step

    def steps(self, times: Panel | ArrayLike | None = None) -> np.ndarray:
        """Count the steps from the first of the monitors' times to other times.

        Parameters
        ----------
        times
            The times; or a panel, for its distinct times in order. By default the monitors' own.

        Returns
        -------
        A whole number for each time, negative for those before the first reading.
        """
        if times is None:
            return np.unique(self._readings.step_index)
        return steps_of(times, self.times, self.step)

    def matrix(
        self, column: str, times: Panel | ArrayLike | None = None, *, log: bool = False
    ) -> np.ndarray:
        """A column as an array of times by `sites`, with NaN wherever there is no reading.

        Parameters
        ----------
        column
            Any numeric column of `variables`.
        times
            The rows wanted, in any order; or a panel, for its distinct times in order. By
            default the monitors' own. Daily readings are matched by the local date. Times with
            another step are an error, since one reading is not the mean of a longer period.
        log
            Take logarithms. Zero or negative readings at these times are then an error.

        Returns
        -------
        An array of shape (times, sites).
        """
        readings = self._readings
        own = self.steps()
        values = readings.numeric(column)
        wanted = self.steps(times)
        cells = max(len(own), len(wanted)) * len(self.sites)
        check_size(cells, 1, "A table of every site at every time would have")
        used = np.isin(readings.step_index, wanted)
        if len(wanted) and not used.any():
            first, last = show(self.times[[0, -1]])
            problem = f"The monitors, {first} to {last}, have no row at any of the times asked for."
            if isinstance(times, Panel):
                raise ValueError(f"{problem} Check the dates of both tables.")
            warn(problem, DataWarning)
        if log:
            if (bad := used & (values <= 0)).any():
                raise ValueError(
                    f"The column {column!r} has no logarithm where it is zero or negative "
                    f"({first_few(f'{x:g}' for x in pd.unique(values[bad]))}): see "
                    f"{readings.describe_rows(bad)}. Make those readings NaN, replace them (with "
                    "half the detection limit, say), or do not take logarithms."
                )
            values = np.log(np.where(used, values, np.nan))
        table = np.full((len(own) + 1, len(self.sites)), np.nan)
        table[np.searchsorted(own, readings.step_index), readings.area_index] = values
        return table[pd.Index(own).get_indexer(wanted)]

    def locate(self, points: Any, crs: Any = None) -> tuple[pd.Index, np.ndarray]:
        """Place new sites on the plane of `coordinates`.

        Parameters
        ----------
        points
            Pairs of east and north, a mapping from labels to pairs, a table with the monitors'
            coordinate columns, or a GeoDataFrame or GeoSeries. A table's labels are in its site
            column or its index.
        crs
            The points' coordinate system. By default their own if they have one, and otherwise the
            monitors'.

        Returns
        -------
        The sites' labels, and an array of east and north for each, in kilometres.
        """
        return _positions.locate(
            points, crs, self.site, self.coords, self.crs, self._plane, self.coordinates
        )

    def shapes(self, geography: Any) -> GeoSeries:
        """Place the polygons of a map on the plane of `coordinates`.

        Parameters
        ----------
        geography
            A map, or a panel that has one. It may be in any coordinate system; on a plain plane it
            has the monitors' unit. One that lies far from every monitor is an error.

        Returns
        -------
        The polygons in kilometres, in the order of the map's labels.
        """
        if isinstance(geography, Panel):
            geography = geography.geography
        shapes = None if geography is None else as_geography(geography).shapes
        if shapes is None or (shapes.geom_type == "Point").any():
            raise ValueError(
                "Placing monitors among areas needs the areas' shapes: give the panel polygons "
                "as its geography=, not a graph or points."
            )
        return self._plane.polygons(shapes, self.coordinates)

    def assign(self, **columns: Any) -> Monitors:
        """Monitors with columns added or replaced, as by ``monitors.frame.assign``.

        Parameters
        ----------
        **columns
            The values, by the column's name. They follow the rows of `frame`, which are sorted, not
            those of the original table.

        Returns
        -------
        New monitors. These are unchanged.
        """
        fixed = [self.coords] if isinstance(self.coords, str) else self.coords
        if taken := [name for name in (self.time, self.site, *fixed) if name in columns]:
            raise ValueError(f"{taken[0]!r} places the readings. To change it, make new Monitors.")
        monitors = object.__new__(type(self))
        vars(monitors).update(vars(self), _readings=self._readings.assign(**columns))
        return monitors

    def __len__(self) -> int:
        return len(self._readings)

    def __repr__(self) -> str:
        first, last = show(self.times[[0, -1]])
        head = f"Monitors: {len(self):,} rows, {len(self.sites):,} sites, {first} to {last}"
        return "\n  ".join([head, f"Columns: {first_few(self.frame.columns, 12)}", *self.notes])

    def _repr_html_(self) -> str:
        return from_repr(self)
