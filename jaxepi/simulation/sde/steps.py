"""One SDE replicate as a process.

A Runge-Kutta step moves the amounts along each flow. The noise's size is held at its value at the
step's start, so that any tableau converges to the Itô solution.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxepi.models import dynamics
from jaxepi.models.dynamics import Arrays, Pieces, sum_of
from jaxepi.models.model import Model
from jaxepi.random import streams
from jaxepi.runtime.tracing import computed_once
from jaxepi.simulation import status
from jaxepi.simulation.process import Output, Process, Trial, check_start
from jaxepi.simulation.runge_kutta import Tableau
from jaxepi.simulation.status import Failure
from jaxepi.simulation.timing import MOST_STEPS

_CREDIT_PASSES = 2


class _Progress(NamedTuple):
    """The latest step, which ran from `begin` to `end`."""

    begin: Array
    end: Array
    before: Arrays
    after: Arrays
    amounts: Arrays
    unreported: Arrays  # What flowed from the last output until `begin`; negative if it is later.
    pieces: Pieces
    grid: Array  # The whole steps completed.
    stream: streams.Stream
    status: Array
    sound_until: Array


@dataclass(frozen=True)
class Diffusion(Process[_Progress]):
    model: Model
    trial: Trial
    tableau: Tableau
    step: float

    def init(self) -> _Progress:
        job = self.trial.job
        initial, start = job.inputs.initial, job.start
        none = (jnp.zeros_like(initial[0]),) * len(self.model.flows)
        pieces = dynamics.pieces_at(job.inputs.parameters, start)
        endless = status.when(~self._reachable, Failure.BAD_INPUT)
        outcome = status.first(check_start(self.model, job), endless)
        return _Progress(
            *(start, start, initial, initial, none, none, pieces),
            *(jnp.int32(0), self.trial.stream(), outcome, start),
        )

    def advance(self, progress: _Progress, until: Array) -> tuple[_Progress, Output]:
        reachable = self._reachable
        # Steps go on after a failure, so that lanes keep a common clock.
        p = lax.while_loop(lambda p: reachable & (p.end < until), self._step, progress)
        share = (until - p.begin) / jnp.where(p.end > p.begin, p.end - p.begin, 1)
        counts = tuple((1 - share) * a + share * b for a, b in zip(p.before, p.after, strict=True))
        flows = tuple(x + share * y for x, y in zip(p.unreported, p.amounts, strict=True))
        output = status.nan_unless(p.status == status.OK, Output(counts, flows))
        return p._replace(unreported=tuple(-share * x for x in p.amounts)), output

    def ending(self, progress: _Progress) -> tuple[Array, Array]:
        return progress.status, progress.sound_until

    @cached_property
    def _reachable(self) -> Array:
        """First read by `init`, and so outside the loop over outputs."""
        return self.trial.job.times.max() - self.trial.job.start <= MOST_STEPS * self.step

    def _step(self, p: _Progress) -> _Progress:
        job = self.trial.job
        grid_point = job.start + (p.grid + 1) * self.step
        breaks = dynamics.breaks_in(job.inputs.parameters)
        end, pieces = dynamics.next_break(breaks, p.pieces, grid_point)
        amounts, kicks, fault = self._solved(p, end - p.end)
        lost = status.blame([~jnp.isfinite(x) for x in amounts], Failure.BAD_RATE)
        amounts = _affordable(self.model, p.after, amounts)
        after = self._kicked(_settled(self.model, p.after, amounts), kicks)
        return _Progress(
            begin=p.end,
            end=end,
            before=p.after,
            after=after,
            amounts=amounts,
            unreported=tuple(map(jnp.add, p.unreported, p.amounts)),
            pieces=pieces,
            grid=p.grid + (end >= grid_point),
            stream=streams.skip(p.stream, len(amounts) + len(kicks)),
            status=status.first(p.status, fault, lost),
            sound_until=jnp.where(p.status == status.OK, p.end, p.sound_until),
        )

    def _solved(self, p: _Progress, h: Array) -> tuple[Arrays, Arrays, Array]:
        """One step's amounts along the flows, and its additive kicks."""
        model, count = self.model, len(self.model.flows)

        def flows(t: Array, state: Arrays) -> tuple[Arrays, Arrays]:
            values = dynamics.values_at(model, self.trial.job.inputs.parameters, t, p.pieces)
            rates = dynamics.per_capita_rates(model, t, state, values)
            return dynamics.people_per_day(model, rates, state), rates

        people, rates = flows(p.end, p.after)
        zero, additive = jnp.zeros_like(people[0]), self.trial.settings
        if additive is None:
            sizes = tuple(_root(h * x) for x in people)
        else:
            sizes = (zero,) * count + tuple(zero + a * _root(h) for a in additive.values())
        stream = streams.several(p.stream, model._shape)
        noise = computed_once(tuple(x * streams.normal(stream, i) for i, x in enumerate(sizes)))

        def with_noise(people: Arrays) -> Arrays:
            return (*(h * x + dx for x, dx in zip(people, noise, strict=False)), *noise[count:])

        def field(s: Any, y: Arrays) -> Arrays:
            state = self._kicked(dynamics.moved(model, p.after, y[:count]), y[count:])
            return with_noise(flows(p.end + s * h, state)[0])

        y = computed_once(self.tableau.step(field, with_noise(people), 1.0).amounts)
        return y[:count], y[count:], status.check_rates(rates)

    def _kicked(self, state: Arrays, kicks: Arrays) -> Arrays:
        named = dict(zip(self.trial.settings or (), kicks, strict=True))
        pairs = zip(self.model.compartments, state, strict=True)
        kicked = (x + named[name] if name in named else x for name, x in pairs)
        return tuple(jnp.where(x < 0, 0, x) for x in kicked)


