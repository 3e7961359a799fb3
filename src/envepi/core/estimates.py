"""The first stage of a two-stage study: each area's coefficients, with their covariance."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from envepi.bases import Basis
from envepi.common.arguments import one_of
from envepi.common.display import from_repr
from envepi.common.messages import first_few
from envepi.common.spreadsheet import write_csv
from envepi.core import estimates_table
from envepi.core.area_curves import PERCENTILES, AreaCurve, curves_from_percentiles
from envepi.core.pooled_knots import basis_without_outcomes, mean_basis
from envepi.data import Geography, Panel
from envepi.data.labels import match, quoted, tidy
from envepi.data.maps import read_map

type FilePath = str | os.PathLike[str]


@dataclass(frozen=True, eq=False)
class DailyData:
    """The rows that estimates came from, on which a burden is counted.

    ``arguments`` are the other ones of ``first_stage``. A saved fit does not hold them.
    """

    panel: Panel
    outcome: str
    subset: np.ndarray | None
    arguments: Mapping[str, Any] | None = None


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Estimates:
    """Areas' coefficients and their covariances, for ``models.meta`` to pool.

    :func:`envepi.first_stage` makes them, and :meth:`read_csv` reads them.

    Parameters
    ----------
    coef
        Areas × k. A row of NaN is a place without data, whose curve is then predicted.
    vcov
        Areas × k × k; or each area's lower triangle, column by column, as mixmeta has it.
    areas
        The areas' labels.
    covariates
        A table of predictors: indexed by area, or else in the areas' order.
    basis, exposures
        With these the pooled coefficients make curves. The basis is that of the exposure, such as
        ``bases.bs(degree=2, percentiles=[50, 90])``. The exposures are labelled by percentile, from
        0 to 100: a Series for all areas, or a table with a row for each.
    exposure
        The exposure's name.
    geography
        A map in any form that `Panel` takes, for a spatial prior.
    link
        That of the first stage: ``"log"``, ``"logit"`` or ``"identity"``.

    Attributes
    ----------
    coef, vcov, areas, covariates, geography, link
        As above. ``vcov`` is whole, and ``covariates`` is indexed by area.
    failures
        Why each area that the first stage could not fit is left out.

    Examples
    --------
    >>> import envepi
    >>> estimates = envepi.Estimates([0.2, 0.5], [0.01, 0.04], areas=["north", "south"])
    >>> estimates.vcov.shape
    (2, 1, 1)
    """

    coef: np.ndarray
    vcov: np.ndarray
    areas: pd.Index
    covariates: pd.DataFrame
    geography: Geography | None
    link: str
    failures: Mapping[Any, str]
    _curves: tuple[AreaCurve, ...] | None
    _daily: DailyData | None

    def __init__(
        self,
        coef: ArrayLike,
        vcov: ArrayLike,
        *,
        areas: Any,
        covariates: pd.DataFrame | None = None,
        basis: Basis | None = None,
        exposures: pd.Series | pd.DataFrame | None = None,
        exposure: str = "exposure",
        geography: Any = None,
        link: str = "log",
    ) -> None:
        one_of(link, "link", ("log", "logit", "identity"))
        labels = tidy(areas).rename("area")
        if labels.hasnans or labels.has_duplicates:
            raise ValueError(
                f"Each estimate needs a label of its own, unlike {quoted(_odd(labels))}. For "
                "several in one city, label each, and give models.meta the city as groups=."
            )
        coef, vcov = _checked_numbers(coef, vcov, labels)
        if geography is not None:
            geography = read_map(geography, getattr(areas, "name", None), labels)
            if (off := match(labels, geography.labels) < 0).any():
                raise ValueError(f"The areas {quoted(labels[off])} are not on the map.")
        vars(self).update(
            coef=coef,
            vcov=vcov,
            areas=labels,
            covariates=_by_area(covariates, labels, "covariates"),
            geography=geography,
            link=link,
            failures={},
            _curves=None,
            _daily=None,
        )

        if (basis is None) != (exposures is None):
            raise ValueError("A curve needs both basis= and exposures=, on which its knots go.")
        if basis is not None:
            if not isinstance(basis, Basis):
                raise TypeError(f"basis must be the exposure's, such as bases.ns(), not {basis!r}.")
            if isinstance(exposures, pd.Series):
                exposures = pd.DataFrame([exposures] * len(labels), labels)
            table = _by_area(exposures, labels, "exposures")
            self._know(curves_from_percentiles(exposure, basis, table))

    def _know(
        self,
        curves: Sequence[AreaCurve] | None,
        daily: DailyData | None = None,
        failures: Mapping[Any, str] | None = None,
    ) -> Self:
        """Add, to new estimates, what they are of and what they came from."""
        for area, curve in zip(self.areas, curves or (), strict=False):
            assert curves is not None
            if curve.form != curves[0].form:
                raise ValueError(
                    f"The curves of {self.areas[0]} and {area} differ in their exposure, lags or "
                    "basis, so their coefficients cannot be pooled. Give all the same cross-basis."
                )
        if curves and curves[0].basis.size != self.coef.shape[1]:
            raise ValueError(
                f"{curves[0].basis} has {curves[0].basis.size} columns, but each area has "
                f"{self.coef.shape[1]} coefficients."
            )
        vars(self).update(_curves=curves and tuple(curves), _daily=daily, failures=failures or {})
        return self

    @property
    def known(self) -> np.ndarray:
        """Which areas have an estimate."""
        return np.asarray(~np.isnan(self.coef[:, 0]))

    @property
    def bases(self) -> dict[Any, Basis] | None:
        """Each area's fitted basis, if the coefficients are those of a curve."""
        if self._curves is None:
            return None
        return {area: curve.basis for area, curve in zip(self.areas, self._curves, strict=True)}

    @property
    def panel(self) -> Panel | None:
        """The daily data, if `envepi.first_stage` made these."""
        return None if self._daily is None else self._daily.panel

    def assign(self, **columns: Any) -> Self:
        """Estimates with predictors added or replaced.

        Parameters
        ----------
        **columns
            As for ``covariates.assign``. A Series is matched to the areas by its index.

        Returns
        -------
        New estimates. These are unchanged.
        """
        for name, values in columns.items():
            if isinstance(values, pd.Series):
                columns[name] = _by_area(values.to_frame(), self.areas, name).iloc[:, 0]
        new = object.__new__(type(self))
        vars(new).update(vars(self), covariates=self.covariates.assign(**columns))
        return new

    def with_places(self, panel: Panel) -> Self:
        """Estimates with the panel's other areas too, as places without data.

        ``models.meta`` predicts their curves from their predictors, neighbours or group, with the
        uncertainty of a new area. Their knots are placed as the other areas' were.

        Parameters
        ----------
        panel
            The places' exposure, and their predictors as columns. It needs no outcome.

        Returns
        -------
        New estimates, whose added rows of ``coef`` are NaN.
        """
        if self._curves is None or not isinstance(panel, Panel) or panel.area is None:
            raise ValueError("with_places needs estimates of curves, and a Panel with area=.")
        first = self._curves[0]
        present = np.unique(panel.area_index)
        new = present[match(panel.areas[present], self.areas) < 0]
        if not len(new):
            raise ValueError("These estimates have all of the panel's areas already.")

        bases = [curve.basis for curve in self._curves]
        pooled = mean_basis(bases, np.ones(len(bases)))
        values = panel.numeric(first.exposure)
        curves = []
        for k in new:
            own = values[panel._rows_of(k)]
            if not (own := own[~np.isnan(own)]).size:
                raise ValueError(f"{first.exposure!r} is missing throughout {panel.areas[k]}.")
            shared = first.contrast or len(set(bases)) == 1
            basis = first.basis if shared else basis_without_outcomes(bases, pooled, own)
            curves.append(replace(first, basis=basis, exposures=np.percentile(own, PERCENTILES)))

        covariates = pd.concat([self.covariates, area_columns(panel, first.exposure).iloc[new]])
        rows = np.arange(len(covariates)).clip(max=len(self.areas))
        coef, vcov = (np.append(x, np.nan * x[:1], axis=0)[rows] for x in (self.coef, self.vcov))
        joined = type(self)(
            coef,
            vcov,
            areas=covariates.index,
            covariates=covariates[self.covariates.columns].reset_index(drop=True),
            geography=self.geography if panel.geography is None else panel.geography,
            link=self.link,
        )
        return joined._know([*self._curves, *curves], self._daily, self.failures)

    def to_csv(self, path: FilePath, *, layout: str = "envepi") -> Path:
        """Write a row for each area: its predictors, ``coef1``, ... and ``vcov1``, ...

        The file holds no daily data, so it can be shared where deaths cannot.

        Parameters
        ----------
        path
            Where to write. A file already there is replaced, once the new one is whole.
        layout
            ``"envepi"`` adds columns with the link, and each area's knots and percentiles of
            exposure, so that curves can be drawn. ``"mixmeta"`` leaves those out. R reads either.

        Returns
        -------
        The file's path.
        """
        one_of(layout, "layout", ("envepi", "mixmeta"))
        table = estimates_table.table_of(self.coef, self.vcov, self.covariates)
        if layout == "envepi":
            table = estimates_table.with_curves(table, self.link, self._curves)
        return write_csv(table, path)

    @classmethod
    def read_csv(
        cls,
        path: FilePath | Sequence[FilePath],
        *,
        area: str | None = None,
        basis: Basis | None = None,
        exposures: pd.Series | pd.DataFrame | None = None,
        exposure: str = "exposure",
        geography: Any = None,
        link: str | None = None,
        **options: Any,
    ) -> Self:
        """Read what :meth:`to_csv` wrote, or a table in mixmeta's layout.

        That has ``coef1``, ``coef2``, ... and ``vcov1``, ``vcov2``, ...; or ``coef`` and ``vcov``.
        Its other columns are the predictors.

        Parameters
        ----------
        path
            The file; or a list of them, such as one from each partner.
        area
            The column of labels. By default, the first.
        basis, exposures, exposure, geography, link
            As for :class:`Estimates`, where the file does not say. The link is then the log.
        **options
            How to read the file: the options of `envepi.data.read_table`.

        Returns
        -------
        The estimates.
        """
        paths = [path] if isinstance(path, str | os.PathLike) else list(path)
        found = estimates_table.read(paths, area, options)
        if found.curves is not None and basis is not None:
            raise ValueError("The file has each area's basis already. Leave out basis=.")
        if link is not None and found.link not in (None, link):
            raise ValueError(f"The file's link is {found.link!r}, not {link!r}.")
        estimates = cls(
            found.coef,
            found.vcov,
            areas=found.areas,
            covariates=found.covariates,
            basis=basis,
            exposures=exposures,
            exposure=exposure,
            geography=geography,
            link=found.link or link or "log",
        )
        return estimates._know(found.curves or estimates._curves)

    def __len__(self) -> int:
        return len(self.areas)

    def __repr__(self) -> str:
        lines = [f"Estimates: {self.coef.shape[1]} coefficient(s) in each of {len(self):,} areas"]
        lines.append(f"Predictors: {first_few(self.covariates.columns, 12) or 'none'}")
        if self._curves is not None:
            curve = self._curves[0]
            kind = "lag curves" if curve.contrast else "overall curves"
            lines.append(f"They are {kind} of {curve.exposure}.")
        if not self.known.all():
            lines.append(f"These places have no data: {first_few(self.areas[~self.known])}.")
        if self.failures:
            lines.append(
                f"These could not be fitted, and are left out: {first_few(self.failures)}."
            )
        return "\n  ".join(lines)

    def _repr_html_(self) -> str:
        return from_repr(self)


