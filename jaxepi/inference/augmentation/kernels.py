"""The discrete kernels on their own, for samplers that users put together."""

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array

from jaxepi.errors import InputError, check_count, check_names
from jaxepi.inference.augmentation import posterior
from jaxepi.inference.augmentation.inputs.outbreak import set_up
from jaxepi.inference.augmentation.moves.guide import Guide, Plan, make_guide, make_plan
from jaxepi.inference.augmentation.moves.joint import Latent
from jaxepi.inference.augmentation.moves.sweep import METHODS, Scheme, update_events
from jaxepi.inference.augmentation.moves.switches import draw_switches, levels_of
from jaxepi.inference.augmentation.posterior import Target, Values, counts_of, is_possible, running
from jaxepi.models.model import Model
from jaxepi.random import streams
from jaxepi.random.streams import as_key
from jaxepi.runtime.batching import map_replicates
from jaxepi.runtime.programs import compiled, run_compiled
from jaxepi.runtime.tracing import blackjax, float_type, is_traced, outside_trace

if TYPE_CHECKING:
    from blackjax.base import SamplingAlgorithm


class EventsState(NamedTuple):
    """`position` is the daily counts, shape `(flow, day)`."""

    position: Array


class EventsInfo(NamedTuple):
    """`acceptance_rate` has an entry for each flow, which is 0 for a complete one."""

    acceptance_rate: Array


