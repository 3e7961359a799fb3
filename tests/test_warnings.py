"""Every builder names bad values, and one kind of trouble gives one warning."""

import numpy as np
import pytest

import envepi
import support
from envepi import bases, components, effects, models, plots, report, simulation
from envepi.common.messages import warn_by_kind

BUILDERS = {
    "dlnm": {"crossbasis": support.PLAIN},
    "lps_dlnm": {"crossbasis": support.SMOOTH},
    "sb_dlnm": {"crossbasis": support.PLAIN},
    "hierarchical_glm": {"exposure": "temp", "time_df": 1},
    "sdglmc": {"exposure": "temp", "trend": None},
}


def spoiled(table, column, value=9999):
    values = table.frame[column].to_numpy(float, copy=True)
    values[np.flatnonzero(~np.isnan(values))[[7, 40]]] = value
    return table.assign(**{column: values})


@pytest.mark.parametrize("column", ["temp", "wind", "poisson", "people"])
@pytest.mark.parametrize("builder", BUILDERS)
def test_a_code_in_any_column_is_named_once_by_each_model(builder, column):
    panel = spoiled(support.panel(), column)
    for _ in range(2):
        with support.heard() as said:
            getattr(models, builder)(panel, **support.arguments("poisson"), **BUILDERS[builder])
        assert len(said) == 1
        assert f"{column!r} is 9999, far above its other values, for a at 2020-06-08" in said[0]


def test_so_it_is_in_area_terms_and_by_components_but_not_in_a_factor():
    panel = spoiled(support.panel(), "wind")
    options = {"design": "time_series", "area_terms": "wind"}
    with support.heard() as said:
        models.sb_dlnm(panel, "poisson ~ 1", support.PLAIN, **options)
        components.observations(panel, "poisson ~ log(wind)")
        components.observations(
            panel.assign(kind=np.where(panel.step_index % 9, 1, 999)), "poisson ~ C(kind)"
        )
    assert ["'wind' is 9999" in line for line in said] == [True, True]


def test_so_it_is_in_the_readings_and_covariates_of_monitors():
    made = simulation.network(areas=5, sites=6, days=60, seed=1)
    wind = np.random.default_rng(0).gamma(3, size=len(made.monitors))
    monitors = spoiled(spoiled(made.monitors.assign(wind=wind), "wind", -999), "pm10")
    names = {"outcomes": "admissions", "pollutants": "pm10", "pollutant_terms": "wind"}
    sizes = {"pollutant_factors": 1, "outcome_factors": 1}
    for build in (
        lambda: models.convolution(made.panel, monitors, lag=1, **names),
        lambda: models.gst_sem(made.panel, monitors, **names, **sizes),
    ):
        with support.heard() as said:
            build()
        assert sorted(line.split(",")[0] for line in said) == [
            "The column 'pm10' is 9999",
            "The column 'wind' is -999",
        ]


def test_the_report_repeats_it_and_effects_do_not():
    panel = spoiled(support.panel(), "wind")
    with support.heard():
        model = models.dlnm(panel, "poisson ~ wind", support.PLAIN)
    with support.heard() as said:
        fit = envepi.fit(model, draws=100, seed=1, progressbar=False)
        effects.attributable(fit, reference=20)
    assert said == []
    with support.heard():
        assert "'wind' is 9999" in report.make(fit, checks=False).cautions[0]
    with support.heard() as said:
        effects.attributable(
            fit, reference=20, exposure=spoiled(panel, "temp", 999.9).frame["temp"]
        )
    assert "is 999.9" in said[0]


def test_many_areas_give_one_warning():
    narrow = bases.bs(percentiles=[50], degree=2, boundary=(16, 24))
    heat = bases.CrossBasis("temp", 1, exposure_basis=narrow)
    with support.heard() as said:
        model = models.sb_dlnm(support.panel(), "poisson ~ 1", heat)
    assert len(said) == 1
    fit = envepi.fit(model, "laplace", draws=100, seed=1, progressbar=False)
    with support.heard() as said:
        plots.area_curves({"one": fit, "other": fit}, support.AREAS, reference=0)
    assert len(said) == 1
    assert "and 3 more" in said[0]


def test_many_fits_give_one_warning_of_each_kind():
    lost = [(k, envepi.DataWarning, f"Many rows drop out: {k} of 90.") for k in range(1063)]
    with support.heard() as said:
        warn_by_kind([*lost, ("x", envepi.DataWarning, "The column 'x' is 999.")])
    assert said == [
        "0, 1, 2, 3, 4 and 1,058 more: Many rows drop out: 0 of 90. "
        "(These details are those of 0.)",
        "'x': The column 'x' is 999.",
    ]
