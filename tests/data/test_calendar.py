"""Every entry point reads times alike."""

import datetime
import io

import numpy as np
import pandas as pd
import pytest

import jaxepi
from jaxepi import Cases, Flow, InputError, JaxepiWarning, Model, Observed

ARRIVALS = Model(dict(arrival=Flow(None, "A", lambda t, x, p: p.rate * (1 + t / 10))), ["rate"])
WEEKS = [
    np.arange(3).astype("timedelta64[W]"),
    (np.arange(3) * 168).astype("timedelta64[h]").astype("timedelta64[ns]"),
    [datetime.timedelta(weeks=i) for i in range(3)],
    pd.to_timedelta([0, 7, 14], unit="D"),
]
LOCAL = pd.date_range("2020-03-28", periods=3, tz="Europe/Berlin")  # The clocks change meanwhile.
ZONED = [LOCAL, pd.Series(LOCAL), list(LOCAL.to_pydatetime()), [x.isoformat() for x in LOCAL]]


def arrived(begin, end):
    return end - begin + (end**2 - begin**2) / 20


def times_everywhere(times):
    yield Cases([1, 2, 3], times).times
    yield Observed([1, 2, 3], times, prevalence="A")._times
    yield jaxepi.read(
        pd.DataFrame(
            dict(
                time=np.array(times, object) if isinstance(times, list) else times, cases=[1, 2, 3]
            )
        )
    ).times
    yield jaxepi.simulate(ARRIVALS, dict(rate=1), {}, times=times).to_xarray()["time"].values


@pytest.mark.parametrize("times", WEEKS)
def test_durations_are_days(times):
    for found in times_everywhere(times):
        assert found.tolist() == [0, 7, 14]
    assert jaxepi.Steps(times[1:], [1, 2, 3])(10) == 2
    assert len(jaxepi.simulate(ARRIVALS, dict(rate=1), {}, days=times[1]).times) == 8


@pytest.mark.parametrize("times", [*ZONED, pd.period_range("2020-03-28", periods=3)])
def test_a_date_keeps_its_own_day(times):
    for found in times_everywhere(times):
        assert list(found) == list(np.arange("2020-03-28", "2020-03-31", dtype="datetime64[D]"))


def test_a_schedule_takes_dates_only_if_the_start_is_one():
    rates = dict(rate=jaxepi.Steps(np.array(["2020-01-03"], "datetime64[D]"), [1, 0]))
    run = jaxepi.simulate(ARRIVALS, rates, {}, days=5, start="2020-01-01")
    assert run["A"][-1] == pytest.approx(arrived(0, 2))
    with pytest.raises(InputError, match="only if `start` is a date"):
        jaxepi.simulate(ARRIVALS, rates, {}, days=5)


def test_a_duration_with_no_length_in_days_is_refused():
    with pytest.raises(InputError, match="no fixed length"):
        Cases([1, 2], np.arange(2).astype("timedelta64[M]"))


def misfit(observed, start="2023-01-01", **options):
    seen = Observed(observed, noise=jaxepi.Gaussian(1.0), **options)
    value = jaxepi.log_likelihood(ARRIVALS, dict(rate=1), {}, seen, start=start)
    return -value - np.isfinite(np.asarray(observed, float)).sum() * np.log(2 * np.pi) / 2


@pytest.mark.parametrize(
    "edges", [[0, 7, 14, 21, 28], [0, 31, 59, 90, 120]], ids=["weeks", "months"]
)
@pytest.mark.parametrize("kind", ["incidence", "cumulative"])
def test_a_count_dated_by_its_first_day_covers_the_days_from_then(edges, kind):
    edges = np.array(edges)
    table = dict(
        start=np.datetime64("2023-01-01") + edges[:-1], cases=arrived(edges[:-1], edges[1:])
    )
    cases = jaxepi.read(io.StringIO(pd.DataFrame(table).to_csv(index=False)))
    assert misfit(cases, "2022-12-31", **{kind: "arrival"}) == pytest.approx(0, abs=1e-9)


def test_a_series_that_lacks_a_row_keeps_its_spacing():
    ends = np.delete(7 * np.arange(1, 12), 5)
    index = pd.DatetimeIndex(np.datetime64("2023-01-01") + ends)
    weekly = pd.Series(arrived(ends - 7, ends), index)
    with pytest.warns(JaxepiWarning, match="none between 2023-02-05 and 2023-02-19"):
        assert misfit(weekly, incidence="arrival") == pytest.approx(0, abs=1e-9)
    gathered = pd.Series(np.diff(arrived(0, ends), prepend=0), index)
    assert misfit(gathered, incidence="arrival", period="gap") == pytest.approx(0, abs=1e-9)
