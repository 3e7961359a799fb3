"""What a fit remembers of a cross-basis, so that effects need nothing else."""

from dataclasses import dataclass

from envepi.bases import CrossBasis


@dataclass(frozen=True, eq=False)
class Surface:
    """An exposure-lag-response surface in a model.

    ``crossbasis`` has frozen knots. ``variable`` names its coefficients in the posterior, whose
    last two dimensions are the exposure and lag columns. ``limits`` are the least and greatest
    exposure that the likelihood saw, and ``reference`` the median, the default reference.
    """

    crossbasis: CrossBasis
    variable: str
    limits: tuple[float, float]
    reference: float
