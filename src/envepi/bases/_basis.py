"""The description of a basis: its options, and after fitting its knots."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from envepi.bases._arguments import Floats, increasing, listed, vector
from envepi.bases._columns import COLUMNS, penalty
from envepi.bases._options import BasisOptions
from envepi.bases._placement import PLACEMENTS
from envepi.common.arguments import one_name, whole

_PENALISED = ("ps", "cr", "cc", "welty")
_SIDES = ("above", "below", "both")


@dataclass(frozen=True, repr=False)
class Basis(BasisOptions):
    """A set of functions of one variable. Make one with `ns`, `bs`, `ps` and the like.

    `fit` places the knots on data and returns a basis that keeps them. Calling that basis
    evaluates the functions at any values.

    Attributes
    ----------
    kind
        The name of the constructor.
    df, percentiles, degree, order, side, intercept, decay, smoothing
        The constructor's options; None where one was not given or does not apply.
    knots
        Once fitted, as dlnm reports them: the inner knots of ``ns`` and ``bs``, all the knots of
        ``ps``, ``cr`` and ``cc``, the breaks, the thresholds, or the values of ``integer``.
    boundary
        The lower and the upper end of a spline.
    range
        The least and greatest value that the basis was fitted on.
    """

    def __post_init__(self) -> None:
        one_name(self.kind, "kind")
        if self.kind not in COLUMNS:
            raise ValueError(f"Unknown basis {self.kind!r}. The bases are {', '.join(COLUMNS)}.")
        for name in ("df", "degree", "order"):
            if (value := getattr(self, name)) is not None:
                object.__setattr__(self, name, whole(value, name, 1))
        for name in ("knots", "percentiles", "boundary", "decay", "smoothing"):
            if (value := getattr(self, name)) is not None:
                object.__setattr__(self, name, increasing(value, f"The values of {name}="))
        if self.range is not None:
            object.__setattr__(self, "range", tuple(vector(self.range).tolist()))
        if self.intercept is not None:
            if self.intercept not in (True, False):
                raise TypeError(f"intercept must be True, False or None, not {self.intercept!r}.")
            object.__setattr__(self, "intercept", bool(self.intercept))
        if self.boundary is not None and len(self.boundary) != 2:
            raise ValueError(f"boundary must be a pair (low, high), not {self.boundary}.")
        for rates in (self.decay, self.smoothing) if self.kind == "welty" else ():
            if not rates or len(rates) > 2 or rates[0] < 0:
                raise ValueError(
                    f"decay and smoothing are each 0 or more, or a range: not {rates}."
                )
        if self.side not in (None, *_SIDES):
            raise ValueError(f"side must be one of {_SIDES}, not {self.side!r}.")
        given = [name for name in ("df", "knots", "percentiles") if getattr(self, name) is not None]
        if len(given) > 1 and not self.fitted:
            raise ValueError(f"Give {self.kind} only one of {' and '.join(given)}.")
        if self.percentiles:
            low = self.percentiles[0]
            high = self.percentiles[-1]
            if low < 0 or high > 100 or (high <= 1 and low < 1):
                raise ValueError(
                    "percentiles run from 0 to 100 (90 for the 90th, not 0.9), but got "
                    f"{listed(self.percentiles)}. For any other position use knots=."
                )

    @property
    def fitted(self) -> bool:
        """Whether the knots are frozen."""
        return self.range is not None

    def fit(self, x: ArrayLike) -> Self:
        """Freeze the knots on the values of a variable.

        Parameters
        ----------
        x
            The values. NaN is ignored.

        Returns
        -------
        A fitted basis. One that was already fitted is returned as it is.
        """
        if self.fitted:
            return self
        values = vector(x)
        values = np.sort(values[~np.isnan(values)])
        if values.size == 0:
            raise ValueError(f"Cannot fit {self}: all the values are missing.")
        low = values[0]
        high = values[-1]
        is_constant_term = self.kind == "strata" and self.df == 1 and self.intercept
        if low == high and not is_constant_term:
            raise ValueError(f"Cannot fit {self}: the values are constant, all {low:g}.")
        start = replace(self, intercept=bool(self.intercept), range=(low, high))
        try:
            fitted = replace(start, **PLACEMENTS[self.kind](start, values))
        except ValueError as error:
            raise ValueError(f"Cannot fit {self}: {error}") from None
        distinct = 1 + np.count_nonzero(np.diff(values))
        if self.kind not in _PENALISED and fitted.size > distinct:
            raise ValueError(
                f"Cannot fit {self}: it has {fitted.size} columns, but there are only {distinct} "
                "distinct values. Use fewer columns, or a penalised basis such as ps."
            )
        return fitted

    def __call__(self, x: ArrayLike) -> Floats:
        """Evaluate the functions of a fitted basis.

        Parameters
        ----------
        x
            Values of the variable.

        Returns
        -------
        An array of shape (len(x), size), with a row of NaN for each NaN.
        """
        span = self._fitted_range()
        values = vector(x)
        missing = np.isnan(values)
        if not missing.any():
            return COLUMNS[self.kind](self, values)
        columns = COLUMNS[self.kind](self, np.where(missing, span[0], values))
        columns[missing] = np.nan
        return columns

    @property
    def size(self) -> int:
        """The number of columns of a fitted basis."""
        return self(self._fitted_range()[0]).shape[1]

    @property
    def penalty(self) -> Floats | None:
        """The roughness penalty (size, size) of ``ps``, ``cr``, ``cc`` and ``welty``, or None.

        It is free of the units of x. For ``cr`` and ``cc`` it is the integrated squared second
        derivative with x measured in mean knot spacings: mgcv's matrix times that spacing cubed.
        """
        if self.kind not in _PENALISED:
            return None
        self._fitted_range()
        return penalty(self)

    def to_dict(self) -> dict[str, Any]:
        """Describe the basis for saving. `from_dict` reverses it.

        Returns
        -------
        The fields that are set, as plain values that JSON can hold.
        """
        return {
            name: list(value) if isinstance(value, tuple) else value
            for name, value in asdict(self).items()
            if value is not None
        }

    @classmethod
    def from_dict(cls, fields: Mapping[str, Any]) -> Self:
        """Rebuild a basis that was saved.

        Parameters
        ----------
        fields
            What `to_dict` gave.

        Returns
        -------
        The basis, fitted if the saved one was.
        """
        return cls(**fields)

    def __repr__(self) -> str:
        fields = self.to_dict()
        kind = fields.pop("kind")
        span = fields.pop("range", None)
        if kind == "ps":
            fields.pop("knots", None)
        options = ", ".join(
            f"{name}=[{listed(value)}]" if isinstance(value, list) else f"{name}={value!r}"
            for name, value in fields.items()
        )
        return f"{kind}({options})" + (f" fitted on [{listed(span)}]" if span else "")

    def _fitted_range(self) -> tuple[float, ...]:
        if self.range is None:
            raise ValueError(f"{self} has not been fitted: call .fit(x) and use what it returns.")
        return self.range