class Augmentation:
    """The posterior of `reconstruct`, in pieces for BlackJAX and for NumPyro's `HMCGibbs`.

    The arguments are those of `reconstruct`. Events are arrays of shape `(flow, day)`, with the
    flows in the model's order, and `values` maps the names in `priors` to numbers. It needs
    float64: see `configure`. `reconstruct` mixes faster than any sampler that takes turns between
    the parameters and the events, because it also moves them together.
    """

    def __init__(
        self,
        model: Model,
        parameters: Mapping[str, Any],
        initial: Mapping[str, Any],
        events: Mapping[str, Any],
        *,
        start: Any = None,
        final_size: int | None = None,
        finished: bool | None = None,
    ) -> None:
        if float_type() != np.float64:
            raise InputError("These kernels need float64. Call jaxepi.configure() first.")
        known = dict(start=start, final_size=final_size, finished=finished)
        self._outbreak = set_up(model, parameters, initial, events, **known)

    @property
    def priors(self) -> dict[str, Any]:
        """The prior of each unknown, by name."""
        return dict(self._outbreak.priors)

    @property
    def gibbs_sites(self) -> list[str]:
        """The sites of `numpyro_model` that `gibbs_fn` draws: `"events"`, and any change points."""
        switches = self._outbreak.target.switches
        return ["events", *filter(None, switches.names if switches else ())]

    def initial_events(self, key: Any = 0) -> Array:
        """A possible outbreak, which differs from key to key. It cannot be traced."""
        return jnp.asarray(self._outbreak.starting_counts(as_key(key)))

    def log_likelihood(self, values: Values, events: Any) -> Array:
        """The log probability of the events and of their record, or minus infinity.

        `jit`, `vmap` and `grad` work on it. Under `"at-random"` with a known total, it leaves out
        a constant.
        """
        known, events = self._outbreak.known, self._events(events)
        found = _likelihood(self._outbreak.target, self._values(values), events)
        adds_up = (known.sums @ events.sum(1) == known.values).all() & (events % 1 == 0).all()
        return jnp.where(adds_up & is_possible(found), found, -jnp.inf)

    def kernel(
        self, values: Values, *, method: str = "gibbs", moved: int = 1
    ) -> "SamplingAlgorithm":
        """A BlackJAX algorithm for the events, given the unknowns. `values` may be traced.

        `init(events)` gives a state whose `position` is the events, and `step(key, state)` sweeps
        over every incomplete series and gives the next state and its `acceptance_rate`.

        Args:
            method: `"gibbs"` draws each series whole. `"metropolis"` is the published move, with
                its Hastings term, tried 40 times for each series.
            moved: How many events each `"metropolis"` move takes.
        """
        check_names("method", [method], METHODS)
        check_count("moved", moved)
        target, values = self._outbreak.target, self._values(values)
        plan = make_plan(method, target, self._outbreak.known.sums, self._typical, moved=moved)
        guide = make_guide(target, self._typical)

        def init(position: Any, rng_key: Any = None) -> EventsState:
            events = self._events(position)
            known = not is_traced((values, events))
            if known and outside_trace(lambda: np.isinf(self.log_likelihood(values, events))):
                raise InputError("These events are impossible. Start from `initial_events()`.")
            return EventsState(events)

        def step(rng_key: Any, state: EventsState) -> tuple[EventsState, EventsInfo]:
            stream = streams.from_key(as_key(rng_key))
            tree = (target, values, state.position, plan, guide, stream)
            events, rates = run_compiled(_step, method, tree)
            return EventsState(events), EventsInfo(rates)

        return blackjax().base.SamplingAlgorithm(init, step)

    def numpyro_model(self) -> None:
        """The model for `NUTS` inside `HMCGibbs`. Its sites are the unknowns and `"events"`."""

        def held(name: str, first: Any) -> Array:
            point = numpyro.distributions.Delta(jnp.asarray(first, float), event_dim=np.ndim(first))
            return jnp.asarray(numpyro.sample(name, point.mask(False)))

        values: dict[str, Any] = {
            name: held(name, self._outbreak.typical[name])
            if name in self.gibbs_sites
            else numpyro.sample(name, prior)
            for name, prior in self.priors.items()
        }
        numpyro.factor("likelihood", self.log_likelihood(values, held("events", self._typical)))

    def gibbs_fn(self, *, method: str = "gibbs", moved: int = 1) -> Callable[..., dict[str, Array]]:
        """The `gibbs_fn` for `HMCGibbs`. The options are those of `kernel`."""
        target = self._outbreak.target

        def update(rng_key: Array, gibbs_sites: Values, hmc_sites: Values) -> dict[str, Array]:
            sites, (first, second) = {**hmc_sites, **gibbs_sites}, jax.random.split(rng_key)
            values = {name: sites[name] for name in self.priors}
            kernel = self.kernel(values, method=method, moved=moved)
            events = kernel.step(first, EventsState(sites["events"]))[0].position
            if target.switches is None:
                return dict(events=events)
            days = _switch_days(target, values, events, streams.from_key(second))
            times = zip(target.switches.names, target.times[0] + days, strict=True)
            return dict(events=events) | {name: time for name, time in times if name}

        return update

    def __repr__(self) -> str:
        target = self._outbreak.target
        return (
            f"<Augmentation of {target.model.name} over {len(target.times)} days, with unknowns: "
            f"{', '.join(self.priors) or 'none'}>"
        )

    @cached_property
    def _typical(self) -> np.ndarray:
        return outside_trace(lambda: self._outbreak.starting_counts(as_key(0)))

    def _values(self, values: Values) -> dict[str, Array]:
        check_names("unknown", values, self.priors)
        if missing := [name for name in self.priors if name not in values]:
            raise InputError(
                f"No value was given for {', '.join(missing)}. Each unknown needs one."
            )
        return {name: _floats(values[name]) for name in self.priors}

    def _events(self, events: Any) -> Array:
        if np.shape(events) != (wanted := self._outbreak.known.record.dated.shape):
            raise InputError(f"Events must have shape (flow, day), {wanted}: {np.shape(events)}.")
        return _floats(events)


def _floats(value: Any) -> Any:
    return (jnp if is_traced(value) else np).asarray(value, float)


@compiled
def _likelihood(target: Target, values: Values, events: Array) -> Array:
    return posterior.log_likelihood(target, values, running(events))


def _step(method: str, tree: Any) -> tuple[Array, Array]:
    def one(tree: tuple[Target, Values, Array, Plan, Guide, Array]) -> tuple[Array, Array]:
        target, values, totals, plan, guide, stream = tree
        state: Any = Latent(None, totals, None)  # type: ignore[arg-type]
        scheme = Scheme(method, None)  # type: ignore[arg-type]
        state, accepted = update_events(scheme, target, state, plan, guide, stream, values)
        return counts_of(state.totals), accepted.series

    tree = (*tree[:2], running(tree[2]), *tree[3:])
    return map_replicates(one, tree)


@compiled
def _switch_days(target: Target, values: Values, events: Array, stream: Array) -> Array:
    levels = levels_of(target, values)[:, None]
    return draw_switches(target, values, levels, jnp.ones_like(levels), running(events), stream)[0]
