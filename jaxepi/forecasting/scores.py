"""How near forecasts and nowcasts came to what happened."""

import re
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from jaxepi.data import calendar
from jaxepi.data.accepting import as_cases
from jaxepi.data.cases import Cases
from jaxepi.data.reading.cells import words
from jaxepi.data.reading.columns import Columns, as_days, as_times
from jaxepi.errors import InputError, held_warnings, listed, warn
from jaxepi.forecasting.forecasts import forecast
from jaxepi.forecasting.nowcasting import nowcast
from jaxepi.forecasting.reports import is_versions, versions_in
from jaxepi.inference.predictions import HUB_LEVELS, Nowcast, Predicted, checked_levels
from jaxepi.results.base import plain

TARGET = ["reference_date", "horizon", "target_end_date", "location"]
_LEVEL, _COVERAGES = "output_type_id", (50, 95)


def score(
    forecasts: Any, truth: Any, *, levels: Any = None, target: str | None = None
) -> pd.DataFrame:
    """Score quantiles against what happened, by the weighted interval score (Bracher et al. 2021).

    Args:
        forecasts: A `Forecast` or a `Nowcast`; a file or a DataFrame in the hubverse format; or a
            list of those.
        truth: The counts, in any form that `read` takes, with a group for each `location`. They are
            summed over each target's period, up to its `target_end_date`. Forecasts of running
            totals need running totals, and the file of a nowcast with a `window` needs its sums.
        levels: The quantiles to score. The default is the hubs' 23, or all that a file has.
        target: Which one, if a file has several.

    Returns:
        A row for each target whose count is known: `reference_date`, `horizon`, `target_end_date`,
        `location` and `observed`; `wis`, where lower is better, and its parts `dispersion`,
        `overprediction` and `underprediction`; those four of log(1 + count), as `log_wis` and so
        on; and `coverage_50` and `coverage_95`, which are 1 or 0.
    """
    given = forecasts if isinstance(forecasts, list | tuple) else [forecasts]
    levels = None if levels is None else checked_levels(levels)
    if not given:
        raise InputError("There are no forecasts to score. Give at least one.")
    counts = _Truth.of(as_cases(truth))
    rows = [_hub_rows(one, counts, levels, target) for one in given]
    return _scored(pd.concat(rows, ignore_index=True), counts.given, levels)


class _Truth(NamedTuple):
    given: Cases
    new: np.ndarray

    @classmethod
    def of(cls, cases: Cases) -> Self:
        return cls(cases, np.atleast_2d((cases.incidence() if cases.cumulative else cases).counts))

    def over(self, period: float, rows: pd.DataFrame) -> np.ndarray:
        """Each row's count over so many days, or NaN. An infinite period gives the total."""
        cases, places, ends = self.given, rows["location"], rows["target_end_date"].to_numpy()
        steps = period / cases.spacing if len(cases) > 1 else 1  # One count shows no spacing.
        if period == np.inf:
            sums = np.atleast_2d(cases.counts) if cases.cumulative else np.nancumsum(self.new, 1)
        elif np.isclose(steps, max(round(steps), 1)):
            sums = pd.DataFrame(self.new.T).rolling(round(steps)).sum().to_numpy().T
        else:
            raise InputError(
                f"The forecasts are of {period:g} day(s) each, which counts of {cases.spacing:g} "
                "do not add up to. Give the truth by the forecasts' own periods."
            )
        times = calendar.end_dates(cases.times, cases.spacing, cases.dated_by)
        if steps in (1, np.inf) and not pd.Index(times).isin(ends).any():
            times = cases.times  # Both are dated by their first days.
        columns = pd.Index(times).get_indexer(ends)
        groups = pd.Index(cases.groups).get_indexer(places) if cases.groups else 0 * columns
        return np.where((groups >= 0) & (columns >= 0), sums[groups, columns], np.nan)

    def matched(self, rows: pd.DataFrame, periods: list[float], like: pd.DataFrame) -> pd.DataFrame:
        """The rows with `observed`, over the first period unless another fits `like` far better."""

        def distance(period: float) -> float:
            logs = np.log1p(np.maximum([self.over(period, like), like["value"]], 0))
            mean = float(np.nan_to_num(pd.Series(abs(logs[0] - logs[1])).mean(), nan=np.inf))
            return mean if period == periods[0] else 4 * mean

        period = min(periods, key=distance) if len(set(periods)) > 1 else periods[0]
        if period == np.inf and not self.given.cumulative:
            raise InputError(
                "The forecasts are of running totals, but the truth has new counts. Give its "
                "running totals, read with cumulative=True."
            )
        return rows.assign(observed=self.over(period, rows))


