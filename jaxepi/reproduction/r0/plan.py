"""The settings of each method of `estimate_r0`, checked once."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import jax
import numpy as np

from jaxepi.errors import InputError, check_count, check_names, checked_number
from jaxepi.inference.optimize.resampling import SCHEMES
from jaxepi.models.model import Model
from jaxepi.random.streams import seed_of
from jaxepi.reproduction.arguments import defaults_of, own_settings
from jaxepi.reproduction.r0 import generation, ode_curves, sequential
from jaxepi.reproduction.r0.branching import Process
from jaxepi.runtime.memory import check_room

RULES = ("growth", "curve", "extended")
ARRAYS = dict(generation=("part", "row", "column"), log_prior=("grid",))
"""The arrays of a `Plan`, and their axes in a result."""
FEWEST_ROWS = 4
_USUAL_LEAST_DAYS = 10
_WIDER = (10, 30, 100)  # Further ends of the sequential method's grid, tried in turn.


@dataclass(frozen=True)
class Plan:
    """Plain data, from which an estimate can be made again. See `estimate_r0`.

    Attributes:
        window: A number of rows, or the method whose rule chooses it.
        parameters: For the extended model, `[start, lower, upper]` by name.
        generation: See the module `generation`. It stands in for the periods.
        log_prior: On the grid of the sequential method.
        prior: What gave that, unless it has been lost. A result keeps no function.
        max_r0: The end of that grid, if it was given.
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
    superspreading: bool | None = None
    gradual_decline: bool | None = None
    prior: Any = None
    max_r0: float | None = None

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
    def extended(self) -> bool:
        """Whether the extended model is fitted, for the estimate or for the window."""
        return "extended" in (self.method, self.window)

    @property
    def ranges(self) -> ode_curves.Ranges:
        assert self.latent_period and self.infectious_period
        given = self.parameters or {}
        return ode_curves.ranges_of(given, self.latent_period, self.infectious_period, self.spacing)

    @property
    def fewest_rows(self) -> int:
        """A fit needs more rows than it has unknowns."""
        return max(FEWEST_ROWS, 1 + self.ranges.free) if self.extended else FEWEST_ROWS

    def with_prior(self, prior: Any, largest: float) -> "Plan":
        with jax.enable_x64(True):
            return replace(self, prior=prior, log_prior=sequential.log_prior_of(prior, largest))

    def wider(self) -> "Plan | None":
        """With the next grid of the sequential method, if there may be one."""
        if self.prior is None or self.max_r0 is not None:
            return None
        ends = [end for end in _WIDER if end > sequential.grid_of(self.log_prior)[-1] + 1]
        return self.with_prior(self.prior, ends[0]) if ends else None

    def settings(self) -> dict[str, Any]:
        """All but the arrays, and a prior that is no plain data."""
        left_out = [*ARRAYS] if isinstance(self.prior, Sequence) else [*ARRAYS, "prior"]
        return {name: x for name, x in vars(self).items() if x is not None and name not in left_out}

    @classmethod
    def restored(cls, settings: dict[str, Any], **arrays: Any) -> "Plan":
        names = [field.name for field in fields(cls)]
        return cls(**{name: settings[name] for name in names if name in settings} | arrays)


def plan_of(
    spacing: float,
    key: Any,
    /,
    *,
    method: str = "calibrated",
    infectious_period: float | None = None,
    latent_period: float | None = None,
    window: int | str | None = None,
    min_window: int | None = None,
    parameters: Mapping[str, Any] | None = None,
    **settings: Any,
) -> Plan:
    """The named arguments are those that every method takes. The method checks the rest."""
    if not isinstance(held := settings.get("hold_window"), bool | np.bool_ | None):
        raise InputError(
            f"`hold_window` must be True or False, not {held!r}. For a number of rows, give "
            "`window`."
        )
    settings = own_settings(method, METHODS, settings)
    if window is not None and not isinstance(window, str):
        check_count("window", window, FEWEST_ROWS)
        window = int(window)
    elif window is None or window == "auto":
        window = "growth" if method == "sequential" else method
    else:
        check_names("window rule", [window], ("auto", *RULES))
    if min_window is None:
        min_window = max(FEWEST_ROWS, math.ceil(_USUAL_LEAST_DAYS / spacing))
    check_count("min_window", min_window, FEWEST_ROWS)
    plan = Plan(method, window, int(min_window), float(spacing), infectious_period, latent_period)
    plan = METHODS[method](replace(plan, seed=seed_of(key), parameters=parameters), **settings)
    if isinstance(window, int):
        check_count("window", window, plan.fewest_rows)
    return replace(plan, min_window=max(plan.min_window, plan.fewest_rows))


def _calibrated(
    plan: Plan,
    *,
    overdispersion: bool | float | None = None,
    generation_interval: Any = None,
    infectious_shape: float | None = None,
    latent_shape: float | None = None,
    superspreading: bool = True,
    gradual_decline: bool = True,
) -> Plan:
    plan = _with_generation(plan, generation_interval, infectious_shape, latent_shape)
    for name, switch in dict(
        superspreading=superspreading, gradual_decline=gradual_decline
    ).items():
        if not isinstance(switch, bool | np.bool_):
            raise InputError(f"`{name}` must be True or False, not {switch!r}.")
    plan = replace(plan, superspreading=bool(superspreading), gradual_decline=bool(gradual_decline))
    return replace(plan, overdispersion=_overdispersion(overdispersion))


