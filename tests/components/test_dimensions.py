import pymc as pm

import support
from envepi import components


def test_pymcs_own_sampler_keeps_a_dimension_with_a_comma():
    data = components.observations(support.panel(days=10), "poisson ~ 0 + ns(wind, df=2)")
    with pm.Model():
        components.covariates(data)
        idata = pm.sample(20, tune=20, chains=1, random_seed=1, progressbar=False)
    assert idata["posterior"]["beta.ns(wind, df=2)"].dims[2:] == ("beta.ns(wind, df=2).column",)
