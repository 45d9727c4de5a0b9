"""An estimate of Rt in plain words, for the terminal, JSON and the report."""

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from jaxepi.report.answer import Answer, Findings

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

    from jaxepi.inference.rt.result import RtEstimate

_TITLES = {
    "cori": "Rt by Cori's method",
    "renewal": "Rt by the date of infection, from the renewal equation",
    "wallinga-teunis": "The case reproduction number of Wallinga and Teunis",
    "kernel": "Rt from a SIRD model with rates that vary in time",
}
_SHOWN = ("group", "date", "time", "cases", "imported", "value", "lower", "upper", "note")


def rt_answer(estimate: "RtEstimate", *, every_row: bool = False) -> Answer:
    """`every_row` also gives each group its own table, which is slow for thousands."""
    settings, latest = estimate.settings, estimate.latest()
    rows = latest.to_dict("records")
    findings: Findings | dict[str, Findings]
    if estimate.groups is None:
        table = estimate.table()
        findings, sentence = Findings(_estimates(rows[0]), table), _sentence(estimate, rows[0])
        summary = table[table["value"].notna().cummax() & (table["note"] != "no window")]
    else:
        findings = {}
        sentence, summary = _batch_sentence(latest, settings), latest
        for index, row in enumerate(rows if every_row else ()):
            one = estimate._group(index)
            details = dict(warnings=one._own_warnings(settings))
            findings[row["group"]] = Findings(_estimates(row), one.table(), details)
    return Answer(
        _TITLES[settings["method"]],
        sentence,
        findings,
        result=estimate,
        summary=summary[[name for name in _SHOWN if name in summary]],
        figures=lambda: _figures(estimate),
        assumptions=_assumptions(settings, estimate._data.attrs["spacing"]),
        settings=settings,
    )


def _estimates(row: Mapping[str, Any]) -> dict[str, dict[str, Any]]:
    return dict(Rt={name: row[name] for name in ("value", "lower", "upper", "sd")})


def _sentence(estimate: "RtEstimate", row: Mapping[str, Any]) -> str:
    from jaxepi.data.calendar import label

    if not estimate.reliable.any():
        return "These counts give no reliable estimate of Rt."
    time = estimate.times[estimate.reliable][-1]
    when = f"{'day ' * ('time' in row)}{label(time)}"
    if math.isnan(row["value"]):
        return (
            f"There is no current estimate of Rt. The last reliable one is for {when}, and the "
            f"last time is marked '{row['note']}'."
        )
    if row["lower"] > 1:
        verdict = "above 1: the outbreak was growing"
    elif row["upper"] < 1:
        verdict = "below 1: the outbreak was shrinking"
    else:
        verdict = "and the counts do not settle whether the outbreak was growing"
    remarks = [
        f"Rt was {row['value']:.2f} ({100 * estimate.settings['level']:g}% interval "
        f"{row['lower']:.2f} to {row['upper']:.2f}) on {when}, {verdict}."
    ]
    if "doubling_time" in row and not row["lower"] <= 1 <= row["upper"]:
        verb = "doubled" if row["doubling_time"] > 0 else "halved"
        remarks.append(f"Infections {verb} every {abs(row['doubling_time']):.3g} days.")
    if row["note"]:
        remarks.append(f"That estimate is marked '{row['note']}'.")
    if time != estimate.times[-1]:
        remarks.append("No later time has a reliable estimate.")
    return " ".join(remarks)


def _batch_sentence(latest: "pd.DataFrame", settings: Mapping[str, Any]) -> str:
    above, below = (latest["lower"] > 1).sum(), (latest["upper"] < 1).sum()
    none = latest["value"].isna().sum()
    return (
        f"At each group's latest reliable estimate, the {100 * settings['level']:g}% interval of "
        f"Rt lies above 1 in {above:,} of {len(latest):,}, below 1 in {below:,}, and on both "
        f"sides in {len(latest) - above - below - none:,}."
    ) + (f" There is no current estimate for {none:,}." if none else "")


