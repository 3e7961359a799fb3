import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from envepi.common.messages import DataWarning
from envepi.data import Panel

pytestmark = pytest.mark.filterwarnings("error::envepi.common.messages.DataWarning")

KEYS = ["area", "date"]
SUMMERS = pd.date_range("2006-06-01", "2006-08-31").union(pd.date_range("2007-06-01", "2007-08-31"))


@pytest.fixture
def full():
    """Simulated summers in three areas, with a death on the first and last day of each."""
    rng = np.random.default_rng(1)
    frame = pd.MultiIndex.from_product([list("abc"), SUMMERS], names=KEYS).to_frame(index=False)
    frame["deaths"] = rng.poisson(0.5, len(frame))
    frame.loc[[0, 91, 92, 183], "deaths"] = 1
    return frame.assign(temp=rng.normal(size=len(frame)))


def make(frame, **options):
    return Panel(frame, time="date", area="area", **options)


def sparse(full):
    return full.query("deaths > 0").drop(columns="temp")


def test_completing_restores_the_table_and_invents_no_winter(full):
    with pytest.warns(DataWarning, match="2006-09-01 to 2007-05-31"):
        panel = make(sparse(full), complete="deaths")
    pd.testing.assert_frame_equal(panel.frame, full.drop(columns="temp"))
    assert f"{(full.deaths == 0).sum()} rows were given zeros" in panel.notes[-1]


def test_one_row_per_death(full):
    events = full.loc[full.index.repeat(full.deaths), KEYS].sample(frac=1, random_state=1)
    events["date"] += pd.to_timedelta(np.arange(len(events)) % 24, "h")
    exposure = full.drop(columns="deaths")
    panel = Panel.from_events(events, time="date", area="area", exposure=exposure, times=SUMMERS)
    pd.testing.assert_frame_equal(panel.frame, full)


@pytest.mark.parametrize(
    ("step", "first", "counts"),
    [("1 week", "2020-01-27", [2, 1, 0, 1]), ("1 month", "2020-01-01", [1, 3])],
)
def test_events_by_week_or_month(step, first, counts):
    events = pd.DataFrame({"date": ["2020-01-31", "2020-02-02", "2020-02-03", "2020-02-17"]})
    panel = Panel.from_events(events, time="date", step=step)
    assert panel.frame.deaths.tolist() == counts
    assert panel.frame.date[0] == pd.Timestamp(first)


def test_exposure_before_the_first_count_is_history_not_zero():
    deaths = pd.DataFrame({"area": ["01", "02", "02"], "date": [2, 3, 5], "deaths": 1})
    city = pd.DataFrame({"date": range(6), "temp": np.arange(6.0)})
    both = city.merge(pd.DataFrame({"area": [1, 2]}), how="cross")
    for exposure in (city, both):
        panel = make(deaths).complete("deaths", exposure=exposure)
        nan = np.nan
        assert_array_equal(panel.counts("deaths"), [nan, nan, 1, 0, 0, 0, nan, nan, 0, 1, 0, 1])
        assert_array_equal(panel.numeric("temp"), [*range(6), *range(6)])


def test_daily_exposure_does_not_turn_weekly_counts_into_daily_ones():
    weekly = pd.DataFrame({"date": SUMMERS[:70:7], "deaths": 1})
    with pytest.raises(ValueError, match="step is 1 day, but that of the counts is 1 week"):
        Panel(weekly, time="date").complete("deaths", exposure=pd.DataFrame({"date": SUMMERS}))


def test_area_columns_carry_over_and_exposures_do_not(full):
    full["population"] = full.area.map({"a": 10, "b": 20, "c": 30})
    with pytest.warns(DataWarning, match=r"lack 'temp'\."):
        panel = make(full.query("deaths > 0")).complete("deaths", times=SUMMERS)
    assert_array_equal(panel.numeric("population"), full.population)
    assert_array_equal(panel.numeric("temp"), full.temp.where(full.deaths > 0))


def test_a_mapped_area_without_deaths(full):
    panel = make(sparse(full), geography=[("a", "b"), ("c", "d")])
    with pytest.warns(DataWarning, match="zeros throughout: 'd'"):
        assert len(panel.complete("deaths", times=SUMMERS)) == 4 * 184
    limited = panel.complete("deaths", times=SUMMERS, areas=list("abc"))
    assert (len(limited), len(limited.areas)) == (3 * 184, 4)


def test_blanks_become_zeros_only_where_that_is_clear(full):
    merged = full.assign(deaths=full.deaths.where(full.deaths > 0))
    pd.testing.assert_frame_equal(make(merged).complete("deaths", times=SUMMERS).frame, full)
    unknown = make(full.assign(deaths=full.deaths.mask(full.index == 5)))
    assert np.isnan(unknown.complete("deaths", times=SUMMERS).counts("deaths")[5])
    mixed = make(merged.drop(index=5, columns="temp"))
    with pytest.raises(ValueError, match="blanks="):
        mixed.complete("deaths", times=SUMMERS)
    assert mixed.complete("deaths", times=SUMMERS, blanks=True).frame.deaths.notna().all()


def test_omitted_zeros_are_said_aloud(full):
    with pytest.warns(DataWarning, match="no zeros, and rows are absent"):
        make(sparse(full)).warn_if_zeros_omitted("deaths")
    with pytest.warns(DataWarning, match="left merge"):
        make(full.assign(deaths=full.deaths.where(full.deaths > 0))).warn_if_zeros_omitted("deaths")
    ages = full.assign(old=full.deaths.to_numpy()[::-1]).query("deaths + old > 0")
    with pytest.warns(DataWarning, match="never both zero"):
        make(ages).warn_if_zeros_omitted("old")


@pytest.mark.parametrize(("extra", "dropped"), [(0, [5, 9]), (1, []), (50, [5, 9])])
def test_sound_tables_get_no_warning(full, recwarn, extra, dropped):
    make(full.assign(deaths=full.deaths + extra).drop(index=dropped)).warn_if_zeros_omitted(
        "deaths"
    )
    assert not recwarn
