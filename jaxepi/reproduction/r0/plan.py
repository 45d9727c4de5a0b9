"""The options of `estimate_r0`, checked once."""

import dataclasses
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxepi.errors import InputError, check_count, check_names, checked_number
from jaxepi.inference.optimize.resampling import SCHEMES
from jaxepi.random.keys import seed_of
from jaxepi.reproduction.r0 import generation
from jaxepi.reproduction.r0.curves import extended
from jaxepi.reproduction.r0.likelihood import sequential
from jaxepi.reproduction.r0.likelihood.branching import Process
from jaxepi.runtime.memory import check_room

RULES = ("growth", "curve", "extended")
METHODS = ("calibrated", *RULES, "sequential")
FEWEST_ROWS = 4
_USUAL_LEAST_DAYS = 10
_USED_BY = dict(
    overdispersion=("calibrated", "sequential"),
    bootstrap=RULES,
    resamples=RULES,
    hold_window=RULES,
    prior=("sequential",),
    max_r0=("sequential",),
    generation_interval=("calibrated", "growth"),
    infectious_shape=("calibrated", "growth"),
    latent_shape=("calibrated", "growth"),
    model=("growth",),
    initial=("growth",),
)


@dataclass(frozen=True)
class Plan:
    """Plain data, from which an estimate can be made again. See `estimate_r0`.

    Attributes:
        window: A number of rows, or the method whose rule chooses it.
        parameters: For the extended model, `[start, lower, upper]` by name.
        generation: See the module `generation`. It stands in for the periods.
        log_prior: On the grid of the sequential method.
    """

    method: str
    window: int | str
    min_window: int
    spacing: float
    infectious_period: float | None = None
    latent_period: float | None = None
    overdispersion: bool | float | None = None
    infectious_shape: float | None = None
    latent_shape: float | None = None
    bootstrap: str | None = None
    resamples: int = 0
    seed: Any = 0
    parameters: Any = None
    generation: Any = None
    log_prior: Any = None
    hold_window: bool | None = None

    @property
    def process(self) -> Process:
        """With exponential stays. Under other shapes it has the same mean generation."""
        infectious, latent = self.infectious_period or math.nan, self.latent_period
        if self.generation is not None and self.method == "calibrated":
            infectious, latent = generation.like_periods(self.generation)
        spread, onset = 1 / (self.infectious_shape or 1), 1 / latent if latent else None
        return Process(2 / (infectious * (1 + spread)), onset, self.spacing, math.inf, spread)

    @property
    def exponential(self) -> bool:
        return self.generation is None and not (self.infectious_shape or self.latent_shape)

    def r0(self, rates: np.ndarray) -> np.ndarray:
        """From growth rates per day."""
        if self.generation is not None:
            return generation.r0_of(self.generation, rates)
        if self.exponential:
            return self.process.r0(rates)
        means = self.infectious_period or math.nan, self.latent_period or 0
        return generation.r0_of_periods(
            rates, means, (self.infectious_shape or 1, self.latent_shape or 1)
        )

    @property
    def ranges(self) -> extended.Ranges:
        assert self.latent_period and self.infectious_period
        given = self.parameters or {}
        return extended.ranges_of(given, self.latent_period, self.infectious_period, self.spacing)

    @property
    def fewest_rows(self) -> int:
        """A fit needs more rows than it has unknowns."""
        if "extended" not in (self.method, self.window):
            return FEWEST_ROWS
        return max(FEWEST_ROWS, 1 + int((self.ranges.lower < self.ranges.upper).sum()))

    def settings(self) -> dict[str, Any]:
        """All but the arrays."""
        given = {
            name: x for name, x in vars(self).items() if name not in ("generation", "log_prior")
        }
        return {name: value for name, value in given.items() if value is not None}

    @classmethod
    def restored(cls, settings: dict[str, Any], **arrays: Any) -> "Plan":
        names = [field.name for field in dataclasses.fields(cls)]
        return cls(**{name: settings[name] for name in names if name in settings} | arrays)


