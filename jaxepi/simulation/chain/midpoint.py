"""Binomial steps that follow the model in continuous time, to second order at any count.

A step is a midpoint rule whose midpoint is drawn. Its second half tops up the first, so that each
flow's mean is the step times its people a day at the midpoint, as in Anderson and Mattingly (2011).
Exits and infections thus count the same time at risk, which keeps every mean stay and R0.

In the first half the infectious leave before they infect. Otherwise the second half would have to
take back infections by those who turned out to have left, and it can only add.
"""

import functools
import itertools
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxepi.models import dynamics
from jaxepi.models.dynamics import DRAINING_DAYS, Arrays, Parameters, Pieces, sum_of
from jaxepi.models.inspection.thresholds import reads
from jaxepi.models.model import Model
from jaxepi.random import streams
from jaxepi.random.elementary import log_ratio
from jaxepi.simulation import pulses, status, switching
from jaxepi.simulation.chain.steps import ChainProcess, Progress, Step
from jaxepi.simulation.network import Network
from jaxepi.simulation.process import Trial
from jaxepi.simulation.status import Failure
from jaxepi.simulation.timing import MOST_STEPS, resolved

_MOST_EXITS = 0.2  # For each person in one step.
_MOST_OFFSPRING = 0.125  # Likewise, of those whom they bring into a compartment.
_CLOSEST_APPROACH = 1 / 64  # The share of a step by which a switch may come late.
_FORESEEN = 6  # The R0 for which steps are ready while nobody is infectious yet.
_MOST_STEPS_A_DAY = 20_000


class Clock(NamedTuple):
    time: Array
    pieces: Pieces


class _Drawing(NamedTuple):
    counts: Arrays
    amounts: Arrays
    spent: Arrays  # The mean of each flow's amount in the first half, given who stayed.
    fault: Array


def _goes_second(model: Model) -> list[bool]:
    """For each flow, whether it waits for the others in the first half. Rival exits go together."""
    read = {name: reads(model)[name].counts - {f.source, "N"} for name, f in model.flows.items()}
    infections = [name for name, flow in model.flows.items() if flow.new_infection]
    infectious = {compartment for name in infections for compartment in read[name]}
    sources = {f.source for name, f in model.flows.items() if read[name]} - infectious
    sources |= {None, *(model.flows[name].source for name in infections)}
    return [flow.source in sources for flow in model.flows.values()]


