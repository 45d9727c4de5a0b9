"""What a file's columns measure, and their noise, as the command line gives them."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from jaxepi.cli.options.files import FileOptions
from jaxepi.cli.options.text import number
from jaxepi.errors import InputError, check_names

if TYPE_CHECKING:
    from jaxepi.data.cases import Cases
    from jaxepi.models.model import Model
    from jaxepi.observation.observed import Observed

NoiseName = Literal["gaussian", "poisson", "negative-binomial", "binomial"]
_DISPERSION = 10.0


@dataclass(frozen=True)
class ObservationOptions:
    observe: Annotated[
        list[str],
        typer.Option(
            metavar="NAME[=COLUMN]",
            help="The compartment or flow that the counts measure. Join several with +.",
        ),
    ]
    noise: Annotated[
        NoiseName | None, typer.Option(help="The observation model. Its scatter is estimated.")
    ] = None
    reporting: Annotated[float | None, typer.Option(help="The fraction reported.")] = None
    delay: Annotated[
        list[str] | None,
        typer.Option(metavar="[NAME=]MEAN,SD", help="A gamma delay to the report, in days."),
    ] = None
    weekday: Annotated[bool, typer.Option("--weekday", help="Estimate weekday effects.")] = False

    def delays(self, counts: "dict[str, Cases]") -> dict[str, float]:
        """Each field of each delay, named as in `delay.mean`."""
        found = {}
        for text in self.delay or ():
            name, _, both = (part.strip() for part in text.rpartition("="))
            check_names("series, in --delay,", [name] * bool(name), counts)
            if len(parts := both.split(",")) != 2:
                raise InputError(
                    f"--delay takes a mean and an sd in days, as in 7,3, not {text!r}."
                )
            for series in [name] if name else counts:
                prefix = f"{series}." if len(counts) > 1 else ""
                for field, part in zip(("mean", "sd"), parts, strict=True):
                    found[f"{prefix}delay.{field}"] = number("--delay", part.strip())
        return found

    def read(self, file: FileOptions, model: "Model") -> "dict[str, Cases]":
        """The counts, by what they measure."""
        columns = [[part.strip() for part in text.partition("=")[::2]] for text in self.observe]
        for name, _ in columns:
            check_names(
                "compartment or flow",
                model._parts(name.split("+")),
                (*model.compartments, *model.flows),
            )
        if any(len(set(side)) < len(columns) for side in zip(*columns, strict=True)):
            raise InputError("Give each series its own name and column: --observe NAME=COLUMN.")
        series = file.read_together(*(column or None for _, column in columns))
        return {name: cases for (name, _), cases in zip(columns, series, strict=True)}

    def noise_for(self, counts: "dict[str, Cases]", likelihood: bool) -> NoiseName | None:
        if self.noise or not likelihood:
            return self.noise
        whole = not any((cases.counts % 1 > 0).any() for cases in counts.values())
        totals = any(cases.cumulative for cases in counts.values())
        return "negative-binomial" if whole and not totals else "gaussian"


def scatter_of(noise: NoiseName | None, counts: "dict[str, Cases]") -> dict[str, float]:
    """A start for each unknown setting of the noise."""
    import numpy as np

    def named(setting: str, series: str) -> str:
        return f"{series}.{setting}" if len(counts) > 1 else setting

    if noise == "negative-binomial":
        return {named("dispersion", name): _DISPERSION for name in counts}
    if noise != "gaussian":
        return {}
    spreads = {name: np.nanstd(np.append(cases.counts, 0)) for name, cases in counts.items()}
    return {named("sd", name): float(f"{sd / 4 or 1:.2g}") for name, sd in spreads.items()}


def observations(
    model: "Model",
    counts: "dict[str, Cases]",
    noise: NoiseName | None,
    values: dict[str, Any],
    weekday: bool,
) -> "list[Observed]":
    """`values` holds `reporting`, the delays, and the settings that `scatter_of` named."""
    from jaxepi.observation import noise as noises
    from jaxepi.observation.delays import Delay
    from jaxepi.observation.observed import Observed

    def one(name: str, cases: "Cases") -> Observed:
        parts, prefix = name.split("+"), f"{name}." if len(counts) > 1 else ""
        flow = "cumulative" if cases.cumulative else "incidence"
        what: Any = {"prevalence" if parts[0] in model.compartments else flow: parts}
        if noise == "gaussian":
            what["noise"] = noises.Gaussian(values[f"{prefix}sd"])
        elif noise == "negative-binomial":
            what["noise"] = noises.NegativeBinomial(values[f"{prefix}dispersion"])
        elif noise:
            what["noise"] = noises.Poisson() if noise == "poisson" else noises.Binomial()
        if f"{prefix}delay.mean" in values:
            what["delay"] = Delay(values[f"{prefix}delay.mean"], values[f"{prefix}delay.sd"])
        return Observed(cases, reporting=values["reporting"], weekday=weekday, name=name, **what)

    return [one(name, cases) for name, cases in counts.items()]
