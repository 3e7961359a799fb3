"""The fields of a basis, which are all that its knots and its columns depend on."""

from dataclasses import dataclass


@dataclass(frozen=True, repr=False)
class BasisOptions:
    """The fields that `envepi.bases.Basis` explains. That class checks, fits and evaluates them."""

    kind: str
    df: int | None = None
    knots: tuple[float, ...] | None = None
    percentiles: tuple[float, ...] | None = None
    degree: int | None = None
    order: int | None = None
    side: str | None = None
    intercept: bool | None = None
    boundary: tuple[float, ...] | None = None
    range: tuple[float, ...] | None = None
    decay: tuple[float, ...] | None = None
    smoothing: tuple[float, ...] | None = None
