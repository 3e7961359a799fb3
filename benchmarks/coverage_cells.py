"""Simulated studies with a known surface, on which the coverage of intervals is measured.

The default priors were chosen on PUBLISHED and TUNING. HELD_OUT had no part in that choice.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np

from envepi import bases, datasets, models, simulation
from envepi.simulation import TrueSurface

GRID = np.linspace(0, 10, 41)
LAGS = np.arange(22)
# Deaths a day.
STRENGTHS = {"weak": 2, "strong": 100}


@dataclass(frozen=True)
class Cell:
    """A surface in Chicago's one series with this many deaths a day, or else in London's areas."""

    surface: TrueSurface
    deaths: float | None = None

    @property
    def at(self):
        """The exposures that are scored. At the reference the estimate is the truth."""
        return GRID[self.surface.reference != GRID]

    def simulate(self, seed):
        panel, rng = weather(self.deaths is None), np.random.default_rng(seed)
        if self.deaths is not None:
            return simulation.counts(panel, "x", self.surface, baseline=self.deaths, seed=rng)
        people = np.ceil(rng.gamma(1, 20, len(panel.areas)))[panel.area_index]
        panel = panel.assign(expected=0.01 * people)
        effect = simulation.leroux(panel.geography, seed=rng)
        return simulation.counts(
            panel, "x", self.surface, baseline="expected", area_effect=effect, seed=rng
        )

    def model(self, panel, priors="default", ridge=True):
        splines = {"exposure_basis": bases.ps(df=9), "lag_basis": bases.ps(df=10)}
        basis = bases.CrossBasis("x", lag=self.surface.max_lag, **splines)
        expected = "expected" if self.deaths is None else None
        return models.lps_dlnm(
            panel, "deaths ~ 1", basis, expected=expected, priors=priors, ridge=ridge
        )


@cache
def weather(in_areas):
    panel, name = (datasets.london(), "tmean") if in_areas else (datasets.chicago(), "temp")
    return panel.assign(x=simulation.standardize(panel.numeric(name)))


def spread(shape):
    """A function of lag, scaled to add up to 1 over lags 0 to 21."""
    return lambda lag: shape(lag) / shape(LAGS).sum()


def fading(days):
    return spread(lambda lag: np.exp(-lag / days))


def peaking(day, width):
    return spread(lambda lag: np.exp(-0.5 * ((lag - day) / width) ** 2))


def above(x, threshold):
    """The excess over a threshold, with a rounded corner."""
    return 0.7 * np.log1p(np.exp((x - threshold) / 0.7))


def surface(*parts, reference=5.0):
    """A sum of products of a curve in exposure and a spread over lags."""

    def function(x, lag):
        return sum((curve(x) - curve(reference)) * lags(lag) for curve, lags in parts)

    return TrueSurface(function, LAGS[-1], reference, (0.0, 10.0))


def at_both_strengths(surfaces):
    return {
        f"{name}, {strength}": Cell(true, deaths)
        for name, true in surfaces.items()
        for strength, deaths in STRENGTHS.items()
    }


PUBLISHED = {
    "plane, one series": Cell(simulation.plane, 15),
    "temp, one series": Cell(simulation.temp, 150),
    "complex, one series": Cell(simulation.complex, 15),
    "plane, Leroux": Cell(simulation.plane),
    "temp, Leroux": Cell(simulation.temp),
    "complex, Leroux": Cell(simulation.complex),
}
TUNING = at_both_strengths(
    {
        "faint and long": surface((lambda x: 0.006 * (x - 5) ** 2, spread(np.ones_like))),
        "faint and late": surface((lambda x: 0.03 * x, peaking(15, 5))),
        "short and strong": surface((lambda x: 0.15 * above(x, 7), fading(1.5))),
        "cold and slow": surface((lambda x: 0.08 * above(-x, -4), peaking(7, 6))),
    }
)
HELD_OUT = at_both_strengths(
    {
        # Cold acts for weeks. Heat acts at once, and half its deaths are only brought forward.
        "displacement": surface(
            (lambda x: 0.05 * above(-x, -6), fading(9)),
            (lambda x: 0.16 * above(x, 8), fading(2)),
            (lambda x: -0.08 * above(x, 8), peaking(9, 3)),
            reference=7.0,
        ),
        # A pollutant's small effect, which levels off and lingers.
        "saturating": surface((lambda x: 0.05 * np.log1p(x), fading(12)), reference=1.0),
        # An infection that suits mild weather, and shows after two weeks.
        "incubation": surface(
            (lambda x: 0.4 * np.exp(-0.5 * ((x - 6) / 2) ** 2), peaking(13, 3.5)), reference=2.0
        ),
        # A step between two levels of risk, with an early and a late wave.
        "two waves": surface(
            (lambda x: 0.06 * np.tanh((x - 4) / 1.5), fading(3)),
            (lambda x: 0.04 * np.tanh((x - 4) / 1.5), peaking(17, 3)),
            reference=2.0,
        ),
    }
)
