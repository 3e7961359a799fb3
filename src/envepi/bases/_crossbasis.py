"""The product of a basis in exposure and a basis in lag."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from envepi.bases._arguments import Floats, floats, lag_range
from envepi.bases._basis import Basis
from envepi.bases._constructors import lin, strata
from envepi.common.arguments import one_name

# Values of exposure expanded at a time, so that the work array stays small.
_CHUNK = 2**16


@dataclass(frozen=True)
class CrossBasis:
    """A surface in exposure and lag, as dlnm's ``crossbasis``.

    With exposure functions b and lag functions c, column ``j * shape[1] + k`` at time t is
    Σₗ bⱼ(x[t − l]) cₖ(l).

    Parameters
    ----------
    exposure
        The name of the column.
    lag
        The last lag, or a pair (first, last), in steps of the panel.
    exposure_basis
        The shape of the response to exposure. By default a straight line.
    lag_basis
        The shape of the response over lags. By default the same effect at every lag. It has an
        intercept unless it says otherwise. On a single lag it is replaced by a constant, as in
        dlnm.
    name
        Labels the term in a model; by default, the exposure.
    by
        A column that changes the surface. Each level of a factor, or of the panel's ``group``,
        gets its own, partly pooled. A number changes it linearly, by its value on the outcome's
        row. Give the formula the column's own effect too.

    Examples
    --------
    Temperature over three weeks of lags:

    >>> import numpy as np
    >>> from envepi import bases
    >>> heat = bases.CrossBasis(
    ...     "tmean",
    ...     lag=21,
    ...     exposure_basis=bases.ns(percentiles=[10, 75, 90]),
    ...     lag_basis=bases.ns(knots=bases.log_knots(21, 3)),
    ... )

    A model fits it to the panel. By hand:

    >>> temperature = np.random.default_rng(1).normal(18, 5, size=365)
    >>> heat.fit(temperature).shape
    (4, 5)
    """

    exposure: str
    lag: int | tuple[int, int]
    _: KW_ONLY
    exposure_basis: Basis = field(default_factory=lin)
    lag_basis: Basis = field(default_factory=strata)
    name: str = ""
    by: str | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.exposure, str):
            raise TypeError(
                f"exposure must be the name of a column, not a {type(self.exposure).__name__}."
            )
        for axis in ("exposure_basis", "lag_basis"):
            if not isinstance(basis := getattr(self, axis), Basis):
                raise TypeError(f"{axis} must be a basis such as bases.ns(df=4), not {basis!r}.")
        first, last = lag_range(self.lag)
        object.__setattr__(self, "lag", (first, last) if first else last)
        one_name(self.name, "name=")
        if not isinstance(self.by, str | None) or self.by == self.exposure:
            raise ValueError(f"by= must name one column other than the exposure, not {self.by!r}.")
        object.__setattr__(self, "name", self.name or self.exposure)

    @property
    def lags(self) -> NDArray[np.int64]:
        """Every lag from the first to the last."""
        first, last = lag_range(self.lag)
        return np.arange(first, last + 1)

    @property
    def fitted(self) -> bool:
        """Whether the knots of both axes are frozen."""
        return self.exposure_basis.fitted and self.lag_basis.fitted

    def fit(self, values: ArrayLike) -> Self:
        """Freeze the knots of both axes. An axis already fitted is kept.

        Parameters
        ----------
        values
            The exposure's values. NaN is ignored.

        Returns
        -------
        A fitted cross-basis.
        """
        try:
            exposure_basis = self.exposure_basis.fit(values)
        except (TypeError, ValueError) as error:
            raise type(error)(f"Exposure {self.exposure!r}: {error}") from None
        try:
            lag_basis = self._fit_lags()
        except ValueError as error:
            span = f"{self.lags[0]} to {self.lags[-1]}"
            raise ValueError(f"Lags {span} of {self.exposure!r}: {error}") from None
        return replace(self, exposure_basis=exposure_basis, lag_basis=lag_basis)

    def _fit_lags(self) -> Basis:
        basis = self.lag_basis
        lags = self.lags
        if not basis.fitted:
            if lags.size == 1:
                basis = strata()
            if basis.intercept is None:
                basis = replace(basis, intercept=True)
            basis = basis.fit(lags)
        if basis.penalty is None and np.linalg.matrix_rank(basis(lags)) < basis.size:
            raise ValueError(
                f"the {basis.size} columns of {basis} are collinear at whole lags. "
                "Use fewer knots, or spread them out."
            )
        return basis

    @property
    def lag_matrix(self) -> Floats:
        """The lag basis at `lags`: (number of lags, lag columns)."""
        return self.lag_basis(self.lags)

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of exposure columns and of lag columns."""
        return self.exposure_basis.size, self.lag_basis.size

    def matrix(self, history: ArrayLike) -> Floats:
        """The design matrix of a fitted cross-basis.

        Parameters
        ----------
        history
            Each row's exposure at each of `lags`, as `Panel.history` gives it. A row with any
            missing exposure is all NaN in the design.

        Returns
        -------
        An array (rows, exposure columns × lag columns), with lag columns varying fastest.
        """
        history = floats(history, f"The values of {self.exposure!r}")
        lag_matrix = self.lag_matrix
        width, depth = self.shape
        n_lags = len(lag_matrix)
        if history.ndim != 2 or history.shape[1] != n_lags:
            raise ValueError(
                f"The history of {self.exposure!r} must have shape (rows, {n_lags}), a column "
                f"for each lag from {self.lags[0]} to {self.lags[-1]}, not {history.shape}."
            )
        design = np.empty((len(history), width, depth))
        step = max(1, _CHUNK // n_lags)
        for start in range(0, len(history), step):
            rows = slice(start, start + step)
            expanded = self.exposure_basis(history[rows].ravel()).reshape(-1, n_lags, width)
            np.matmul(expanded.transpose(0, 2, 1), lag_matrix, out=design[rows])
        design[np.isnan(history).any(axis=1)] = np.nan
        return design.reshape(len(history), width * depth)

    def penalties(self, ridge: bool = False) -> dict[str, Floats]:
        """Penalties on the coefficients of `matrix`, for the axes whose basis has one.

        Parameters
        ----------
        ridge
            Give a penalised lag axis a further penalty, "ridge", I ⊗ diag(0², 1², ...), which
            shrinks effects at long lags towards zero.

        Returns
        -------
        The matrices by name, where "exposure" is Sx ⊗ I and "lag" is I ⊗ Sl.
        """
        width, depth = self.shape
        penalties: dict[str, NDArray[Any]] = {}
        if (exposure := self.exposure_basis.penalty) is not None:
            penalties["exposure"] = np.kron(exposure, np.eye(depth))
        if (lag := self.lag_basis.penalty) is not None:
            penalties["lag"] = np.kron(np.eye(width), lag)
            if ridge:
                penalties["ridge"] = np.kron(np.eye(width), np.diag(np.arange(depth) ** 2.0))
        return penalties

    def to_dict(self) -> dict[str, Any]:
        """Describe the cross-basis for saving. `from_dict` reverses it.

        Returns
        -------
        Its fields, as plain values that JSON can hold.
        """
        return {
            "exposure": self.exposure,
            "lag": list(lag_range(self.lag)),
            "exposure_basis": self.exposure_basis.to_dict(),
            "lag_basis": self.lag_basis.to_dict(),
            "name": self.name,
            **({} if self.by is None else {"by": self.by}),
        }

    @classmethod
    def from_dict(cls, fields: Mapping[str, Any]) -> Self:
        """Rebuild a cross-basis that was saved.

        Parameters
        ----------
        fields
            What `to_dict` gave.

        Returns
        -------
        The cross-basis, fitted if the saved one was.
        """
        return cls(
            fields["exposure"],
            fields["lag"],
            exposure_basis=Basis.from_dict(fields["exposure_basis"]),
            lag_basis=Basis.from_dict(fields["lag_basis"]),
            name=fields["name"],
            by=fields.get("by"),
        )
