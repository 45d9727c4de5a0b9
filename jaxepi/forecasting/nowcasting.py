"""What the latest counts will be once their late reports are in."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxepi.data import calendar
from jaxepi.data.cases import Cases
from jaxepi.data.reading.columns import Columns, as_days, as_times
from jaxepi.errors import InputError, check_count, recorded_warnings, warn, warn_of
from jaxepi.forecasting.ladder import pending_draws
from jaxepi.forecasting.reports import Reports, from_table, from_versions, is_versions, spacing_of
from jaxepi.inference.predictions.base import DRAWS
from jaxepi.inference.predictions.nowcast import Nowcast
from jaxepi.random.keys import seed_of
from jaxepi.runtime.memory import check_room

_LONGEST, _STRAGGLERS = 120, 1e-3  # Steps, and the share of reports that the default may leave.
_FEWEST_DATES, _FEWEST_REPORTS = 4, 10


def nowcast(
    reports: Any,
    *,
    as_of: Any = None,
    window: int = 1,
    max_delay: int | None = None,
    by: str | None = None,
    columns: Mapping[str, str] | None = None,
    key: Any = 0,
) -> Nowcast:
    """Estimate what each date's count will be once its late reports are in.

    It is a chain ladder (Mack 1993) by weekday, whose delays drift. Its intervals come from the
    errors that it would have made over the last twelve weeks.

    Args:
        reports: A DataFrame or a file with the columns `reference_date`, `report_date` or `delay`
            (in days), and `count`, the reports that were new. Without `count`, each row is one
            case. Or a mapping from the date of each version of a series to its counts or its file.
        as_of: Use only what was reported by this date. The default is the last report's.
        window: Give the sums over this many dates, each dated by the last of them.
        max_delay: In days. Later reports are then not counted. The default counts all that came,
            and expects more for as long as delays have been seen.
        by: A column with a series for each of its values. Each is nowcast apart.
        columns: The table's own names, as in `dict(reference_date="onset")`.
        key: A JAX key or a seed.
    """
    check_count("window", window)
    with recorded_warnings() as warnings:
        given, today = _as_of(reports, as_of, by, columns or {})
        spacing = spacing_of(given.events)
        if max_delay is not None:
            check_count("max_delay", max_delay, spacing)
            given = given.only(given.reported - given.events <= max_delay)
        first, rows, delays, dates = _steps(given, today, spacing)
        if dates < max(_FEWEST_DATES, window):
            raise InputError(
                f"The reports cover {dates} date(s), and this needs {max(_FEWEST_DATES, window)}. "
                "Give a longer history, or a later `as_of`."
            )
        longest = _longest(given, delays, dates, max_delay and -(-max_delay // spacing), spacing)
        count, seed = len(given.groups or [""]), seed_of(key)
        check_room("by", count, 8 * DRAWS * (longest + window))
        known, draws = (
            np.zeros((count, dates)),
            np.zeros((DRAWS, count, min(longest + window - 1, dates))),
        )
        unseen = first + spacing * np.add.outer(np.arange(dates), np.arange(longest + 1))
        unseen = unseen + (today - first) % spacing < given.first_seen
        for group in range(count):
            own = given.members == group
            cells = rows[own], delays[own], given.counts[own]
            known[group] = np.bincount(cells[0], cells[2], dates)
            draws[:, group] = known[group, -draws.shape[2] :]
            random = np.random.default_rng(seed)
            draws[:, group, -longest:] += _changes(*cells, unseen, spacing == 1, random)
        few = np.bincount(given.members, np.maximum(given.counts, 0), count) < _FEWEST_REPORTS
        warn_of(
            few,
            given.groups,
            f"There are fewer than {_FEWEST_REPORTS} reports{{}}, which say little of the delays, "
            f"so intervals may not cover.",
        )
        warn_of(
            (known < 0).any(1),
            given.groups,
            "Corrections take a date's count below zero{}. It is taken as zero.",
        )
    times = as_times(first + spacing * np.arange(dates), given.dated)
    about: Any = dict(
        groups=given.groups, name=given.name, dated_by=given.dated_by, spacing=spacing
    )
    cases = Cases(np.maximum(known if given.groups else known[0], 0), times, **about)
    settings = dict(as_of=as_times(today, given.dated), window=int(window), seed=seed)
    settings["max_delay"] = longest * spacing
    return Nowcast._of(np.maximum(draws, 0), times[-draws.shape[2] :], cases, settings, warnings)


def _as_of(
    reports: Any, as_of: Any, by: str | None, columns: Mapping[str, str]
) -> tuple[Reports, float]:
    when = None if as_of is None else calendar.read_times("as_of", as_of)
    if when is not None and (when.ndim or not np.isfinite(when)):
        raise InputError(f"`as_of` must be one date, not {as_of!r}.")
    today = None if when is None else float(np.floor(as_days(when)))
    if not is_versions(reports):
        given = from_table(
            reports if isinstance(reports, Columns) else Columns(reports), columns, by
        )
    elif by or columns:
        raise InputError("`by` and `columns` are for a table. Read each version with jaxepi.read.")
    else:
        given = from_versions(reports, today)

    def label(day: float) -> str:
        return calendar.label(as_times(day, given.dated))

    unknown, given = given.only(blank := np.isnan(given.counts)), given.only(~blank)
    if not len(given.events):
        raise InputError("No row has both its dates and a count. Check the columns.")
    last = given.reported.max()
    if when is not None and calendar.is_date(when) != given.dated:
        raise InputError(f"`as_of` must be a time like {label(last)}, not {as_of!r}.")
    today = last if today is None else today
    if not len((given := given.only(given.reported <= today)).events):
        raise InputError(f"Nothing was reported by {label(today)}. Give a later `as_of`.")
    if (due := unknown.reported <= today).any():
        warn(
            f"{due.sum():,} count(s) are unknown, the first for {label(unknown.events[due][0])}. "
            "They are taken as zero, so those dates are too low. Fill them in."
        )
    if today >= last + 7:
        warn(
            f"The last report is of {label(last)}, and none is taken to have come since. If the "
            f"file ends there, leave out `as_of`."
        )
    if (early := given.reported < given.events).any():
        if (wrong := early & (given.counts != 0)).any():
            row = wrong.argmax()
            message = (
                f"{abs(given.counts[wrong]).sum():,g} of the cases were reported before their "
                f"event, the first on "
                f"{label(given.reported[row])} for {label(given.events[row])}."
            )
            if wrong.sum() > len(wrong) / 4:
                raise InputError(f"{message} Check that the two columns are not swapped.")
            warn(f"{message} They are left out. Correct their dates.")
        given = given.only(~early)
    if given.dated and calendar.are_months(as_times(np.unique(given.events), True)):
        raise InputError("A nowcast needs counts by day or by week, not by month.")
    return given, today


def _steps(given: Reports, today: float, spacing: int) -> tuple[float, np.ndarray, np.ndarray, int]:
    """The first date, each report's row and delay, and the number of dates. Steps end today."""
    first = given.events.min(initial=today)
    dates, rows = int((today - first) // spacing) + 1, (given.events - first) // spacing
    check_room("reports", dates, 100_000)
    delays = dates - 1 - (today - given.reported) // spacing - rows
    return first, rows.astype(int), delays.astype(int), dates


def _longest(
    given: Reports, delays: np.ndarray, dates: int, wanted: int | None, spacing: int
) -> int:
    """The longest delay that is expected, in steps."""
    timed = given.reported > given.first_seen
    sizes = np.bincount(delays[timed], abs(given.counts[timed]), 2)
    later = sizes[::-1].cumsum()[::-1]
    seen = max(int((later > _STRAGGLERS * sizes.sum() / 10).sum()) - 1, 1)
    longest = min(wanted or seen, 2 * dates // 3, _LONGEST)
    if (
        longest < (wanted or np.inf)
        and later[int(0.75 * longest) + 1 :][:1].sum() > 0.01 * sizes.sum()
        and longest in (2 * dates // 3, _LONGEST)
    ):
        warn(
            f"Reports still come after {longest * spacing} days, the longest delay that these data "
            "can show, so the counts will end higher than the nowcast says. Give a longer history, "
            "or `max_delay`."
        )
    return longest


def _changes(
    rows: np.ndarray,
    delays: np.ndarray,
    counts: np.ndarray,
    unseen: np.ndarray,
    daily: bool,
    random: np.random.Generator,
) -> np.ndarray:
    """What is still to be added to the open dates, less what is still to be taken back."""
    (dates, width), within = unseen.shape, delays < unseen.shape[1]
    cells = np.zeros(unseen.shape)
    np.add.at(cells, (rows[within], delays[within]), counts[within])
    added, taken = np.maximum(cells, 0).cumsum(1), np.maximum(-cells, 0).cumsum(1)
    pending = pending_draws(np.where(unseen, np.nan, added), daily, DRAWS, random)
    past = np.flatnonzero((added[:, -1] > 0) & ~unseen[:, 0])
    if not taken.any() or not len(past := past[past <= dates - width][-60:]):
        return pending
    # Each draw of each date loses the share that some finished date lost after the same delay.
    like, ages = random.choice(past, pending.shape), np.arange(width - 1)[::-1]
    shares = np.minimum((taken[like, -1] - taken[like, ages]) / added[like, -1], 1)
    return pending - np.round(shares * (pending + added[1 - width :, -1]))
