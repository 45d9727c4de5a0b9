"""One replicate of the jump process: its next event, and the windows between which it restarts.

Within a window the parameters are constant or, if they vary smoothly, have known bounds. Then
events are proposed at a rate above the true one and thinned (Lewis & Shedler 1979).
"""

import math
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxepi.models import dynamics
from jaxepi.models.dynamics import Arrays, Pieces
from jaxepi.models.model import Model
from jaxepi.models.triggers import levels_read_time
from jaxepi.random import streams
from jaxepi.runtime.batching import choose
from jaxepi.runtime.devices import wide
from jaxepi.runtime.tracing import computed_once, rounded_once
from jaxepi.runtime.xla.intervals import enclose
from jaxepi.simulation import chance, pulses, status, switching
from jaxepi.simulation.network import Network, running_sum
from jaxepi.simulation.process import Ending, Output, Stepwise, Trial
from jaxepi.simulation.status import Failure
from jaxepi.simulation.switching import Switches, Switching
from jaxepi.simulation.timing import shortest_step
from jaxepi.simulation.whole_counts import check_size, check_whole_start, nan_if_failed

_DRAWS_AN_EVENT = 3
_EVENTS_A_TURN, _UNROLLED = 32, 8
_TOLERATED_REJECTIONS = 8  # In one window. More are worth a shorter window and a closer bound.
_REJECTED, _FAULT = -1.0, -2.0


class Limits(NamedTuple):
    events: Any
    window: Any  # In days.


class Walk(NamedTuple):
    """All that an event changes: the state, and the next event, which is already drawn.

    It waits through any outputs that come first, so a path does not depend on them.
    """

    counts: Arrays
    tallies: Arrays  # The events of each flow since the last output.
    stream: streams.Stream
    time: Array
    lag: Array | None  # In float32, what rounding has dropped from `time`.
    flow: Array  # Or `_REJECTED`, or `_FAULT`.
    stratum: Array | None
    landing: Array | None  # The stratum that the event leads to, if any flow has `moves`.
    switch_by: Array | None  # With triggers, a time by which one is due, before any other event.


class Window(NamedTuple):
    """What holds from one restart to the next."""

    end: Array
    pieces: Pieces
    pieces_after: Pieces
    low: dict[str, Array]  # The scheduled parameters, or bounds on them.
    high: dict[str, Array]
    size: Array  # The population, if it is constant.
    last_stream: streams.Stream  # Where the stream stands when the events allowed are used up.


class Run(NamedTuple):
    walk: Walk
    window: Window
    status: Array
    switches: dict[str, Array]

    def limit(self, until: Array) -> Array:
        """Events are taken before this time."""
        return jnp.where(self.status == status.OK, jnp.minimum(until, self.window.end), -jnp.inf)


def is_due(walk: Walk, limit: Array) -> Array:
    return (walk.time < limit) & (walk.flow != _FAULT)