class MidpointSteps(ChainProcess[Clock]):
    """Steps end on whole days after the start, on outputs and on breaks, and sooner if need be."""

    def __init__(self, network: Network, trial: Trial) -> None:
        super().__init__(network, trial)
        self.model, self.parameters = network.model, trial.job.inputs.parameters
        self.possible = self.job.times[-1] - self.job.start <= MOST_STEPS
        rivals = [f.source is not None and f.per_capita for f in self.model.flows.values()]
        self.rivals = network.each_flow(rivals)  # The flows that compete for each person.

    def first_clock(self) -> Clock:
        return Clock(self.job.start, dynamics.pieces_at(self.parameters, self.job.start))

    def time(self, clock: Clock) -> Array:
        return clock.time

    def short_of(self, p: Progress[Clock], until: Array) -> Array:
        return (p.clock.time < until) & (p.status == status.OK)

    def step(self, p: Progress[Clock], until: Array) -> Step[Clock]:
        p = p._replace(clock=p.clock._replace(pieces=p.clock.pieces | p.switches.phases))
        (t, pieces), start = p.clock, self.job.start
        day = start + (jnp.floor(t - start) + 1)
        limit = jnp.minimum(jnp.where(day > t, day, day + 1), until)
        breaks = dynamics.breaks_in(self.parameters)
        end = self._end(p.clock, p.counts, dynamics.next_break(breaks, pieces, limit)[0])
        end = self._short_of_a_switch(p, end) if self.switching else end
        end, after = dynamics.next_break(breaks, pieces, end)
        counts, amounts, _, fault = self._drawn(p, end - t)
        allowed = jnp.minimum(_MOST_STEPS_A_DAY * (t - start + 1), MOST_STEPS)
        fault = status.first(fault, status.when(p.steps > allowed, Failure.TOO_MANY_STEPS))
        step = Step(Clock(end, after), counts, amounts, fault)
        if not self.model._of_kind("pulse"):
            return step
        passed = pieces, after
        return step.then(
            pulses.between(self.network, self.parameters, self.stream, *passed, counts)
        )

    def _values(self, t: Array, pieces: Pieces) -> Parameters:
        return dynamics.values_at(self.model, self.parameters, t, pieces)

    def _end(self, clock: Clock, counts: Arrays, limit: Array) -> Array:
        """It reads only the step's start, since a step that looked at its draws would bias them."""
        t, occupied = clock.time, tuple(jnp.maximum(x, 1) for x in counts)

        def rates(t: Array, counts: Arrays = occupied) -> Arrays:
            return self.network.rates(t, counts, self._values(t, clock.pieces), whole=True)

        def shortened(end: Array, at: Array) -> Array:
            steps = jnp.ceil((end - t) * self._steps_a_day(counts, rates(at, counts), rates(at)))
            return jnp.where(steps > 1, t + (end - t) / steps, end)

        end = shortened(limit, t)
        if dynamics.varies_smoothly(self.model, self.parameters):
            end = resolved(self.model, self.parameters, rates, t, end)
            end = shortened(end, t + 0.99 * (end - t))  # The rates may have risen by then.
        return end

    def _short_of_a_switch(self, p: Progress[Clock], end: Array) -> Array:
        """Go at most half the way to where the mean flows would set a trigger off."""
        network, (t, pieces), h = self.network, p.clock, end - p.clock.time
        rates = network.rates(t, p.counts, self._values(t, pieces), whole=True)
        amounts = tuple(h * x for x in network.people_per_day(rates, p.counts))
        now = switching.awaited(pieces, self.levels(p, t, p.counts))
        then = switching.awaited(pieces, self.levels(p, end, network.moved(p.counts, amounts)))
        shares = (
            jnp.where((then[name] > x) & (x <= 0), x / (x - then[name]) / 2, 1)
            for name, x in now.items()
        )
        share = jnp.maximum(functools.reduce(jnp.minimum, shares), _CLOSEST_APPROACH)
        return jnp.where((share < 1) & (t + share * h > t), t + share * h, end)

    def _steps_a_day(self, counts: Arrays, rates: Arrays, possible: Arrays) -> Array:
        """`possible` are the rates with somebody in every compartment, as there may soon be."""
        network, occupied = self.network, tuple(jnp.maximum(x, 1) for x in counts)
        people = network.people_per_day(possible, occupied)
        leaving = network.summed("source", self._of_rivals(possible))
        for source, flows in dynamics.counted_exits(self.model).items():
            wanted = sum_of(network.indexable(people)[index] for index in flows)
            each = wanted / network.indexable(occupied)[source]
            each = jnp.minimum(each, _MOST_EXITS / DRAINING_DAYS)
            leaving = network.added(leaving, {self.model.compartments[source]: each})
        actual = network.people_per_day(rates, counts)
        ways = zip(counts, network.summed("target", actual), leaving, strict=True)
        exits = _greatest(jnp.where((held > 0) | (gain > 0), x, 0) for held, gain, x in ways)
        paces, named = [exits / _MOST_EXITS], network.named(occupied)
        for index, (name, flow) in enumerate(self.model.flows.items()):
            if causes := reads(self.model)[name].counts - {flow.source, "N"}:
                pool = sum_of(named[c] for c in sorted(causes | {str(flow.target or flow.source)}))
                now, soon = (network.indexable(x)[index] / pool for x in (actual, people))
                # What one person could set off elsewhere may be vast, and is met when it comes.
                paces.append(
                    jnp.maximum(now, jnp.minimum(soon, _FORESEEN * exits)) / _MOST_OFFSPRING
                )
        return _greatest(paces)

    def _of_rivals(self, amounts: Arrays) -> Arrays:
        return tuple(jnp.where(own, x, 0) for own, x in zip(self.rivals, amounts, strict=True))

    def _at_source(self, state: Arrays, otherwise: float) -> Arrays:
        """For each flow that competes for people, the entry of their compartment."""
        rows = self.network.at("source", state, itertools.repeat(otherwise))
        return tuple(jnp.where(own, x, otherwise) for own, x in zip(self.rivals, rows, strict=True))

    def _drawn(self, p: Progress[Clock], h: Array) -> _Drawing:
        """Two turns make the first half, and a third the second. The loop compiles one sampler."""
        network, middle = self.network, p.clock.time + h / 2
        values, second = self._values(middle, p.clock.pieces), _goes_second(self.model)

        def draw(turn: Array, so_far: _Drawing) -> _Drawing:
            counts, last = so_far.counts, turn == 2
            rates = network.rates(middle, counts, values, whole=True)
            present = self._at_source(counts, 1)

            def share(rate: Array, waits: Any, spent: Array, present: Array) -> Array:
                rest = jnp.maximum(h * rate - spent / jnp.maximum(present, 1), 0)
                return jnp.where(last, rest, jnp.where(turn == waits, h / 2 * rate, 0))

            shares = tuple(map(share, rates, network.each_flow(second), so_far.spent, present))
            totals = self._at_source(network.summed("source", self._of_rivals(shares)), 0)
            hazards = tuple(
                x * _hazard_factor(total, last) for x, total in zip(shares, totals, strict=True)
            )
            stream = streams.child(streams.child(self.stream, p.steps), turn)
            amounts = self.drawn(stream, counts, hazards, values, h / 2)
            left = self._at_source(network.summed("source", self._of_rivals(amounts)), 0)
            spent = (
                a + x * (n - k)
                for a, x, n, k in zip(so_far.spent, shares, present, left, strict=True)
            )
            return _Drawing(
                network.moved(counts, amounts),
                tuple(map(jnp.add, so_far.amounts, amounts)),
                tuple(spent),
                status.first(so_far.fault, network.check_rates(rates)),
            )

        return lax.fori_loop(0, 3, draw, _Drawing(p.counts, self.none, self.none, p.status))


def _greatest(rates: Iterable[Array]) -> Array:
    """Of those that are valid. Any other fails the step, if the run itself meets it."""
    return functools.reduce(jnp.maximum, (jnp.where(x < jnp.inf, x, 0).max() for x in rates))


def _hazard_factor(total: Array, last: Array) -> Array:
    """The hazard over `total`, if that is the odds of leaving or, in the `last` turn, the chance.

    Only a rate that leaps within a step brings the chance near 1, and it is then held below that.
    """
    change = jnp.where(last, -jnp.minimum(total, 0.75), total)
    return jnp.where(total > 1e-18, log_ratio(1 + change, 1.0, change) / change, 1)
