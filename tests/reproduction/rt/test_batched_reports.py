"""Twenty cases a day throughout, however they are reported, have an Rt of 1."""

import numpy as np
import pytest

import jaxepi

DAYS = np.arange(140)
TWICE_A_WEEK = np.isin(DAYS % 7, (2, 6))
STRETCH = (DAYS > 55) & (DAYS < 84)
INTERVAL = jaxepi.SerialInterval(mean=15, sd=9)


def reported(days):
    counts = np.zeros(len(DAYS))
    counts[days] = 20 * np.diff(DAYS[days], prepend=-1)
    return counts


def totals(days):
    return jaxepi.Cases(np.where(days, 20.0 * DAYS, np.nan), cumulative=True)


@pytest.mark.filterwarnings("ignore::jaxepi.errors.JaxepiWarning")
@pytest.mark.parametrize(
    "cases",
    [
        reported(np.where(STRETCH, DAYS % 7 == 6, TWICE_A_WEEK)),
        np.where((DAYS > 62) & (DAYS < 72), np.nan, reported(TWICE_A_WEEK)),
        totals(TWICE_A_WEEK),
        totals(TWICE_A_WEEK & ~STRETCH),
    ],
    ids=["a weekly stretch", "a gap", "totals", "totals with a long gap"],
)
@pytest.mark.parametrize("method", ["cori", "renewal"])
def test_every_usable_estimate_covers_one(cases, method):
    found = jaxepi.estimate_rt(cases, INTERVAL, method=method)
    usable = found.table()[found.reliable & (DAYS >= 50)]
    assert len(usable) > 30 and (usable["lower"] < 1).all() and (usable["upper"] > 1).all()


def test_what_is_not_whole_is_not_taken_for_counts():
    with pytest.warns(jaxepi.JaxepiWarning, match="not whole"):
        jaxepi.estimate_rt(1.1 + DAYS / 10, INTERVAL, window=30)