def plan_of(spacing: float, method: str, key: Any, **options: Any) -> Plan:
    """`options` are those of `estimate_r0`, of which `None` means not given."""
    check_names("method", [method], METHODS)
    given = {name: value for name, value in options.items() if value is not None}
    if not isinstance(held := given.pop("hold_window", False), bool | np.bool_):
        raise InputError(
            f"`hold_window` must be True or False, not {held!r}. For a number of rows, give "
            "`window`."
        )
    given |= dict(hold_window=True) if held else {}
    for name, users in _USED_BY.items():
        if name in given and method not in users:
            raise InputError(
                f"`{name}` is for the method {' or '.join(map(repr, users))}, not {method!r}. "
                "Leave it out, or change `method`."
            )
    window = _window(method, given.get("window", "auto"))
    least = given.get("min_window", max(FEWEST_ROWS, math.ceil(_USUAL_LEAST_DAYS / spacing)))
    check_count("min_window", least, FEWEST_ROWS)
    fields = _generations(method, window, given)
    fields["seed"] = seed_of(key)
    if method in RULES:
        scheme = given.get("bootstrap", SCHEMES[0])
        check_names("bootstrap", [scheme], SCHEMES)
        resamples = given.get("resamples", 200 if "extended" in (method, window) else 1000)
        check_count("resamples", resamples, 0)
        check_room("resamples", resamples, 1000)
        fields |= dict(bootstrap=scheme, resamples=int(resamples))
        fields["hold_window"] = given.get("hold_window")
    if method == "sequential":
        largest = checked_number("max_r0", given.get("max_r0", 4.0), least=1, most=100)
        fields["log_prior"] = sequential.log_prior_of(given.get("prior", (2.0, 1.0)), largest)
    noise = _overdispersion(method, given.get("overdispersion"))
    plan = Plan(method, window, int(least), float(spacing), overdispersion=noise, **fields)
    if isinstance(window, int):
        check_count("window", window, plan.fewest_rows)
    return dataclasses.replace(plan, min_window=max(plan.min_window, plan.fewest_rows))


def period(name: str, value: Any) -> float:
    rule = "a mean number of days, at least 0.05, such as 4.1"
    return checked_number(name, value, rule, least=0.05, most=1e6)


def _window(method: str, window: Any) -> int | str:
    if not isinstance(window, str):
        check_count("window", window, FEWEST_ROWS)
        return int(window)
    check_names("window rule", [window], ("auto", *RULES))
    if window != "auto":
        return window
    return "growth" if method == "sequential" else method


def _overdispersion(method: str, value: Any) -> bool | float | None:
    if value is True and method == "sequential":
        raise InputError(
            "The sequential method cannot estimate overdispersion. Give a number such as 0.1, or "
            "use the calibrated method."
        )
    if value is None or isinstance(value, bool):
        return value
    rule = "True, False or a number such as 0.1"
    return (
        False
        if np.ndim(value) == 0 and value == 0
        else checked_number("overdispersion", value, rule, most=100)
    )


def _generations(method: str, window: int | str, given: dict[str, Any]) -> dict[str, Any]:
    """The fields that say how long a generation is."""
    ways = [name for name in ("infectious_period", "generation_interval", "model") if name in given]
    if not ways:
        raise InputError(
            "Counts show how fast an outbreak grows, and R0 also depends on how long a generation "
            "is. Give `infectious_period` in days, and `latent_period` if there is one."
        )
    shapes = {name: given[name] for name in ("infectious_shape", "latent_shape") if name in given}
    if len(ways) > 1 or (ways != ["infectious_period"] and (shapes or "latent_period" in given)):
        raise InputError("Give only one of: the periods, `generation_interval`, or `model`.")
    if "initial" in given and "model" not in given:
        raise InputError("`initial` goes with `model`. Give that too, or leave it out.")
    with_extended = "extended" in (method, window)
    if "parameters" in given and not ("model" in given or with_extended):
        raise InputError("`parameters` is for a `model`, or for the extended method. Leave it out.")
    if ways != ["infectious_period"] and window in RULES[1:]:
        raise InputError(f"The window rule {window!r} needs the periods. Use window='auto'.")
    if "generation_interval" in given:
        return dict(generation=generation.of_interval(given["generation_interval"]))
    if "model" in given:
        if "parameters" not in given or "initial" not in given:
            raise InputError(
                "A `model` needs its `parameters` and `initial` state, as for jaxepi.r0."
            )
        return dict(
            generation=generation.of_model(*(given[x] for x in ("model", "parameters", "initial")))
        )
    fields: dict[str, Any] = dict(
        infectious_period=period("infectious_period", given["infectious_period"])
    )
    if not np.array_equal(given.get("latent_period", 0), 0):
        fields["latent_period"] = period("latent_period", given["latent_period"])
    elif with_extended:
        raise InputError("The extended model has a latent stage. Give `latent_period` in days.")
    if "latent_shape" in shapes and "latent_period" not in fields:
        raise InputError("`latent_shape` needs a `latent_period`. Give that too, or leave it out.")
    fields |= {name: checked_number(name, x, least=1, most=1000) for name, x in shapes.items()}
    if "parameters" in given:
        fields["parameters"] = extended.checked_parameters(given["parameters"])
    return fields
