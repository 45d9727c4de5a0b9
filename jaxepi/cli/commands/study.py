"""`jaxepi study`."""

from typing import Annotated, Any

from jaxepi.cli.command import command
from jaxepi.cli.commands.r0 import InfectiousPeriod, LatentPeriod, Resamples, window_of
from jaxepi.cli.options.models import ModelOptions, from_file
from jaxepi.cli.options.text import Texts, described, number, pairs
from jaxepi.cli.output import OutputOptions, Seed
from jaxepi.errors import InputError
from jaxepi.report.answer import Answer, Findings

_USUAL_ESTIMATORS = ("calibrated", "growth", "sequential")
_COMPARED = ("median", "mse", "coverage_90")


@command
def study(
    declared: ModelOptions,
    output: OutputOptions,
    change: Annotated[
        Texts, described("A parameter's new value from that day on.", "NAME=VALUE@DAY")
    ] = None,
    estimator: Annotated[
        Texts, described("One to try, or my_file.py:function.", "METHOD[:WINDOW[:BOOTSTRAP]]")
    ] = None,
    infectious_period: InfectiousPeriod = None,
    latent_period: LatentPeriod = None,
    days: Annotated[int, described("The length of each series.")] = 60,
    replicates: Annotated[int, described("How many series.")] = 1000,
    resamples: Resamples = None,
    flow: Annotated[Texts, described("The flow that is counted.")] = None,
    method: Annotated[str, described("gillespie, binomial or sde.")] = "gillespie",
    min_days: Annotated[int, described("Replace outbreaks that are over by then.")] = 10,
    overdispersion: Annotated[float, described("Noise in reporting, such as 0.1.")] = 0.0,
    level: Annotated[
        list[float] | None, described("A level of intervals: by default 0.9 and 0.95.")
    ] = None,
    split: Annotated[
        list[int] | None, described("Divide the series at this window length.")
    ] = None,
    seed: Seed = 0,
) -> Answer:
    """Measure estimators of R0 on simulated outbreaks.

    `jaxepi study published` reruns the published study, beside its figures.
    """
    from jaxepi.reproduction.study import study as run_study

    if declared.model == "published":
        own = (declared.set, declared.initial, change, estimator, infectious_period, latent_period)
        usual = (days, method, min_days, overdispersion) == (60, "gillespie", 10, 0)
        if any((*own, declared.option, flow, level)) or not usual:
            raise InputError(
                "The published study has its own design, and takes only --replicates, "
                "--resamples, --split and --seed. Name a model to design your own."
            )
        if output.out and output.out.suffix.lower() != ".csv":
            raise InputError(
                "The published study is two studies in one table. End `--out` in .csv."
            )
        return _published(replicates, 1000 if resamples is None else resamples, split, seed)
    periods = dict(infectious_period=infectious_period, latent_period=latent_period)
    result = run_study(
        declared.load(),
        _changed(declared.parameters(), change),
        declared.state(),
        {text: _estimator(text, periods, resamples) for text in estimator or _USUAL_ESTIMATORS},
        days=days,
        replicates=replicates,
        flow=flow or None,
        method=method,
        min_days=min_days,
        overdispersion=overdispersion,
        levels=level or (0.9, 0.95),
        key=seed,
    )
    table = result.table(split=split or None).reset_index()
    correlation = result.correlation(split=split or None).reset_index().to_dict("records")
    return Answer(
        "Estimators of R0 on simulated outbreaks",
        f"The true R0 is {result.truth:.4g}, in {replicates:,} series of {days} days.",
        Findings(table=table, details=dict(truth=result.truth, correlation=correlation)),
        result=result,
        csv=lambda: table,
        summary=table[[name for name in table if not name.startswith(("q25", "q75", "error_"))]],
        figures=lambda: {"Estimates and coverage": result.plot(split=split or None)},
        assumptions=[
            f"Outbreaks over by day {min_days} were replaced: {result.settings['dropped']:,}.",
            "--out and --json also give the quartiles, and each coverage's Monte Carlo error.",
        ],
        settings=result.settings,
    )


def _changed(parameters: dict[str, Any], changes: Texts) -> dict[str, Any]:
    from jaxepi.models.schedules import Steps

    steps: dict[str, dict[float, Any]] = {}
    for change in changes or ():
        ((name, text),) = pairs("--change", [change]).items()
        value, at, day = text.partition("@")
        if not at or name not in parameters:
            raise InputError(
                f"--change takes NAME=VALUE@DAY for a parameter of --set, such as "
                f"beta=0.17@30, not {change!r}."
            )
        new_value = number(f"--change {name}", value)
        steps.setdefault(name, {})[number("The day of --change", day)] = new_value
    return parameters | {
        name: Steps(sorted(new), [parameters[name], *(new[day] for day in sorted(new))])
        for name, new in steps.items()
    }


def _estimator(text: str, periods: dict[str, Any], resamples: int | None) -> Any:
    from jaxepi.reproduction.r0.plan import RULES

    if ".py:" in text:
        return from_file(text)
    if periods["infectious_period"] is None:
        raise InputError(
            "Give the --infectious-period that the estimators assume, in days, and the "
            "--latent-period if they assume one."
        )
    parts = dict(zip(("method", "window", "bootstrap"), text.split(":", 2), strict=False))
    options = periods | parts | dict(window=window_of(parts.get("window", "auto")))
    return options | (dict(resamples=resamples) if parts["method"] in RULES else {})


def _published(replicates: int, resamples: int, split: list[int] | None, seed: int) -> Answer:
    import pandas as pd

    from jaxepi.reproduction.published import beside_published, rerun

    studies = rerun(replicates, resamples, seed)
    tables = {
        name: beside_published(name, result).reset_index() for name, result in studies.items()
    }
    whole = pd.concat(tables, names=["data"]).reset_index(0)
    compared = [x for name in _COMPARED for x in (name, f"published_{name}")]
    summary, findings = whole[["data", "estimator", *compared]], {}
    for name, result in studies.items():
        by_window = result.table(split=split or 20).reset_index().to_dict("records")
        details = dict(truth=result.truth, by_window=by_window)
        findings[name] = Findings(table=tables[name], details=details)
    truths = " and ".join(f"{result.truth:.4g} ({name})" for name, result in studies.items())
    return Answer(
        "The published study of estimators of R0, run again",
        f"{replicates:,} series of each kind, with {resamples:,} resamples of each. The true R0 is "
        f"{truths}.",
        findings,
        csv=lambda: whole,
        summary=summary.rename(columns=lambda name: "published" if "published" in name else name),
        figures=lambda: {
            f"{name} outbreaks": result.plot(split=split or None)
            for name, result in studies.items()
        },
        assumptions=["T1 is the window that growth chooses, and T2 the one that curve chooses."],
        settings=dict(replicates=replicates, resamples=resamples, seed=seed),
    )
