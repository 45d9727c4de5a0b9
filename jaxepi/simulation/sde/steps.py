"""One SDE replicate as a process.

A Runge-Kutta step moves the amounts along each flow. The noise's size is held at its value at the
step's start, so that any tableau converges to the Itô solution.
"""

from functools import partial
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxepi.models import dynamics
from jaxepi.models.dynamics import Arrays
from jaxepi.random import streams
from jaxepi.runtime.tracing import computed_once
from jaxepi.simulation import chance, status
from jaxepi.simulation.continuous import rationing
from jaxepi.simulation.continuous.constants import Constants, Rates, Work, local, step_end
from jaxepi.simulation.continuous.runge_kutta import Tableau
from jaxepi.simulation.continuous.stepping import Attempt, Point, Stepping, Taken, on_grid
from jaxepi.simulation.network import Network
from jaxepi.simulation.process import Output
from jaxepi.simulation.sde.moves import affordable_share, crossed, root
from jaxepi.simulation.status import Failure
from jaxepi.simulation.timing import MOST_STEPS

_CREDIT_PASSES = 2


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
        start, pieces = (
            self.job.start,
            dynamics.pieces_at(self.job.inputs.parameters, self.job.start),
        )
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
        after, moves = crossed(network, after, proposed, variances, values, point.stream)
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
            noise = computed_once(tuple(root(x) * streams.normal(own) for x, own in pairs))
        else:
            sizes = enumerate(near.settings.values(), len(model.flows))
            kicks = tuple(size * root(h) * streams.normal(stream, draw) for draw, size in sizes)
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
        return tuple(jnp.where(x < 0, 0, x) for x in self.network.added(state, named))


def _leaving(network: Network, amounts: Arrays) -> Arrays:
    """Those who leave each compartment, whichever way flows have run."""
    ahead, back = (tuple(jnp.maximum(sign * x, 0) for x in amounts) for sign in (1, -1))
    return tuple(map(jnp.add, network.summed("source", ahead), network.summed("target", back)))


def _affordable(network: Network, state: Arrays, amounts: Arrays) -> Arrays:
    """Cut the amounts that would overdraw a compartment, which keeps every total."""

    def share(x: Array, leave: Array, enter: Array, credit: Any) -> Array:
        return affordable_share(x + credit * enter, leave)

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