def area_columns(panel: Panel, exposure: str) -> pd.DataFrame:
    """A panel's columns that are constant within areas; and the exposure's ``average`` and
    ``spread`` (its range), unless columns have those names.
    """
    frame = panel.frame.drop(columns=[panel.time, panel.area, panel.group], errors="ignore")
    rows = frame.select_dtypes(["number", "bool", "category", "string", "object"])
    rows = rows.groupby(panel.area_index)
    table = rows.first().loc[:, rows.nunique().max() == 1]
    values = pd.Series(panel.numeric(exposure)).groupby(panel.area_index)
    summaries = {"average": values.mean(), "spread": values.max() - values.min()}
    table = table.assign(**{name: x for name, x in summaries.items() if name not in frame})
    return table.reindex(range(len(panel.areas))).set_axis(panel.areas)


def _odd(labels: pd.Index) -> pd.Index:
    return labels[labels.duplicated() | labels.isna()].unique()


def _by_area(table: Any, areas: pd.Index, name: str) -> pd.DataFrame:
    """A table's rows for the areas: by its labels if it has any, and otherwise in its order."""
    if table is None:
        return pd.DataFrame(index=areas)
    if not isinstance(table, pd.DataFrame):
        raise TypeError(f"{name} must be a pandas DataFrame, not {type(table).__name__}.")
    index = table.index
    numbered = index.dtype.kind in "iu" and index.name is None and not areas.isin(index).all()
    if len(table) == len(areas) and (numbered or isinstance(index, pd.RangeIndex)):
        return table.set_axis(areas)
    labels = tidy(table.index)
    if labels.has_duplicates:
        raise ValueError(f"{name} has several rows for {quoted(_odd(labels))}.")
    if ((places := match(areas, labels)) < 0).any():
        raise ValueError(
            f"{name} has no row for {quoted(areas[places < 0])}. Index it by area, or give one "
            f"row for each of the {len(areas):,}, in their order."
        )
    return table.iloc[places].set_axis(areas)