def _growth(
    plan: Plan,
    *,
    bootstrap: str | None = None,
    resamples: int | None = None,
    hold_window: bool = False,
    generation_interval: Any = None,
    infectious_shape: float | None = None,
    latent_shape: float | None = None,
    model: Model | None = None,
    initial: Mapping[str, Any] | None = None,
) -> Plan:
    plan = _with_generation(
        plan, generation_interval, infectious_shape, latent_shape, model, initial
    )
    return _with_bootstrap(plan, bootstrap, resamples, hold_window)


def _curve(
    plan: Plan,
    *,
    bootstrap: str | None = None,
    resamples: int | None = None,
    hold_window: bool = False,
) -> Plan:
    return _with_bootstrap(_with_generation(plan), bootstrap, resamples, hold_window)


def _sequential(
    plan: Plan,
    *,
    overdispersion: bool | float | None = None,
    prior: Any = None,
    max_r0: float | None = None,
) -> Plan:
    plan = _with_generation(plan)
    largest = 4.0 if max_r0 is None else checked_number("max_r0", max_r0, least=1, most=100)
    plan = plan.with_prior((2.0, 1.0) if prior is None else prior, largest)
    if overdispersion is True:
        raise InputError(
            "The sequential method cannot estimate overdispersion. Give a number such as 0.1, or "
            "use the calibrated method."
        )
    return replace(plan, max_r0=max_r0, overdispersion=_overdispersion(overdispersion))


METHODS: dict[str, Callable[..., Plan]] = dict(
    calibrated=_calibrated, growth=_growth, curve=_curve, extended=_curve, sequential=_sequential
)
SETTINGS = list({name: None for f in (plan_of, *METHODS.values()) for name in defaults_of(f)})


def _with_bootstrap(plan: Plan, scheme: str | None, resamples: int | None, held: bool) -> Plan:
    check_names("bootstrap", [scheme := SCHEMES[0] if scheme is None else scheme], SCHEMES)
    if resamples is None:
        resamples = 200 if plan.extended else 1000
    check_count("resamples", resamples, 0)
    check_room("resamples", resamples, 1000)
    return replace(plan, bootstrap=scheme, resamples=int(resamples), hold_window=bool(held) or None)


def _with_generation(
    plan: Plan,
    interval: Any = None,
    infectious_shape: float | None = None,
    latent_shape: float | None = None,
    model: Model | None = None,
    initial: Mapping[str, Any] | None = None,
) -> Plan:
    """Check the periods and `parameters` that `plan` was given, or what stands in for them."""
    infectious, latent, parameters = plan.infectious_period, plan.latent_period, plan.parameters
    both = dict(infectious_shape=infectious_shape, latent_shape=latent_shape)
    shapes: dict[str, Any] = {name: shape for name, shape in both.items() if shape is not None}
    ways = sum(way is not None for way in (infectious, interval, model))
    if not ways:
        raise InputError(
            "Counts show how fast an outbreak grows, and R0 also depends on how long a generation "
            "is. Give `infectious_period` in days, and `latent_period` if there is one."
        )
    if ways > 1 or (infectious is None and (shapes or latent is not None)):
        raise InputError("Give only one of: the periods, `generation_interval`, or `model`.")
    if model is None and initial is not None:
        raise InputError("`initial` goes with `model`. Give that too, or leave it out.")
    if model is None and parameters is not None and not plan.extended:
        raise InputError("`parameters` is for a `model`, or for the extended method. Leave it out.")
    if infectious is None and plan.window in RULES[1:]:
        raise InputError(f"The window rule {plan.window!r} needs the periods. Use window='auto'.")
    if interval is not None:
        return replace(plan, generation=generation.of_interval(interval))
    if model is not None:
        if parameters is None or initial is None:
            raise InputError(
                "A `model` needs its `parameters` and `initial` state, as for jaxepi.r0."
            )
        matrices = generation.of_model(model, parameters, initial)
        return replace(plan, generation=matrices, parameters=None)
    infectious = period("infectious_period", infectious)
    latent = (
        None if latent is None or np.array_equal(latent, 0) else period("latent_period", latent)
    )
    if latent is None and plan.extended:
        raise InputError("The extended model has a latent stage. Give `latent_period` in days.")
    if latent is None and latent_shape is not None:
        raise InputError("`latent_shape` needs a `latent_period`. Give that too, or leave it out.")
    shapes = {name: checked_number(name, x, least=1, most=1000) for name, x in shapes.items()}
    if parameters is not None:
        plan = replace(plan, parameters=ode_curves.checked_parameters(parameters))
    return replace(plan, infectious_period=infectious, latent_period=latent, **shapes)


def period(name: str, value: Any) -> float:
    rule = "a mean number of days, at least 0.05, such as 4.1"
    return checked_number(name, value, rule, least=0.05, most=1e6)


def _overdispersion(value: bool | float | None) -> bool | float | None:
    if value is None or isinstance(value, bool):
        return value
    if np.ndim(value) == 0 and value == 0:
        return False
    return checked_number("overdispersion", value, "True, False or a number such as 0.1", most=100)
