"""What a file's columns measure, and their noise, as the command line gives them."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Annotated, Any

import typer

from jaxepi.cli.options.files import FileOptions, as_number
from jaxepi.cli.options.models import from_file
from jaxepi.cli.options.text import Texts, by_series, described, halves, mean_and_sd, number, pairs
from jaxepi.errors import InputError, check_names

if TYPE_CHECKING:
    from jaxepi.data.cases import Cases
    from jaxepi.models.model import Model
    from jaxepi.observation.observed import Observed

_NOISES = {
    "gaussian": ("Gaussian", "sd"),
    "poisson": ("Poisson", None),
    "negative-binomial": ("NegativeBinomial", "dispersion"),
    "binomial": ("Binomial", None),
    "beta-binomial": ("BetaBinomial", "concentration"),
    "multinomial": ("Multinomial", None),
    "dirichlet-multinomial": ("DirichletMultinomial", "concentration"),
}
"""The class of each, and the setting that is estimated."""
_STARTS = dict(dispersion=10.0, concentration=100.0)


@dataclass(frozen=True)
class ObservationOptions:
    observe: Annotated[
        list[str],
        described(
            "The compartment or flow that the counts measure. Join several with +. Or a "
            "function (t, x, p) of the state, as my_file.py:name.",
            "NAME[=COLUMN]",
        ),
    ]
    noise: Annotated[
        Texts,
        described(
            f"{', '.join(_NOISES)}, whose scale is estimated. Or a function (mean, p), as "
            "my_file.py:name.",
            "[NAME=]KIND",
        ),
    ] = None
    reporting: Annotated[float | None, described("The fraction reported.")] = None
    delay: Annotated[
        Texts, described("A gamma delay to the report, in days.", "[NAME=]MEAN,SD")
    ] = None
    weekday: Annotated[bool, typer.Option("--weekday", help="Estimate weekday effects.")] = False
    out_of: Annotated[Texts, described("What it is a share of.", "[NAME=]A+B")] = None
    tested: Annotated[
        Texts, described("How many were tested: a column or a number.", "[NAME=]COLUMN")
    ] = None
    below: Annotated[Texts, described("A limit of detection.", "[NAME=]LIMIT")] = None
    band: Annotated[
        Texts, described("With --by: the strata or flows in one group.", "GROUP=A,B")
    ] = None

    @property
    def has_functions(self) -> bool:
        """These may read parameters that the model lacks."""
        return any(".py:" in text for text in (*self.observe, *(self.noise or ())))

    def delays(self, counts: "dict[str, Cases]") -> dict[str, float]:
        """Each field of each delay, named as in `delay.mean`."""
        fields = {}
        for name, text in by_series("--delay", self.delay, counts).items():
            for field, days in zip(("mean", "sd"), mean_and_sd("--delay", text), strict=True):
                fields[f"{_prefix(name, counts)}delay.{field}"] = days
        return fields

    def read(self, file: FileOptions, model: "Model") -> "dict[str, Cases]":
        """The counts, by what they measure."""
        columns = halves(self.observe)
        for name in (name for name, _ in columns if ".py:" not in name):
            check_names(
                "compartment or flow",
                model._parts(name.split("+")),
                (*model.compartments, *model.flows),
            )
        if any(len(set(side)) < len(columns) for side in zip(*columns, strict=True)):
            raise InputError("Give each series its own name and column: --observe NAME=COLUMN.")
        series = file.read_together(*(column or None for _, column in columns))
        names = (name.rpartition(":")[2] if ".py:" in name else name for name, _ in columns)
        return dict(zip(names, series, strict=True))

    def is_table(self, model: "Model", groups: tuple[str, ...] | None) -> bool:
        """Whether the groups are bands of one epidemic."""
        from jaxepi.inference.problem.labels import axes_naming

        shared_out = any(text.endswith("multinomial") for text in self.noise or ())
        if (self.band or shared_out) and not groups:
            raise InputError("--band and a multinomial noise need the groups that --by gives.")
        return bool(self.band or shared_out or axes_naming(model, groups))

    def noises(self, counts: "dict[str, Cases]", likelihood: bool) -> dict[str, str]:
        """Of each series, or none for least squares."""
        given = dict.fromkeys(by_series("--tested", self.tested, counts), "binomial")
        given |= by_series("--noise", self.noise, counts)
        check_names("noise", [kind for kind in given.values() if ".py:" not in kind], _NOISES)
        if not (given or likelihood or self.below):
            return {}

        def usual(cases: "Cases") -> str:
            whole = not (cases.counts % 1 > 0).any()
            return "negative-binomial" if whole and not cases.cumulative else "gaussian"

        return {name: given.get(name) or usual(cases) for name, cases in counts.items()}

    def observations(
        self,
        model: "Model",
        file: FileOptions,
        counts: "dict[str, Cases]",
        noises: dict[str, str],
        values: dict[str, Any],
        group: str | None = None,
    ) -> "list[Observed]":
        """`values` holds `reporting`, the delays, and the settings that `scatter_of` named."""
        import numpy as np
        import pandas as pd

        from jaxepi.observation import noise as classes
        from jaxepi.observation.delays import Delay
        from jaxepi.observation.observed import Observed

        flags = {"--tested": self.tested, "--out-of": self.out_of, "--below": self.below}
        tested, out_of, below = (by_series(*pair, counts) for pair in flags.items())
        bands = {band: x.split(",") for band, x in pairs("--band", self.band).items()}

        def sample_sizes(name: str) -> Any:
            if (size := as_number(tested[name])) is not None:
                return size
            sizes = replace(file, cumulative=False).read(tested[name])
            if group is not None or sizes.groups is None:
                return (sizes if group is None else sizes[group]).counts
            if noises[name].endswith("multinomial"):
                return np.fmax.reduce(sizes.counts)
            return pd.DataFrame(sizes.counts.T, columns=list(sizes.groups))

        def noise_of(name: str) -> Any:
            if name in tested and noises[name] in tuple(_NOISES)[:3]:
                raise InputError(f"--tested is for binomial noise, not {noises[name]}.")
            if ".py:" in noises[name]:
                return from_file(noises[name])
            kind, scatter = _NOISES[noises[name]]
            fields = {scatter: values[_prefix(name, counts) + scatter]} if scatter else {}
            fields |= dict(tested=sample_sizes(name)) if name in tested else {}
            return getattr(classes, kind)(**fields)

        def one(text: str, name: str, cases: "Cases") -> Observed:
            parts, prefix = model._parts(name.split("+")), _prefix(name, counts)
            kind = "cumulative" if cases.cumulative else "incidence"
            kind = "prevalence" if parts[0] not in model.flows else kind
            how: Any = {kind: name.split("+")}
            if ".py:" in text:
                how = dict(prevalence=from_file(text.partition("=")[0].strip()))
            if bands:
                first = next(iter(bands.values()))[0]
                axis = next((axis for axis, x in model.strata.items() if first in x), None)
                how |= dict(by={axis: bands}) if axis else {kind: bands}
            how |= dict(noise=noise_of(name)) if noises else {}
            how |= dict(out_of=out_of[name].split("+")) if name in out_of else {}
            how |= dict(below=number("--below", below[name])) if name in below else {}
            if f"{prefix}delay.mean" in values:
                how["delay"] = Delay(values[f"{prefix}delay.mean"], values[f"{prefix}delay.sd"])
            how |= dict(reporting=values["reporting"], weekday=self.weekday, name=name)
            return Observed(cases if group is None else cases[group], **how)

        return [one(text, *pair) for text, pair in zip(self.observe, counts.items(), strict=True)]


def scatter_of(noises: dict[str, str], counts: "dict[str, Cases]") -> dict[str, float]:
    """A start for each unknown setting of a noise."""
    import numpy as np

    starts = {}
    for name, kind in noises.items():
        if setting := _NOISES.get(kind, ("", None))[1]:
            sd = float(f"{np.nanstd(np.append(counts[name].counts, 0)) / 4 or 1:.2g}")
            starts[_prefix(name, counts) + setting] = _STARTS.get(setting, sd)
    return starts


def _prefix(name: str, counts: "dict[str, Cases]") -> str:
    return f"{name}." * (len(counts) > 1)