def _root(x: Array) -> Array:
    """A square root with a finite derivative at zero."""
    return jnp.where(x > 0, jnp.sqrt(jnp.where(x > 0, x, 1)), 0)


def _traffic(model: Model, amounts: Arrays) -> tuple[list[Array], list[Array]]:
    """Those who leave each compartment and those who enter it, whichever way flows have run."""

    def along(end: str, name: str, sign: int) -> list[Array]:
        flows = zip(model.flows.values(), amounts, strict=True)
        return [jnp.maximum(sign * x, 0) for flow, x in flows if getattr(flow, end) == name]

    leave, enter = (
        [sum_of(along("source", c, sign) + along("target", c, -sign)) for c in model.compartments]
        for sign in (1, -1)
    )
    return leave, enter


def _affordable(model: Model, state: Arrays, amounts: Arrays) -> Arrays:
    """Cut the amounts that would overdraw a compartment, which keeps every total."""

    def cut(amounts: Arrays, credit: Any) -> Arrays:
        shares: dict[str | None, Any] = {None: 1.0}
        for name, x, leave, enter in zip(
            model.compartments, state, *_traffic(model, amounts), strict=True
        ):
            held = x + credit * enter
            shares[name] = jnp.where(leave > held, held / jnp.where(leave > held, leave, 1), 1)
        flows = zip(model.flows.values(), amounts, strict=True)
        return computed_once(
            tuple(x * jnp.where(x > 0, shares[f.source], shares[f.target]) for f, x in flows)
        )

    for _ in range(_CREDIT_PASSES):
        amounts = cut(amounts, 1)
    # One cut can starve the next compartment. Where that goes on, arrivals no longer count.
    counts, margins = dynamics.moved(model, state, amounts), _rounding(model, state, amounts)
    short = sum_of(jnp.where(x < -m, 1.0, 0.0) for x, m in zip(counts, margins, strict=True))
    return cut(amounts, computed_once(jnp.where(short > 0, 0, jnp.ones_like(counts[0]))))


def _rounding(model: Model, state: Arrays, amounts: Arrays) -> list[Array]:
    eps = jnp.finfo(state[0].dtype).eps
    return [8 * eps * leave for leave in _traffic(model, amounts)[0]]


def _settled(model: Model, state: Arrays, amounts: Arrays) -> Arrays:
    """A drained compartment is exactly empty, or noise would revive it from a rounding error."""
    counts, margins = dynamics.moved(model, state, amounts), _rounding(model, state, amounts)
    return tuple(jnp.where(x < m, 0, x) for x, m in zip(counts, margins, strict=True))