def _checked_numbers(coef: Any, vcov: Any, areas: pd.Index) -> tuple[np.ndarray, np.ndarray]:
    """Areas × k, and areas × k × k."""
    coef = np.array(coef, dtype=float)
    vcov = np.array(vcov, dtype=float)
    coef = coef[:, None] if coef.ndim == 1 else coef
    vcov = vcov[:, None] if vcov.ndim == 1 else vcov
    if coef.ndim != 2 or len(coef) != len(areas) or not coef.size:
        raise ValueError(f"coef needs a row for each of {len(areas):,} areas, not {coef.shape}.")
    count, size = coef.shape
    rows, columns = np.triu_indices(size)
    if vcov.shape == (count, len(rows)):
        triangles = vcov
        vcov = np.empty((count, size, size))
        vcov[:, rows, columns] = vcov[:, columns, rows] = triangles
    if vcov.shape != (count, size, size):
        raise ValueError(
            f"With {size} coefficient(s) in {count:,} areas, vcov must have the shape "
            f"{(count, size, size)} or, as lower triangles, {(count, len(rows))}; not {vcov.shape}."
        )

    known = ~np.isnan(coef).all(axis=1)
    finite = np.isfinite(coef).all(axis=1) & np.isfinite(vcov).all(axis=(1, 2))
    if (known & ~finite).any() or not known.any():
        raise ValueError(
            f"Some coefficients or covariances of {quoted(areas[~finite])} are missing or "
            "infinite. Only a place without any coefficient may lack them."
        )
    vcov[~known] = np.nan
    with np.errstate(all="ignore"):
        spreads = np.sqrt(vcov.diagonal(axis1=1, axis2=2))
        correlations = np.nan_to_num(vcov / spreads[:, :, None] / spreads[:, None, :])
    lopsided = np.abs(correlations - correlations.mT).max(axis=(1, 2)) > 1e-6
    if (bad := known & (lopsided | (np.linalg.eigvalsh(correlations)[:, 0] < 1e-12))).any():
        raise ValueError(
            f"The covariance of {quoted(areas[bad])} is not symmetric and positive definite. A "
            "lower triangle must run column by column, hold variances and not standard errors, "
            "and not be rounded."
        )
    vcov = (vcov + vcov.mT) / 2
    coef.flags.writeable = vcov.flags.writeable = False
    return coef, vcov
