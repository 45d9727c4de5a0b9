"""The SDE engine: its settings, and one replicate as a process.

A Runge-Kutta step gives the mean amount along each flow. The amounts are then drawn about those
means, as shares of the people who are there to go. So no draw needs cutting, which would bias it.
"""

import functools
import itertools
import operator
from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import partial
from typing import Any

import diffrax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.errors import InputError, check_names
from jaxepi.models import dynamics
from jaxepi.models.dynamics import Arrays, Parameters, sum_of
from jaxepi.models.inputs import as_floats
from jaxepi.models.model import Model
from jaxepi.random import streams, variates
from jaxepi.runtime.batching import choose, is_marked
from jaxepi.runtime.derivatives import Moving
from jaxepi.runtime.tracing import computed_once, float_type, is_traced
from jaxepi.simulation import chance, status
from jaxepi.simulation.continuous import rationing
from jaxepi.simulation.continuous.constants import (
    Constants,
    Rates,
    Work,
    local,
    step_end,
    with_rates,
)
from jaxepi.simulation.continuous.modes import MODES, SteppingSolver
from jaxepi.simulation.continuous.runge_kutta import tableau_of
from jaxepi.simulation.continuous.stepping import (
    Attempt,
    Point,
    Stepping,
    Taken,
    on_grid,
    with_rounding,
)
from jaxepi.simulation.engine import BuiltInEngine
from jaxepi.simulation.network import Network, network_of, not_below_zero
from jaxepi.simulation.process import Job, Output, Path, Trial, lanes_for
from jaxepi.simulation.pulses import own_stream
from jaxepi.simulation.status import Failure
from jaxepi.simulation.timing import MOST_STEPS, check_steps, checked_step, resolved
from jaxepi.simulation.trajectories.runs import infection_roles

_LONGEST_STEP = 0.1  # Of the default steps, in days.
_MOST_PACE = 1 / 9  # A rate times a default step. So no round rate lies where the step changes.
_MOST_HALVINGS = 12
_OUTSIDE = 1e9  # Arrivals are so rare a share of the world outside that they are Poisson.


@dataclass(frozen=True)
class SDE(BuiltInEngine):
    """A diffusion, in Itô's sense. `method="sde"` means `SDE()`.

    Counts and incidence are real numbers that never fall below zero. `grad` gives the derivative
    along each sample path. People come in fractions, so it cannot give a probability of extinction.

    Args:
        solver: `diffrax.Euler()` for Euler-Maruyama, or an explicit Runge-Kutta solver for a
            closer drift. The default is `diffrax.Heun()`.
        step: In days. The default is a tenth, halved as often as the rates of the moment need.
            Steps also end at the jumps of schedules.
        noise: `"demographic"` gives each flow the variance that it has in the jump process. A
            mapping such as `dict(I=2.0)` adds `a dW` to those compartments instead, with `a` in
            people per square root of a day, as one number or one for each stratum.
        adjoint: `"forward"` or `"reverse"`, as for `ODE`. The default is the cheaper.
    """

    solver: Any = None
    _: KW_ONLY
    step: float | None = None
    noise: str | Mapping[str, Any] = field(default="demographic", hash=False)
    adjoint: str | None = None

    def __post_init__(self) -> None:
        if self.solver is None:
            object.__setattr__(self, "solver", diffrax.Heun())
        if not isinstance(self.solver, diffrax.Euler | diffrax.AbstractERK):
            raise InputError(
                "`solver` must be diffrax.Euler() or an explicit Runge-Kutta solver such as "
                f"diffrax.Heun(), not {self.solver!r}."
            )
        if self.step is not None:
            object.__setattr__(self, "step", checked_step(self.step))
        if self.adjoint is not None:
            check_names("adjoint", [self.adjoint], MODES)
        if not (isinstance(self.noise, Mapping) or str(self.noise) == "demographic"):
            raise InputError(
                "`noise` must be 'demographic', or map compartments to amplitudes as in "
                f"dict(I=2.0), not {self.noise!r}."
            )

    def _program(self) -> "SDE":
        return replace(self, noise="demographic")

    def _prepare(self, model: Model, job: Job) -> dict[str, Any] | None:
        check_steps(job, self.step or _LONGEST_STEP)
        if isinstance(self.noise, Mapping):
            check_names("compartment", self.noise, model.compartments)
            return {name: _amplitude(model, name, value) for name, value in self.noise.items()}
        if not (is_traced((job.inputs.initial, job.resumed)) or job.resumed):
            counts = [x.values if is_marked(x) else x[None] for x in job.inputs.initial]
            people = sum(x.reshape(len(x), -1).sum(1) for x in counts)
            if np.max(people) < 1.5 and any((x % 1).any() for x in counts):
                raise InputError(
                    "The initial state looks like fractions, but the size of demographic noise "
                    "depends on the number of people. Give counts, or additive noise: "
                    "SDE(noise=...)."
                )
        return None

    def _run(self, model: Model, trial: Trial) -> Path:
        network = network_of(model)
        rates, work = with_rates(network, trial)
        process_of = partial(Diffusion, self, rates)
        return SteppingSolver(process_of, network, lanes_for(model), self.adjoint).run(work)


