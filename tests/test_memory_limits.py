"""Large models are worked through in pieces, and work too large for the memory is refused."""

import subprocess
import sys
import textwrap
import tracemalloc

import numpy as np
import pandas as pd
import pytest

import envepi
import support
from envepi import bases, effects, models
from envepi.data.lags import Windows, lag_index


@pytest.mark.parametrize("seed", range(10))
def test_windows_are_the_lag_tables_rows(seed):
    rng = np.random.default_rng(seed)
    areas, steps = np.nonzero(rng.random((3, 40)) < 0.9)
    first = rng.integers(-4, 4)
    lags = np.arange(first, first + rng.integers(1, 6))
    table = lag_index(areas, steps, lags)
    whole = (table >= 0).all(axis=1)

    windows = Windows.of(areas, steps, lags)
    np.testing.assert_array_equal(windows.whole, whole)
    np.testing.assert_array_equal(windows.take(whole).index(), table[whole])
    values = rng.integers(9, size=len(areas))
    np.testing.assert_array_equal(windows.sums(values), values[table].sum(axis=1) * whole)
    some = np.flatnonzero(whole)[::7]
    covered = windows.take(some).covered(len(areas))
    np.testing.assert_array_equal(np.flatnonzero(covered), np.unique(table[some]))


@pytest.mark.parametrize(
    ("builder", "formula", "options"),
    [
        (models.lps_dlnm, "poisson ~ wind + C(dow)", {"spatial": "bym2"}),
        (models.dlnm, "poisson ~ rw1(t)", {"family": "zero_inflated_poisson"}),
        (models.sb_dlnm, "negative_binomial ~ wind", {"family": "negative_binomial", "shapes": 2}),
    ],
)
def test_a_fit_in_pieces_is_the_same_fit(builder, formula, options, monkeypatch):
    table = support.frame(days=40)
    table.loc[table["area"] == "c", formula.split()[0]] = np.nan
    model = builder(support.panel(table), formula, support.SMOOTH, **options)
    whole = support.converged(model, "laplace", draws=100)

    monkeypatch.setattr("envepi.inference._latent_gaussian.passes._PIECE_ROWS", 50)
    monkeypatch.setattr("envepi.inference._latent_gaussian.passes._MOST_KEPT", 0)
    pieces = support.converged(model, "laplace", draws=100)
    np.testing.assert_allclose(support.overall(pieces), support.overall(whole), atol=1e-4)


def test_a_model_and_its_burden_hold_no_column_for_each_lag_or_spline_of_time():
    rng, areas, days = np.random.default_rng(0), 50, 2000
    index = pd.MultiIndex.from_product([range(areas), range(days)], names=["area", "day"])
    columns = {"x": rng.normal(size=len(index)), "y": rng.poisson(0.1, len(index))}
    columns["season"] = index.get_level_values("day") % 365
    panel = envepi.Panel(pd.DataFrame(columns, index).reset_index(), time="day", area="area")

    def peak(work):
        tracemalloc.start()
        try:
            return work(), tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    one_table = 8 * len(panel) * 100
    model, used = peak(
        lambda: models.dlnm(panel, "y ~ ns(season, df=100)", bases.CrossBasis("x", 99))
    )
    assert used < one_table / 2
    fit = support.converged(model, "laplace", draws=200)
    assert peak(lambda: effects.attributable(fit, reference=0))[1] < one_table / 2


def test_an_absurd_lag_is_refused_in_words():
    with pytest.raises(ValueError, match=r"lags 0 to 1000000.*Shorten the lag"):
        models.dlnm(support.panel(), "poisson ~ 1", bases.CrossBasis("temp", lag=1_000_000))


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_under_a_cap_work_is_refused_with_its_size_and_what_to_try():
    program = """
        import resource
        import numpy as np, pandas as pd
        import envepi
        from envepi import models

        rng = np.random.default_rng(0)
        table = pd.DataFrame({"area": range(20_000), "y": rng.poisson(5, 20_000)})
        single = envepi.Panel(table, time=None, area="area")
        model = models.glmm(single, "y ~ (1 | area)")
        series = envepi.Panel(pd.DataFrame({"t": range(3_000_000), "y": 1}), time="t")
        fit = envepi.fit

        size = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
        resource.setrlimit(resource.RLIMIT_AS, (size + 2**29, resource.RLIM_INFINITY))
        for work in (
            lambda: models.glmm(series, "y ~ 1"),
            lambda: series.history("y", range(1000)),
            lambda: models.glmm(single, "y ~ C(area)"),
            lambda: fit(model, "laplace", draws=100_000),
        ):
            try:
                work()
            except MemoryError as error:
                print(error)
    """
    command = [sys.executable, "-W", "ignore", "-c", textwrap.dedent(program)]
    said = subprocess.run(command, capture_output=True, text=True, check=True).stdout.splitlines()

    expected = [
        ("A model of 3,000,000 rows would need about 0.7 GB", "fewer areas or years"),
        ("3,000,000 rows by 1,000 lags would need about 22.4 GB", "fewer lags"),
        ("'C(area)', with 20,000 rows and 19,999 columns, would need about 3.0 GB", "(1 | g)"),
        ("100,000 draws of 20,001 coefficients would need about 29.8 GB", "fewer draws"),
    ]
    for line, (size, advice) in zip(said, expected, strict=True):
        assert size in line
        assert "can take only 0." in line
        assert advice in line
