"""The ways in which people move: at a rate, or at an instant."""

import copy
import inspect
from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any, Literal, Self

import jax.numpy as jnp
import numpy as np

from jaxepi.data import calendar
from jaxepi.errors import InputError
from jaxepi.runtime.tracing import is_traced

Rate = Callable[[Any, Any, Any], Any]
Kind = Literal["plain", "counted", "pulse", "departure", "arrival"]


@dataclass(frozen=True)
class Flow:
    """A way for people to move between compartments.

    Args:
        source: The compartment they leave, or `None` for births and arrivals.
        target: The compartment they enter, or `None` for deaths and departures.
        rate: A pure JAX function `(t, x, p)` of the time in days, the state (`x.I`, and `x.N` for
            the population) and the parameters (`p.beta`). It gives the rate per day for each
            person in `source`, or people per day if there is no source. With strata, `x.I` and
            `x.N` have the strata's shape, and the rate has that shape or is one number.
        new_infection: Whether the flow infects people. R0 is worked out from these marks.
        per_capita: If false, `rate` is people per day, for as long as the source has any.
        noise: The name of a parameter sigma, in square roots of a day. The rate is multiplied by
            gamma white noise (Bretó et al. 2009), whose integral over h days has mean h and
            variance sigma² h. Each flow and stratum has its own. The ODE ignores it.
        moves: The name of a matrix parameter over one axis of the strata. Each person in stratum
            i then goes to stratum j at `rate[i] * matrix[i, j]`, and `target` may be `source`.
            The flow's incidence counts those who left each stratum, and that of `<flow>_in`
            those who arrived.
    """

    source: str | None
    target: str | None
    rate: Rate
    _: KW_ONLY
    new_infection: bool = False
    per_capita: bool = True
    noise: str | None = None
    moves: str | None = None

    def __post_init__(self) -> None:
        if self.source == self.target and not (self.moves and self.source):
            raise InputError(f"A flow needs two different ends, but both are {self.source!r}.")
        _check_function(f"The rate of the flow {self}", self.rate)
        if self.per_capita not in (True, False):
            raise InputError(f"`per_capita` is True or False, not {self.per_capita!r}.")
        for option, name in dict(noise=self.noise, moves=self.moves).items():
            if not isinstance(name, str | None):
                raise InputError(
                    f"`{option}` is the name of a parameter, not {name!r}. Give its value with the "
                    "others, when you simulate or fit."
                )
        plain = self.source and self.target and self.per_capita and not self.new_infection
        if self.moves and not plain:
            raise InputError(
                f"The flow {self} has `moves`, so it needs a source, a target and a rate for each "
                "person, and cannot be a new infection. Declare that as a flow of its own."
            )

    def __str__(self) -> str:
        return f"{self.source or '∅'} → {self.target or '∅'}"

    @property
    def _kind(self) -> Kind:
        return "plain" if self.per_capita or self.source is None else "counted"

    @property
    def _declared(self) -> "Flow":
        """The flow as its user wrote it."""
        return self

    def _changed(self, **changes: Any) -> Self:
        other = copy.copy(self)
        vars(other).update(changes)
        return other


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Pulse(Flow):
    """People who move at given instants, as on a day of mass vaccination. List it among the flows.

    The state at such a time is the one after the pulse. A pulse at the very start follows the
    first output. Pulses at one time act in the order in which they are listed.

    Args:
        source: The compartment they leave, or `None` for an importation.
        target: The compartment they enter, or `None`.
        times: Days, shape `(k,)`. Or the name of a parameter that holds the days or dates, which
            can then be fitted or differ between scenarios.
        share: A function `(t, x, p)` that gives the share of the source that moves, from 0 to 1.
        people: Or one that gives their number, in each stratum. No more move than there are.
    """

    times: Any
    _of_share: bool
    _family: str | None  # Pulses that have one act together, on the same state.

    def __init__(
        self,
        source: str | None,
        target: str | None,
        times: Any,
        *,
        share: Rate | None = None,
        people: Rate | None = None,
    ) -> None:
        rate, of_share = (people, False) if share is None else (share, True)
        vars(self).update(source=source, target=target, rate=rate, _of_share=of_share, _family=None)
        if (share is None) == (people is None):
            raise InputError(f"The pulse {self} needs either `share` or `people`. Give one.")
        if of_share and source is None:
            raise InputError(f"The pulse {self} has no source to take a share of. Give `people`.")
        _check_function(f"The size of the pulse {self}", rate)
        self.__post_init__()
        vars(self)["times"] = times if isinstance(times, str) else _instants(self, times)

    __eq__, __hash__ = object.__eq__, object.__hash__

    def __repr__(self) -> str:
        return f"Pulse({self}, times={self.times!r})"

    @property
    def _kind(self) -> Kind:
        return "pulse"


@dataclass(frozen=True, init=False, eq=False)
class _Half(Flow):
    """The departures or the arrivals of a flow with `moves`. Each has the strata's shape."""

    whole: Flow

    def __init__(self, whole: Flow, end: str) -> None:
        vars(self).update(vars(whole), whole=whole, **{end: None})
        if self.source is None:
            vars(self)["noise"] = None

    def __str__(self) -> str:
        return f"{self.whole}, {self._kind}s by {self.moves}"

    @property
    def _kind(self) -> Kind:
        return "arrival" if self.source is None else "departure"

    @property
    def _declared(self) -> Flow:
        return self.whole


def as_declared(flows: Mapping[str, Flow]) -> dict[str, Flow]:
    return {name: flow._declared for name, flow in flows.items() if flow._kind != "arrival"}


def with_halves(flows: Mapping[str, Flow]) -> dict[str, Flow]:
    """Each flow with `moves` becomes its departures, and right after them its arrivals."""
    found, declared = {}, as_declared(flows)
    for name, flow in declared.items():
        found[name] = _Half(flow, "target") if flow.moves else flow
        if flow.moves:
            if f"{name}_in" in declared:
                raise InputError(f"'{name}_in' names the arrivals of {name!r}. Rename that flow.")
            found[f"{name}_in"] = _Half(flow, "source")
    return found


def everyone(t: Any, x: Any, p: Any) -> float:
    """The rate of a flow whose matrix says it all."""
    return 1.0


def _check_function(what: str, function: Any) -> None:
    if not callable(function):
        raise InputError(
            f"{what} must be a function such as `lambda t, x, p: p.gamma`, not {function!r}."
        )
    try:
        inspect.signature(function).bind("t", "x", "p")
    except TypeError:
        raise InputError(
            f"{what} must be a function that takes three arguments, (t, x, p): the time, the "
            "state and the parameters."
        ) from None


def _instants(pulse: Pulse, times: Any) -> Any:
    if is_traced(times):
        return jnp.ravel(jnp.asarray(times, float))
    times = calendar.in_days("times", times)
    try:
        days = np.zeros(0) if calendar.is_date(times) else np.array(times, float, ndmin=1)
    except (TypeError, ValueError):
        days = np.zeros(0)
    if days.ndim != 1 or not days.size or not np.isfinite(days).all():
        raise InputError(
            f"The times of the pulse {pulse} must be days, such as [30, 60], not {times!r}. For "
            "dates or unknowns, give the name of a parameter that holds them."
        )
    if len(np.unique(days)) < len(days):
        raise InputError(f"The pulse {pulse} lists a time twice. List each once.")
    return days