def _scored(rows: pd.DataFrame, truth: Cases, levels: Any = None) -> pd.DataFrame:
    table = _by_target(rows, levels)
    scores = table.index.to_frame(index=False)
    scores = scores.join(rows.groupby(keys := list(scores))["observed"].first(), on=keys)
    _check_matched(scores, truth)
    observed = scores["observed"].to_numpy()
    shares, quantiles = table.columns.to_numpy(float), table.to_numpy(float)
    scores = scores.assign(**_parts(observed, quantiles, shares, ""))
    logs = (np.log1p(np.maximum(x, 0)) for x in (observed, quantiles))
    scores = scores.assign(**_parts(next(logs), next(logs), shares, "log_"))
    for percent in _COVERAGES:
        ends = table.reindex(columns=np.round([0.5 - percent / 200, 0.5 + percent / 200], 9))
        lower, upper = ends.to_numpy(float).T
        inside = (lower <= observed) & (observed <= upper)
        scores[f"coverage_{percent}"] = np.where(np.isnan(lower + upper), np.nan, inside)
    return scores[~np.isnan(observed)].reset_index(drop=True)


def backtest(
    cases: Any,
    dates: Any = None,
    *,
    horizon: int = 4,
    truth: Any = None,
    forecaster: Callable[..., Predicted] | None = None,
    **options: Any,
) -> pd.DataFrame:
    """Forecast from each past date with only what was known then, and score it beside the baseline.

    Args:
        cases: A mapping from the date of each version of the counts to those counts or their file.
            The forecast then starts from the `nowcast` of the versions so far. Or one series, which
            is cut at each date; that flatters, if counts are ever revised.
        dates: On which to forecast. The default is each version's, or each time in the second half
            of one series, but at most weekly.
        horizon: As for `forecast`.
        truth: As for `score`. The default is the last version.
        forecaster: Any function that is called as `forecast` is. It gets each version as it was,
            with no nowcast.
        **options: Such as `population`, or `cumulative`. With that, new counts are still scored.

    Returns:
        The rows of `score`, with the date `as_of`, `baseline_wis` and `baseline_log_wis`.
    """
    totals = options.get("cumulative", False)
    if is_versions(cases):
        times, versions = versions_in(cases)
        whole, usual = (versions := [as_cases(x, totals) for x in versions])[-1], times
    else:
        whole = as_cases(cases, totals)
        times, versions = whole.times[:1], [whole]
        usual = whole.times[len(whole) // 2 : -1 : 7 if whole.spacing == 1 else 1]
    dates = usual if dates is None else np.atleast_1d(calendar.read_times("dates", dates))
    calendar.check_increasing("dates", dates)
    if calendar.is_date(dates) != calendar.is_date(times) or dates[0] < times[0]:
        raise InputError(
            f"`dates` must be times like {calendar.label(times[0])}, and none earlier."
        )
    truth = whole if truth is None else as_cases(truth)
    rises = np.diff(truth.counts)
    truth = as_cases(truth, totals and (rises < 0).sum() <= (rises > 0).sum() / 25)
    counted = _Truth.of(truth)
    ours, flat, cautions = [], [], dict[str, list[str]]()
    for date in dates:
        with held_warnings() as said:
            count = np.searchsorted(times, date, "right")
            given: Cases | Nowcast
            try:
                given = known = versions[count - 1].between(end=date)
                if forecaster is None and options.get("method") != "baseline":
                    given = _nowcast_of(known, dict(zip(times[:count], versions, strict=False)))
                ahead = (forecaster or forecast)(given, horizon=horizon, **options)
                ours.append(_hub_rows(ahead, counted).assign(as_of=date))
                ahead = forecast(known, horizon, method="baseline")
                flat.append(_hub_rows(ahead, counted).assign(as_of=date))
            except InputError as error:
                raise InputError(f"On {calendar.label(date)}: {error}") from None
        for message in dict.fromkeys(said):
            cautions.setdefault(message, []).append(calendar.label(date))
    for message, when in cautions.items():
        warn(f"On {listed(when, 3)}: {message}")
    scores, baseline = (_scored(pd.concat(x, ignore_index=True), truth) for x in (ours, flat))
    beside = baseline.set_index(keys := ["as_of", *TARGET])[["wis", "log_wis"]]
    return scores.join(beside.add_prefix("baseline_"), on=keys)


def _nowcast_of(known: Cases, versions: Mapping[Any, Cases]) -> Cases | Nowcast:
    """Over the dates and groups of `known`, which stands if the versions can give none."""
    try:
        now = nowcast(versions)
    except InputError:
        return known
    dates = slice(known.times[-1])
    cells = dict(time=dates, past=dates) | (dict(group=list(known.groups)) if known.groups else {})
    return now._from_xarray(data) if (data := now._data.sel(cells)).sizes["time"] else known


def _hub_rows(
    source: Any, truth: _Truth, levels: Any = None, target: str | None = None
) -> pd.DataFrame:
    if isinstance(source, Predicted):
        about, cases, places = source._data.attrs, truth.given, source.groups or ["all"]
        settings = source.settings
        if about["spacing"] == cases.spacing and pd.Index(cases.times).isin(source.times).any():
            truth = truth._replace(given=cases._with(dated_by=about["dated_by"]))
        own, kind = about["spacing"] * settings.get("window", 1), settings.get("kind", "")
        own = dict(prevalence=cases.spacing, cumulative=np.inf).get(kind, own)
        # The counts that it was made from show what the truth holds.
        cells = [places, source._ends(source._data["past"].values)]
        past = pd.MultiIndex.from_product(cells, names=["location", "target_end_date"]).to_frame()
        rows = source.to_hub(HUB_LEVELS if levels is None else levels)
        return truth.matched(rows, [own, cases.spacing], past.assign(value=source._known().ravel()))
    table = Columns(source)
    if absent := [x for x in ("target_end_date", _LEVEL, "value") if not table.has(x)]:
        raise InputError(
            f"A hubverse file needs the column {absent[0]}, but this has {table.names()}. Rename "
            "them: output_type_id holds each quantile's level."
        )
    if table.has("output_type"):
        table.only(table.texts("output_type") == "quantile")
    if table.has("target"):
        names = list(dict.fromkeys(targets := table.texts("target")))
        if target not in names and (target is not None or len(names) > 1):
            raise InputError(
                f"The file's quantiles are of {listed(map(repr, names))}. Choose a `target`."
            )
        table.only(targets == (target or targets))
    if not len(table):
        raise InputError(
            "The file has no rows whose output_type is 'quantile'. Only those are scored."
        )
    origin = next((x for x in ("reference_date", "origin_date") if table.has(x)), "target_end_date")
    rows = {name: table.numbers(name) for name in (_LEVEL, "value")}
    rows["reference_date"] = as_times(*table.days(origin))
    rows["target_end_date"] = as_times(*table.days("target_end_date"))
    rows["horizon"] = table.numbers("horizon") if table.has("horizon") else np.zeros(len(table))
    everywhere = np.full(len(table), "all")
    rows["location"] = table.texts("location") if table.has("location") else everywhere
    rows |= dict(model_id=table.texts("model_id")) if table.has("model_id") else {}
    if (blank := pd.DataFrame(rows).isna().any(axis=1).to_numpy()).any():
        raise InputError(
            f"A value, a level or a date is missing in {table.place(blank)}. Fill it in."
        )
    frame = pd.DataFrame(rows).astype(dict(horizon=int))
    name = words.folded(table.texts("target")[0]) if table.has("target") else ""
    periods = [_period_of(frame, name) or truth.given.spacing]
    if re.search(r"\b(cum|cumul\w+)\b", name):
        periods = [np.inf]
    elif not re.search(r"\b(inc|incid\w+|new)\b", name):  # They may be a prevalence, or totals.
        totals = truth.given.cumulative or words.says(words.CUMULATIVE, name) or "total" in name
        periods += [truth.given.spacing, *[np.inf] * totals]
    return truth.matched(frame, periods, frame)


def _period_of(rows: pd.DataFrame, name: str) -> float:
    """The days that a file's targets cover: a step of its horizons, or a week by name, or 0."""
    days = as_days(rows["target_end_date"].to_numpy()) - as_days(rows["reference_date"].to_numpy())
    horizons = rows["horizon"].to_numpy()
    if np.ptp(horizons):
        days, horizons = days - days[horizons.argmin()], horizons - horizons.min()
    elif words.says(words.WEEK, name) or (not horizons[0] and np.ptp(days) and not any(days % 7)):
        return 7
    step = np.median(days[horizons != 0] / horizons[horizons != 0]) if horizons.any() else 0
    return calendar.MONTH if 28 <= step <= 31 else float(step)


def _by_target(rows: pd.DataFrame, levels: Any) -> pd.DataFrame:
    """A column for each level."""
    if not rows[_LEVEL].between(0, 1).all():
        raise InputError(f"{_LEVEL} must hold levels from 0 to 1. Give shares, not percentages.")
    rows[_LEVEL] = rows[_LEVEL].round(9)
    keys = [name for name in ("model_id", "as_of") if name in rows] + TARGET

    def named(marked: Any, table: pd.DataFrame) -> str:
        row = table[np.asarray(marked)].iloc[0]
        return f"{row['location']!r} on {plain(row['target_end_date'])}"

    if (twice := rows.duplicated([*keys, _LEVEL])).any():
        raise InputError(
            f"A quantile of {named(twice, rows)} is given twice. Score one model and one target at "
            "a time, or add the column model_id."
        )
    table = rows.pivot(index=keys, columns=_LEVEL, values="value")
    table = table if levels is None else table.reindex(columns=np.unique(levels.round(9)))
    faults = {
        "lack a level that is scored. Give `levels` that all have": table.isna().any(axis=1),
        "fall as the level rises. Sort them": (table.diff(axis=1) < 0).any(axis=1),
    }
    for fault, marked in faults.items():
        if marked.any():
            raise InputError(f"The quantiles of {named(marked, table.reset_index())} {fault}.")
    if not np.allclose(table.columns + table.columns[::-1], 1):
        raise InputError(
            "The levels must come in pairs about 0.5, as 0.1 and 0.9 do. Give `levels`."
        )
    return table


def _check_matched(targets: pd.DataFrame, truth: Cases) -> None:
    places = targets["location"]
    if truth.groups is None and places.nunique() > 1:
        raise InputError(
            "The forecasts have several locations, so the truth needs them too. Read it with "
            "by='location'."
        )
    if targets["observed"].isna().all():
        raise InputError(
            f"No target has a known count. The first is of {places[0]!r} on "
            f"{plain(targets['target_end_date'][0])}; the truth runs {truth._span()}"
            + (f", for {listed(map(repr, truth.groups))}" if truth.groups else "")
            + ". Give it the same locations, and date its weeks by the same day."
        )
    if truth.groups and len(absent := places[~places.isin(truth.groups)].unique()):
        warn(f"The truth has no location {listed(map(repr, absent))}, which is not scored.")


def _parts(
    observed: np.ndarray, quantiles: np.ndarray, shares: np.ndarray, prefix: str
) -> Mapping[str, np.ndarray]:
    # The median counts half toward each side.
    misses, weights = quantiles - observed[:, None], 1 - np.sign(shares - 0.5)
    wis = 2 * (misses * ((misses > 0) - shares)).mean(1)
    over = (np.maximum(misses, 0) * weights).mean(1)
    under = (np.maximum(-misses, 0) * weights[::-1]).mean(1)
    parts = dict(wis=wis, dispersion=wis - over - under, overprediction=over, underprediction=under)
    return {prefix + name: values for name, values in parts.items()}
