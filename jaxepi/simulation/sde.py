"""The SDE engine: its settings, and one replicate as a process.

A Runge-Kutta step moves the amounts along each flow. The noise's size is held at its value at the
step's start, so that any tableau converges to the Itô solution. Moves between strata have a noise
for each route.
"""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import partial
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi.errors import InputError, check_names, warn
from jaxepi.models import dynamics
from jaxepi.models.dynamics import Arrays, Parameters
from jaxepi.models.inputs import as_floats, check_schedules
from jaxepi.models.model import Model
from jaxepi.models.strata import matrices
from jaxepi.random import streams
from jaxepi.runtime.batching import first_replicate, is_marked, map_marked, vmap_replicates
from jaxepi.runtime.programs import run_compiled
from jaxepi.runtime.tracing import computed_once, float_type, is_traced, under_trace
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
from jaxepi.simulation.continuous.runge_kutta import Tableau, tableau_of
from jaxepi.simulation.continuous.stepping import Attempt, Point, Stepping, Taken, on_grid
from jaxepi.simulation.engine import BuiltInEngine
from jaxepi.simulation.network import Network, network_of, not_below_zero
from jaxepi.simulation.process import Job, Output, Path, Trial, lanes_for
from jaxepi.simulation.pulses import own_stream
from jaxepi.simulation.status import Failure
from jaxepi.simulation.timing import MOST_STEPS, check_resolution, check_steps, checked_step

_MOST_IN_FLOAT32 = 2**17  # Beyond this, counts are rounded to over a hundredth of a person.
_CREDIT_PASSES = 2


@dataclass(frozen=True)
class SDE(BuiltInEngine):
    """A diffusion, in Itô's sense. `method="sde"` means `SDE()`.

    Counts are real numbers that never fall below zero. Noise can run a flow backward for a
    moment, so incidence can be negative. `grad` gives the derivative along each sample path.

    Args:
        solver: `diffrax.Euler()` for Euler-Maruyama, or an explicit Runge-Kutta solver for a
            closer drift. The default is `diffrax.Heun()`.
        step: In days. Steps also end at the jumps of schedules.
        noise: `"demographic"` gives each flow a variance equal to its mean. A mapping such as
            `dict(I=2.0)` adds `a dW` to those compartments instead, with `a` in people per
            square root of a day, as one number or one for each stratum.
        adjoint: `"forward"` or `"reverse"`, as for `ODE`. The default is the cheaper.
    """

    solver: Any = None
    _: KW_ONLY
    step: float = 0.1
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
        check_steps(job, self.step)
        check_resolution(model, job, self.step, "Give jaxepi.SDE a smaller `step`")
        _check_precision(job)
        if not (under_trace() or is_traced(job)):
            self._check_step(model, job)
        if isinstance(self.noise, Mapping):
            check_names("compartment", self.noise, model.compartments)
            return {name: _amplitude(model, name, value) for name, value in self.noise.items()}
        if not is_traced(job.inputs.initial):
            counts = [x.values if is_marked(x) else x[None] for x in job.inputs.initial]
            people = sum(x.reshape(len(x), -1).sum(1) for x in counts)
            if np.max(people) < 1.5 and any((x % 1).any() for x in counts):
                warn(
                    "The initial state looks like fractions, but demographic noise takes it for "
                    "people and will swamp it. Give counts, or additive noise: SDE(noise=...)."
                )
        return None

    def _check_step(self, model: Model, job: Job) -> None:
        fastest = float(run_compiled(_fastest_rate, model, job._replace(times=job.start)))
        if 1 < fastest * self.step < np.inf:
            warn(
                f"A rate starts at {fastest:.3g} a day, which steps of {self.step:g} days cannot "
                f"follow. Give jaxepi.SDE a `step` of {0.2 / fastest:.1g} or less."
            )

    def _run(self, model: Model, trial: Trial) -> Path:
        network = network_of(model)
        rates, work = with_rates(network, trial)
        process_of = partial(Diffusion, tableau_of(self.solver), self.step, network, rates)
        return SteppingSolver(process_of, network, lanes_for(model), self.adjoint).run(work)