@dataclass(frozen=True)
class JumpProcess(Stepwise[Run]):
    network: Network
    trial: Trial

    @property
    def model(self) -> Model:
        return self.network.model

    def init(self) -> Run:
        """A run whose first window is yet to open."""
        job, stream = self.trial.job, self.trial.stream()
        walk = Walk(
            counts=self.network.packed(job.inputs.initial),
            tallies=self.network.no_flows(),
            stream=stream,
            time=job.start,
            lag=None if job.start.dtype == jnp.float64 else jnp.zeros_like(job.start),
            flow=jnp.full_like(job.start, _REJECTED),
            stratum=jnp.int32(0) if self.model.strata else None,
            landing=jnp.int32(0) if self.model._of_kind("arrival") else None,
            switch_by=jnp.full_like(job.start, jnp.inf) if self._switching else None,
        )
        pieces = dynamics.pieces_at(self._parameters, job.start)
        values = self._scheduled(job.start, pieces)
        size = self.network.population(walk.counts)
        last = streams.skip(stream, _DRAWS_AN_EVENT, times=self.trial.settings.events)
        window = Window(job.start, pieces, pieces, values, values, size, last)
        skipped = status.when(self.trial.index < 0, Failure.SKIPPED)
        outcome = status.first(skipped, check_whole_start(self.model, job))
        return Run(walk, window, outcome, self._switching.first(job.start).times)

    def short_of(self, run: Run, until: Array) -> Array:
        """A failure settles every output."""
        return ((run.walk.time < until) | (run.window.end < until)) & (run.status == status.OK)

    def ending(self, progress: Run) -> Ending:
        reached = jnp.minimum(progress.walk.time, self.trial.job.times[-1])
        phases = self._switching.phases(progress.window.pieces)
        return progress.status, reached, Switches(phases, progress.switches)

    def step(self, walk: Walk, window: Window, due: Any = True) -> Walk:
        """Take the next event and draw the one after, if it is `due`."""
        flow = walk.flow if due is True else computed_once(jnp.where(due, walk.flow, _REJECTED))
        amounts = self._event(flow, walk.stratum, 0)
        if walk.landing is not None:  # Arrivals follow their departures among the flows.
            arrivals = self._event(flow, walk.landing, 1)
            arriving = self.network.each_flow(
                [f._kind == "arrival" for f in self.model.flows.values()]
            )
            amounts = tuple(map(jnp.where, arriving, arrivals, amounts))
        walk = walk._replace(
            counts=computed_once(self.network.moved(walk.counts, amounts)),
            tallies=tuple(map(jnp.add, walk.tallies, amounts)),
        )
        drawn = self._drawn(walk, window)
        if due is True:
            return drawn
        going = flow != _REJECTED if not self._thinned else due
        return Walk(*walk[:2], *choose(going, drawn[2:], walk[2:]))

    def _event(self, flow: Array, stratum: Array | None, offset: int) -> Arrays:
        """One person along the flow that comes `offset` after this one."""
        here: Any = True
        if stratum is not None:
            here = (jnp.arange(math.prod(self.model._shape)) == stratum).reshape(self.model._shape)
        return tuple(
            jnp.where((flow == i) & here, 1.0, 0.0).astype(flow.dtype)
            for i in self.network.each_flow(range(-offset, len(self.model.flows) - offset))
        )

    def onward(self, run: Run, until: Array) -> Run:
        """Take this window's events before `until`; then name a fault, or open the next window.

        On an accelerator it takes only so many, and leaves any others to the next call.
        """
        limit, window, walk = run.limit(until), run.window, run.walk
        due, step = partial(is_due, limit=limit), partial(self.step, window=window)
        if wide():
            # The events of a small model that are written out together share kernels.
            turn = partial(lax.fori_loop, unroll=_UNROLLED if self.network.width == 1 else 1)
            walk = turn(0, _EVENTS_A_TURN, lambda _, w: choose(due(w), step(w), w), walk)
        else:
            walk = lax.while_loop(due, step, walk)
        run, done = run._replace(walk=walk), ~due(walk)
        if walk.switch_by is not None:
            run = lax.cond(walk.switch_by < jnp.inf, self._ending_at_switch, lambda run: run, run)
        faulty = done & (run.walk.time < run.limit(until))
        outcome = lax.cond(faulty, self._diagnosis, lambda r: r.status, run)
        over = done & (outcome == status.OK) & (run.window.end < until)
        return lax.cond(over, self._reopened, lambda run: run, run._replace(status=outcome))

    def report(self, run: Run, until: Array) -> tuple[Run, Output]:
        """The counts and the incidence, which then starts again from zero."""
        walk = run.walk
        outcome = status.first(run.status, check_size(walk.counts + walk.tallies))
        output = nan_if_failed(outcome, Output(walk.counts, walk.tallies))
        walk = walk._replace(tallies=tuple(map(jnp.zeros_like, walk.tallies)))
        return run._replace(walk=walk, status=outcome), output

    def _drawn(self, walk: Walk, window: Window) -> Walk:
        """Draw the event that follows `walk.time`. A fault is one that stops the run."""
        if self._thinned:
            pace = computed_once(self._pace_bounds(walk, window)[1])
        else:
            edges, running, pace = self._hazards(walk.time, walk.counts, window.low, window.size)
        sound = pace < jnp.inf
        wait = jnp.where(sound, streams.exponential(walk.stream) / jnp.abs(pace), 0)
        wait = wait if walk.lag is None else wait + walk.lag
        time = computed_once(walk.time + wait)
        target = streams.uniform(walk.stream, 1) * pace
        if self._thinned:
            within = jnp.minimum(time, window.end)
            values = self._scheduled(within, window.pieces)
            edges, running, actual = self._hazards(within, walk.counts, values, window.size)
            sound &= actual <= pace
        stratum, share = None, target
        if self.model.strata:
            stratum = computed_once(jnp.sum(running[:-1] < target, dtype=jnp.int32))
            flat = (x.reshape(*x.shape[: -len(self.model.strata)], -1) for x in edges)
            edges = tuple(lax.dynamic_index_in_dim(x, stratum, -1, False) for x in flat)
            share = streams.uniform(walk.stream, 2) * self._last(edges)
        inner = self.network.taken(edges, range(len(self.model.flows) - 1))
        flow = self.network.total([jnp.where(edge < share, 1.0, 0.0) for edge in inner])
        landing = None
        if stratum is not None and walk.landing is not None:
            values = self._inputs(time, values if self._thinned else window.low, window.size)[0]
            uniform = streams.uniform(streams.child(walk.stream, 0))
            landing = chance.landing(self.model, flow, stratum, values, uniform)
        if self._thinned:
            flow = jnp.where(target <= actual, flow, _REJECTED)
        sound &= ~streams.same(walk.stream, window.last_stream)
        switch_by = None
        if walk.switch_by is not None:
            by, held = (within, values) if self._thinned else (walk.time, window.low)
            due = self._is_switch_due(by, walk.counts, held, window)
            sound, time = sound & ~due, jnp.where(due, walk.time, time)
            switch_by = jnp.where(due, by, jnp.inf)
        return walk._replace(
            switch_by=switch_by,
            stream=streams.skip(walk.stream, _DRAWS_AN_EVENT),
            time=time,
            lag=None if walk.lag is None else wait - (time - walk.time),
            flow=jnp.where(sound, flow, _FAULT).astype(time.dtype),
            stratum=stratum,
            landing=landing,
        )

    @property
    def _parameters(self) -> dict[str, Any]:
        return self.trial.job.inputs.parameters

    @cached_property
    def _thinned(self) -> bool:
        timed = levels_read_time(self.model, self._parameters)
        return timed or dynamics.varies_smoothly(self.model, self._parameters)

    @property
    def _switching(self) -> Switching:
        return Switching(self.model, self._parameters)

    def _levels(self, time: Array, counts: Arrays, scheduled: Any) -> switching.Levels:
        values = dynamics.values_at(self.model, self._parameters | scheduled, time, {})
        return switching.levels_at(self.network, self._parameters, time, counts, values)

    def _is_switch_due(self, time: Array, counts: Arrays, scheduled: Any, window: Window) -> Array:
        return self._switching.is_due(window.pieces, self._levels(time, counts, scheduled))

    def _ending_at_switch(self, run: Run) -> Run:
        """The window now ends where a trigger is due: at the last event, or as time passes."""
        walk, pieces = run.walk, run.window.pieces
        by = cast(Array, walk.switch_by)

        def time_at(share: Array) -> Array:
            return walk.time + share * (by - walk.time)

        def levels(share: Array) -> switching.Levels:
            time = time_at(share)
            return self._levels(time, walk.counts, self._scheduled(time, pieces))

        time = walk.time
        if self._thinned:
            crossing = self._switching.crossing(levels, pieces)
            time, phases = time_at(crossing.share), crossing.phases
        else:
            phases = self._switching.advanced(pieces, levels(jnp.zeros_like(time)))
        walk = walk._replace(
            time=time, flow=jnp.full_like(time, _REJECTED), switch_by=jnp.full_like(time, jnp.inf)
        )
        window = run.window._replace(end=time, pieces_after=pieces | phases)
        return run._replace(walk=walk, window=window)

    def _scheduled(self, time: Array, pieces: Pieces) -> dict[str, Array]:
        return dynamics.values_at(self.model, dynamics.schedules_in(self._parameters), time, pieces)

    def _inputs(self, time: Array, scheduled: Any, size: Array) -> tuple[Any, Array | None]:
        """The parameters' values, and the population if it is constant."""
        values = dynamics.values_at(self.model, self._parameters | scheduled, time, {})
        return values, size if dynamics.keeps_population(self.model) else None

    def _rates(self, time: Array, counts: Arrays, scheduled: Any, size: Array) -> Arrays:
        return self.network.rates(time, counts, *self._inputs(time, scheduled, size), whole=True)

    def _hazards(
        self, time: Array, counts: Arrays, scheduled: Any, size: Array
    ) -> tuple[Arrays, Array, Array]:
        """Events a day, summed up to each flow and each stratum, and in all (NaN if invalid)."""
        rates = self._rates(time, counts, scheduled, size)
        people = self._events_per_day(rates, counts)
        # Later sums must round alike wherever they are repeated, or an empty flow could fire.
        people = rounded_once(
            tuple(jnp.where(r >= 0, x, jnp.nan) for r, x in zip(rates, people, strict=True))
        )
        edges = self.network.running_sums(people)
        whole = self._last(edges)
        running = running_sum(whole.ravel()) if self.model.strata else whole[None]
        return edges, running, running[-1]

    def _events_per_day(self, rates: Arrays, counts: Arrays) -> Arrays:
        network, people = self.network, self.network.people_per_day(rates, counts)
        rows: dict[int, Any] = dict.fromkeys(self.model._of_kind("arrival"), 0.0)
        for source, flows in dynamics.counted_exits(self.model).items():
            some = network.indexable(counts)[source] > 0
            rows |= {i: jnp.where(some, network.indexable(people)[i], 0) for i in flows}
        return network.with_rows(people, rows)

    def _pulsed(self, run: Run) -> Run:
        """After the pulse at the window's end, if there is one."""
        passed, walk = (run.window.pieces, run.window.pieces_after), run.walk
        counts, kicks, fault = pulses.between(
            self.network, self._parameters, self.trial.stream(), *passed, walk.counts
        )
        walk = walk._replace(counts=counts, tallies=tuple(map(jnp.add, walk.tallies, kicks)))
        return run._replace(walk=walk, status=status.first(run.status, fault))

    def _last(self, edges: Arrays) -> Array:
        return self.network.as_rows(edges[-1:])[-1]

    def _pace_bounds(self, walk: Walk, window: Window) -> tuple[Array, Array]:
        """The least and most events a day in the rest of the window, while the state holds."""

        def rates(point: Any) -> Arrays:
            return self._rates(point[0], walk.counts, point[1], window.size)

        def whole(bounds: Arrays) -> Array:
            bounds = tuple(jnp.maximum(bound, 0) for bound in bounds)
            return self.network.total(self._events_per_day(bounds, walk.counts)).sum()

        low, high = map(whole, enclose(rates, (walk.time, window.low), (window.end, window.high)))
        rounding = 1 + jnp.finfo(high.dtype).eps ** 0.5
        return low, high * rounding

    def _reopened(self, run: Run) -> Run:
        """Forget the event drawn, which falls past the window. Waiting times have no memory."""
        run = self._pulsed(run) if self.model._of_kind("pulse") else run
        time, pieces = run.window.end, run.window.pieces_after
        walk = run.walk._replace(time=time, lag=jax.tree.map(jnp.zeros_like, run.walk.lag))
        values, breaks = self._scheduled(time, pieces), dynamics.breaks_in(self._parameters)

        def window_to(limit: Array) -> Window:
            end, after = dynamics.next_break(breaks, pieces, limit)
            bounds = values, values
            if self._thinned:
                bounds = enclose(lambda t: self._scheduled(t, pieces), time, end)
            return Window(end, pieces, after, *bounds, run.window.size, run.window.last_stream)

        def halved(carry: tuple[Array, Window, Array]) -> tuple[Array, Window, Array]:
            window = window_to(time + carry[0])
            (least, most), width = self._pace_bounds(walk, window), window.end - time
            close = (most <= 1.25 * least) | ((most - least) * width < _TOLERATED_REJECTIONS)
            return width / 2, window, ~(close & (most < jnp.inf)) & (width > 2 * shortest)

        outcome = run.status
        if self._thinned:
            shortest = shortest_step(time)
            first = (jnp.maximum(self.trial.settings.window, shortest), run.window, jnp.array(True))
            window = lax.while_loop(lambda carry: carry[2], halved, first)[1]
            rates = self._rates(time, walk.counts, values, window.size)
            outcome = status.first(outcome, self.network.check_rates(rates))
        else:
            window = window_to(jnp.full_like(time, jnp.inf))
        outcome = status.first(outcome, self._spent(run), self._switching.check(pieces))
        drawn = choose(outcome == status.OK, self._drawn(walk, window), walk)
        switches = switching.recorded(run.switches, run.window.pieces, pieces, time)
        return Run(drawn, window, outcome, switches)

    def _spent(self, run: Run) -> Array:
        past_last = streams.skip(run.window.last_stream, _DRAWS_AN_EVENT)
        return status.when(streams.same(run.walk.stream, past_last), Failure.OUT_OF_EVENTS)

    def _diagnosis(self, run: Run) -> Array:
        def rates_at(time: Array) -> Array:
            values = self._scheduled(time, run.window.pieces)
            rates = self._rates(time, run.walk.counts, values, run.window.size)
            return self.network.check_rates(rates)

        now = status.first(rates_at(run.walk.time), self._spent(run))
        if not self._thinned:  # What is left is a sum of rates that overflows.
            return status.first(now, jnp.int32(Failure.OUT_OF_EVENTS.code))
        return status.first(now, rates_at(run.window.end), jnp.int32(Failure.UNBOUNDED_RATE.code))
