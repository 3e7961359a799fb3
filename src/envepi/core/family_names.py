"""The families, by the names that users give them."""

from envepi.core.conditional_families import ConditionalNegativeBinomial, ConditionalPoisson
from envepi.core.families import (
    Binomial,
    Family,
    Gaussian,
    NegativeBinomial,
    Poisson,
    PoissonLogNormal,
)
from envepi.core.quasi_poisson import ConditionalQuasiPoisson, QuasiPoisson
from envepi.core.zero_inflated import ZeroInflatedNegativeBinomial, ZeroInflatedPoisson

FAMILIES = {
    family.name: family
    for family in (
        Poisson,
        QuasiPoisson,
        NegativeBinomial,
        PoissonLogNormal,
        Binomial,
        Gaussian,
        ZeroInflatedPoisson,
        ZeroInflatedNegativeBinomial,
    )
}
# Those from which the intercepts of strata can be conditioned away.
CONDITIONAL = {
    family.name: family
    for family in (ConditionalPoisson, ConditionalQuasiPoisson, ConditionalNegativeBinomial)
}
_ALIASES = {
    "quasipoisson": "quasi_poisson",
    "poisson_log_normal": "poisson_lognormal",
    "negativebinomial": "negative_binomial",
    "negbin": "negative_binomial",
    "normal": "gaussian",
    "zip": "zero_inflated_poisson",
    "zeroinflatedpoisson": "zero_inflated_poisson",
    "zinb": "zero_inflated_negative_binomial",
    "zero_inflated_negbin": "zero_inflated_negative_binomial",
    "zero_inflated_negbinomial": "zero_inflated_negative_binomial",
    "zero_inflated_negativebinomial": "zero_inflated_negative_binomial",
    "zeroinflatednegativebinomial": "zero_inflated_negative_binomial",
}


def family_named(name: str) -> type[Family]:
    """Look a family up, forgiving case and the usual other spellings."""
    key = str(name).lower().replace("-", "_").replace(" ", "_")
    key = _ALIASES.get(key, key)
    if key not in FAMILIES:
        raise ValueError(f"There is no family {name!r}: use one of {', '.join(FAMILIES)}.")
    return FAMILIES[key]