def _check_precision(job: Job) -> None:
    if float_type() == np.float64 or is_traced(job.inputs.initial):
        return
    if (largest := max(map(np.max, jax.tree.leaves(job.inputs.initial)))) > _MOST_IN_FLOAT32:
        warn(
            f"In float32, rounding loses the small flows into and out of {largest:.3g} people. "
            "The SDE needs float64 for that: call jaxepi.configure() first."
        )


def _amplitude(model: Model, name: str, value: Any) -> Any:
    what = f"The noise on {name!r}"
    amplitude = None if is_marked(value) else as_floats(what, value)
    if amplitude is None or amplitude.shape not in ((), model._shape):
        raise InputError(f"{what} must be one number, or one for each stratum: {model._shape}.")
    if not is_traced(amplitude) and (amplitude < 0).any():
        raise InputError(f"{what} is {amplitude.min():g}, but must not be negative.")
    return amplitude


def _fastest_rate(model: Model, job: Job) -> Array:
    def one(job: Job) -> Array:
        rates = dynamics.rates_at(model, job.start, job.inputs.initial, job.inputs.parameters)
        ways = [flows for source, flows in dynamics.exits(model).items() if source]
        return jnp.array([0.0, *(rates[i].max() for flows in ways for i in flows)]).max()

    check_schedules(model, first_replicate(job.inputs.parameters))
    return map_marked(jnp.max, vmap_replicates(one, job))


