"""What a model hands over so that the rest of the library can fit it and read it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol, runtime_checkable

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from envepi.core.diagnostics import Diagnostics


@runtime_checkable
class Engine(Protocol):
    """A way to draw from a model's posterior. :func:`add_engine` gives a model its own.

    Attributes
    ----------
    methods
        The names that ``envepi.fit(method=...)`` knows it by, the best first. The default is the
        first that it does not refuse. If its chains fail the verdict, it is asked for longer ones,
        unless it has an attribute ``runs_on`` that lists the method as doing so by itself.
    """

    @property
    def methods(self) -> Sequence[str]: ...

    def refusal(self, model: pm.Model, method: str) -> str | None:
        """Say why a method cannot honour a model, if it cannot.

        Parameters
        ----------
        model, method
            What the user asked to fit, and one of ``methods``.

        Returns
        -------
        str or None
            The end of the sentence "It cannot fit this model, because ..."; or None if it can.
        """

    def sample(
        self, model: pm.Model, method: str, *, draws: int | None, seed: int, progress: bool
    ) -> tuple[xr.DataTree, Diagnostics]:
        """Draw from the posterior. Any further keywords of :func:`envepi.fit` are passed on.

        Parameters
        ----------
        model, method
            As in :meth:`refusal`, which has accepted them.
        draws
            The number that the user asked for, or None for the engine's own default.
        seed
            All the random numbers must come from it.
        progress
            Whether to show progress.

        Returns
        -------
        xarray.DataTree
            Its group ``posterior`` holds every free variable, by chain and draw.
        Diagnostics
            The verdict, such as :func:`judge_chains` gives.
        """


type LogRisk = Callable[[np.ndarray, np.ndarray], np.ndarray]


@runtime_checkable
class Effect(Protocol):
    """What an exposure, at each of its lags, adds to the linear predictor.

    Risks, the exposure of least risk, burden, their plots and the report read a model through this
    alone. A cross-basis is one, and :func:`add_effect` gives a model another.

    Attributes
    ----------
    exposure
        The panel's column.
    lags
        Consecutive whole numbers, in the panel's steps.
    by_area
        Whether the effect differs between areas.
    """

    @property
    def exposure(self) -> str: ...

    @property
    def lags(self) -> Sequence[int] | np.ndarray: ...

    @property
    def by_area(self) -> bool: ...

    def log_risk(self, fit: Any, area: int | None) -> LogRisk:
        """The log risk in one area, at each of a fit's draws.

        Parameters
        ----------
        fit
            A :class:`envepi.Fit` of the model.
        area
            A position in ``panel.areas``, or None for all areas together.

        Returns
        -------
        callable
            A function of ``exposures`` and ``lags``, which are some or all of the effect's. The
            exposures are rows × those lags, or chain × draw × rows × those lags. It gives the sum
            of their effects over the lags, as chain × draw × rows. Its zero may be anywhere, as
            only differences are read. For another link than the log, it is on that link's scale.
        """


class ReportSection(Protocol):
    """A section of the report, as a model fills it. ``plots`` is the package `envepi.plots`."""

    @property
    def plots(self) -> Any: ...

    def say(self, text: str) -> None:
        """Add a paragraph."""

    def table(self, name: str, frame: pd.DataFrame, caption: str) -> None:
        """Add a table, with the name of its CSV file."""

    def estimates(self, name: str, draws: xr.DataArray, caption: str) -> None:
        """Add a table of some draws' medians and intervals."""

    def picture(self, draw: Callable[..., Any], caption: str) -> None:
        """Add what a function draws on its ``ax=``."""


@dataclass(frozen=True)
class ExposureProcess:
    """What follows from a model of the pollutants themselves, as monitors read them.

    The first four take a fit, and do the work of the functions of those names in `envepi.effects`.
    ``report`` fills the section called ``heading``, given the fit and the report's ``per=``, which
    can set the rise of each of ``increments``. ``overall`` takes a fit to the effect that a
    sensitivity analysis follows by default, if there is one. ``surface`` takes a fit, one of
    ``pollutants`` and an outcome, either of which may be None, to the `Effect` between them.
    """

    impulse_response: Callable[..., xr.DataArray]
    forecast: Callable[..., xr.DataArray]
    interpolate: Callable[..., xr.DataArray]
    impute: Callable[..., xr.DataArray]
    heading: str
    report: Callable[[ReportSection, Any, Any], None]
    increments: Sequence[str] = ()
    overall: Callable[[Any], xr.DataArray] | None = None
    pollutants: Sequence[str] = ()
    surface: Callable[[Any, str | None, str | None], Any] | None = None
