"""How far areas' estimates differ beyond chance."""

import numpy as np
import pandas as pd
import pymc as pm
from scipy import special

from envepi.core.spec import spec_of
from envepi.inference import Fit
from envepi.models.meta_model.hierarchy import Hierarchy


def heterogeneity(fit: Fit | pm.Model) -> pd.Series:
    """Cochran's multivariate Q test, and I², of what the predictors leave unexplained.

    Both come from the fixed-effects fit, as in mixmeta, so they depend on no prior and no draw.

    Parameters
    ----------
    fit
        A fit of ``models.meta``, or the model.

    Returns
    -------
    ``Q``, its degrees of freedom ``df``, its ``p``, and ``I2``: the percentage of the estimates'
    variation that is beyond chance.

    Examples
    --------
    >>> import envepi
    >>> from envepi import assessment, models
    >>> estimates = envepi.Estimates([0.0, 0.3, 0.6], [0.01] * 3, areas=["a", "b", "c"])
    >>> assessment.heterogeneity(models.meta(estimates))[["Q", "I2"]].round(1).tolist()
    [18.0, 88.9]
    """
    model = fit.model if isinstance(fit, Fit) else fit
    found = spec_of(model).blocks_of(Hierarchy) if isinstance(model, pm.Model) else []
    if not found:
        raise ValueError("heterogeneity needs a fit of models.meta, with its model.")
    estimates = found[0].estimates
    known = estimates.known
    x = found[0].predictors.matrix[known]
    x = x / np.abs(x).max(axis=0)

    white = np.linalg.inv(np.linalg.cholesky(estimates.vcov[known]))
    y = np.matvec(white, estimates.coef[known]).ravel()
    design = (x[:, None, :, None] * white[:, :, None, :]).reshape(len(y), -1)
    errors = y - design @ np.linalg.lstsq(design, y)[0]
    q = float(errors @ errors)
    df = len(y) - design.shape[1]
    beyond = 100 * (1 - df / q) if q > df else 0.0
    return pd.Series({"Q": q, "df": df, "p": special.chdtrc(df, q), "I2": beyond})