def _assumptions(settings: Mapping[str, Any], spacing: float) -> list[str]:
    reporting = (
        "The share of cases that is reported stays the same. Rt is dated by the counts, so it "
        "trails infection by the delay until a case is counted."
    )
    if settings["method"] == "kernel":
        return [*_kernel_assumptions(settings), reporting]
    from jaxepi.reproduction.serial_interval import SerialInterval

    interval = SerialInterval(**settings["serial_interval"])
    generations = (
        f"The serial interval has a mean of {interval.mean:.3g} days and an sd of "
        f"{interval.sd:.3g}, {'which are uncertain' if interval._uncertain else 'taken as known'}."
    )
    if settings["method"] == "renewal":
        return [generations, *_renewal_assumptions(settings)]
    window = settings["window"]
    unit = {1.0: "day", 7.0: "week"}.get(spacing, "row")
    span = f"{window} {unit}{'s' * (window != 1)}" if isinstance(window, int) else "its own length"
    if settings["method"] == "cori":
        own = (
            f"The prior on Rt is a gamma with mean {settings['prior_mean']:g} and sd "
            f"{settings['prior_sd']:g}. The interval "
        ) + (
            "allows for the overdispersion that the counts show."
            if settings.get("overdispersion")
            else "assumes Poisson counts, so it is too narrow where reporting is erratic."
        )
    else:
        own = (
            "The latest values are too low, since their secondary cases are yet to come; they are "
            "marked 'censored'. The interval covers only the doubt about who infected whom."
        )
    return [
        generations,
        f"Each estimate is for a window of {span}, and is dated by the window's last {unit}.",
        own,
        reporting,
    ]


def _renewal_assumptions(settings: Mapping[str, Any]) -> list[str]:
    delay = sum(lag * share for lag, share in enumerate(settings.get("delay", ())))
    return [
        f"An infection is counted {delay:.3g} days later on average, which is taken as known."
        if delay
        else "No delay was given, so Rt is dated by the counts, and trails infection.",
        "Rt drifts as a random walk, and the counts are negative binomial. The share that is "
        "reported and the weekdays' pattern stay the same.",
        "The last days are marked 'little data': Rt there mostly carries on from before."
        if not settings.get("nowcast")
        else "The last counts are a nowcast's, and the interval includes their uncertainty.",
    ]


def _kernel_assumptions(settings: Mapping[str, Any]) -> list[str]:
    delay, weight = settings.get("recovery_delay"), settings["shrinkage"]
    return [
        f"Each case is infectious for {delay} days, and has then recovered or died. If cases "
        "really infect others sooner, Rt is nearer to 1 than shown."
        if delay
        else "A case is infectious until its recovery or death is reported.",
        f"The rates of recovery and death are shrunk, with weight {weight:g}, toward clinical "
        f"values: recovery at {settings['recovery_rate']:.3g} a day for a share of "
        f"{settings['recovery_probability']:g}, and death at {settings['death_rate']:.3g}."
        if weight
        else "The rates of recovery and death are not shrunk toward clinical values.",
        "Each estimate uses only earlier days, so it lags behind a change."
        if settings["one_sided"]
        else "Each estimate uses later days too, so new data will revise those marked "
        "'provisional'.",
        "The bandwidth is chosen from the data, and the interval allows for its blur."
        if settings["bandwidth"] == "auto"
        else "The interval covers the noise in the daily counts, but not the blur from smoothing.",
    ]


def _figures(estimate: "RtEstimate") -> dict[str, "Figure"]:
    from jaxepi.report.plots.rt import rates

    if estimate.groups is not None:
        return {"Rt in each group. The dashed line is at 1.": estimate.plot()}
    figures = {"New cases, and Rt beneath. The dashed line is at 1.": estimate.plot()}
    if estimate.settings["method"] == "kernel":
        figures["The model's rates and active cases."] = rates(estimate._data)
    return figures
