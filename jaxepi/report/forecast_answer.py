"""Nowcasts, forecasts and their scores, as commands' answers."""

from typing import TYPE_CHECKING, Any

from jaxepi.report.answer import Answer, Findings

if TYPE_CHECKING:
    import pandas as pd

    from jaxepi.inference.predictions import Predicted

_ASSUMPTIONS = dict(
    nowcast=(
        "Reports keep coming with the delays of the last few weeks, on the same weekdays.",
        "If reports have suddenly stopped, they have only paused. Past spikes and backlogs do not "
        "recur.",
    ),
    autoregression=(
        "The last counts are complete or nowcast, and the share of cases reported stays the same.",
        "Trends fade as they have in these data. No new variant or measure is foreseen.",
    ),
    baseline=("The counts stay where they are, and change as much as they have before.",),
    model=("The fitted model keeps holding. No new variant or measure is foreseen.",),
)
_PARTS = ("dispersion", "overprediction", "underprediction")
_SCORES = ("wis", *_PARTS, "log_wis", "coverage_50", "coverage_95")


def predicted_answer(result: "Predicted", level: float, source: dict[str, Any]) -> Answer:
    from jaxepi.data.calendar import label

    table, kind, settings = result.table(level=level), type(result).__name__, result.settings
    table = table[table[result._axis] >= result._data["time"].values[0]]
    last, when = table[table[result._axis] == result.times[-1]], label(result.times[-1])
    findings: Findings | dict[str, Findings]
    if result.groups is None:
        row, window = last.iloc[0], settings.get("window", 1)
        what = f"The sum over the {window} dates up to" if window > 1 else "The count of"
        so_far = f" So far {row['reported']:,.0f} are reported." if "reported" in row else ""
        findings = Findings(table=table)
        sentence = (
            f"{what} {'day ' * ('time' in row)}{when} will be about {row['value']:,.0f} "
            f"({100 * level:g}% interval {row['lower']:,.0f} to {row['upper']:,.0f}).{so_far}"
        )
    else:
        findings = {
            name: Findings(table=x.drop(columns="group"))
            for name, x in table.groupby("group", sort=False)
        }
        count = last["value"].count()
        sentence = f"{count:,} of {len(last):,} groups have a {kind.lower()}, up to {when}."
    return Answer(
        f"{kind} of {result._data.attrs['name']}",
        sentence,
        findings,
        result=result,
        summary=table if result.groups is None else last,
        figures=lambda: {"The median, with its 50%, 80% and 95% intervals": result.plot()},
        assumptions=_ASSUMPTIONS[settings.get("method", "nowcast")],
        settings=source | settings | dict(level=level),
    )


def scores_answer(scores: "pd.DataFrame", settings: dict[str, Any]) -> Answer:
    shown = [*_SCORES, *(name for name in scores if name.startswith("baseline"))]
    models = ["model_id"] * ("model_id" in scores)
    means, by_horizon = scores[shown].mean(), scores.groupby([*models, "horizon"])[shown].mean()
    sentence = (
        f"Over {len(scores):,} targets the weighted interval score is {means['wis']:.4g}, and "
        f"{means['log_wis']:.3g} on the log scale."
    )
    if "baseline_wis" in means:
        ratios = [means[name] / means[f"baseline_{name}"] for name in ("wis", "log_wis")]
        sentence += f" Those are {ratios[0]:.2f} and {ratios[1]:.2f} of the flat baseline's."
    for percent in (50, 95):
        if (share := means[f"coverage_{percent}"]) >= 0:
            sentence += f" The {percent}% intervals cover {share:.0%}."

    def figures() -> dict[str, Any]:
        from jaxepi.report.plots import predictions

        return {"Scores by horizon": predictions.by_horizon(by_horizon.groupby("horizon").mean())}

    return Answer(
        "Scores",
        sentence,
        Findings({name: dict(value=x) for name, x in means.items()}, by_horizon.reset_index()),
        csv=lambda: scores,
        figures=figures,
        assumptions=[
            "Lower scores are better. Compare them only over the same targets and levels."
        ],
        settings=settings,
    )
