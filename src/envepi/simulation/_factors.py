"""The simulation of Gamerman et al. (2022, section 5): pollutants and counts from a few factors."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import shapely
import xarray as xr
from scipy.linalg import orthogonal_procrustes

from envepi.common.arguments import whole
from envepi.components.spatial_fields import Areas, Points
from envepi.data import Monitors, Panel, as_geography
from envepi.effects import factor_loadings
from envepi.inference import Fit
from envepi.simulation._city import voronoi_map

# Lag × factor moved × factor that moves it, from lag 0 for the effects and lag 1 for the others.
_EFFECTS = np.array(
    [
        [[0.75, 0, 0], [1.5, 0, 0]],
        [[0.75, 1.5, 0.5], [0.5, 0, 0]],
        [[0, -0.5, -1.5], [0, 0.5, 0]],
        [[0, 0, 0], [-0.5, 0, 0]],
    ]
)
_OUTCOME_MEMORY = (0.5,)
_POLLUTANT_MEMORY = (0.5, 0.2)
_RUN_IN = 100
# The map is enlarged to about 200 km across, like the paper's two regions.
_ENLARGED = 10


@dataclass(frozen=True, eq=False, repr=False)
class Region:
    """A simulated region and its truth. Made by :func:`region`.

    Attributes
    ----------
    panel
        Columns ``area``, ``date``, ``expected`` and the outcomes ``y1``, ``y2``, ..., with the map.
    monitors
        Columns ``site``, ``date``, ``east``, ``north`` and the pollutants ``x1``, ``x2``, ....
    truth
        The factors and loadings, under the names that :func:`envepi.models.gst_sem` gives them,
        and ``response``: that of each outcome factor to each shock, at lags 0 to 28.
    """

    panel: Panel
    monitors: Monitors
    truth: xr.Dataset

    def response(self, fit: Fit | None = None, *, horizon: int = 14) -> xr.DataArray:
        """The true response of the outcome factors, labelled as by ``effects.impulse_response``.

        Parameters
        ----------
        fit
            No data fix the factors' rotation. Given a fit, the truth is turned to that fit's frame,
            by the rotations that bring the true loadings nearest to their posterior means.
        horizon
            The last lag, at most 28.

        Returns
        -------
        The response by lag, outcome factor and shock.
        """
        horizon = whole(horizon, "horizon", 0)
        if horizon >= self.truth.sizes["lag"]:
            raise ValueError(f"The truth is kept up to lag {self.truth.sizes['lag'] - 1}.")
        response = self.truth["response"].isel(lag=slice(horizon + 1))
        if fit is None:
            return response
        turns = []
        for side in ("outcome", "pollutant"):
            true = self.truth[f"{side}_loadings"].to_numpy()
            found = factor_loadings(fit, of=side).mean(["chain", "draw"]).to_numpy()
            if found.shape != true.shape:
                raise ValueError(
                    f"The fit's {side} loadings have shape {found.shape}, and the true ones "
                    f"{true.shape}. Fit all the variables, with the true numbers of factors."
                )
            flat = [x.reshape(len(x), -1).T for x in (true, found)]
            turns.append(orthogonal_procrustes(*flat)[0])
        return response.copy(data=turns[0].T @ response.to_numpy() @ turns[1])

    def __repr__(self) -> str:
        sizes = self.truth.sizes
        return (
            f"A simulated region: {sizes['outcome']} outcome(s) in {sizes['area']} areas, and "
            f"{sizes['pollutant']} pollutant(s) at {sizes['site']} sites, {sizes['time']} days."
        )


def region(
    *,
    areas: int = 28,
    sites: int = 100,
    days: int = 200,
    outcomes: int = 2,
    pollutants: int = 2,
    outcome_factors: int = 2,
    pollutant_factors: int = 3,
    seed: int | None = None,
) -> Region:
    """Simulate from the GST-SEM. The defaults are the paper's simulation study.

    The paper's districts and expected counts are not public. Here the map is a tessellation
    about 200 km across, and expected counts are lognormal about 1, which with the paper's level
    of 2 gives some 7 events a day in an area. With other numbers of factors, the paper's effects
    are cut or padded with zeros; every further variable is mixed as the second is.

    Parameters
    ----------
    areas, sites, days
        The numbers of areas on the map, of monitoring sites, and of days from 1 January 2011.
    outcomes, pollutants
        The numbers of outcomes counted in each area, and of pollutants measured at each site.
    outcome_factors, pollutant_factors
        The numbers of latent factors behind the outcomes and behind the pollutants.
    seed
        The same seed gives the same data.

    Returns
    -------
    A `Region`, with the data in its ``panel`` and ``monitors``, and the truth that made them.
    """
    areas = whole(areas, "areas", 2)
    sites = whole(sites, "sites", 1)
    days = whole(days, "days", 2)
    outcomes = whole(outcomes, "outcomes", 1)
    pollutants = whole(pollutants, "pollutants", 1)
    m = whole(outcome_factors, "outcome_factors", 1)
    r = whole(pollutant_factors, "pollutant_factors", 1)
    rng = np.random.default_rng(seed)
    shapes = voronoi_map(areas, rng).set_index("area").geometry
    middle = shapes.union_all().centroid
    shapes = shapes.scale(_ENLARGED, _ENLARGED, origin=middle)
    outline = shapes.union_all()
    points = rng.uniform(outline.bounds[:2], outline.bounds[2:], (20 * sites, 2))
    points = points[shapely.contains_xy(outline, *points.T)][:sites]
    geography = as_geography(shapes)

    effects = np.zeros((len(_EFFECTS), m, r))
    effects[:, :2, :3] = _EFFECTS[:, :m, :r]
    f_x, f_y = (f[_RUN_IN:] for f in _run(rng.normal(size=(_RUN_IN + days, r + m)), effects))
    h_x = np.sqrt(0.5) * _loadings(Points(points / 1000), 10.0, r, pollutants, rng)
    h_y = np.sqrt(0.1) * _loadings(Areas(geography.adjacency), 0.5, m, outcomes, rng)
    readings = rng.normal(30 + np.einsum("kvn,tk->vnt", h_x, f_x), 2)
    expected = rng.lognormal(0, 0.5, (areas, 1)) * np.ones(days)
    log_risk = rng.normal(2 + np.einsum("kvn,tk->vnt", h_y, f_y), np.sqrt(0.1))
    counts = rng.poisson(expected * np.exp(log_risk))

    dates = pd.date_range("2011-01-01", periods=days)
    labels = [f"S{k + 1:0{len(str(sites))}d}" for k in range(sites)]
    pollutant_names = [f"x{k + 1}" for k in range(pollutants)]
    outcome_names = [f"y{k + 1}" for k in range(outcomes)]
    table = _table("area", geography.labels, dates, outcome_names, counts)
    panel = Panel(
        table.assign(expected=expected.ravel()), time="date", area="area", geography=geography
    )
    table = _table("site", labels, dates, pollutant_names, readings)
    table[["east", "north"]] = np.repeat(points, days, axis=0)
    monitors = Monitors(table, time="date", site="site", coords=("east", "north"), crs=shapes.crs)

    impulses = np.zeros((r, 29, r + m))
    impulses[:, 0, :r] = np.eye(r)
    response = np.stack([_run(impulse, effects)[1] for impulse in impulses], axis=2)
    truth = xr.Dataset(
        {
            "pollutant_factors": (("time", "shock"), f_x),
            "outcome_factors": (("time", "factor"), f_y),
            "pollutant_loadings": (("shock", "pollutant", "site"), h_x),
            "outcome_loadings": (("factor", "outcome", "area"), h_y),
            "response": (("lag", "factor", "shock"), response),
        },
        {
            "time": dates,
            "lag": range(len(response)),
            "shock": range(1, r + 1),
            "factor": [f"outcome {k + 1}" for k in range(m)],
            "pollutant": pollutant_names,
            "outcome": outcome_names,
            "site": labels,
            "area": geography.labels.to_numpy(),
        },
    )
    return Region(panel, monitors, truth)


def _run(shocks: np.ndarray, effects: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Equations 3 and 4, step by step from rest."""
    f_x, f_y = np.hsplit(shocks.copy(), [effects.shape[2]])
    for t in range(len(shocks)):
        for lag, weight in enumerate(_POLLUTANT_MEMORY[:t], 1):
            f_x[t] += weight * f_x[t - lag]
        for lag, weight in enumerate(_OUTCOME_MEMORY[:t], 1):
            f_y[t] += weight * f_y[t - lag]
        for lag, matrix in enumerate(effects[: t + 1]):
            f_y[t] += matrix @ f_x[t - lag]
    return f_x, f_y


def _loadings(
    field: Points | Areas, dependence: float, factors: int, variables: int, rng: np.random.Generator
) -> np.ndarray:
    mixing = np.eye(variables)
    mixing[1:, 0] = 0.5
    fields = field.colour(dependence, rng.normal(size=(field.size, factors * variables)))
    return mixing @ fields.T.reshape(factors, variables, -1)


def _table(
    place: str, labels: object, dates: pd.Index, names: list[str], values: np.ndarray
) -> pd.DataFrame:
    index = pd.MultiIndex.from_product([labels, dates], names=[place, "date"])
    return pd.DataFrame(values.reshape(len(names), -1).T, index, names).reset_index()