def _amplitude(model: Model, name: str, value: Any) -> Any:
    what = f"The noise on {name!r}"
    amplitude = None if is_marked(value) else as_floats(what, value)
    if amplitude is None or amplitude.shape not in ((), model._shape):
        raise InputError(f"{what} must be one number, or one for each stratum: {model._shape}.")
    if not is_traced(amplitude) and (amplitude < 0).any():
        raise InputError(f"{what} is {amplitude.min():g}, but must not be negative.")
    return amplitude


class Diffusion(Stepping):
    """Its memory is the number of whole steps completed, and in float32 what rounding has dropped.

    A point's `limit` is the end of the whole step. With no given `step`, that is taken in parts.
    """

    def __init__(self, engine: SDE, rates: Rates, work: Work, _: Moving) -> None:
        super().__init__(rates, work)
        self.tableau = tableau_of(engine.solver)
        self.step, self.even = engine.step or _LONGEST_STEP, engine.step is not None
        self.reachable = self.job.times.max() - self.job.start <= MOST_STEPS * self.step
        self.max_steps = 2 * MOST_STEPS  # Breaks add some.

    def first(self) -> tuple[Point, tuple[Array, Arrays]]:
        start = self.job.start
        pieces = dynamics.pieces_at(self.job.inputs.parameters, self.job.start)
        # A run that would never end fails, and begins at its end.
        time = jnp.where(self.reachable, start, jnp.inf)
        point = Point(time, self.initial, pieces, start + self.step, self.work.trial.stream())
        lost = () if float_type() == np.float64 else tuple(map(jnp.zeros_like, self.initial))
        return point, (jnp.int32(0), lost)

    def check(self) -> Array:
        return status.first(super().check(), status.when(~self.reachable, Failure.BAD_INPUT))

    def smooth_attempt(self, point: Point, memory: tuple[Array, Arrays]) -> Attempt:
        near = local(self.constants, point.pieces)
        rates = computed_once(self._rates(near, point, point.time, point.state))
        limit = self._limit(*lax.stop_gradient((near, point, rates)))
        taken, lost, fault = self._taken(near, point, limit, rates, memory[1])
        h, pairs = taken.time - point.time, zip(self._hazards(rates), point.state, strict=True)
        outrun = self.network.blame([(h * x > 1.001) & (n > 0) for x, n in pairs], Failure.TOO_FAST)
        fault = status.first(self.network.check_rates(rates), fault, outrun)
        grid = memory[0] + (taken.time >= point.limit)
        draws = len(self.network.model.flows) + len(self.constants.settings or ())
        # Each whole step has its own draws, so that scenarios share them whatever their parts.
        stream = choose(
            grid > memory[0],
            streams.skip(self.work.trial.stream(), draws, times=grid.astype(jnp.uint32)),
            own_stream(point.stream, len(self.network.model.flows) + 1),
        )
        whole = self.job.start + (grid + 1) * self.step
        after = Point(taken.time, taken.state, taken.pieces, whole, stream)
        return Attempt(after, (grid, lost), taken.amounts, taken.dense, fault, known=limit)

    def smooth_retake(self, near: Constants, point: Point, known: Array) -> Taken:
        rates = self._rates(near, point, point.time, point.state)
        return self._taken(near, point, known, rates, ())[0]

    def earlier(self, state: Arrays, dense: Any, share: Array) -> Output:
        before, amounts = dense
        counts = tuple(share * a + (1 - share) * b for a, b in zip(before, state, strict=True))
        return Output(counts, tuple(share * x for x in amounts))

    def _rates(self, near: Constants, point: Point, t: Array, state: Arrays) -> Arrays:
        size = self.network.population(state)  # Kicks change it.
        return self.rates(t, point.pieces, state, size, near.parameters, *near.captured)[0]

    def _hazards(self, rates: Arrays) -> Arrays:
        """The rate at which one person leaves each compartment."""
        each = self.network.each_flow([x.per_capita for x in self.network.model.flows.values()])
        own = tuple(jnp.where(flag, rate, 0) for flag, rate in zip(each, rates, strict=True))
        return self.network.summed("source", own)

    def _limit(self, near: Constants, point: Point, rates: Arrays) -> Array:
        """The end of the next part of the whole step, which passes over no pulse or jump of a rate.

        With no given `step`, one person seldom leaves or infects within it.
        """
        network, parameters, last = self.network, self.job.inputs.parameters, point.limit
        varies = dynamics.has_opaque_time if self.even else dynamics.varies_smoothly
        if varies(network.model, parameters):
            at = partial(self._rates, near, point, state=tuple(x + (x == 0) for x in point.state))
            last = step_end(near, point.pieces, last)[0]
            last = resolved(network.model, parameters, at, point.time, last, ends=True)
            rates = tuple(map(jnp.maximum, rates, at(last)))
        if self.even:
            return last
        lengths = [self.step / 2**halvings for halvings in range(_MOST_HALVINGS + 1)]
        # What no step could follow either fails the run, or has nobody to act on.
        paces = [jnp.where(x * lengths[-1] > 1, 0, x).max() for x in self._hazards(rates)]
        paces.append(_contagion(network, network.people_per_day(rates, point.state), point.state))
        pace, h = computed_once(functools.reduce(jnp.maximum, paces)), lengths[0]
        for longer, shorter in itertools.pairwise(lengths):
            h = jnp.where(pace * longer > _MOST_PACE, shorter, h)
        # Parts are counted from the whole step's end, so that a break before them moves none.
        later = jnp.ceil((point.limit - point.time) / h - 1.1)
        end = jnp.minimum(point.limit - h * jnp.maximum(later, 0), last)
        return jnp.where(end > point.time, end, jnp.nextafter(point.time, jnp.inf))

    def _taken(
        self, near: Constants, point: Point, limit: Array, rates: Arrays, lost: Arrays
    ) -> tuple[Taken, Arrays, Array]:
        network, state = self.network, point.state
        end, pieces = step_end(near, point.pieces, on_grid(near, limit))
        values = self.rates.chance_values(near, (point.time + end) / 2, point.pieces, state)
        means, kicks, fault = self._solved(near, point, end - point.time, rates, values)
        random = near.settings is None
        amounts = computed_once(self._drawn(point, means, values, random))
        change = self._kicked(network.moved(tuple(map(jnp.zeros_like, state)), amounts), kicks)
        after = tuple(map(jnp.add, state, change))
        after, lost = with_rounding(state, change, lost) if lost else (after, ())
        # A drained compartment is exactly empty, or a rounding error would go on infecting.
        pairs = zip(after, network.summed("source", amounts), strict=True)
        after = tuple(jnp.where(x < 8 * jnp.finfo(x.dtype).eps * left, 0, x) for x, left in pairs)
        return Taken(end, after, amounts, (state, amounts), pieces), lost, fault

    def _solved(
        self, near: Constants, point: Point, h: Array, rates: Arrays, values: Parameters
    ) -> tuple[Arrays, Arrays, Array]:
        """One step's mean amounts along the flows, its additive kicks, and its status."""
        network, model, count = self.network, self.network.model, self.network.flow_arrays
        factors = chance.noise_factors(model, values, h, point.stream)
        cut = rationing.over_step(network, point.state, h)
        stream = streams.several(point.stream, model._shape)
        sizes = enumerate((near.settings or {}).values(), len(model.flows))
        root = jnp.where(h > 0, jnp.sqrt(jnp.where(h > 0, h, 1)), 0)  # With a finite slope at 0.
        kicks = computed_once(tuple(size * root * streams.normal(stream, i) for i, size in sizes))

        def over_step(rates: Arrays, state: Arrays) -> Arrays:
            people = cut(chance.scaled(network, network.people_per_day(rates, state), factors))
            return (*(h * x for x in people), *kicks)

        def field(s: Any, y: Arrays) -> Arrays:
            state = self._kicked(network.moved(point.state, y[:count]), y[count:])
            state = tuple(map(not_below_zero, state))
            stages.append(self._rates(near, point, point.time + s * h, state))
            return over_step(stages[-1], state)

        stages = [rates]
        y = computed_once(self.tableau.step(field, over_step(rates, point.state), 1.0).amounts)
        # A solver's own weights may leave a mean just below zero, but no rate may do so.
        least = (functools.reduce(jnp.minimum, x) for x in zip(*stages, strict=True))
        faults = [
            ~jnp.isfinite(x) | ((x < 0) & (rate < 0)) for x, rate in zip(y, least, strict=False)
        ]
        return tuple(map(not_below_zero, y[:count])), kicks, network.blame(faults, Failure.BAD_RATE)

    def _drawn(self, point: Point, means: Arrays, values: Parameters, random: bool) -> Arrays:
        """Amounts with these means, which take from no compartment more than it holds and gains.

        Those who were there at the start go first. Then a share of those who came pass on.
        """
        network, state, stream = self.network, point.state, point.stream

        def at_source(shares: Any, amounts: Any) -> Arrays:
            each = network.at("source", computed_once(tuple(shares)), [1.0] * len(means))
            return tuple(map(jnp.multiply, each, amounts))

        def routed(
            amounts: Arrays, binomial: Callable[..., Array] = lambda _, n, p: n * p
        ) -> Arrays:
            return chance.with_arrivals(network, amounts, values, stream, binomial)

        # Those who come are there for half of the step.
        gains, losses = network.summed("target", means), network.summed("source", means)
        traffic = zip(state, gains, losses, strict=True)
        shares = (_ratio(n, n + coming / 2, going) for n, coming, going in traffic)
        first = drawn = routed(computed_once(at_source(shares, means)))
        if random:
            drawn = _departures(network, state, first, stream)
            drawn = routed(drawn, lambda own, n, p: n * variates.binomial_share(own, n, p))
        rest = tuple(map(jnp.subtract, means, first))
        came, due = network.summed("target", drawn), network.summed("target", first)
        passing = at_source(map(_ratio, came, due, network.summed("source", rest)), rest)
        return tuple(map(jnp.add, drawn, routed(passing)))

    def _kicked(self, state: Arrays, kicks: Arrays) -> Arrays:
        named = dict(zip(self.constants.settings or (), kicks, strict=True))
        return self.network.added(state, named)


