"""The section on a meta-regression's first stage."""

import numpy as np
import pandas as pd

from envepi import assessment
from envepi.core.spec import spec_of
from envepi.inference import Fit
from envepi.models.meta_model.hierarchy import Hierarchy
from envepi.report.parts import Section


def first_stage(section: Section, fit: Fit) -> None:
    for hierarchy in spec_of(fit.model).blocks_of(Hierarchy):
        estimates = hierarchy.estimates
        for area, reason in estimates.failures.items():
            section.say(f"{area} could not be fitted, and is left out. {reason}", "caution")
        section.table(
            "heterogeneity",
            assessment.heterogeneity(fit).to_frame().T,
            "Cochran's Q test of what the predictors leave unexplained, and I2, the percentage of "
            "the estimates' variation that is beyond chance.",
        )

        errors = np.sqrt(estimates.vcov.diagonal(axis1=1, axis2=2))
        numbers = {
            f"{name}{k + 1}": values[:, k]
            for k in range(hierarchy.size)
            for name, values in (("coef", estimates.coef), ("se", errors))
        }
        predictors = estimates.covariates[hierarchy.predictors.variables]
        section.table(
            "first_stage",
            pd.concat([predictors, pd.DataFrame(numbers, estimates.areas)], axis=1),
            "Each area's predictors, and its own coefficients with their standard errors.",
        )
