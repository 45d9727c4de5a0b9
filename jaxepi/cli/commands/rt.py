"""`jaxepi rt`: the reproduction number over time."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Annotated, Any

import typer

from jaxepi.cli.command import command
from jaxepi.cli.options.files import FileOptions, as_number, population_from, probabilities_from
from jaxepi.cli.options.text import Texts, described, mean_and_sd
from jaxepi.cli.output import Level, OutputOptions
from jaxepi.errors import InputError, check_names, recorded_warnings
from jaxepi.report.answer import Answer
from jaxepi.report.rt_answer import rt_answer

if TYPE_CHECKING:
    from jaxepi.data.cases import Cases

Pair = tuple[float, float]


@dataclass(frozen=True)
class RenewalOptions:
    si_mean: Annotated[
        float | None, described("The serial interval's mean, in days even for weekly counts.")
    ] = None
    si_sd: Annotated[float | None, described("Its standard deviation, in days.")] = None
    si_mean_error: Annotated[float | None, described("The standard error of --si-mean.")] = None
    si_sd_error: Annotated[float | None, described("The standard error of --si-sd.")] = None
    si_mean_range: Annotated[Pair | None, described("Bounds on the mean.", "LOW HIGH")] = None
    si_sd_range: Annotated[Pair | None, described("Bounds on the sd.", "LOW HIGH")] = None
    si: Annotated[
        str | None,
        described(
            "Or its probabilities: a CSV file of lags in days and their probabilities, or a list "
            "from lag 0, such as 0,0.3,0.7.",
            "FILE|LIST",
        ),
    ] = None
    window: Annotated[
        Texts,
        described(
            "Cori: the rows over which Rt is constant; a week's worth by default. Or, repeated, a "
            "window's first and last date.",
            "ROWS|FIRST:LAST",
        ),
    ] = None
    imported: Annotated[
        str | None, described("The column of imported cases; --column is then local.", "COLUMN")
    ] = None
    delay: Annotated[
        str | None,
        described("Renewal: the gamma delay from infection to the count, in days.", "MEAN,SD"),
    ] = None
    weekday: Annotated[
        bool | None, described("Renewal: weekday effects. By default, given three weeks of days.")
    ] = None
    prior_mean: Annotated[float | None, described("Cori: the prior's mean; 5 by default.")] = None
    prior_sd: Annotated[float | None, described("Cori: the prior's sd; 5 by default.")] = None
    overdispersion: Annotated[
        bool | None,
        described("Cori: allow for overdispersion, the default, or give EpiEstim's numbers."),
    ] = None

    def arguments(self, cases: "Cases", method: str | None) -> dict[str, Any]:
        interval = self._serial_interval()
        if interval is None and cases.serial_interval is None and method != "kernel":
            raise InputError(
                "A serial interval is needed. Give --si-mean and --si-sd in days, or its "
                "probabilities with --si."
            )
        as_typed = dict(weekday=self.weekday, prior_mean=self.prior_mean, prior_sd=self.prior_sd)
        as_typed |= dict(overdispersion=self.overdispersion)
        return dict(serial_interval=interval, window=self._window(), delay=self._delay()) | as_typed

    def _serial_interval(self) -> dict[str, Any] | None:
        given = {
            name.removeprefix("si_"): value
            for name, value in vars(self).items()
            if name.startswith("si_") and value is not None
        }
        if self.si is not None:
            return given | probabilities_from(self.si)
        if given and not given.keys() >= {"mean", "sd"}:
            raise InputError("A serial interval needs both --si-mean and --si-sd.")
        return given or None

    def _delay(self) -> Any:
        from jaxepi.observation.delays import Delay

        return None if self.delay is None else Delay(*mean_and_sd("--delay", self.delay))

    def _window(self) -> Any:
        if not self.window:
            return None
        if len(self.window) == 1 and ":" not in self.window[0]:
            rows = as_number(self.window[0])
            return int(rows) if rows is not None and rows.is_integer() else self.window[0]
        pairs = [text.split(":") for text in self.window]
        if any(len(pair) != 2 for pair in pairs):
            raise InputError(
                "Give --window once with a number of rows, or once for each window as FIRST:LAST, "
                "such as 2020-03-01:2020-03-14."
            )
        days = [[as_number(end) for end in pair] for pair in pairs]
        return pairs if any(None in pair for pair in days) else days


@dataclass(frozen=True)
class KernelOptions:
    deaths: Annotated[str | None, described("Kernel: the column of deaths.", "COLUMN")] = None
    recovered: Annotated[
        str | None, described("Kernel: the column of recoveries, in place of the proxy.", "COLUMN")
    ] = None
    population: Annotated[
        str | None,
        described(
            "Kernel: the number of people, a column that holds it, or a CSV file with a row for "
            "each group.",
            "N|COLUMN|FILE",
        ),
    ] = None
    recovery_delay: Annotated[int, described("Kernel: days until a case recovers or dies.")] = 14
    min_cases: Annotated[float, described("Kernel: use the days from this total on.")] = 50
    bandwidth: Annotated[
        str | None,
        described(
            "Kernel: its sd in days. By default it is chosen from the data; published is "
            "days ** 0.4.",
            "DAYS|auto|published",
        ),
    ] = None
    one_sided: Annotated[
        bool, typer.Option("--one-sided", help="Kernel: use no later day for any estimate.")
    ] = False
    shrinkage: Annotated[
        float | None,
        described(
            "Kernel: the weight of the clinical rates. By default 0.5, or 0 with --recovered."
        ),
    ] = None
    recovery_rate: Annotated[
        float | None,
        described("Kernel: the clinical rate of recovery a day. By default, 1 / delay."),
    ] = None
    death_rate: Annotated[
        float | None, described("Kernel: the clinical rate of death a day. By default, 1 / delay.")
    ] = None
    recovery_probability: Annotated[float, described("Kernel: the share who recover.")] = 0.98


@command(uses_jax=False)
def rt(
    source: FileOptions,
    method: Annotated[
        str | None,
        described(
            "The estimator. By default renewal, or cori given one of its options.",
            "renewal|cori|wallinga-teunis|kernel",
        ),
    ] = None,
    *,
    renewal: RenewalOptions,
    kernel: KernelOptions,
    revisions: Annotated[
        str | None,
        described(
            "Where a running total falls: take the fall off the counts before it (the "
            "default) or after it (the default with --one-sided), drop that count, or stop.",
            "backward|forward|missing|error",
        ),
    ] = None,
    level: Level = 0.95,
    output: OutputOptions,
) -> Answer:
    """Estimate Rt over time, for one series or for every group at once."""
    from jaxepi.reproduction.rt.estimate import METHODS, estimate_rt, method_for

    check_names("method", [method or "renewal"], METHODS)
    columns = dict(imported=renewal.imported, deaths=kernel.deaths, recovered=kernel.recovered)
    named = {name: column for name, column in columns.items() if column}
    with recorded_warnings() as cautions:
        cases, *others = source.read_together(None, *named.values())
    companions = dict(zip(named, others, strict=True))
    if same := [name for name, other in companions.items() if other.name == cases.name]:
        raise InputError(f"--column and --{same[0]} are the same column. Give each its own.")
    options: dict[str, Any] = renewal.arguments(cases, method) | vars(kernel) | companions
    options["population"] = population_from(kernel.population, source, cases)
    if (days := as_number(kernel.bandwidth or "")) is not None:
        options["bandwidth"] = days
    if (method or method_for(options)) == "renewal":  # This keeps its program for the next run.
        from jaxepi.runtime.configure import configure

        configure()
    estimate = estimate_rt(cases, method=method, revisions=revisions, level=level, **options)
    answer = rt_answer(estimate, every_row=output.json)
    return replace(
        answer,
        assumptions=[*answer.assumptions, *(x for x in cases.notes if x not in cautions)],
        settings=source.settings() | named | dict(answer.settings),
    )
