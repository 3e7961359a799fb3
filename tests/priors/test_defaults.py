"""The default priors give plausible counts, and leave no confounding for it."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from pytensor.compile import Mode

import envepi
import support
from envepi import models, simulation
from envepi.core.spec import spec_of
from envepi.priors import Prior

FORMULA = "deaths ~ C(dow) + ns(t, df=4)"
BUILDERS = {
    "dlnm": lambda panel: models.dlnm(panel, FORMULA, support.PLAIN),
    "lps_dlnm": lambda panel: models.lps_dlnm(panel, FORMULA, support.SMOOTH, spatial="iid"),
    "sb_dlnm": lambda panel: models.sb_dlnm(
        panel, "deaths ~ C(dow)", support.PLAIN, design="time_series"
    ),
    "hierarchical_glm": lambda panel: models.hierarchical_glm(
        panel, "deaths ~ C(dow)", exposure="temp"
    ),
    "sdglmc": lambda panel: models.sdglmc(panel, "deaths ~ C(dow)", exposure="temp"),
}


@pytest.fixture(scope="module")
def city():
    panel = simulation.city(seed=1, areas=4, summers=1, deaths_per_day=40).panel
    table = panel.frame.rename(columns={"tmean": "temp"})
    return envepi.Panel(table, time="date", area="area", geography=panel.geography)


@pytest.mark.parametrize("name", BUILDERS)
def test_prior_rates_are_mostly_within_a_hundredfold_of_the_data(name, city):
    predictor = spec_of(BUILDERS[name](city)).outcomes[0].predictor
    log_rates = pm.draw(predictor, 200, random_seed=1, mode=Mode("py", None))
    departures = np.abs(log_rates - np.log(city.numeric("deaths").mean()))
    assert (departures < np.log(100)).mean() > 0.8


def test_a_zellner_prior_moves_the_predictor_by_sigma_however_a_term_is_coded(city):
    given = {"beta": Prior("Zellner", sigma=0.7)}
    terms = spec_of(models.dlnm(city, FORMULA, support.PLAIN, priors=given)).terms
    for name in ("beta.C(dow)", "beta.ns(t, df=4)"):
        x = terms[name].design.matrix()
        variances = (x * np.linalg.solve(terms[name].matrices[0], x.T).T).sum(axis=1)
        assert variances.mean() == pytest.approx(0.7**2)


@pytest.mark.parametrize(("rate", "amplitude"), [(2, 0.2), (5, 2.0)])
def test_the_default_controls_for_season_as_a_flat_prior_does(rate, amplitude):
    rng = np.random.default_rng(1)
    dates = pd.date_range("2010-01-01", periods=4 * 365)
    winter = np.cos(2 * np.pi * dates.day_of_year.to_numpy() / 365.25)
    temp = 12 - 9 * winter + 3 * rng.normal(size=len(dates))
    deaths = rng.poisson(rate * np.exp(amplitude * winter))
    panel = envepi.Panel(pd.DataFrame({"date": dates, "temp": temp, "deaths": deaths}), time="date")

    def log_risk(priors):
        model = models.dlnm(panel, "deaths ~ ns(t, df=28)", support.PLAIN, priors=priors)
        return support.overall(support.converged(model, "laplace"), at=22, reference=5)

    flat = log_risk({"beta": Prior("Flat")})
    assert abs(log_risk("default").mean() - flat.mean()) < 0.1 * flat.std()
    tight = log_risk({"beta": Prior("Zellner", sigma=0.3)})
    assert abs(tight.mean() - flat.mean()) > 0.1 * flat.std()