class Diffusion(Stepping):
    """Its memory is the number of whole steps completed."""

    even = True

    def __init__(
        self, tableau: Tableau, step: float, network: Network, rates: Rates, work: Work, _: Any
    ) -> None:
        super().__init__(network, rates, work)
        self.tableau, self.step = tableau, step
        self.reachable = self.job.times.max() - self.job.start <= MOST_STEPS * step
        self.max_steps = 2 * MOST_STEPS  # Breaks add some.

    def first(self) -> tuple[Point, Array]:
        start = self.job.start
        pieces = dynamics.pieces_at(self.job.inputs.parameters, self.job.start)
        # A run that would never end fails, and begins at its end.
        time = jnp.where(self.reachable, start, jnp.inf)
        return Point(
            time, self.initial, pieces, start + self.step, self.work.trial.stream()
        ), jnp.int32(0)

    def check(self) -> Array:
        return status.first(super().check(), status.when(~self.reachable, Failure.BAD_INPUT))

    def smooth_attempt(self, point: Point, memory: Array) -> Attempt:
        taken, fault = self._taken(local(self.constants, point.pieces), point)
        grid = memory + (taken.time >= point.limit)
        draws = len(self.network.model.flows) + len(self.constants.settings or ())
        limit, stream = self.job.start + (grid + 1) * self.step, streams.skip(point.stream, draws)
        after = Point(taken.time, taken.state, taken.pieces, limit, stream)
        return Attempt(after, grid, taken.amounts, taken.dense, fault)

    def smooth_retake(self, near: Constants, point: Point, known: Any) -> Taken:
        return self._taken(near, point)[0]

    def earlier(self, state: Arrays, dense: Any, share: Array) -> Output:
        before, amounts = dense
        counts = tuple(share * a + (1 - share) * b for a, b in zip(before, state, strict=True))
        return Output(counts, tuple(share * x for x in amounts))

    def _taken(self, near: Constants, point: Point) -> tuple[Taken, Array]:
        network = self.network
        end, pieces = step_end(near, point.pieces, on_grid(near, point.limit))
        values = self.rates.chance_values(near, point.time, point.pieces, point.state)
        proposed, kicks, variances, fault = self._solved(near, point, end - point.time, values)
        lost = network.blame([~jnp.isfinite(x) for x in proposed], Failure.BAD_RATE)
        amounts = _affordable(network, point.state, self._within_strata(proposed))
        after = _settled(network, point.state, amounts)
        after, moves = _crossed(network, after, proposed, variances, values, point.stream)
        amounts, after = network.with_rows(amounts, moves), self._kicked(after, kicks)
        return Taken(end, after, amounts, (point.state, amounts), pieces), status.first(fault, lost)

    def _solved(
        self, near: Constants, point: Point, h: Array, values: Any
    ) -> tuple[Arrays, Arrays, Arrays, Array]:
        """One step's amounts along the flows, its additive kicks, and the amounts' variances."""
        network, model = self.network, self.network.model
        factors = chance.noise_factors(model, values, h, point.stream)
        cut = rationing.over_step(network, point.state, h)

        def flows(t: Array, state: Arrays) -> tuple[Arrays, Arrays]:
            size = network.population(state)  # Kicks change it.
            rates, _ = self.rates(t, point.pieces, state, size, near.parameters, *near.captured)
            return cut(chance.scaled(network, network.people_per_day(rates, state), factors)), rates

        people, rates = flows(point.time, point.state)
        count, stream = len(people), streams.several(point.stream, model._shape)
        if near.settings is None:
            variances = tuple(h * x for x in people)
            pairs = zip(self._within_strata(variances), network.streams(stream), strict=True)
            noise = computed_once(tuple(_root(x) * streams.normal(own) for x, own in pairs))
        else:
            sizes = enumerate(near.settings.values(), len(model.flows))
            kicks = tuple(size * _root(h) * streams.normal(stream, draw) for draw, size in sizes)
            variances = tuple(map(jnp.zeros_like, people))
            noise = variances + computed_once(kicks)

        def with_noise(people: Arrays) -> Arrays:
            return (*(h * x + dx for x, dx in zip(people, noise, strict=False)), *noise[count:])

        def field(s: Any, y: Arrays) -> Arrays:
            state = self._kicked(network.moved(point.state, y[:count]), y[count:])
            return with_noise(flows(point.time + s * h, state)[0])

        y = computed_once(self.tableau.step(field, with_noise(people), 1.0).amounts)
        return y[:count], y[count:], variances, network.check_rates(rates)

    def _within_strata(self, amounts: Arrays) -> Arrays:
        flows = enumerate(self.network.model.flows.values())
        return self.network.with_rows(amounts, {i: 0.0 for i, flow in flows if flow.moves})

    def _kicked(self, state: Arrays, kicks: Arrays) -> Arrays:
        named = dict(zip(self.constants.settings or (), kicks, strict=True))
        return tuple(map(not_below_zero, self.network.added(state, named)))


def _leaving(network: Network, amounts: Arrays) -> Arrays:
    """Those who leave each compartment, whichever way flows have run."""
    ahead, back = (tuple(jnp.maximum(sign * x, 0) for x in amounts) for sign in (1, -1))
    return tuple(map(jnp.add, network.summed("source", ahead), network.summed("target", back)))


def _affordable(network: Network, state: Arrays, amounts: Arrays) -> Arrays:
    """Cut the amounts that would overdraw a compartment, which keeps every total."""

    def share(x: Array, leave: Array, enter: Array, credit: Any) -> Array:
        return _affordable_share(x + credit * enter, leave)

    def cut(amounts: Arrays, credit: Any) -> Arrays:
        traffic = _leaving(network, amounts), _leaving(network, tuple(-x for x in amounts))
        shares = computed_once(tuple(map(partial(share, credit=credit), state, *traffic)))
        ends = (network.at(end, shares, [1.0] * len(amounts)) for end in ("source", "target"))
        pairs = zip(amounts, *ends, strict=True)
        return computed_once(tuple(x * jnp.where(x > 0, ahead, back) for x, ahead, back in pairs))

    for _ in range(_CREDIT_PASSES):
        amounts = cut(amounts, 1)
    # One cut can starve the next compartment. Where that goes on, arrivals no longer count.
    pairs = zip(network.moved(state, amounts), _rounding(network, amounts), strict=True)
    short = network.total([jnp.where(x < -margin, 1.0, 0.0) for x, margin in pairs])
    return cut(amounts, computed_once(jnp.where(short > 0, 0.0, 1.0).astype(state[0].dtype)))


