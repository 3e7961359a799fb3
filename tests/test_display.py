"""What a notebook shows of the library's objects."""

from dataclasses import replace

import pymc as pm
import pytest
from bs4 import BeautifulSoup

import envepi
import support
from envepi import bases, models
from envepi.priors import Prior, PriorSet

NAME = "<b>temp</b>"


def shown(item):
    page = BeautifulSoup(item if isinstance(item, str) else item._repr_html_(), "html.parser")
    assert page.find("b") is None
    assert len(page.text) < 2000
    return page.text


@pytest.fixture
def model():
    panel = support.panel(support.frame().rename(columns={"temp": NAME}))
    return models.dlnm(panel, "poisson ~ wind", bases.CrossBasis(NAME, lag=2), spatial="bym2")


def test_panels_and_priors():
    text = shown(support.panel(support.frame().rename(columns={"temp": NAME})))
    assert all(word in text for word in ("540 rows", "9 areas", NAME, "Islands"))
    prior = Prior("Beta", alpha=2, beta=3)
    assert "Beta(alpha=2, beta=3)" in shown(prior)
    assert f"{NAME}fixed at 0.5" in shown(PriorSet("paper", {NAME: 0.5, "other": prior}))


def test_a_model_with_what_the_user_added(model, monkeypatch):
    display = pytest.importorskip("IPython.display")
    bundles = []
    monkeypatch.setattr(display, "display", lambda bundle, raw: bundles.append(bundle))
    with model:
        pm.Normal("extra", 0, 2)
    model._ipython_display_()
    for text in (shown(bundles[0]["text/html"]), bundles[0]["text/plain"]):
        words = ("models.dlnm, extended", NAME, "bym2", "spatial.phi", "extra ~ Normal(0, 2)")
        assert [word for word in words if word not in text] == []


def test_a_fit_leads_with_its_verdict(model):
    fit = envepi.fit(model, seed=1, draws=100, progressbar=False)
    assert shown(fit).startswith("Converged")
    stalled = replace(fit, diagnostics=replace(fit.diagnostics, problems=("It stalled.",)))
    assert shown(stalled).startswith("NOT CONVERGED")
    assert "It stalled." in shown(stalled)
