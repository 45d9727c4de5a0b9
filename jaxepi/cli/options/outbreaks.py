"""An outbreak's series and its priors, as the command line gives them."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, Any

from jaxepi.cli.options.files import FileOptions
from jaxepi.cli.options.text import (
    Texts,
    by_series,
    day_or_date,
    described,
    number,
    numbers,
    pairs,
    prior_from,
)
from jaxepi.errors import InputError, check_names

if TYPE_CHECKING:
    from jaxepi.data.cases import Cases
    from jaxepi.inference.augmentation.inputs.events import Days
    from jaxepi.models.model import Model

# The shapes and rates of gamma priors for Ebola. `later` is gamma after a change.
_PRIOR_SETS = {
    "vague": dict(beta=(2, 10), sigma=(2, 12), gamma=(2, 14), q=(2, 10), later=(4, 14)),
    "informative": dict(beta=(20, 100), sigma=(20, 120), gamma=(20, 140), q=(2, 10), later=(4, 14)),
    "off-center": dict.fromkeys(("beta", "sigma", "gamma", "q", "later"), (20, 40)),
}
_MOST_CHANGE_POINTS = 9


@dataclass(frozen=True)
class OutbreakOptions:
    onsets: Annotated[str | None, described("The daily onsets that have a date.", "COLUMN")] = None
    removals: Annotated[str | None, described("The daily removals that have a date.", "COLUMN")] = (
        None
    )
    events: Annotated[
        Texts, described("The dated events of any flow. May be repeated.", "FLOW=COLUMN")
    ] = None
    population: Annotated[int | None, described("Everybody, infected or not.", "N")] = None
    final_size: Annotated[
        int | None, described("Everybody ever infected, with the first case.", "N")
    ] = None
    finished: Annotated[
        bool | None,
        described("Whether it is over by the last row. By default, if --final-size is given."),
    ] = None
    start: Annotated[
        str | None,
        described("When the first case was infected: day 1. Default: the first row.", "DATE"),
    ] = None
    missing: Annotated[
        str | None,
        described("How dates were lost. The default is at-random.", "at-random|lower-bound"),
    ] = None
    reporting: Annotated[
        Texts,
        described(
            "The share of events reported: 0.8, or a prior such as beta(8,2).", "[FLOW=]SHARE"
        ),
    ] = None
    undated_from: Annotated[
        str | None, described("The first day for undated events. Default: the first row.", "DATE")
    ] = None
    model: Annotated[str, described("A catalogue name, or my_file.py:model.", "NAME")] = "seir"
    option: Annotated[Texts, described("An option of the model.", "NAME=VALUE")] = None
    initial: Annotated[
        Texts, described("A compartment at the start. Default: one new case.", "NAME=COUNT")
    ] = None

    def read(self, source: FileOptions, model: "Model") -> dict[str, "Cases"]:
        """The dated events of each flow that has a column."""
        columns = pairs("--events", self.events)
        onset = "onset" if "onset" in model.flows else "infection"
        for flag, flow, column in (
            ("onsets", onset, self.onsets),
            ("removals", "recovery", self.removals),
        ):
            if column is not None and (flow in columns or flow not in model.flows):
                raise InputError(
                    f"--{flag} does not fit this model, or repeats a flow. Give each series once, "
                    f"as --events FLOW=COLUMN, with flows from: {', '.join(model.flows)}."
                )
            columns |= {} if column is None else {flow: column}
        if not columns:
            raise InputError("Name the columns, as in --onsets onsets --removals deaths.")
        if len(set(columns.values())) < len(columns):
            raise InputError("Two series are given the same column. Give each its own.")
        check_names("flow", columns, model.flows)
        return dict(zip(columns, source.read_together(*columns.values()), strict=True))

    def days(self, series: Mapping[str, "Cases"]) -> "Days":
        from jaxepi.inference.augmentation.inputs.events import lay_days

        return lay_days(series, day_or_date("--start", self.start), first_day=1.0)[0]

    def known(self, series: Mapping[str, "Cases"]) -> dict[str, Any]:
        """Each series with what is known of its undated events."""
        from jaxepi.inference.augmentation.inputs.events import Events

        shares = by_series("--reporting", self.reporting, series)
        first = day_or_date("--undated-from", self.undated_from)
        events: dict[str, Any] = dict(series)
        for flow, cases in series.items():
            text = shares.get(flow)
            if text or self.missing or self.final_size is not None:
                read = prior_from if text and "(" in text else number
                events[flow] = Events(
                    cases,
                    missing=self.missing or "at-random",
                    reporting=text and read("--reporting", text),
                    undated_on=None if first is None else slice(first, None),
                )
            elif first is not None:
                raise InputError("--undated-from needs --final-size, --reporting or --missing.")
        return events

    def state(self, model: "Model", series: Mapping[str, "Cases"]) -> dict[str, Any]:
        """Those whom --initial does not place are susceptible."""
        from jaxepi.models.roles import infection_flows

        infection, counts = (
            model.flows[infection_flows(model)[0]],
            numbers("--initial", self.initial),
        )
        if any(isinstance(count, list) for count in counts.values()):
            raise InputError("--initial takes one number for each compartment here.")
        if not set(counts) - {infection.source}:
            counts[str(infection.target)] = 1
        size = self.population
        if infection.source in counts:
            if size not in (None, sum(counts.values())):
                raise InputError(
                    "--initial does not add up to --population. Leave one of them out."
                )
            return counts
        if size is None and (known := next(iter(series.values())).population):
            size = int(known)
        if size is None or size < sum(counts.values()):
            raise InputError("Give --population, the number of people, with the first cases.")
        return {str(infection.source): size - sum(counts.values())} | counts


@dataclass(frozen=True)
class RateOptions:
    intervention: Annotated[
        str | None,
        described("When control began. From then on, beta decays at the rate q.", "DATE"),
    ] = None
    change_points: Annotated[
        str,
        described("How often gamma changes, on unknown days. auto weighs 0 to 2.", "0|1|2|auto"),
    ] = "0"
    change_from: Annotated[str | None, described("The earliest day of a change.", "DATE")] = None
    change_to: Annotated[str | None, described("The latest day of a change.", "DATE")] = None
    priors: Annotated[
        str, described("A set of priors that suit Ebola.", "vague|informative|off-center")
    ] = "vague"
    prior: Annotated[
        Texts, described("One prior, such as gamma=uniform(0,1) or q=gamma(2,10).", "NAME=PRIOR")
    ] = None
    set: Annotated[Texts, described("A parameter that is known.", "NAME=VALUE")] = None

    def parameters(
        self, model: "Model", days: "Days", series: Mapping[str, "Cases"]
    ) -> tuple[dict[str, Any], dict[str, str]]:
        """The parameters for the library, and the names that this command gives its unknowns."""
        from jaxepi.models.schedules import Decay, Steps

        count = self._count()
        for flag, name, used in (
            ("intervention", "beta", self.intervention),
            ("change-points", "gamma", count),
        ):
            if used and name not in model.parameters:
                raise InputError(f"--{flag} acts on {name}, which {model.name} does not have.")
        rate = "beta.rate" if "q" in model.parameters else "q"
        levels = [f"gamma{index + 1}" for index in range(count + 1)] if count else []
        names = [n for n in model.parameters if not (levels and n == "gamma")] + levels
        found = self._values(names + [rate] * bool(self.intervention), levels)
        parameters = {name: found.get(name) for name in model.parameters}
        renamed: dict[str, str] = {}
        if self.intervention:
            time = _time("--intervention", self.intervention, days)
            parameters["beta"] = Decay(found["beta"], found[rate], time)
            renamed |= {"beta.value": "beta", "beta.rate": rate}
        if count:
            times = [self._change_prior(days, series) for _ in range(count)]
            parameters["gamma"] = Steps(times, [found[name] for name in levels])
            renamed |= {f"gamma.values[{i}]": name for i, name in enumerate(levels)}
            renamed |= {f"gamma.times[{i}]": f"s{i + 1}" for i in range(count)}
        return parameters, renamed

    def notes(self) -> list[str]:
        notes = ["The built-in priors suit Ebola. For another disease, give yours with --prior."]
        if self.intervention:
            notes.append(f"From {self.intervention}, beta decays at the rate q a day.")
        if self._count():
            notes.append("gamma steps from gamma1 to gamma2 on the day numbered s1, and so on.")
        if self.change_points == "auto":
            notes.append("Prior: 0, 1 and 2 change points have odds of 4 to 2 to 1.")
        return notes

    def _count(self) -> int:
        allowed = ["auto", *map(str, range(_MOST_CHANGE_POINTS + 1))]
        check_names("number of change points", [self.change_points], allowed)
        if self.change_points == "0" and (self.change_from or self.change_to):
            raise InputError("--change-from and --change-to need --change-points 1 or auto.")
        return 2 if self.change_points == "auto" else int(self.change_points)

    def _values(self, names: list[str], levels: list[str]) -> dict[str, Any]:
        from numpyro.distributions import Gamma

        chosen = self.priors.replace("centre", "center")
        check_names("set of priors", [chosen], _PRIOR_SETS)
        usual = dict(_PRIOR_SETS[chosen])
        usual |= {name: usual["later" if i else "gamma"] for i, name in enumerate(levels)}
        given = pairs("--prior", self.prior)
        known = numbers("--set", self.set)
        check_names("parameter", [*given, *known], names)
        if both := [name for name in given if name in known]:
            raise InputError(f"{both[0]} has both --set and --prior. Give one.")
        found = {name: Gamma(*map(float, usual[name])) for name in names if name in usual}
        found |= known | {name: prior_from(f"--prior {name}", text) for name, text in given.items()}
        if lacking := [name for name in names if name not in found]:
            raise InputError(
                f"{lacking[0]} has no built-in prior. Give one, as in --prior "
                f"'{lacking[0]}=gamma(2,10)', or a value with --set."
            )
        return found

    def _change_prior(self, days: "Days", series: Mapping[str, "Cases"]) -> Any:
        """Uniform over the outbreak, which empty rows at the end do not lengthen."""
        from numpyro.distributions import DiscreteUniform

        seen = [days.index("times", x.times[x.counts > 0]).max(initial=1) for x in series.values()]
        first, last = days.first + 1, days.first + max(seen)
        if self.change_from is not None:
            first = _time("--change-from", self.change_from, days)
        if self.change_to is not None:
            last = _time("--change-to", self.change_to, days)
        if last < first:
            raise InputError("The last day for a change is before the first. Check --change-from.")
        return DiscreteUniform(int(first), int(last))


def _time(flag: str, text: str, days: "Days") -> float:
    index = int(days.index(flag, day_or_date(flag, text)))
    if not 0 <= index < days.count:
        raise InputError(
            f"{flag} is {text}, outside the outbreak, which runs from {days.label(0)} to "
            f"{days.label(days.count - 1)}. Check the day."
        )
    return days.first + index