def _rounding(network: Network, amounts: Arrays) -> list[Array]:
    return [8 * jnp.finfo(amounts[0].dtype).eps * leave for leave in _leaving(network, amounts)]


def _settled(network: Network, state: Arrays, amounts: Arrays) -> Arrays:
    """A drained compartment is exactly empty, or noise would revive it from a rounding error."""
    pairs = zip(network.moved(state, amounts), _rounding(network, amounts), strict=True)
    return tuple(jnp.where(x < margin, 0, x) for x, margin in pairs)


def _root(x: Array) -> Array:
    """A square root with a finite derivative at zero."""
    return jnp.where(x > 0, jnp.sqrt(jnp.where(x > 0, x, 1)), 0)


def _affordable_share(held: Array, leaving: Array) -> Array:
    return jnp.where(leaving > held, held / jnp.where(leaving > held, leaving, 1), 1)


def _crossed(
    network: Network,
    state: Arrays,
    drift: Arrays,
    variances: Arrays,
    values: Parameters,
    stream: streams.Stream,
) -> tuple[Arrays, dict[int, Array]]:
    """The state after the moves, and the people along each of their flows.

    `drift` and `variances` are of those who leave each stratum.
    """
    model, amounts = network.model, dict[int, Array]()
    for index, flow in model._of_kind("departure").items():
        matrix, axis = dynamics.routes(model, flow, values)
        ends = [model.compartments.index(name) for name in (flow.source, flow.whole.target)]
        source, target, mean, variance = (
            jnp.moveaxis(network.indexable(arrays)[row], axis, -1)
            for arrays, row in zip(
                (state, state, drift, variances), (*ends, index, index), strict=True
            )
        )
        routes = matrices.by_entry(matrix)
        people = _proposed_moves(routes, mean, variance, own_stream(stream, index))
        people = _affordable_moves(
            routes.pattern, people, source, None if ends[0] == ends[1] else target
        )
        left, arrived = (
            jnp.moveaxis(matrices.summed_by(people, places, routes.pattern.size), -1, axis)
            for places in (routes.pattern.rows, routes.pattern.columns)
        )
        amounts |= {index: left, index + 1: arrived}
        state = network.added(
            network.added(state, {flow.whole.target: arrived}), {flow.source: -left}
        )
        state = tuple(map(not_below_zero, state))
    return state, amounts


def _proposed_moves(
    routes: matrices.Sparse, mean: Array, variance: Array, stream: streams.Stream
) -> Array:
    rows = routes.pattern.rows
    whole = matrices.picked(matrices.row_sums(routes), rows)
    shares = routes.values / jnp.where(whole > 0, whole, 1)
    mean, variance = (shares * matrices.picked(x, rows) for x in (mean, variance))
    return mean + _root(variance) * streams.normal(streams.several(stream, mean.shape))


def _affordable_moves(
    pattern: matrices.Pattern, people: Array, source: Array, target: Array | None
) -> Array:
    """Noise can run a route backward. `target` is `None` if it is the source itself."""
    ahead = matrices.summed_by(jnp.maximum(people, 0), pattern.rows, pattern.size)
    back = matrices.summed_by(jnp.maximum(-people, 0), pattern.columns, pattern.size)
    if target is None:
        shares = (_affordable_share(source, ahead + back),) * 2
    else:
        shares = _affordable_share(source, ahead), _affordable_share(target, back)
    cuts = matrices.picked(shares[0], pattern.rows), matrices.picked(shares[1], pattern.columns)
    return people * jnp.where(people > 0, *cuts)
