"""An estimate of R0, as a command's answer."""

from typing import TYPE_CHECKING, Any

from jaxepi.report.answer import Answer, Findings

if TYPE_CHECKING:
    import pandas as pd

    from jaxepi.reproduction.r0.estimate import R0Estimate

_CAVEATS = dict(
    calibrated="Every case is equally infectious; superspreading makes the interval too narrow.",
    sequential="Each count depends only on the one before, so the interval is often too narrow.",
)
_BOOTSTRAP_CAVEAT = "Bootstrap intervals can miss their level; the calibrated method's keep to it."


def r0_answer(estimate: "R0Estimate", source: dict[str, Any] | None = None) -> Answer:
    settings, data = estimate.settings, estimate.to_xarray()
    daily = estimate.by_window() if settings["method"] == "sequential" else None
    findings: Any
    if "group" in data.dims:
        findings = {
            name: _findings(
                data.sel(group=name), None if daily is None else daily[daily["group"] == name]
            )
            for name in data["group"].values.tolist()
        }
        sentence = f"R0 was estimated for {(estimate.window > 0).sum()} of {len(findings)} series."
    else:
        findings, sentence = _findings(data, daily), _sentence(estimate, data)
    return Answer(
        f"R0 by the {settings['method']} method",
        sentence,
        findings,
        result=estimate,
        figures=lambda: {
            "The counts, and R0 against the window": estimate.plot(),
            "R0 under other assumptions": estimate.plot_sensitivity(),
        },
        assumptions=[estimate._assumption(), *_assumptions(settings)],
        settings=(source or {}) | settings,
    )


def _findings(data: Any, daily: "pd.DataFrame | None") -> Findings:
    rows = data[["value", "lower", "upper"]].reset_coords(drop=True).to_dataframe()
    window = data["window"].item()
    details = dict(
        window=window, first_case=data["time"].values[data["first"].item()] if window else None
    )
    details |= {name: data[name].item() for name in ("overdispersion", "note") if name in data}
    table = None if daily is None else daily.drop(columns="group", errors="ignore")
    return Findings(rows.to_dict("index"), table, details)


def _sentence(estimate: "R0Estimate", data: Any) -> str:
    from jaxepi.data.calendar import is_date, label

    times, first = data["time"].values, data["first"].item()
    span = " to ".join(label(times[row]) for row in (first, first + estimate.window - 1))
    level = 100 * estimate.settings["level"]
    interval = f"{level:g}% interval {estimate.lower:.2f} to {estimate.upper:.2f}"
    return (
        f"R0 is {estimate.value:.2f}{f' ({interval})' if estimate.lower >= 0 else ''}, from the "
        f"{estimate.window} counts of {'' if is_date(times) else 'days '}{span}."
    )


def _assumptions(settings: dict[str, Any]) -> list[str]:
    depleted = "population" in settings and settings["method"] not in ("growth", "sequential")
    return [
        "Transmission and the share of cases reported are constant within the window.",
        "Everyone is susceptible at first." if depleted else "Susceptibles do not run short.",
        _CAVEATS.get(settings["method"], _BOOTSTRAP_CAVEAT),
    ]