def _contagion(network: Network, amounts: Arrays, state: Arrays) -> Any:
    """The new infections among these amounts, for each person who is infectious."""
    if not (infectious := infection_roles(network.model)[0]):
        return 0.0
    pairs = zip(network.apart(amounts), network.model.flows.values(), strict=True)
    new = sum_of(x for x, flow in pairs if flow.new_infection).sum()
    return new / jnp.maximum(sum_of(map(network.named(state).get, infectious)).sum(), 1)


def _ratio(part: Array, whole: Array, least: Array) -> Array:
    """`part` over the greater of the others. With nobody it is 1, which keeps a flow's slope."""
    whole = jnp.where(whole < least, least, whole)
    some = whole > dynamics.least_source()
    return jnp.where(some, part / jnp.where(some, whole, 1), 1)


def _departures(network: Network, state: Arrays, means: Arrays, stream: streams.Stream) -> Arrays:
    """Like a multinomial: each exit takes a share of those whom the exits before it have left."""
    pools = network.at("source", state, [_OUTSIDE * (1 + x) for x in means])
    chances = tuple(map(_ratio, means, pools, means))
    rests = tuple(1 - x for x in _over_earlier_exits(network, chances, operator.add, 0.0))
    # The mean of a step's infections does not see who leaves in it. That hides some of the spread
    # in how many one person infects, on which the start of an outbreak turns, so it is put back.
    hidden = 2 * jnp.minimum(_contagion(network, means, state), _MOST_PACE)
    infects = network.each_flow([x.new_infection for x in network.model.flows.values()])
    trials = (n * x / (1 + hidden * flag) for n, x, flag in zip(pools, rests, infects, strict=True))
    own = network.streams(streams.several(stream, network.model._shape))
    draws = map(variates.binomial_share, own, trials, map(_ratio, chances, rests, chances))
    shares = computed_once(tuple(draws))
    left = _over_earlier_exits(network, tuple(1 - x for x in shares), operator.mul, 1.0)
    return computed_once(
        tuple(
            jnp.where(pool > dynamics.least_source(), pool * rest * share, mean)
            for pool, rest, share, mean in zip(pools, left, shares, means, strict=True)
        )
    )


def _over_earlier_exits(
    network: Network, values: Arrays, combine: Callable[[Array, Array], Array], neutral: float
) -> Arrays:
    """For each flow, combine the values of those before it from its source, by doubling."""
    sources = [flow.source for flow in network.model.flows.values()]
    earlier = [[i for i in range(j) if x and sources[i] == x] for j, x in enumerate(sources)]

    def back(values: Arrays, by: int) -> Arrays:
        return network.taken(values, [x[-by] if len(x) >= by else None for x in earlier], neutral)

    values, span = back(values, 1), 1
    while span < max(map(len, earlier)):
        values, span = tuple(map(combine, values, back(values, span))), 2 * span
    return values
